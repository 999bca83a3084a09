"""The evidence for a gateway's hours, as reports cite it: journals, keys and QAL2 functions."""

from collections.abc import Iterable
from typing import NamedTuple

from msgspec import Struct

from config.times import iso_utc


class RecordUsed(NamedTuple):
    """A sealed record that went into the hour starting at `hour_s`, in UTC seconds."""

    hour_s: int
    journal: str
    public_key: str
    seq: int
    hash: str


class JournalSpan(Struct, frozen=True):
    """The range of one journal's records that a result uses."""

    journal: str
    public_key: str
    first_seq: int
    last_seq: int
    last_hash: str  # the hash chain makes it cover every earlier record too
    hourly_records: int
    first_hour: str
    last_hour: str


class Qal2Function(Struct, frozen=True):
    """A calibration function y = a + b·x (EN 14181, QAL2), in force over [start, end)."""

    channel: str
    a: float
    b: float
    valid_range: tuple[float, float]
    start: str
    end: str | None
    who: str | None = None
    why: str | None = None


class Evidence(Struct, frozen=True):
    """The journals, keys and QAL2 functions with which a verifier traces a result to a gateway's records."""

    gateway: str
    keys: list[str]
    journals: list[JournalSpan]
    functions: list[Qal2Function]


def journal_spans(used: Iterable[RecordUsed]) -> list[JournalSpan]:
    """Summarise records, which must be in order of time, as one span for each journal."""
    by_journal: dict[str, list[RecordUsed]] = {}
    for record in used:
        by_journal.setdefault(record.journal, []).append(record)
    spans = []
    for journal, records in by_journal.items():
        first_seq = min(record.seq for record in records)
        last = max(records, key=lambda record: record.seq)
        first_hour, last_hour = iso_utc(records[0].hour_s), iso_utc(records[-1].hour_s)
        spans.append(
            JournalSpan(
                journal, last.public_key, first_seq, last.seq, last.hash, len(records), first_hour, last_hour
            )
        )
    return spans
