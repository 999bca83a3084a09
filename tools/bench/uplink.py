"""Benchmark: the data that a gateway sends and receives in a day over TLS, as a mobile operator counts it.

The real gateway runs for one hour on a virtual clock, through a relay that counts bytes. The TCP/IP headers
are added by calculation: 52 bytes for each segment of up to 1,400 bytes, and 52 for its acknowledgement.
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
_QUIET_SECONDS = 0.05


def _with_headers(size_bytes: int) -> int:
    return size_bytes + _HEADER_BYTES * math.ceil(size_bytes / _SEGMENT_BYTES)


@contextlib.contextmanager
def _counting_relay(port: int) -> Iterator[tuple[int, Callable[[], int]]]:
    """Run a TCP relay to the broker's port, and yield the relay's port and a counting function.

    The function waits for a burst of traffic to begin and end, and returns its size in bytes.
    """
    sizes: list[int] = []

    def forward(listener: socket.socket) -> None:
        with (
            listener.accept()[0] as client,
            socket.create_connection(("127.0.0.1", port)) as server,
            contextlib.suppress(OSError),
        ):
            while True:
                source = select.select([client, server], [], [])[0][0]
                data = source.recv(1 << 20)
                if not data:
                    break
                sizes.append(_with_headers(len(data)))
                destination = server if source is client else client
                destination.sendall(data)

    def take_bytes() -> int:
        wait_until(lambda: sizes)
        total = 0
        while sizes:
            total += sizes.pop()
            pause_s = 0 if sizes else _QUIET_SECONDS
            time.sleep(pause_s)
        return total

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=forward, args=(listener,), daemon=True).start()
        yield listener.getsockname()[1], take_bytes


def _bytes_per_message(folder: Path, port: int) -> dict[str, float]:
    """Return the bytes of a live message, an hour's record with its block, the block alone, and a receipt."""
    with _counting_relay(port) as (relay_port, take_bytes):
        mqtt = f'host = "localhost"\nport = {relay_port}\nca_file = "{folder}/cert"\n'
        mqtt += "keepalive_seconds = 3600\nlive_seconds = 3598"  # so that each kind of message comes alone
        site = load_site(write_job_site(folder / "job", mqtt=mqtt))
        assert site.mqtt
        clock = VirtualClock(3598 * 1800 * 274)  # a full hour at which a live message is also due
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
            take_bytes()  # discards the traffic of connecting
            run(1)
            live = take_bytes()
            run(1)
            hour = take_bytes()
            assert gateway.store_writer.store
            [row] = gateway.store_writer.store.latest("hourly", 1)
            with contextlib.closing(open_session(replace(site.mqtt, port=port), "central", None)) as central:
                receipt = msgspec.json.encode(Receipt(row.journal, row.seq, row.seq))
                central.publish(site.mqtt.topic("job", "receipt"), receipt, qos=1)
                answer = take_bytes()
            gateway.stop()
    record = _with_headers(len(row.payload) + 2 * _PING_BYTES) + _with_headers(_PING_BYTES)
    return {"live": live, "hour": hour, "block": hour - record, "receipt": answer}


def measure() -> dict[str, float]:
    """Return the MB per day with the default settings, and with three steps of more economical settings."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        arguments = "req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=localhost"
        subprocess.run([program("openssl"), *arguments.split()], cwd=folder, check=True, capture_output=True)
        with broker(folder, f"certfile {folder}/cert\nkeyfile {folder}/key") as port:
            size_bytes = _bytes_per_message(folder, port)

    def mb_a_day(live_seconds: float, raw: bool, pace_seconds: float) -> float:
        """`pace_seconds` is used for both the keep-alive interval and central's `receipt_seconds`."""
        hourly = size_bytes["hour"] + size_bytes["receipt"]
        if not raw:
            hourly -= size_bytes["block"]
        paced = size_bytes["receipt"] + 2 * _with_headers(_PING_BYTES)
        live = size_bytes["live"] / live_seconds if live_seconds else 0
        return 86_400 * (hourly / 3600 + paced / pace_seconds + live) / 1e6

    return {
        "default_mb_a_day": mb_a_day(10, True, 60),
        "live_every_5_minutes_mb_a_day": mb_a_day(300, True, 60),
        "and_paced_at_10_minutes_mb_a_day": mb_a_day(300, True, 600),
        "and_without_live_or_raw_mb_a_day": mb_a_day(0, False, 600),
    }
