"""Reads a gateway's hourly records from the store, grouped by hour.

Altered and unreadable records are left out. Where the records of two journals overlap, one is chosen, so that
no time counts twice. The reader notes every problem, and reports them afterwards as findings.
"""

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
from central.hours.stored.columns import describe_hours, finding_about_hours
from central.hours.stored.signatures import chain_breaks, hourly_in
from central.plant.names import HOUR_S, LIKELY_YEARS_S, Floats, Span
from central.store.schema import records

_MOST_BREAKS_LISTED = 3
_PROBLEM_MESSAGES = {
    "not_chained": "Records for {} are signed, but not yet chained to their journal's start, since earlier "
    "ones are missing. They are used.",
    "period_twice": "Two journals hold the same period in {}. The record with more samples is used.",
    "clock_flagged": "The gateway's clock was unreliable or jumped in {}.",
    "revoked_key": "Records for {} are signed with a key that has been revoked. They are used.",
    "unlikely_time": "Records for {} lie outside 1990 to 2099, and are left out.",
}
_SEE_STATUS = "See `n2ogw central status`."
_ACTIONS = {
    "not_chained": _SEE_STATUS,
    "clock_flagged": "Check that their times are right.",
    "revoked_key": "Check them.",
    "unlikely_time": "Check the gateway's clock.",
}


class RecordProblems(msgspec.Struct):
    """The problems found in the records that were read."""

    hours: dict[str, list[int]] = {}  # a finding's code -> the starts of the affected hours
    unusable: int = 0  # the number of records that are signed but cannot be read

    def add(self, code: str, start_s: int) -> None:
        self.hours.setdefault(code, []).append(start_s)

    def add_all(self, other: "RecordProblems") -> None:
        for code, starts in other.hours.items():
            self.hours.setdefault(code, []).extend(starts)
        self.unusable += other.unusable


class StoredRecord(NamedTuple):
    """One record of the kind "hourly", which covers an hour or less, with its position in its journal."""

    journal: str
    seq: int
    start_ms: int
    end_ms: int
    record: HourlyContent
    hash: str = ""
    # Set by reprocessing, by channel: marks that become flags or findings, and the valid samples if needed.
    marks: Mapping[str, set[str]] = {}
    samples: Mapping[str, Floats] | None = None

    @property
    def seconds(self) -> float:
        return (self.end_ms - self.start_ms) / 1000

    @property
    def sampled_seconds(self) -> float:
        """The time that samples cover, averaged over the channels. Stopped time counts as covered."""
        coverages = [
            content.count / content.expected for content in self.record.channels.values() if content.expected
        ]
        running = self.record.operating
        return self.seconds * (1 - running + running * sum(coverages) / max(len(coverages), 1))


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
        self._db = db
        self._gateway = gateway
        self._known = known
        self._period_s = start_s, end_s
        # The evidence for a result: a hash and a list of the records within the reader's period.
        self.digest = hashlib.sha256()
        self.used: list[RecordUsed] = []
        self.problems = RecordProblems()
        self._breaks = chain_breaks(db, known, self._period_s) if breaks is None else breaks
        self.altered = {(fault.journal, fault.seq) for fault in self._breaks}

    def hours(self, span_s: Span | None = None) -> Iterator[tuple[int, list[StoredRecord]]]:
        """Yield each hour's start and its records, which do not overlap. The default span is the reader's."""
        stored = self._read_records(span_s or self._period_s)
        for start_s, group in groupby(stored, key=lambda period: period.start_ms // HOUR_MS * HOUR_S):
            candidates = list(group)
            if not _is_plausible_time(start_s):
                self.problems.add("unlikely_time", start_s)
                continue
            periods = _choose_records(candidates) if len(candidates) > 1 else candidates
            if len(periods) < len(candidates):
                self.problems.add("period_twice", start_s)
            for period in periods:
                self._note_use(start_s, period)
            yield start_s, periods

    def extent_s(self) -> tuple[int, int] | None:
        """Return the starts of the first and the last hour that have a record, in the whole history."""
        hours = []
        for journal in self._known.journals.values():
            for aggregate in (func.min, func.max):
                query = select(aggregate(records.c.time_ms)).where(
                    records.c.journal == journal.number, *hourly_in(LIKELY_YEARS_S)
                )
                time_ms = self._db.scalar(query)
                if time_ms:
                    hours.append(time_ms // HOUR_MS * HOUR_S)
        if not hours:
            return None
        return min(hours), max(hours)

    def findings(self) -> Iterator[Finding]:
        """Yield the findings about altered, missing and suspect records. Call it after reading the hours."""
        if self._breaks:
            yield _altered_finding(self._gateway, self._breaks)
        for code, starts in self.problems.hours.items():
            yield finding_about_hours(
                "warning", code, _PROBLEM_MESSAGES[code], starts, action=_ACTIONS.get(code, "")
            )
        if self.problems.unusable:
            message = (
                f"{self.problems.unusable:,} signed hourly records have invalid content, and are left out."
            )
            yield Finding("warning", "record_unusable", message).advising("See `n2ogw central rejected`.")
        ended = self._known.ended
        incomplete = [
            name for name, state in self._known.journals.items() if state.last_seq < ended.get(name, 0)
        ]
        for name in sorted(incomplete + self._known.absent_journals):
            message = f"Journal {name[:8]} ran to record {ended[name]}, but not all of it has arrived."
            yield Finding("warning", "journal_incomplete", message).advising(_SEE_STATUS)
        if self._known.waiting_keys:
            message = "Records are being refused, because the gateway's key is not trusted."
            yield Finding("warning", "key_waiting", message).advising(_SEE_STATUS)

    def _is_in_period(self, time_ms: int) -> bool:
        return self._period_s[0] <= time_ms // HOUR_MS * HOUR_S < self._period_s[1]

    def _note_use(self, start_s: int, period: StoredRecord) -> None:
        """Note the problems of a record that is used, and add it to the evidence."""
        state = self._known.journals[period.journal]
        if period.seq > state.have:
            self.problems.add("not_chained", start_s)
        if not self._known.trusts(state.public_key):
            self.problems.add("revoked_key", start_s)
        if period.record.flags and any(flag.startswith("clock_") for flag in period.record.flags):
            self.problems.add("clock_flagged", start_s)
        if self._is_in_period(period.start_ms):
            self.used.append(RecordUsed(start_s, period.journal, state.public_key, period.seq, period.hash))

    def _read_records(self, span_s: Span) -> Iterator[StoredRecord]:
        """Yield the unaltered, readable records of the hours that start within a span, in order of time."""
        journal_ids = {state.number: state.id for state in self._known.journals.values()}
        query = (
            select(*records.c["time_ms", "journal", "seq", "hash", "payload"])
            .where(records.c.journal.in_(journal_ids), *hourly_in(span_s))
            .order_by(records.c.time_ms)
            .execution_options(yield_per=500)
        )
        for time_ms, rows in groupby(self._db.execute(query), key=itemgetter(0)):
            # The rows are sorted here, because databases differ in how they sort text.
            for journal, seq, digest, payload in sorted((journal_ids[row[1]], *row[2:]) for row in rows):
                if (journal, seq) in self.altered:
                    continue
                try:
                    record = None if time_ms is None else HourlyContent.of(payload)
                except msgspec.ValidationError:  # stored by an older release, which checked fewer fields
                    record = None
                if record is None:
                    self.problems.unusable += 1
                    continue
                if self._is_in_period(time_ms):
                    self.digest.update(as_bytes(payload) + b"\n")
                yield StoredRecord(journal, seq, *record.span_ms, record, digest)


def _is_plausible_time(time_s: float) -> bool:
    return LIKELY_YEARS_S[0] <= time_s < LIKELY_YEARS_S[1]


def _altered_finding(gateway: str, breaks: list[ChainBreak]) -> Finding:
    """Return the error that lists the first few breaks in the hash chain, and the hours that they affect."""
    descriptions = [str(fault) for fault in sorted(breaks, key=itemgetter(1))[:_MOST_BREAKS_LISTED]]
    if len(breaks) > len(descriptions):
        descriptions.append(f"and {len(breaks) - len(descriptions):,} more")
    times_ms = (fault.hour_ms for fault in breaks if isinstance(fault.hour_ms, int))
    starts = [time_ms // HOUR_MS * HOUR_S for time_ms in times_ms if _is_plausible_time(time_ms / 1000)]
    affected = f", which affects {describe_hours(starts)}" if starts else ""
    message = (
        f"The records of {gateway} are not as they were signed: {'; '.join(descriptions)}. "
        f"They are left out{affected}."
    )
    return Finding("error", "record_altered", message).advising(
        "Run `n2ogw central verify`, and restore the store."
    )


def _choose_records(candidates: list[StoredRecord]) -> list[StoredRecord]:
    """Choose, from the records of one hour, a set that does not overlap.

    Of two records for the same period, the one with more samples is chosen. Where different periods overlap,
    the journal with more sampled time in the hour has priority.
    """
    by_span = {}
    for period in sorted(candidates, key=lambda period: period.sampled_seconds):
        by_span[period.start_ms, period.end_ms] = period  # a record with more samples overwrites the others
    sampled_s: defaultdict[str, float] = defaultdict(float)  # by journal
    for period in by_span.values():
        sampled_s[period.journal] += period.sampled_seconds
    ranked = sorted(
        by_span.values(), key=lambda period: (-sampled_s[period.journal], period.journal, period.start_ms)
    )
    chosen: list[StoredRecord] = []
    from_other_journals: list[StoredRecord] = []
    for period in ranked:
        if chosen and chosen[-1].journal != period.journal:
            from_other_journals = list(chosen)
        # A journal's records come in order of time, so of those only the last chosen can overlap.
        rivals = [*from_other_journals, *chosen[-1:]]
        if not any(rival.start_ms < period.end_ms and period.start_ms < rival.end_ms for rival in rivals):
            chosen.append(period)
    return sorted(chosen, key=lambda period: period.start_ms)
