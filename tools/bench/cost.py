"""CPU, memory and bus time of the daemon in real time, beside collectd and a bare minimalmodbus loop."""

import contextlib
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from central.collecting.certificates import issue_certificates
from config.loader import load_site
from drivers.modbus.plan import cycle_seconds
from gateway.control.socket import ask
from tools.bench.rig import (
    FLOATS_A_DEVICE,
    N2OGW,
    broker,
    child,
    counter,
    cpu_seconds,
    program,
    write_job_site,
)
from tools.simulator.devices import SimulatedDevices
from tools.simulator.line import SimulatedLine
from tools.simulator.sources import SimulatedPlant

CYCLE_SECONDS, WARM_UP_SECONDS, CYCLES = 2, 20, 90
_BARE_LOOP = """
import contextlib, sys, time, minimalmodbus
devices = [minimalmodbus.Instrument(sys.argv[1], address) for address in (1, 2, 3)]
devices[0].serial.baudrate, devices[0].serial.timeout = 9600, 0.3
while True:
    time.sleep(2 - (time.time() - 1.5) % 2)
    for device in devices:
        with contextlib.suppress(OSError):  # a busy machine makes a reply late
            device.read_registers(0, 8, 4)
"""


class _TimedLine(SimulatedLine):
    """Notes each cycle's time from its first request to its last reply."""

    def __init__(self, devices: SimulatedDevices, bus: str, link: Path) -> None:
        self.cycle_seconds: list[float] = []
        self._first_at = 0.0
        super().__init__(devices, bus, link)

    def reply_to(self, request: bytes) -> None:
        if request[0] == 1:
            self._first_at = time.monotonic()
        super().reply_to(request)
        if request[0] == 3:
            self.cycle_seconds.append(time.monotonic() - self._first_at)


def _collectd_settings(folder: Path, port: int) -> Path:
    points = range(FLOATS_A_DEVICE)
    data = "".join(
        f'<Data "f{n}">\nRegisterBase {2 * n}\nRegisterType Float\n'
        f'RegisterCmd ReadInput\nType gauge\nInstance "f{n}"\n</Data>\n'
        for n in points
    )
    collect = "".join(f'Collect "f{n}"\n' for n in points)
    slaves = "".join(
        f'<Slave {address}>\nInstance "d{address}"\n{collect}</Slave>\n' for address in (1, 2, 3)
    )
    (folder / "collectd.conf").write_text(
        f'Hostname "bench"\nFQDNLookup false\nBaseDir "{folder}"\nPIDFile "{folder}/pid"\nInterval {CYCLE_SECONDS}\n'
        "LoadPlugin modbus\nLoadPlugin mqtt\n"
        f'<Plugin modbus>\n{data}<Host "plant">\nDevice "{folder}/b0.pty"\nBaudrate 9600\n{slaves}</Host>\n</Plugin>\n'
        f'<Plugin mqtt>\n<Publish "out">\nHost "127.0.0.1"\nPort {port}\n</Publish>\n</Plugin>\n'
    )
    return folder / "collectd.conf"


@contextlib.contextmanager
def _tls_broker(folder: Path) -> Iterator[str]:
    """Yields the lines of [mqtt] that reach it."""
    issue_certificates(folder, ["127.0.0.1"], ["tls"], days=1, renew=False)
    files = f"cafile {folder}/ca.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.key"
    with broker(folder, f"{files}\nrequire_certificate true") as port:
        yield f'port = {port}\nca_file = "../ca/ca.pem"\ncert_file = "../ca/tls.pem"\nkey_file = "../ca/tls.key"'


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch, contextlib.ExitStack() as stack:
        port = stack.enter_context(broker(Path(scratch)))
        live = f'host = "127.0.0.1"\nlive_seconds = {CYCLE_SECONDS}\n'
        lines: dict[str, _TimedLine] = {}

        def start(name: str, buses: int, devices_a_bus: int, mqtt: str = f"port = {port}") -> int:
            folder = Path(scratch, name)
            site_file = write_job_site(folder, buses, devices_a_bus, mqtt=live + mqtt)
            site = load_site(site_file)
            for bus in site.bus:
                lines[name] = _TimedLine(
                    SimulatedDevices(site, SimulatedPlant(time.monotonic)), bus, folder / f"{bus}.pty"
                )
                stack.callback(lines[name].close)
            command: list[object] = [N2OGW, "run", "-c", site_file]
            if name == "collectd":
                command = [program("collectd"), "-f", "-C", _collectd_settings(folder, port)]
            elif name == "bare_loop":
                command = [sys.executable, "-c", _BARE_LOOP, folder / "b0.pty"]
            return stack.enter_context(child(command)).pid

        pids = {name: start(name, 1, 3) for name in ("gateway", "collectd", "bare_loop")}
        figures = _watch(pids)
        site = load_site(Path(scratch, "gateway/site.toml"))
        wire_seconds = cycle_seconds(site, "b0") - site.bus["b0"].silence_seconds  # none after the last reply
        for name, line in lines.items():
            if len(line.cycle_seconds) < CYCLES:
                raise RuntimeError(f"{name} did not poll in every cycle")
            if name != "collectd":  # it asks for each float by itself
                figures[f"{name}_bus_over_wire"] = (
                    statistics.mean(line.cycle_seconds[-CYCLES:]) / wire_seconds
                )
        # Apart, since it samples at the same instants and would disturb the bus times.
        secure = start("tls", 1, 3, stack.enter_context(_tls_broker(Path(scratch, "ca"))))
        wide = _watch({"gateway": pids["gateway"], "wide": start("wide", 3, 10), "tls": secure})
        if not ask(load_site(Path(scratch, "tls/site.toml")), "status")["uplink"]["connected"]:
            raise RuntimeError("the gateway did not connect over TLS")
    return figures | {
        "cpu_over_collectd": figures["gateway_cpu_ms"] / figures["collectd_cpu_ms"],
        "tls_resident_mib": wide["tls_resident_mib"],
        "tls_cpu_over_plain": wide["tls_cpu_ms"] / wide["gateway_cpu_ms"],
        "120_channels_cpu_over_12": wide["wide_cpu_ms"] / wide["gateway_cpu_ms"],
        "120_channels_resident_mib": wide["wide_resident_mib"],
    }


def _watch(pids: dict[str, int]) -> dict[str, float]:
    time.sleep(WARM_UP_SECONDS)
    before = {name: cpu_seconds(pid) for name, pid in pids.items()}
    time.sleep(CYCLES * CYCLE_SECONDS)
    figures = {}
    for name, pid in pids.items():
        figures[f"{name}_cpu_ms"] = 1000 * (cpu_seconds(pid) - before[name]) / CYCLES
        figures[f"{name}_resident_mib"] = counter(pid, "status", "VmRSS") / 1024
    return figures
