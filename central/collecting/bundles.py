"""Imports a bundle: a file of a gateway's messages that was carried to central instead of sent by MQTT.

The messages go through the same collector, and so the same checks, as messages from the broker.
"""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from buffer.bundle import read_bundle
from buffer.records import Receipt
from central.collecting.collector import Collector, Message
from central.collecting.intake import MessageOutcome
from central.store.database import CentralStore

_BATCH_MESSAGES = 1000
_BATCH_BYTES = 16 << 20


class JournalProgress(msgspec.Struct):
    """How much of one journal is stored after the import."""

    gateway: str
    journal: str
    have: int  # every record up to this sequence number is stored
    raw_have: int  # the same for raw blocks


class BundleReport(msgspec.Struct):
    """The result of an import: the number of messages with each outcome, and each journal's progress."""

    messages: dict[MessageOutcome, int]
    journals: list[JournalProgress]


def import_bundle(
    store: CentralStore, path: Path, pin_on_first_sight: bool, now_seconds: float
) -> BundleReport:
    """Store a bundle's messages, and report the result.

    A damaged file changes nothing. An interrupted import can be run again.
    """
    for _ in read_bundle(path):  # detect damage anywhere in the file before anything is stored
        pass
    collector = Collector(store, pin_on_first_sight)
    progress: dict[tuple[str, str], JournalProgress] = {}
    for batch in _batches(path):
        for topic, payload in collector.take(batch, now_seconds):
            receipt = msgspec.json.decode(payload, type=Receipt)
            gateway_and_journal = topic.split("/")[1], receipt.journal
            progress[gateway_and_journal] = JournalProgress(
                *gateway_and_journal, receipt.have, receipt.raw_have or 0
            )
    return BundleReport(dict(collector.outcomes), list(progress.values()))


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
