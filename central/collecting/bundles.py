"""Takes a carried bundle in through the same checks as messages from the broker."""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from buffer.bundle import read_bundle
from buffer.records import Receipt
from central.collecting.collector import Collector, Message
from central.collecting.intake import Fate
from central.store.database import CentralStore

_BATCH_MESSAGES, _BATCH_BYTES = 1000, 16 << 20


class JournalProgress(msgspec.Struct):
    gateway: str
    journal: str
    have: int
    raw_have: int


class BundleReport(msgspec.Struct):
    messages: dict[Fate, int]
    journals: list[JournalProgress]


def import_bundle(
    store: CentralStore, path: Path, pin_on_first_sight: bool, now_seconds: float
) -> BundleReport:
    """A damaged file changes nothing. An import that is cut short can simply be run again."""
    for _ in read_bundle(path):
        pass
    collector = Collector(store, pin_on_first_sight)
    reached: dict[tuple[str, str], JournalProgress] = {}
    for batch in _batches(path):
        for topic, payload in collector.take(batch, now_seconds):
            receipt = msgspec.json.decode(payload, type=Receipt)
            place = topic.split("/")[1], receipt.journal
            reached[place] = JournalProgress(*place, receipt.have, receipt.raw_have or 0)
    return BundleReport(dict(collector.fates), list(reached.values()))


def _batches(path: Path) -> Iterator[list[Message]]:
    batch: list[Message] = []
    size_bytes = 0
    for message in read_bundle(path):
        batch.append(message)
        size_bytes += len(message[1])
        if len(batch) >= _BATCH_MESSAGES or size_bytes >= _BATCH_BYTES:
            yield batch
            batch, size_bytes = [], 0
    yield batch
