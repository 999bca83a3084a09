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

from central.collecting.chain import JournalState
from central.collecting.contents import HOUR_MS, Hourly
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import oldest_first
from central.collecting.seals import Break, as_bytes, broken_rules, broken_seals
from central.findings import Finding
from central.hours.evidence import RecordUsed
from central.hours.stored.columns import about_hours, some_hours
from central.plant.names import HOUR_S, Floats
from central.store.schema import records

_LIKELY_MS = range(631_152_000_000, 4_102_444_800_000)  # 1990 to 2100
_MOST_NAMED = 3
_DOUBTS = {
    "not_chained": "Records for {} are signed, but not yet chained to their journal's start, since earlier "
    "ones are missing. They are used; see `n2ogw central status`.",
    "period_twice": "Two journals hold the same period in {}. The record with more samples is used.",
    "clock_flagged": "The gateway's clock was in doubt or stepped in {}. Check that they lie where they belong.",
    "revoked_key": "Records for {} are signed with a key that has been revoked. They are used; check them.",
    "unlikely_time": "Records for {} lie outside 1990 to 2099, and are left out. Check the gateway's clock.",
}


class Period(NamedTuple):
    journal: str
    seq: int
    start_ms: int
    end_ms: int
    record: Hourly
    hash: str = ""
    # By channel, once it is mended: what is to be said of it, and its good samples if they were asked for.
    marks: Mapping[str, set[str]] = {}
    samples: Mapping[str, Floats] | None = None

    @property
    def seconds(self) -> float:
        return (self.end_ms - self.start_ms) / 1000

    @property
    def sampled_seconds(self) -> float:
        """Samples from a stopped plant are not in `count`, but they are samples too."""
        shares = [own.count / own.expected for own in self.record.channels.values() if own.expected]
        running = self.record.operating
        return self.seconds * (1 - running + running * sum(shares) / max(len(shares), 1))


class PeriodReader:
    def __init__(
        self,
        db: Connection,
        gateway: str,
        known: KnownGateway,
        start_s: float = -math.inf,
        end_s: float = math.inf,
    ) -> None:
        """Reads the hours that start within [start, end). A record that was altered is left out."""
        self.digest = hashlib.sha256()
        self._db, self._gateway, self._known = db, gateway, known
        self._doubts: defaultdict[str, list[int]] = defaultdict(list)
        self._unusable = 0
        self.used: list[RecordUsed] = []
        first_ms, end_ms = (math.ceil(min(max(s, -1e12), 1e12) / HOUR_S) * HOUR_MS for s in (start_s, end_s))
        self._is_whole = math.isinf(start_s) and math.isinf(end_s)
        self._chosen = [records.c.kind == "hourly"]
        if not self._is_whole:
            self._chosen.append(records.c.time_ms.between(first_ms, end_ms - 1))
        self._breaks = list(dict.fromkeys(own for state in oldest_first(known) for own in self._check(state)))
        self.altered = {own[:2] for own in self._breaks}

    def hours(self) -> Iterator[tuple[int, list[Period]]]:
        """Each hour's start in seconds, and its periods, which do not overlap."""
        for hour, group in groupby(self._periods(), key=lambda period: period.start_ms // HOUR_MS):
            start_s, offered = hour * HOUR_MS // 1000, list(group)
            if hour * HOUR_MS not in _LIKELY_MS:
                self._doubts["unlikely_time"].append(start_s)
                continue
            periods = _best(offered) if len(offered) > 1 else offered
            states = [(period, self._known.journals[period.journal]) for period in periods]
            for code, holds in (
                ("period_twice", len(periods) < len(offered)),
                ("not_chained", any(period.seq > state.have for period, state in states)),
                ("revoked_key", any(not self._known.trusts(state.public_key) for _, state in states)),
                ("clock_flagged", any(f.startswith("clock_") for p in periods for f in p.record.flags)),
            ):
                if holds:
                    self._doubts[code].append(start_s)
            self.used += [
                RecordUsed(start_s, p.journal, state.public_key, p.seq, p.hash) for p, state in states
            ]
            yield start_s, periods

    def extent_s(self) -> tuple[int, int] | None:
        """The first and last hour that have a record, whatever the window."""
        likely = records.c.kind == "hourly", records.c.time_ms.between(_LIKELY_MS[0], _LIKELY_MS[-1])
        found = [
            self._db.scalar(select(end(records.c.time_ms)).where(records.c.journal == state.number, *likely))
            for state in self._known.journals.values()
            for end in (func.min, func.max)
        ]
        hours = [time_ms // HOUR_MS * HOUR_S for time_ms in found if time_ms]
        return (min(hours), max(hours)) if hours else None

    def findings(self) -> Iterator[Finding]:
        """Once `hours` has run out."""
        if self._breaks:
            yield _altered_finding(self._gateway, self._breaks)
        for code, starts in self._doubts.items():
            yield about_hours("warning", code, _DOUBTS[code], starts)
        if self._unusable:
            message = f"{self._unusable:,} signed hourly records make no sense, and are left out."
            yield Finding("warning", "record_unusable", f"{message} See `n2ogw central rejected`.")
        ended = self._known.ended
        short = [name for name, state in self._known.journals.items() if state.last_seq < ended.get(name, 0)]
        for name in sorted(short + self._known.absent_journals):
            message = f"Journal {name[:8]} ran to record {ended[name]}, and not all of it has come."
            yield Finding("warning", "journal_incomplete", f"{message} See `n2ogw central status`.")
        if self._known.waiting_keys:
            message = "Records are being refused, because the gateway's key is not trusted."
            yield Finding("warning", "key_waiting", f"{message} See `n2ogw central status`.")

    def _check(self, state: JournalState) -> Iterator[Break]:
        if self._is_whole:
            last = self._db.scalar(select(func.max(records.c.seq)).where(records.c.journal == state.number))
            yield from broken_seals(self._db, state, 1, max(last or 0, state.have))
            return
        seqs = self._db.scalars(select(records.c.seq).where(records.c.journal == state.number, *self._chosen))
        if found := seqs.all():
            yield from broken_seals(self._db, state, min(found), max(found))
        yield from broken_rules(self._db, state)

    def _periods(self) -> Iterator[Period]:
        ids = {state.number: state.id for state in self._known.journals.values()}
        query = (
            select(*records.c["time_ms", "journal", "seq", "hash", "payload"])
            .where(records.c.journal.in_(ids), *self._chosen)
            .order_by(records.c.time_ms)
            .execution_options(yield_per=500)
        )
        for time_ms, rows in groupby(self._db.execute(query), key=itemgetter(0)):
            # Sorted here, since each database has its own order of text.
            for journal, seq, digest, payload in sorted((ids[row[1]], *row[2:]) for row in rows):
                if (journal, seq) in self.altered:
                    continue
                try:
                    record = None if time_ms is None else Hourly.of(payload)
                except msgspec.ValidationError:  # filed by a release that read less of it
                    record = None
                if record is None:
                    self._unusable += 1
                    continue
                self.digest.update(as_bytes(payload) + b"\n")
                yield Period(journal, seq, *record.span_ms, record, digest)


def _altered_finding(gateway: str, breaks: list[Break]) -> Finding:
    first = sorted(breaks, key=itemgetter(1))[:_MOST_NAMED]
    more = f"; and {len(breaks) - len(first):,} more" if len(breaks) > len(first) else ""
    starts = [own.hour_ms // HOUR_MS * HOUR_S for own in breaks if own.hour_ms and own.hour_ms in _LIKELY_MS]
    lost = f" They are left out, which touches {some_hours(starts)}." if starts else " They are left out."
    message = (
        f"The records of {gateway} are not as they were signed: {'; '.join(map(str, first))}{more}.{lost}"
    )
    return Finding("error", "record_altered", f"{message} Run `n2ogw central verify`, and restore the store.")


def _best(offered: list[Period]) -> list[Period]:
    """Of the same period, the record with more samples; of periods that only overlap, the fuller journal's."""
    by_span = {(p.start_ms, p.end_ms): p for p in sorted(offered, key=lambda period: period.sampled_seconds)}
    totals: defaultdict[str, float] = defaultdict(float)
    for period in by_span.values():
        totals[period.journal] += period.sampled_seconds
    chosen: list[Period] = []
    rivals: list[Period] = []
    ranked = sorted(by_span.values(), key=lambda p: (-totals[p.journal], p.journal, p.start_ms))
    for period in ranked:
        if chosen and chosen[-1].journal != period.journal:
            rivals = list(chosen)
        if not any(
            p.start_ms < period.end_ms and period.start_ms < p.end_ms for p in [*rivals, *chosen[-1:]]
        ):
            chosen.append(period)
    return sorted(chosen, key=lambda period: period.start_ms)
