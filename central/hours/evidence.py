"""What a gateway's hours rest on, as reports name it."""

from collections.abc import Iterable
from typing import NamedTuple

from msgspec import Struct

from config.times import iso_utc


class RecordUsed(NamedTuple):
    hour_s: int
    journal: str
    public_key: str
    seq: int
    hash: str


class JournalSpan(Struct, frozen=True):
    journal: str
    public_key: str
    first_seq: int
    last_seq: int
    last_hash: str  # which fixes every record before it
    hourly_records: int
    first_hour: str
    last_hour: str


class Qal2Function(Struct, frozen=True):
    """y = a + b·x, in force over [start, end)."""

    channel: str
    a: float
    b: float
    valid_range: tuple[float, float]
    start: str
    end: str | None
    who: str | None = None
    why: str | None = None


class Evidence(Struct, frozen=True):
    gateway: str
    keys: list[str]
    journals: list[JournalSpan]
    functions: list[Qal2Function]


def journal_spans(used: Iterable[RecordUsed]) -> list[JournalSpan]:
    by_journal: dict[str, list[RecordUsed]] = {}
    for record in used:
        by_journal.setdefault(record.journal, []).append(record)
    spans = []
    for journal, own in by_journal.items():
        first_seq, last = min(record.seq for record in own), max(own, key=lambda record: record.seq)
        times = iso_utc(own[0].hour_s), iso_utc(own[-1].hour_s)
        spans.append(JournalSpan(journal, last.public_key, first_seq, last.seq, last.hash, len(own), *times))
    return spans
