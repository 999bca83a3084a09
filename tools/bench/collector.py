"""Benchmark: how fast central stores a backlog from 100 gateways, in records per second of elapsed time.

Each record has 12 channels, and its raw block holds an hour of noisy floats at 2-second intervals. Every
commit is synced to disk.
"""

import random
import shutil
import struct
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace
from nacl.signing import SigningKey
from sqlalchemy import func, select

from buffer.blocks import encode_block
from buffer.frames import FrameSettings
from buffer.records import RawMessage, public_key_text, sha256_hex, sign_record
from central.collecting.collector import Collector, Message
from central.collecting.service import CollectorService
from central.collecting.subscriber import Subscriber
from central.plant.names import UNITS
from central.store.database import CentralStore
from central.store.schema import journals
from config.mqtt import Mqtt
from config.site import Channel, GatewaySettings, Site
from config.times import iso_utc
from gateway.averaging.period import PeriodAccumulator
from gateway.uplink.session import open_session
from tools.bench.rig import broker, wait_until
from tools.bench.scratch_postgres import Cluster, find_programs

GATEWAYS, HOURS = 100, 48
_START_S = 1_772_359_200
_BATCH_MESSAGES = 400  # about the size of the service's batches when there are raw blocks


def _sealed_hour() -> tuple[dict[str, Any], bytes]:
    """Return the body of one hourly record, and its raw block."""
    channels = {
        name: Channel(device="d", table="input", register=2 * n, type="float32", order="ABCD", unit=unit)
        for n, (name, unit) in enumerate(islice(UNITS.items(), 12))
    }
    settings = FrameSettings.of(Site(gateway=GatewaySettings(id="bench", data_dir="."), channel=channels))
    noise = random.Random(1)
    start_ms = _START_S * 1000
    period = PeriodAccumulator(start_ms, start_ms + 3_600_000, settings)
    frames = []
    for time_ms in range(start_ms, start_ms + 3_600_000, 2000):
        values = struct.pack(">12f", *(noise.gauss(300.0 * n, 3.0 * n) for n in range(1, 13)))
        frames.append(settings.pack(time_ms, values, [0] * 12, 0))
        period.add_frame(frames[-1], settings)
    return period.record(), encode_block(frames)


def _journal_messages(number: int, body: dict[str, Any], block: bytes | None) -> Iterator[list[Message]]:
    """Yield one gateway's messages, record by record: the opening event, and then hours without end."""
    key = SigningKey(number.to_bytes(32))
    gateway = f"plant{number}"
    journal = f"{number:032x}"
    opening = {"time": iso_utc(_START_S), "event": "journal_started", "public_key": public_key_text(key)}
    prev = None
    for seq in count(1):
        start_s = _START_S + 3600 * (seq - 2)
        span = {"start": iso_utc(start_s), "end": iso_utc(start_s + 3600)}
        if seq == 1:
            kind, content = "event", opening
        else:
            kind, content = "hourly", body | span
        envelope = {"v": 1, "gateway": gateway, "journal": journal, "seq": seq, "kind": kind}
        payload = sign_record(envelope | content | {"prev": prev}, key)
        prev = sha256_hex(payload)
        messages = [(f"n2o/{gateway}/{kind}", payload)]
        if block and seq > 1:
            messages.append(
                (f"n2o/{gateway}/raw", msgspec.json.encode(RawMessage(1, gateway, journal, seq, block)))
            )
        yield messages


def _backlog_batches(with_blocks: bool) -> Iterator[list[Message]]:
    """Yield the backlog in batches. The gateways take turns, which is the slowest order for central."""
    body, block = _sealed_hour()
    body["raw"] = sha256_hex(block)
    sent_block = block if with_blocks else None
    senders = [_journal_messages(number, body, sent_block) for number in range(GATEWAYS)]
    messages = (message for _ in range(HOURS + 1) for sender in senders for message in next(sender))
    while batch := list(islice(messages, _BATCH_MESSAGES)):
        yield batch


def _is_stored(store: CentralStore, with_blocks: bool) -> bool:
    progress = journals.c.raw_have if with_blocks else journals.c.have
    with store.reading() as db:
        reached = db.scalar(select(func.sum(progress)))
    return bool(reached == GATEWAYS * (HOURS + 1))


def _direct_seconds(url: str, with_blocks: bool) -> float:
    """Return the time that the collector needs for the backlog when it is called directly, with no broker."""
    seconds = 0.0
    with CentralStore(url) as store:
        collector = Collector(store, pin_on_first_sight=True)
        for batch in _backlog_batches(with_blocks):
            began = time.perf_counter()
            collector.take(batch, time.time())
            seconds += time.perf_counter() - began
        if not _is_stored(store, with_blocks):
            raise RuntimeError("the collector did not store the whole backlog")
    return seconds


def _seconds_from_broker(url: str, with_blocks: bool) -> float:
    """Return the time from the service's start until it has emptied its queue in Mosquitto."""
    with (
        tempfile.TemporaryDirectory() as folder,
        broker(Path(folder), "set_tcp_nodelay true") as port,
        CentralStore(url) as store,
    ):
        mqtt = Mqtt(host="127.0.0.1", port=port)
        with closing(Subscriber(mqtt)):
            pass  # creates the persistent session, for which the broker then queues messages
        with closing(open_session(replace(mqtt, protocol="3.1.1"), "backlog", None)) as session:
            for sent, message in enumerate(chain.from_iterable(_backlog_batches(with_blocks)), 1):
                session.publish(*message, qos=1)
                while len(session.acknowledged) < sent:
                    session.pump(1.0)
        began = time.perf_counter()
        with CollectorService(url, mqtt, pin_on_first_sight=True):
            wait_until(lambda: _is_stored(store, with_blocks))
            return time.perf_counter() - began


@contextmanager
def _sqlite() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield f"sqlite:///{folder}/central.db"


@contextmanager
def _postgresql(programs: Path) -> Iterator[str]:
    with Cluster(programs, durable=True) as cluster:
        yield cluster.new_database()


def measure() -> dict[str, float]:
    """Return the rates. Those that need PostgreSQL or Mosquitto are left out if it is not installed."""
    programs = find_programs()
    mosquitto = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
    databases: dict[str, Callable[[], AbstractContextManager[str]]] = {"sqlite": _sqlite}
    if programs:
        databases["postgresql"] = partial(_postgresql, programs)
    results = {}
    record_count = GATEWAYS * (HOURS + 1)
    for database, new_database in databases.items():
        for name, with_blocks in ((database, False), (f"{database}_with_blocks", True)):
            with new_database() as url:
                results[f"{name}_records_per_second"] = record_count / _direct_seconds(url, with_blocks)
            if mosquitto:
                with new_database() as url:
                    seconds = _seconds_from_broker(url, with_blocks)
                    results[f"{name}_from_broker_records_per_second"] = record_count / seconds
    return results
