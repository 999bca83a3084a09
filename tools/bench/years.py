"""Benchmark: how fast a gateway sends a year's backlog, and how fast it starts with ten years stored."""

import compileall
import contextlib
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from buffer.records import parse_record
from buffer.store import Store
from config.loader import load_site
from config.times import iso_utc
from drivers.clock import VirtualClock
from gateway.evidence.history import stored_frames
from gateway.validation.charts import ChartPoint
from gateway.validation.entries import LogbookEntry, PointResult
from tools.bench.rig import N2OGW, broker, child, program, write_job_site
from tools.bench.storage import record_hours
from tools.simulator.devices import SimulatedDevices
from tools.simulator.line import SimulatedLine
from tools.simulator.sources import SimulatedPlant

HOURS_A_YEAR, RUNS = 8766, 15
# The reference: paho-mqtt publishes the same records, and does nothing else.
_BARE_PUBLISHER = """
import sys, paho.mqtt.client as mqtt
payloads = open(sys.argv[2], "rb").read().splitlines()
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
client.max_inflight_messages = 100
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_start()
[client.publish("n2o/bare/hourly", payload, 1) for payload in payloads][-1].wait_for_publish()
"""


def _fill_store(site_file: Path, hours: int) -> None:
    """Fill a gateway's store: one real hour, sealed again for every hour up to now, and a daily check."""
    start_ms = (int(time.time()) // 3600 - hours) * 3_600_000
    writer = record_hours(site_file, 1, VirtualClock(start_ms / 1000))
    assert writer.recorder
    journal, store = writer.recorder.journal, writer.recorder.store
    [row] = store.latest("hourly", 1)
    members = parse_record(row.payload).members
    block = store.block(row.position) or b""
    body = {key: members[key] for key in ("operating", "in_range", "flags", "channels", "config")}
    store.query("PRAGMA journal_mode = OFF")
    with store.transaction():
        journal.clear_frames()
        for hour_ms in range(start_ms + 3_600_000, start_ms + hours * 3_600_000, 3_600_000):
            span = {"start": iso_utc(hour_ms / 1000), "end": iso_utc(hour_ms / 1000 + 3600)}
            journal.seal(hour_ms, hour_ms + 3_600_000, span | body, block)
    result = PointResult(
        reference=320, measured=320.123456789, s_ams=2, sd=0.5123456789, count=15, chart=ChartPoint()
    )
    checks = (
        LogbookEntry(
            entry=day + 1,
            time=iso_utc(start_ms / 1000 + day * 86_400),
            type="check",
            channel="n2o",
            outcome="steady",
            zero=result,
            span=result,
        )
        for day in range(hours // 24)
    )
    writer.logbook_sync.logbook.add([check.members() for check in checks])
    writer.logbook_sync.write(journal, writer.settings)
    writer.close(round(time.time() * 1000))


@contextlib.contextmanager
def _simulated_devices(site_file: Path) -> Iterator[None]:
    devices = SimulatedDevices(load_site(site_file), SimulatedPlant(time.monotonic))
    with contextlib.closing(SimulatedLine(devices, "b0", site_file.with_name("b0.pty"))):
        yield


def _records_a_second(port: int, command: list[object]) -> float:
    """Run a publisher, and return the rate at which a subscriber receives a year of records."""
    subscribe = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", port, "-t", "n2o/+/hourly"]
    # Print each message's arrival time, and stop after 300 seconds or a year of records.
    with child([*subscribe, "-F", "%U", "-W", 300, "-C", HOURS_A_YEAR], stdout=subprocess.PIPE) as subscriber:
        time.sleep(1)
        with child(command):
            stamps = subscriber.communicate()[0].split()
            time.sleep(1)
    return len(stamps) / (float(stamps[-1]) - float(stamps[0]))


def _measure_backlog(scratch: Path) -> dict[str, float]:
    """Compare the gateway's sending rate with the reference, and count the samples missed meanwhile."""
    site_file = write_job_site(scratch / "year")
    _fill_store(site_file, HOURS_A_YEAR)
    rates: dict[str, list[float]] = {"gateway": [], "bare": [], "with_blocks": []}
    missed = 0
    with (
        broker(scratch) as port,
        _simulated_devices(site_file),
        contextlib.closing(Store.for_reading(scratch / "year/data")) as store,
    ):
        (scratch / "payloads").write_bytes(
            b"\n".join(row.payload for row in store.latest("hourly", HOURS_A_YEAR))
        )
        for name in [*["bare", "gateway"] * 5, "with_blocks"]:
            # Sample ten times as often as usual, so that a stall would show as missed samples.
            mqtt = f'host = "127.0.0.1"\nport = {port}\nraw = {str(name == "with_blocks").lower()}'
            write_job_site(site_file.parent, gateway="sample_seconds = 0.2", mqtt=mqtt)
            subprocess.run([N2OGW, "resend", "-c", site_file], check=True, capture_output=True)
            began_ms = round(time.time() * 1000)
            command: list[object] = [N2OGW, "run", "-c", site_file]
            if name == "bare":
                command = [sys.executable, "-c", _BARE_PUBLISHER, port, scratch / "payloads"]
            rates[name].append(_records_a_second(port, command))
            frames = [frame for frame in stored_frames(store, began_ms, 2**60) if frame.time_ms >= began_ms]
            if frames:
                # Twelve quality bytes follow the twelve floats of a frame, and 0 means good.
                good = sum(not any(frame.data[48:60]) for frame in frames)
                missed += (frames[-1].time_ms - frames[0].time_ms) // 200 + 1 - good
    results = {
        f"backlog_{name}_records_a_second": statistics.median(run_rates) for name, run_rates in rates.items()
    }
    ratio = statistics.median(rates["gateway"]) / statistics.median(rates["bare"])
    return results | {"backlog_over_bare": ratio, "backlog_samples_missed": missed}


def _start_and_status_seconds(site_file: Path) -> tuple[float, float]:
    """Return the time until the daemon tells systemd that it is ready, and the time that `status` takes."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0n2ogw-bench-{os.getpid()}")
        systemd.settimeout(120)
        began = time.monotonic()
        with child(
            [N2OGW, "run", "-c", site_file], env=os.environ | {"NOTIFY_SOCKET": f"@n2ogw-bench-{os.getpid()}"}
        ):
            while systemd.recv(99) != b"READY=1":
                pass
            ready_seconds = time.monotonic() - began
            time.sleep(2.3 - time.time() % 2)  # between two polls
            began = time.monotonic()
            subprocess.run([N2OGW, "status", "-c", site_file], capture_output=True, check=False)
            return ready_seconds, time.monotonic() - began


def _measure_ten_years(scratch: Path) -> dict[str, float]:
    empty, full = write_job_site(scratch / "empty"), write_job_site(scratch / "full")
    _fill_store(full, 10 * HOURS_A_YEAR)
    for package in ("config", "drivers", "buffer", "gateway", "tools"):  # as in an installation
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    os.sync()
    with _simulated_devices(empty), _simulated_devices(full):
        runs = [(*_start_and_status_seconds(empty), *_start_and_status_seconds(full)) for _ in range(RUNS)]
    start, status, full_start, full_status = map(statistics.median, zip(*runs, strict=True))
    return {
        "ten_years_file_gb": (scratch / "full/data/buffer.db").stat().st_size / 1e9,
        "start_empty_seconds": start,
        "start_ten_years_over_empty": full_start / start,
        "status_empty_seconds": status,
        "status_ten_years_over_empty": full_status / status,
    }


def measure() -> dict[str, float]:
    """Return the results of both parts. This needs 6 GB of free space in /var/tmp."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        return _measure_backlog(Path(scratch)) | _measure_ten_years(Path(scratch))
