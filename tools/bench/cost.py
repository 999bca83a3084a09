"""Benchmark: the daemon's CPU time, memory and bus time, measured in real time.

The daemon, collectd and a minimal minimalmodbus loop run side by side, each on its own simulated serial line.
A second round measures the daemon with TLS, and with 120 channels in place of 12.
"""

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
    """A simulated line that records each scan cycle's time, from its first request to its last reply."""

    def __init__(self, devices: SimulatedDevices, bus: str, link: Path) -> None:
        self.cycle_seconds: list[float] = []
        self._first_at = 0.0
        super().__init__(devices, bus, link)

    def reply_to(self, request: bytes) -> None:
        if request[0] == 1:  # the Modbus address; a cycle reads devices 1 to 3
            self._first_at = time.monotonic()
        super().reply_to(request)
        if request[0] == 3:
            self.cycle_seconds.append(time.monotonic() - self._first_at)


def _collectd_settings(folder: Path, port: int) -> Path:
    """Write a collectd configuration that reads and publishes the same twelve floats as the gateway."""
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
        f'Hostname "bench"\nFQDNLookup false\nBaseDir "{folder}"\nPIDFile "{folder}/pid"\n'
        f"Interval {CYCLE_SECONDS}\n"
        "LoadPlugin modbus\nLoadPlugin mqtt\n"
        f'<Plugin modbus>\n{data}<Host "plant">\nDevice "{folder}/b0.pty"\nBaudrate 9600\n'
        f"{slaves}</Host>\n</Plugin>\n"
        f'<Plugin mqtt>\n<Publish "out">\nHost "127.0.0.1"\nPort {port}\n</Publish>\n</Plugin>\n'
    )
    return folder / "collectd.conf"


@contextlib.contextmanager
def _tls_broker(folder: Path) -> Iterator[str]:
    """Run a broker that requires client certificates, and yield the [mqtt] settings that connect to it."""
    issue_certificates(folder, ["127.0.0.1"], ["tls"], days=1, renew=False)
    files = f"cafile {folder}/ca.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.key"
    with broker(folder, f"{files}\nrequire_certificate true") as port:
        client_files = 'ca_file = "../ca/ca.pem"\ncert_file = "../ca/tls.pem"\nkey_file = "../ca/tls.key"'
        yield f"port = {port}\n{client_files}"


def measure() -> dict[str, float]:
    """Return the CPU time per scan cycle in ms, the resident memory in MiB, and their ratios."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch, contextlib.ExitStack() as stack:
        port = stack.enter_context(broker(Path(scratch)))
        mqtt_common = f'host = "127.0.0.1"\nlive_seconds = {CYCLE_SECONDS}\n'
        lines: dict[str, _TimedLine] = {}

        def start(name: str, buses: int, devices_a_bus: int, mqtt: str = f"port = {port}") -> int:
            """Start one program with its own simulated devices, and return its process id."""
            folder = Path(scratch, name)
            site_file = write_job_site(folder, buses, devices_a_bus, mqtt=mqtt_common + mqtt)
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
        results = _measure_processes(pids)
        site = load_site(Path(scratch, "gateway/site.toml"))
        wire_seconds = cycle_seconds(site, "b0") - site.bus["b0"].silence_seconds  # none after the last reply
        for name, line in lines.items():
            if len(line.cycle_seconds) < CYCLES:
                raise RuntimeError(f"{name} did not poll in every cycle")
            if name != "collectd":  # collectd sends one request for each float, so it is not comparable
                results[f"{name}_bus_over_wire"] = (
                    statistics.mean(line.cycle_seconds[-CYCLES:]) / wire_seconds
                )
        # These run afterwards, because they sample at the same instants and would disturb the bus times.
        tls_pid = start("tls", 1, 3, stack.enter_context(_tls_broker(Path(scratch, "ca"))))
        second_round = _measure_processes(
            {"gateway": pids["gateway"], "wide": start("wide", 3, 10), "tls": tls_pid}
        )
        if not ask(load_site(Path(scratch, "tls/site.toml")), "status")["uplink"]["connected"]:
            raise RuntimeError("the gateway did not connect over TLS")
    return results | {
        "cpu_over_collectd": results["gateway_cpu_ms"] / results["collectd_cpu_ms"],
        "tls_resident_mib": second_round["tls_resident_mib"],
        "tls_cpu_over_plain": second_round["tls_cpu_ms"] / second_round["gateway_cpu_ms"],
        "120_channels_cpu_over_12": second_round["wide_cpu_ms"] / second_round["gateway_cpu_ms"],
        "120_channels_resident_mib": second_round["wide_resident_mib"],
    }


def _measure_processes(pids: dict[str, int]) -> dict[str, float]:
    """Return each process's CPU time per scan cycle and its resident memory, after a warm-up."""
    time.sleep(WARM_UP_SECONDS)
    before = {name: cpu_seconds(pid) for name, pid in pids.items()}
    time.sleep(CYCLES * CYCLE_SECONDS)
    results = {}
    for name, pid in pids.items():
        results[f"{name}_cpu_ms"] = 1000 * (cpu_seconds(pid) - before[name]) / CYCLES
        results[f"{name}_resident_mib"] = counter(pid, "status", "VmRSS") / 1024
    return results
