"""A gateway's hourly records, hour by hour, with one record for each stretch of time."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, select

from central.collecting.contents import HOUR_MS, Hourly
from central.collecting.gateways import KnownGateway
from central.findings import Finding
from central.hours.stored.columns import some_hours
from central.plant.names import HOUR_S
from central.store.schema import journals, records

_LIKELY_MS = range(631_152_000_000, 4_102_444_800_000)  # 1990 to 2100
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
        """Reads the hours that start within [start, end)."""
        first_ms, end_ms = (math.ceil(min(max(s, -1e12), 1e12) / HOUR_S) * HOUR_MS for s in (start_s, end_s))
        self._window: ColumnElement[bool] = records.c.time_ms.between(first_ms, end_ms - 1)
        if math.isinf(start_s) and math.isinf(end_s):
            self._window |= records.c.time_ms.is_(None)
        self.digest = hashlib.sha256()
        self._db, self._gateway, self._known = db, gateway, known
        self._doubts: defaultdict[str, list[int]] = defaultdict(list)
        self._unusable = 0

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
            yield start_s, periods

    def findings(self) -> Iterator[Finding]:
        """Once `hours` has run out."""
        for code, starts in self._doubts.items():
            yield Finding("warning", code, _DOUBTS[code].format(some_hours(starts)))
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

    def _periods(self) -> Iterator[Period]:
        query = (
            select(records.c.time_ms, journals.c.id, records.c.seq, records.c.payload)
            .join_from(records, journals)
            .where(journals.c.gateway == self._gateway, records.c.kind == "hourly", self._window)
            .order_by(records.c.time_ms)
            .execution_options(yield_per=500)
        )
        for time_ms, rows in groupby(self._db.execute(query), key=lambda row: row.time_ms):
            # Sorted here, since each database has its own order of text.
            for _, journal, seq, payload in sorted(map(tuple, rows)):
                if time_ms is None:
                    self._unusable += 1
                    continue
                self.digest.update(payload + b"\n")
                record = Hourly.of(payload)
                yield Period(journal, seq, *record.span_ms, record)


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
