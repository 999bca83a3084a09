"""The prepared table of hours, which every methodology and the cross-checks read."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from functools import cached_property

import numpy as np

from central.anomalies import Anomaly
from central.arrays import lasting, runs, spread_over
from central.findings import Finding, Severity
from central.hours.values import IMPORTED, OVER_RANGE, Hours, flag_of
from central.operation import Operation
from central.plant.names import ALWAYS, HOUR_S, Floats, Integers, Mask, Span, Texts
from central.plant.value_types import DateRange
from config.text import counted
from config.times import iso_utc

# Two reasons for excluding a value that have findings of their own.
UNNAMED_IMPORT = "imported, with no measuring system named"
FALSE_STOP = "idle while the plant ran"
_SHORT_GAP_HOURS = 6
_APART_HOURS, _MOST_FINDINGS = 24, 20  # hours further apart get findings of their own, up to so many


@dataclass(frozen=True)
class PreparedHours:
    """Every hour from the first record to the last, with dry values and the decision whether the plant ran.

    `prepare_hours` makes the table. Its arrays are all as long as `starts`.
    """

    hours: Hours  # as they were read
    zone: tzinfo
    starts: Integers
    rows: Integers  # where each row of `hours` lies
    values: dict[str, Floats]  # dry, and NaN where missing or excluded
    operating: Floats  # the share of the hour; NaN where it is not known whether the plant ran
    set_aside: dict[str, dict[str, Mask]]  # the excluded values: name -> reason -> hours
    operation: Operation | None = None  # how `operating` was decided
    at_least: dict[str, Floats] = field(default_factory=dict)  # dry
    period: Span = ALWAYS  # that is reported on
    declared_out: tuple[DateRange, ...] = ()  # abatement
    spells: list[Anomaly] = field(default_factory=list)  # what the cross-checks found
    # Before drying and exclusion. A frozen wet reading moves once it is dried, and an idle meter is excluded.
    as_read: dict[str, Floats] = field(default_factory=dict)

    @property
    def anomalies(self) -> list[Anomaly]:
        """The anomalies that the cross-checks found in these hours."""
        return self.spells

    def cut(self, start_s: float, end_s: float) -> "PreparedHours":
        """Return the hours that start within [start, end). No decision is made again."""
        if (start_s, end_s) == ALWAYS:
            return self
        span = self.between(start_s, end_s)

        def cut_each(columns: dict[str, Floats]) -> dict[str, Floats]:
            return {name: column[span] for name, column in columns.items()}

        excluded = {
            name: {reason: hours[span] for reason, hours in reasons.items()}
            for name, reasons in self.set_aside.items()
        }
        return replace(
            self,
            hours=self.hours.between(start_s, end_s),
            starts=self.starts[span],
            rows=self.rows[(self.rows >= span.start) & (self.rows < span.stop)] - span.start,
            values=cut_each(self.values),
            operating=self.operating[span],
            set_aside=excluded,
            operation=self.operation and self.operation.cut(span),
            at_least=cut_each(self.at_least),
            spells=[part for anomaly in self.anomalies if (part := anomaly.between(start_s, end_s))],
            as_read=cut_each(self.as_read),
        )

    def __len__(self) -> int:
        return len(self.starts)

    def column(self, name: str) -> Floats:
        """Return an instrument's values; all NaN if the plant does not have it."""
        return self.values[name] if name in self.values else np.full(len(self), np.nan)

    def bound(self, name: str) -> Floats:
        """Return the least that each mean can have been, in the hours with samples above the range."""
        return self.at_least[name] if name in self.at_least else np.full(len(self), np.nan)

    def over_range(self, name: str) -> Mask:
        """Return the operating hours in which an instrument was above its measuring range."""
        return self.running & (self.flagged(flag_of(OVER_RANGE, name)) | ~np.isnan(self.bound(name)))

    def imported(self, name: str) -> Mask:
        """Return the hours in which an import fills a gap of the gateway's."""
        return self.flagged(flag_of(IMPORTED, name)) & ~np.isnan(self.column(name))

    def unnamed(self, name: str) -> Mask:
        """Return the imported hours that name no measuring system."""
        imported = self.imported(name)
        return imported & (self.systems(name) == "") if imported.any() else imported

    def gap(self, name: str) -> Mask:
        """Return the hours in which the instrument itself gave no value."""
        return np.isnan(self.column(name)) | self.imported(name)

    def long_gaps(self, gap: Mask) -> Mask:
        """Return the operating hours of the gaps that are too long for other hours to represent them."""
        hours = np.zeros(len(self), dtype=bool)
        hours[self.running] = lasting(gap[self.running], _SHORT_GAP_HOURS)
        return hours

    def measured(self, name: str) -> Floats:
        """Return an instrument's values without the imports that fill its gaps."""
        return np.where(self.imported(name), np.nan, self.column(name))

    def systems(self, name: str) -> Texts:
        """Return the measuring system that was named for each imported value."""
        return self._texts_on_grid(self.hours.systems.get(name))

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
        """The operating share of each hour, with 0 where it is not known."""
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
        """Return the number of a year's hours before the first record, and after the last."""
        before_s = self.starts[0] - self.new_year_s(year)
        after_s = self.new_year_s(year + 1) - self.starts[-1] - HOUR_S
        return max(0, int(before_s // HOUR_S)), max(0, int(-(-after_s // HOUR_S)))

    def between(self, start_s: float, end_s: float) -> slice:
        """Return the rows of the hours that start within [start, end)."""
        if not len(self):
            return slice(0, 0)
        edges = np.ceil((np.array([start_s, end_s]) - self.starts[0]) / HOUR_S).clip(0, len(self))
        return slice(int(edges[0]), int(edges.max()))

    def span(self, period: DateRange) -> slice:
        return self.between(period.start_s, period.end_s)

    def within(self, *periods: DateRange) -> Mask:
        mask = np.zeros(len(self), dtype=bool)
        for period in periods:
            mask[self.span(period)] = True
        return mask

    def time(self, index: int) -> str:
        """Return the start of a row as text. The row after the last gives the end of the data."""
        return iso_utc(int(self.starts[0]) + int(index) * HOUR_S)

    def flagged(self, flag: str) -> Mask:
        mask = np.zeros(len(self), dtype=bool)
        if flag in self.hours.flags:
            mask[self.rows] = self.hours.flags[flag]
        return mask

    def reasons(self, name: str) -> Texts:
        """Return why each value is missing, where anything is known of that."""
        texts = self._texts_on_grid(self.hours.missing_reasons.get(name))
        texts[self.imported(name) & (texts == "")] = "no value from the gateway"
        for reason, mask in self.set_aside.get(name, {}).items():
            texts[mask] = reason
        return texts

    def origins(self, name: str) -> Texts:
        """Return where each value came from, for display."""
        return self._texts_on_grid(self.hours.origins.get(name))

    def on_grid(self, given: Floats | None) -> Floats:
        """Return an array of `hours` with one row for each hour of this table."""
        return spread_over(given, self.rows, len(self))

    def _texts_on_grid(self, given: Texts | None) -> Texts:
        texts = np.full(len(self), "", dtype=object)
        if given is not None:
            texts[self.rows] = given
        return texts

    def describe(self, mask: Mask, offset: int = 0) -> str:
        """Name hours for a message: "3 hours (2009-01-01T04:00:00Z to 2009-01-01T07:00:00Z)"."""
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
        """Yield a finding for each group of hours: "`says` 3 hours (from, to). `advice`". Notes are not split.

        `tonnes` are the affected tonnes of each hour, where they are not simply those that rest on the instrument.
        """
        if not len(hours := np.flatnonzero(mask)):
            return
        breaks = np.flatnonzero(np.diff(hours) > _APART_HOURS) + 1
        for group in np.split(hours, breaks[: 0 if severity == "note" else _MOST_FINDINGS - 1]):
            first, end = int(group[0]), int(group[-1]) + 1
            message = f"{says} {self.describe(mask[first:end], first + offset)}. {advice}".rstrip()
            affected_t = None if tonnes is None else float(np.nansum(tonnes[group]))
            times = self.time(first + offset), self.time(end + offset)
            yield Finding(severity, code, message, *times, len(group), instrument, affected_t)
