"""A year's backlog, and start-up and `status` with ten years stored."""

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
_BARE_PUBLISHER = """
import sys, paho.mqtt.client as mqtt
payloads = open(sys.argv[2], "rb").read().splitlines()
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
client.max_inflight_messages = 100
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_start()
[client.publish("n2o/bare/hourly", payload, 1) for payload in payloads][-1].wait_for_publish()
"""


def _fill(site_file: Path, hours: int) -> None:
    """One real hour, sealed again for every hour up to now, and a check a day."""
    start_ms = (int(time.time()) // 3600 - hours) * 3_600_000
    keeper = record_hours(site_file, 1, VirtualClock(start_ms / 1000))
    assert keeper.recorder
    journal, store = keeper.recorder.journal, keeper.recorder.store
    [row] = store.latest("hourly", 1)
    members, block = parse_record(row.payload).members, store.block(row.position) or b""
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
    keeper.registry.logbook.add([check.members() for check in checks])
    keeper.registry.write(journal, keeper.settings)
    keeper.close(round(time.time() * 1000))


@contextlib.contextmanager
def _plant_for(site_file: Path) -> Iterator[None]:
    devices = SimulatedDevices(load_site(site_file), SimulatedPlant(time.monotonic))
    with contextlib.closing(SimulatedLine(devices, "b0", site_file.with_name("b0.pty"))):
        yield


def _records_a_second(port: int, command: list[object]) -> float:
    """As a subscriber sees them, from the first to the last."""
    listen = [
        program("mosquitto_sub"),
        "-h",
        "127.0.0.1",
        "-p",
        port,
        "-t",
        "n2o/+/hourly",
        "-F",
        "%U",
        "-W",
        300,
    ]
    with child([*listen, "-C", HOURS_A_YEAR], stdout=subprocess.PIPE) as subscriber:
        time.sleep(1)
        with child(command):
            stamps = subscriber.communicate()[0].split()
            time.sleep(1)
    return len(stamps) / (float(stamps[-1]) - float(stamps[0]))


def _backlog(scratch: Path) -> dict[str, float]:
    site_file = write_job_site(scratch / "year")
    _fill(site_file, HOURS_A_YEAR)
    rates: dict[str, list[float]] = {"gateway": [], "bare": [], "with_blocks": []}
    missed = 0
    with (
        broker(scratch) as port,
        _plant_for(site_file),
        contextlib.closing(Store.for_reading(scratch / "year/data")) as store,
    ):
        (scratch / "payloads").write_bytes(
            b"\n".join(row.payload for row in store.latest("hourly", HOURS_A_YEAR))
        )
        for name in [*["bare", "gateway"] * 5, "with_blocks"]:
            # Ten times the job's sample rate, so that a stall would show.
            mqtt = f'host = "127.0.0.1"\nport = {port}\nraw = {str(name == "with_blocks").lower()}'
            write_job_site(site_file.parent, gateway="sample_seconds = 0.2", mqtt=mqtt)
            subprocess.run([N2OGW, "resend", "-c", site_file], check=True, capture_output=True)
            began_ms = round(time.time() * 1000)
            bare: list[object] = [sys.executable, "-c", _BARE_PUBLISHER, port, scratch / "payloads"]
            rates[name].append(
                _records_a_second(port, bare if name == "bare" else [N2OGW, "run", "-c", site_file])
            )
            if frames := [
                frame for frame in stored_frames(store, began_ms, 2**60) if frame.time_ms >= began_ms
            ]:
                good = sum(not any(frame.data[48:60]) for frame in frames)
                missed += (frames[-1].time_ms - frames[0].time_ms) // 200 + 1 - good
    figures = {f"backlog_{name}_records_a_second": statistics.median(own) for name, own in rates.items()}
    ratio = statistics.median(rates["gateway"]) / statistics.median(rates["bare"])
    return figures | {"backlog_over_bare": ratio, "backlog_samples_missed": missed}


def _start_and_status_seconds(site_file: Path) -> tuple[float, float]:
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


def _ten_years(scratch: Path) -> dict[str, float]:
    empty, full = write_job_site(scratch / "empty"), write_job_site(scratch / "full")
    _fill(full, 10 * HOURS_A_YEAR)
    for package in ("config", "drivers", "buffer", "gateway", "tools"):  # as an installation has it
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    os.sync()
    with _plant_for(empty), _plant_for(full):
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
    """Needs 6 GB in /var/tmp."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        return _backlog(Path(scratch)) | _ten_years(Path(scratch))
