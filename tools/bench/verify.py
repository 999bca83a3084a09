"""Benchmark: the CPU time to verify a year of 12 noisy channels.

Both `n2ogw central verify` and a pack's check.py are compared with the time that it takes only to decompress
(inflate) and hash the raw blocks.
"""

import random
import resource
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
from nacl.signing import SigningKey

from buffer.blocks import encode_block
from buffer.frames import FrameSettings
from buffer.records import RawMessage, public_key_text, sha256_hex, sign_record
from central.collecting.collector import Collector, Message
from central.plant.names import UNITS
from central.store.database import CentralStore
from config.bus import Device
from config.site import Channel, GatewaySettings, Site
from config.times import iso_utc
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import RULES, Calibration
from tools.bench.rig import N2OGW
from tools.pack.writer import write_pack

HOURS = 8760
_START_S = 1_767_225_600
_KEY = SigningKey(bytes(32))


def _bodies() -> Iterator[tuple[str, dict[str, Any], bytes | None]]:
    """Yield the kind, body and raw block of each record of a journal.

    Every hour has the same samples, and N2O has a QAL2 function.
    """
    channels = {
        name: Channel(device="d", table="input", register=2 * n, type="float32", order="ABCD", unit=unit)
        for n, (name, unit) in enumerate(islice(UNITS.items(), 12))
    }
    gateway = GatewaySettings(id="bench", data_dir=".")
    devices = {"d": Device(bus="b", address=1)}
    settings = FrameSettings.of(Site(gateway=gateway, device=devices, channel=channels))
    start = iso_utc(_START_S)
    function = Calibration(1, 2.0, 1.1, (0.0, 1000.0))
    noise = random.Random(1)
    frames = []
    period = PeriodAccumulator(0, 3_600_000, settings, {"n2o": function}, rules=RULES)
    for time_ms in range(0, 3_600_000, 2000):
        values = struct.pack(">12f", *(noise.gauss(300.0 * n, 3.0 * n) for n in range(1, 13)))
        frames.append(settings.pack(time_ms, values, [0] * 12, 0))
        period.add_frame(frames[-1], settings)
    hourly_body = period.record()
    entry = msgspec.to_builtins(function)
    yield "event", {"time": start, "event": "journal_started", "public_key": public_key_text(_KEY)}, None
    yield (
        "event",
        {"time": start, "event": "settings", "config": settings.digest, "settings": settings.table},
        None,
    )
    yield "qal3", {"time": start, "type": "calibration", "channel": "n2o"} | entry, None
    for start_s in range(_START_S, _START_S + 3600 * HOURS, 3600):
        block = encode_block([frame._replace(time_ms=frame.time_ms + 1000 * start_s) for frame in frames])
        hour_members = {"start": iso_utc(start_s), "end": iso_utc(start_s + 3600), "raw": sha256_hex(block)}
        yield "hourly", hourly_body | hour_members, block


def _messages() -> Iterator[Message]:
    """Yield the signed records and their raw blocks as MQTT messages."""
    prev = None
    for seq, (kind, body, block) in enumerate(_bodies(), 1):
        envelope = {"v": 1, "gateway": "bench", "journal": "j", "seq": seq, "kind": kind}
        payload = sign_record(envelope | body | {"prev": prev}, _KEY)
        prev = sha256_hex(payload)
        yield f"n2o/bench/{kind}", payload
        if block:
            yield "n2o/bench/raw", msgspec.json.encode(RawMessage(1, "bench", "j", seq, block))


def _inflating_seconds(pack: Path) -> float:
    """Return the CPU time to hash and decompress every raw block of a pack."""
    seconds = 0.0
    for path in pack.rglob("*.block"):
        block = path.read_bytes()
        began = time.process_time()
        sha256_hex(block)
        zlib.decompress(block[5:])
        seconds += time.process_time() - began
    return seconds


def _cpu_and_wall_seconds(*command: str) -> tuple[float, float]:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, time.perf_counter() - began


def measure() -> dict[str, float]:
    """Return each verifier's elapsed time, and its CPU time as a multiple of the reference."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        url = f"{scratch}/central.db"
        plant_file = Path(scratch, "plant.toml")
        pack = Path(scratch, "pack")
        with CentralStore(url) as store:
            collector = Collector(store, pin_on_first_sight=True)
            messages = _messages()
            while batch := list(islice(messages, 400)):
                collector.take(batch, time.time())
        plant_file.write_text('[plant]\nname = "Bench"\n[eu_ets]\nflow = "stack"\n')
        [key] = write_pack("eu-ets", plant_file, url, ["bench"], pack)
        reference_seconds = _inflating_seconds(pack)
        results = {"inflating_seconds": reference_seconds}
        for name, command in (
            ("central_verify", (N2OGW, "central", "verify", "--db", url)),
            ("check_py", (sys.executable, str(pack / "check.py"), f"--key={key}")),
        ):
            cpu_seconds, results[f"{name}_wall_seconds"] = _cpu_and_wall_seconds(*command)
            results[f"{name}_over_inflating"] = cpu_seconds / reference_seconds
    return results
