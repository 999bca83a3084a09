"""The data that the job sends and receives in a day under TLS, as a mobile operator would count it.

One hour of the real gateway on a virtual clock, through a relay that counts. Headers are added by calculation:
52 bytes for each segment of up to 1,400, and as much for its acknowledgement.
"""

import contextlib
import math
import select
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec
from msgspec.structs import replace

from buffer.records import Receipt
from config.loader import load_site
from drivers.clock import VirtualClock
from gateway.core import Gateway
from gateway.uplink.session import open_session
from tools.bench.rig import broker, program, wait_until, write_job_site
from tools.simulator.devices import SimulatedDevices
from tools.simulator.line import SimulatedLine
from tools.simulator.sources import SimulatedPlant

_SEGMENT_BYTES, _HEADER_BYTES = 1400, 2 * 52
_PING_BYTES = 2 + 22  # in a TLS 1.3 record
_LULL_SECONDS = 0.05


def _on_the_wire(size_bytes: int) -> int:
    return size_bytes + _HEADER_BYTES * math.ceil(size_bytes / _SEGMENT_BYTES)


@contextlib.contextmanager
def _counting_relay(port: int) -> Iterator[tuple[int, Callable[[], int]]]:
    """Yields its port, and a function that waits for traffic to come and end, and returns its bytes."""
    sizes: list[int] = []

    def carry(listener: socket.socket) -> None:
        with (
            listener.accept()[0] as near,
            socket.create_connection(("127.0.0.1", port)) as far,
            contextlib.suppress(OSError),
        ):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(1 << 20):
                sizes.append(_on_the_wire(len(data)))
                (far if source is near else near).sendall(data)

    def take() -> int:
        wait_until(lambda: sizes)
        total = 0
        while sizes:
            total += sizes.pop()
            time.sleep(0 if sizes else _LULL_SECONDS)
        return total

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=carry, args=(listener,), daemon=True).start()
        yield listener.getsockname()[1], take


def _bytes_each(folder: Path, port: int) -> dict[str, float]:
    """For one live message, one hour's record with its block, the block alone, and one receipt."""
    with _counting_relay(port) as (relay_port, take):
        mqtt = f'host = "localhost"\nport = {relay_port}\nca_file = "{folder}/cert"\n'
        mqtt += "keepalive_seconds = 3600\nlive_seconds = 3598"  # so that each kind of message comes alone
        site = load_site(write_job_site(folder / "job", mqtt=mqtt))
        assert site.mqtt
        clock = VirtualClock(3598 * 1800 * 274)  # on the hour, where live messages fall too
        with contextlib.closing(
            SimulatedLine(
                SimulatedDevices(site, SimulatedPlant(clock.monotonic)), "b0", folder / "job/b0.pty", False
            )
        ):
            gateway = Gateway(site, clock)
            gateway.start()

            def run(cycles: int) -> None:
                for _ in range(cycles):
                    clock.sleep(max(gateway.seconds_until_due(), 0))
                    gateway.step()

            run(1799)
            take()
            run(1)
            live = take()
            run(1)
            hour = take()
            assert gateway.keeper.store
            [row] = gateway.keeper.store.latest("hourly", 1)
            with contextlib.closing(open_session(replace(site.mqtt, port=port), "central", None)) as central:
                receipt = msgspec.json.encode(Receipt(row.journal, row.seq, row.seq))
                central.publish(site.mqtt.topic("job", "receipt"), receipt, qos=1)
                answer = take()
            gateway.stop()
    record = _on_the_wire(len(row.payload) + 2 * _PING_BYTES) + _on_the_wire(_PING_BYTES)
    return {"live": live, "hour": hour, "block": hour - record, "receipt": answer}


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        words = "req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=localhost"
        subprocess.run([program("openssl"), *words.split()], cwd=folder, check=True, capture_output=True)
        with broker(folder, f"certfile {folder}/cert\nkeyfile {folder}/key") as port:
            each = _bytes_each(folder, port)

    def mb_a_day(live_seconds: float, raw: bool, pace_seconds: float) -> float:
        """`pace_seconds`: both the keep-alive and central's receipt_seconds."""
        hourly = each["hour"] - each["block"] * (not raw) + each["receipt"]
        paced = each["receipt"] + 2 * _on_the_wire(_PING_BYTES)
        live = each["live"] / live_seconds if live_seconds else 0
        return 86_400 * (hourly / 3600 + paced / pace_seconds + live) / 1e6

    return {
        "default_mb_a_day": mb_a_day(10, True, 60),
        "live_every_5_minutes_mb_a_day": mb_a_day(300, True, 60),
        "and_paced_at_10_minutes_mb_a_day": mb_a_day(300, True, 600),
        "and_without_live_or_raw_mb_a_day": mb_a_day(0, False, 600),
    }
