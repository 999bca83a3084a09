"""The hours laid on an unbroken grid, with values that cannot be true set aside."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import lasting, runs
from central.calculating.operation import Operation, decide_operation, whole_hour_mean
from central.crosscheck.spells import Spell
from central.findings import Finding, Severity
from central.hours.values import CORRECTED, IMPORTED, OVER_RANGE, Hours, flag_of
from central.plant.kinds import Period
from central.plant.model import Plant
from central.plant.names import HOUR_S, POSSIBLE, Floats, Integers, Mask, Texts
from config.errors import InputError
from config.times import iso_utc
from config.words import counted

Span = tuple[float, float]  # UTC seconds, [start, end)
ALWAYS: Span = (-math.inf, math.inf)
UNNAMED_IMPORT = "imported, with no measuring system named"
FALSE_STOP = "idle while the plant ran"
_LONGEST_YEARS = 300
_SHORT_GAP_HOURS = 6
_APART_HOURS, _MOST_FINDINGS = 24, 20  # hours further apart get findings of their own, up to so many


@dataclass(frozen=True)
class Timeline:
    """Every hour from the first record to the last. Arrays are all as long as `starts`."""

    hours: Hours
    zone: tzinfo
    starts: Integers
    rows: Integers  # where each row of `hours` lies
    values: dict[str, Floats]  # dry, and NaN where missing or set aside
    operating: Floats  # NaN where it is not known whether the plant ran
    set_aside: dict[str, dict[str, Mask]]  # name -> reason -> hours
    operation: Operation | None = None  # how `operating` was decided
    at_least: dict[str, Floats] = field(default_factory=dict)  # dry
    period: Span = ALWAYS  # that is reported on
    declared_out: tuple[Period, ...] = ()  # abatement
    spells: list[Spell] = field(default_factory=list)  # of the cross-checks

    def __len__(self) -> int:
        return len(self.starts)

    def column(self, name: str) -> Floats:
        return self.values[name] if name in self.values else np.full(len(self), np.nan)

    def bound(self, name: str) -> Floats:
        """The least that an instrument above its range proved."""
        return self.at_least[name] if name in self.at_least else np.full(len(self), np.nan)

    def over_range(self, name: str) -> Mask:
        return self.running & (self.flagged(flag_of(OVER_RANGE, name)) | ~np.isnan(self.bound(name)))

    def imported(self, name: str) -> Mask:
        """Hours in which an import stands in a gap of the gateway's."""
        return self.flagged(flag_of(IMPORTED, name)) & ~np.isnan(self.column(name))

    def unnamed(self, name: str) -> Mask:
        """Those of the imported hours that name no measuring system."""
        imported = self.imported(name)
        return imported & (self.systems(name) == "") if imported.any() else imported

    def gap(self, name: str) -> Mask:
        """Hours in which the instrument itself gave no value."""
        return np.isnan(self.column(name)) | self.imported(name)

    def long(self, gap: Mask) -> Mask:
        """The operating hours of those gaps that last too long for other hours to speak for them."""
        hours = np.zeros(len(self), dtype=bool)
        hours[self.running] = lasting(gap[self.running], _SHORT_GAP_HOURS)
        return hours

    def measured(self, name: str) -> Floats:
        return np.where(self.imported(name), np.nan, self.column(name))

    def systems(self, name: str) -> Texts:
        return self._spread(self.hours.systems.get(name))

    @cached_property
    def abatement_out(self) -> Mask:
        return self.within(*self.declared_out) | self.flagged("abatement_bypass")

    @cached_property
    def reported(self) -> Mask:
        return (self.starts >= self.period[0]) & (self.starts < self.period[1])

    def reported_part(self, span: slice) -> slice:
        period = self.between(*self.period)
        start = max(span.start, period.start)
        return slice(start, max(start, min(span.stop, period.stop)))

    @cached_property
    def running(self) -> Mask:
        return self.operating > 0

    @cached_property
    def stopped(self) -> Mask:
        return np.equal(self.operating, 0)

    @cached_property
    def unknown(self) -> Mask:
        return np.isnan(self.operating)

    @cached_property
    def share(self) -> Floats:
        """The hours run, counting none where that is not known."""
        return np.nan_to_num(self.operating)

    @cached_property
    def acid_t(self) -> Floats:
        return np.nan_to_num(self.column("acid_production")) * self.share

    @cached_property
    def years(self) -> dict[int, slice]:
        if not len(self):
            return {}
        first, last = (datetime.fromtimestamp(int(self.starts[i]), self.zone).year for i in (0, -1))
        return {y: self.between(self.new_year_s(y), self.new_year_s(y + 1)) for y in range(first, last + 1)}

    def new_year_s(self, year: int) -> float:
        return datetime(year, 1, 1, tzinfo=self.zone).timestamp()

    def hours_beyond(self, year: int) -> tuple[int, int]:
        """The year's hours before the first record, and after the last."""
        before_s = self.starts[0] - self.new_year_s(year)
        after_s = self.new_year_s(year + 1) - self.starts[-1] - HOUR_S
        return max(0, int(before_s // HOUR_S)), max(0, int(-(-after_s // HOUR_S)))

    def between(self, start_s: float, end_s: float) -> slice:
        """The hours that start within [start, end)."""
        if not len(self):
            return slice(0, 0)
        edges = np.ceil((np.array([start_s, end_s]) - self.starts[0]) / HOUR_S).clip(0, len(self))
        return slice(int(edges[0]), int(edges.max()))

    def span(self, period: Period) -> slice:
        return self.between(period.start_s, period.end_s)

    def within(self, *periods: Period) -> Mask:
        mask = np.zeros(len(self), dtype=bool)
        for period in periods:
            mask[self.span(period)] = True
        return mask

    def time(self, index: int) -> str:
        """The start of an hour; one past the last gives the end of the data."""
        return iso_utc(int(self.starts[0]) + int(index) * HOUR_S)

    def flagged(self, flag: str) -> Mask:
        mask = np.zeros(len(self), dtype=bool)
        if flag in self.hours.flags:
            mask[self.rows] = self.hours.flags[flag]
        return mask

    def reasons(self, name: str) -> Texts:
        """Why a value is missing, where anything is known of that."""
        texts = self._spread(self.hours.missing_reasons.get(name))
        texts[self.imported(name) & (texts == "")] = "no value from the gateway"
        for reason, mask in self.set_aside.get(name, {}).items():
            texts[mask] = reason
        return texts

    def origins(self, name: str) -> Texts:
        return self._spread(self.hours.origins.get(name))

    def spread(self, given: Floats | None) -> Floats:
        """An array of `hours`, on this grid."""
        return _on_grid(given, self.rows, len(self))

    def _spread(self, given: Texts | None) -> Texts:
        texts = np.full(len(self), "", dtype=object)
        if given is not None:
            texts[self.rows] = given
        return texts

    def describe(self, mask: Mask, offset: int = 0) -> str:
        """Hours for a message: "3 hours (2009-01-01T04:00:00Z to 2009-01-01T07:00:00Z)"."""
        starts, ends = runs(mask)
        pairs = zip(starts[:2] + offset, ends[:2] + offset, strict=True)
        named = ", ".join(self.time(a) + (f" to {self.time(b)}" if b > a + 1 else "") for a, b in pairs)
        more = f" and {len(starts) - 2:,} more" if len(starts) > 2 else ""
        return f"{counted(int(mask.sum()), 'hour')} ({named}{more})"

    def findings(
        self,
        severity: Severity,
        code: str,
        says: str,
        mask: Mask,
        advice: str = "",
        instrument: str | None = None,
        tonnes: Floats | None = None,
        offset: int = 0,
    ) -> Iterator[Finding]:
        """One for each group of these hours: "`says` 3 hours (from, to). `advice`". Notes are not split.

        `tonnes` are each hour's at stake, where they are not simply those that rest on the instrument.
        """
        if not len(hours := np.flatnonzero(mask)):
            return
        breaks = np.flatnonzero(np.diff(hours) > _APART_HOURS) + 1
        for group in np.split(hours, breaks[: 0 if severity == "note" else _MOST_FINDINGS - 1]):
            first, end = int(group[0]), int(group[-1]) + 1
            message = f"{says} {self.describe(mask[first:end], first + offset)}. {advice}".rstrip()
            at_stake = None if tonnes is None else float(np.nansum(tonnes[group]))
            times = self.time(first + offset), self.time(end + offset)
            yield Finding(severity, code, message, *times, len(group), instrument, at_stake)


def _on_grid(given: Floats | None, rows: Integers, count: int) -> Floats:
    column = np.full(count, np.nan)
    if given is not None:
        column[rows] = given
    return column


def lay_out(plant: Plant, hours: Hours, period: Span = ALWAYS, metered: Collection[str] = ()) -> Timeline:
    """An import may stand in a gap of one of the `metered` names only if it names its measuring system."""
    first_s, last_s = (int(hours.starts[0]), int(hours.starts[-1])) if len(hours) else (0, -HOUR_S)
    if last_s - first_s > _LONGEST_YEARS * 8766 * HOUR_S:
        raise InputError(f"the hours run from {iso_utc(first_s)} to {iso_utc(last_s)}; check their years")
    starts = np.arange(first_s, last_s + HOUR_S, HOUR_S, dtype=np.int64)
    rows = ((hours.starts - first_s) // HOUR_S).astype(np.int64)
    values, at_least, while_stopped = (
        {name: _on_grid(column, rows, len(starts)) for name, column in given.items()}
        for given in (hours.columns, hours.at_least, hours.while_stopped)
    )
    settled = _on_grid(hours.flagged(CORRECTED, "operating").astype(float), rows, len(starts)) == 1
    operation = decide_operation(plant, values, while_stopped, settled)
    values.pop("operating", None)
    revived = operation.revived
    share = np.nan_to_num(operation.metered[revived])
    for name in values.keys() & while_stopped.keys():
        values[name][revived] = whole_hour_mean(values[name][revived], while_stopped[name][revived], share)
    timeline = Timeline(
        hours, plant.zone, starts, rows, values, operation.share, {}, operation, at_least, period,
        tuple(plant.abatement_out),
    )  # fmt: skip
    _set_aside_and_dry(timeline, plant, operation, metered)
    return timeline


def _set_aside_and_dry(
    timeline: Timeline, plant: Plant, operation: Operation, metered: Collection[str]
) -> None:
    def set_aside(name: str, reason: str, mask: Mask) -> None:
        if name in timeline.values and (mask := mask & ~np.isnan(timeline.values[name])).any():
            timeline.values[name][mask] = np.nan
            timeline.set_aside.setdefault(name, {})[reason] = mask

    idle = timeline.column("ammonia_flow") <= operation.idle_ammonia_t_per_h
    stopped_part = timeline.spread(timeline.hours.while_stopped.get("ammonia_flow"))
    idle |= stopped_part <= operation.idle_ammonia_t_per_h
    set_aside("ammonia_flow", FALSE_STOP, operation.revived & idle)
    for name, column in timeline.values.items():
        low, high = possible_range(name)
        set_aside(name, "impossible value", (column < low) | (column > high))
    for flag in plant.general.invalidating_flags:
        for name in ("n2o", "n2o_primary"):
            set_aside(name, f"flagged {flag}", timeline.flagged(flag))
    for name in metered:
        set_aside(name, UNNAMED_IMPORT, timeline.unnamed(name))
    for name, source in plant.columns.items():
        if source.basis == "wet" and name in timeline.values:
            dry_share = 1 - timeline.column("h2o") / 100
            set_aside(name, "wet, with no h2o to dry it", np.isnan(dry_share))
            to_dry = dry_share if name.endswith("_flow") else 1 / dry_share
            timeline.values[name] *= to_dry
            if name in timeline.at_least:  # a wet concentration bounds the dry one even with no h2o
                timeline.at_least[name] *= to_dry if name.endswith("_flow") else np.fmax(to_dry, 1)


def possible_range(name: str) -> tuple[float, float]:
    return POSSIBLE.get(name, (-1e12, 1e12))
