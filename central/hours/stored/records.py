"""A gateway's hourly records, hour by hour, with one record for each stretch of time."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, func, select

from central.collecting.contents import HOUR_MS, HourlyContent
from central.collecting.gateways import KnownGateway
from central.collecting.seals import ChainBreak, as_bytes
from central.findings import Finding
from central.hours.evidence import RecordUsed
from central.hours.stored.columns import about_hours, some_hours
from central.hours.stored.signatures import chain_breaks, hourly_in
from central.plant.names import HOUR_S, LIKELY_YEARS_S, Floats, Span
from central.store.schema import records

_MOST_NAMED = 3
_DOUBTS = {
    "not_chained": "Records for {} are signed, but not yet chained to their journal's start, since earlier "
    "ones are missing. They are used; see `n2ogw central status`.",
    "period_twice": "Two journals hold the same period in {}. The record with more samples is used.",
    "clock_flagged": "The gateway's clock was in doubt or stepped in {}. Check that they lie where they belong.",
    "revoked_key": "Records for {} are signed with a key that has been revoked. They are used; check them.",
    "unlikely_time": "Records for {} lie outside 1990 to 2099, and are left out. Check the gateway's clock.",
}


class RecordProblems(msgspec.Struct):
    """What is in doubt about the records that were read."""

    hours: dict[str, list[int]] = {}  # by the finding's code
    unusable: int = 0

    def add(self, code: str, start_s: int) -> None:
        self.hours.setdefault(code, []).append(start_s)

    def add_all(self, other: "RecordProblems") -> None:
        for code, starts in other.hours.items():
            self.hours.setdefault(code, []).extend(starts)
        self.unusable += other.unusable


class StoredRecord(NamedTuple):
    """One hourly record, of an hour or a shorter period, with its place in its journal."""

    journal: str
    seq: int
    start_ms: int
    end_ms: int
    record: HourlyContent
    hash: str = ""
    # By channel, once it is reprocessed: its remarks, and its good samples if they were asked for.
    marks: Mapping[str, set[str]] = {}
    samples: Mapping[str, Floats] | None = None

    @property
    def seconds(self) -> float:
        return (self.end_ms - self.start_ms) / 1000

    @property
    def sampled_seconds(self) -> float:
        """The time that has samples. Those of a stopped plant are not in `count`, but they are samples too."""
        shares = [
            figures.count / figures.expected for figures in self.record.channels.values() if figures.expected
        ]
        running = self.record.operating
        return self.seconds * (1 - running + running * sum(shares) / max(len(shares), 1))


class RecordReader:
    """Reads a gateway's hourly records, after checking their signatures and their chain."""

    def __init__(
        self,
        db: Connection,
        gateway: str,
        known: KnownGateway,
        start_s: float = -math.inf,
        end_s: float = math.inf,
        breaks: list[ChainBreak] | None = None,
    ) -> None:
        """The reader's period is the hours that start within [start, end). An altered record is left out.

        `breaks` are the faults of the chain, from a caller that has checked it already.
        """
        self._db, self._gateway, self._known = db, gateway, known
        self._period_s = start_s, end_s
        # The evidence, of the reader's period alone.
        self.digest = hashlib.sha256()
        self.used: list[RecordUsed] = []
        self.doubts = RecordProblems()
        self._breaks = chain_breaks(db, known, self._period_s) if breaks is None else breaks
        self.altered = {(fault.journal, fault.seq) for fault in self._breaks}

    def hours(self, span_s: Span | None = None) -> Iterator[tuple[int, list[StoredRecord]]]:
        """Yield each hour's start and its records, which do not overlap; by default, of the reader's period."""
        stored = self._records(span_s or self._period_s)
        for start_s, group in groupby(stored, key=lambda period: period.start_ms // HOUR_MS * HOUR_S):
            offered = list(group)
            if not _is_likely(start_s):
                self.doubts.add("unlikely_time", start_s)
                continue
            periods = _best(offered) if len(offered) > 1 else offered
            if len(periods) < len(offered):
                self.doubts.add("period_twice", start_s)
            for period in periods:
                self._note(start_s, period)
            yield start_s, periods

    def extent_s(self) -> tuple[int, int] | None:
        """Return the first and the last hour that have a record, whatever the reader's period."""
        found = [
            self._db.scalar(
                select(end(records.c.time_ms)).where(
                    records.c.journal == state.number, *hourly_in(LIKELY_YEARS_S)
                )
            )
            for state in self._known.journals.values()
            for end in (func.min, func.max)
        ]
        hours = [time_ms // HOUR_MS * HOUR_S for time_ms in found if time_ms]
        return (min(hours), max(hours)) if hours else None

    def findings(self) -> Iterator[Finding]:
        """Yield what is wrong or in doubt. Call it once the hours have been read."""
        if self._breaks:
            yield _altered_finding(self._gateway, self._breaks)
        for code, starts in self.doubts.hours.items():
            yield about_hours("warning", code, _DOUBTS[code], starts)
        if self.doubts.unusable:
            message = f"{self.doubts.unusable:,} signed hourly records make no sense, and are left out."
            yield Finding("warning", "record_unusable", f"{message} See `n2ogw central rejected`.")
        ended = self._known.ended
        short = [name for name, state in self._known.journals.items() if state.last_seq < ended.get(name, 0)]
        for name in sorted(short + self._known.absent_journals):
            message = f"Journal {name[:8]} ran to record {ended[name]}, and not all of it has come."
            yield Finding("warning", "journal_incomplete", f"{message} See `n2ogw central status`.")
        if self._known.waiting_keys:
            message = "Records are being refused, because the gateway's key is not trusted."
            yield Finding("warning", "key_waiting", f"{message} See `n2ogw central status`.")

    def _is_in_period(self, time_ms: int) -> bool:
        return self._period_s[0] <= time_ms // HOUR_MS * HOUR_S < self._period_s[1]

    def _note(self, start_s: int, period: StoredRecord) -> None:
        state = self._known.journals[period.journal]
        if period.seq > state.have:
            self.doubts.add("not_chained", start_s)
        if not self._known.trusts(state.public_key):
            self.doubts.add("revoked_key", start_s)
        if period.record.flags and any(flag.startswith("clock_") for flag in period.record.flags):
            self.doubts.add("clock_flagged", start_s)
        if self._is_in_period(period.start_ms):
            self.used.append(RecordUsed(start_s, period.journal, state.public_key, period.seq, period.hash))

    def _records(self, span_s: Span) -> Iterator[StoredRecord]:
        ids = {state.number: state.id for state in self._known.journals.values()}
        query = (
            select(*records.c["time_ms", "journal", "seq", "hash", "payload"])
            .where(records.c.journal.in_(ids), *hourly_in(span_s))
            .order_by(records.c.time_ms)
            .execution_options(yield_per=500)
        )
        for time_ms, rows in groupby(self._db.execute(query), key=itemgetter(0)):
            # Sorted here, since each database has its own order of text.
            for journal, seq, digest, payload in sorted((ids[row[1]], *row[2:]) for row in rows):
                if (journal, seq) in self.altered:
                    continue
                try:
                    record = None if time_ms is None else HourlyContent.of(payload)
                except msgspec.ValidationError:  # filed by a release that read less of it
                    record = None
                if record is None:
                    self.doubts.unusable += 1
                    continue
                if self._is_in_period(time_ms):
                    self.digest.update(as_bytes(payload) + b"\n")
                yield StoredRecord(journal, seq, *record.span_ms, record, digest)


def _is_likely(time_s: float) -> bool:
    return LIKELY_YEARS_S[0] <= time_s < LIKELY_YEARS_S[1]


def _altered_finding(gateway: str, breaks: list[ChainBreak]) -> Finding:
    named = [str(fault) for fault in sorted(breaks, key=itemgetter(1))[:_MOST_NAMED]]
    if len(breaks) > len(named):
        named.append(f"and {len(breaks) - len(named):,} more")
    times_ms = (fault.hour_ms for fault in breaks if isinstance(fault.hour_ms, int))
    starts = [time_ms // HOUR_MS * HOUR_S for time_ms in times_ms if _is_likely(time_ms / 1000)]
    touches = f", which touches {some_hours(starts)}" if starts else ""
    message = (
        f"The records of {gateway} are not as they were signed: {'; '.join(named)}. They are left out{touches}. "
        "Run `n2ogw central verify`, and restore the store."
    )
    return Finding("error", "record_altered", message)


def _best(offered: list[StoredRecord]) -> list[StoredRecord]:
    """Choose among overlapping records: of one period the one with more samples, else the fuller journal's."""
    by_span = {(p.start_ms, p.end_ms): p for p in sorted(offered, key=lambda period: period.sampled_seconds)}
    totals: defaultdict[str, float] = defaultdict(float)
    for period in by_span.values():
        totals[period.journal] += period.sampled_seconds
    chosen: list[StoredRecord] = []
    rivals: list[StoredRecord] = []
    ranked = sorted(by_span.values(), key=lambda p: (-totals[p.journal], p.journal, p.start_ms))
    for period in ranked:
        if chosen and chosen[-1].journal != period.journal:
            rivals = list(chosen)
        if not any(
            p.start_ms < period.end_ms and period.start_ms < p.end_ms for p in [*rivals, *chosen[-1:]]
        ):
            chosen.append(period)
    return sorted(chosen, key=lambda period: period.start_ms)
