"""The prepared table of hours, which every methodology and the cross-checks read."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from functools import cached_property

import numpy as np

from central.anomalies import Anomaly
from central.arrays import longer_than, place_on_grid, runs
from central.findings import Finding, Severity
from central.hours.provenance import Provenance
from central.hours.values import IMPORTED, OVER_RANGE, Hours, flag_of
from central.imports.regular_readings import LEAST_REGULAR_SHARE
from central.operation import Operation
from central.plant.names import ALWAYS, HOUR_S, Floats, Integers, Mask, Span, Texts
from central.plant.value_types import DateRange
from config.text import counted
from config.times import iso_utc

# The reasons for excluding a value that have findings of their own.
UNNAMED_IMPORT = "imported, with no measuring system named"
FALSE_STOP = "idle while the plant ran"
ALL_SILENT = "zero, like every instrument, while the plant was said to run"
_SHORT_GAP_HOURS = 6
_APART_HOURS = 24  # hours that are further apart get separate findings
_MOST_FINDINGS = 20  # for one problem; the last finding covers all remaining hours


@dataclass(frozen=True)
class PreparedHours:
    """Every hour from the first record to the last, with dry values and the decision whether the plant ran.

    `prepare_hours` makes the table. Its columns are all as long as `starts`.
    """

    hours: Hours  # as they were read
    zone: tzinfo
    starts: Integers  # of each hour, in UTC seconds
    rows: Integers  # for each row of `hours`, its index in this table
    values: dict[str, Floats]  # dry, and NaN where missing or excluded
    operating: Floats  # the share of the hour; NaN where it is not known whether the plant ran
    set_aside: dict[str, dict[str, Mask]]  # the excluded values: name -> reason -> hours
    operation: Operation | None = None  # how `operating` was decided
    at_least: dict[str, Floats] = field(default_factory=dict)  # dry lower bounds; see `bound`
    period: Span = ALWAYS  # the reported period
    declared_out: tuple[DateRange, ...] = ()  # when the plant file says that abatement was out of service
    spells: list[Anomaly] = field(default_factory=list)  # the anomalies; read them through `anomalies`
    # The values before drying and exclusion, which would hide a frozen reading and an idle meter.
    as_read: dict[str, Floats] = field(default_factory=dict)
    # By operating condition: the hours that have no value of their own, and keep the last one logged.
    held: dict[str, Mask] = field(default_factory=dict)
    concerned_s: tuple[Span, ...] = (ALWAYS,)  # the times that `findings` reports on

    @property
    def anomalies(self) -> list[Anomaly]:
        """The anomalies that the cross-checks found in these hours."""
        return self.spells

    def cut(self, start_s: float, end_s: float) -> "PreparedHours":
        """Return the hours that start within [start, end). No decision is made again."""
        if (start_s, end_s) == ALWAYS:
            return self
        span = self.between(start_s, end_s)

        def cut_columns(columns: dict[str, Floats]) -> dict[str, Floats]:
            return {name: column[span] for name, column in columns.items()}

        excluded = {
            name: {reason: hours[span] for reason, hours in reasons.items()}
            for name, reasons in self.set_aside.items()
        }
        operation = self.operation.cut(span) if self.operation else None
        cut_anomalies = (anomaly.between(start_s, end_s) for anomaly in self.anomalies)
        return replace(
            self,
            hours=self.hours.between(start_s, end_s),
            starts=self.starts[span],
            rows=self.rows[(self.rows >= span.start) & (self.rows < span.stop)] - span.start,
            values=cut_columns(self.values),
            operating=self.operating[span],
            set_aside=excluded,
            operation=operation,
            at_least=cut_columns(self.at_least),
            spells=[anomaly for anomaly in cut_anomalies if anomaly],
            as_read=cut_columns(self.as_read),
            held={name: hours[span] for name, hours in self.held.items()},
        )

    def __len__(self) -> int:
        return len(self.starts)

    def column(self, name: str) -> Floats:
        """Return an instrument's values; all NaN if the plant does not have it."""
        return self.values[name] if name in self.values else np.full(len(self), np.nan)

    def bound(self, name: str) -> Floats:
        """Return the lower bound of each mean in the hours with samples above the range; NaN elsewhere."""
        return self.at_least[name] if name in self.at_least else np.full(len(self), np.nan)

    def over_range(self, name: str) -> Mask:
        """Return the operating hours in which an instrument was above its measuring range."""
        return self.running & (self.flagged(flag_of(OVER_RANGE, name)) | ~np.isnan(self.bound(name)))

    def imported(self, name: str) -> Mask:
        """Return the hours in which an imported value fills a gap in the gateway's data."""
        return self.flagged(flag_of(IMPORTED, name)) & ~np.isnan(self.column(name))

    def imported_without_system(self, name: str) -> Mask:
        """Return the imported hours that name no measuring system."""
        imported = self.imported(name)
        if not imported.any():
            return imported
        has_no_system: Mask = self.systems(name) == ""
        return imported & has_no_system

    def intermittent(self, name: str) -> Mask:
        """Return the hours in which a concentration is known to lack a reading every two minutes."""
        hours = self.on_grid(self.hours.coverage.get(name)) < LEAST_REGULAR_SHARE
        if name in self.hours.provenance:  # then the times of the readings were examined
            hours[self.rows] = self.hours.has_provenance(Provenance.INTERMITTENT, name)
        return hours

    def gap(self, name: str) -> Mask:
        """Return the hours in which the instrument itself gave no value."""
        return np.isnan(self.column(name)) | self.imported(name)

    def long_gaps(self, gap: Mask) -> Mask:
        """Return the operating hours of the gaps that are too long for other hours to represent them."""
        hours = np.zeros(len(self), dtype=bool)
        hours[self.running] = longer_than(gap[self.running], _SHORT_GAP_HOURS)
        return hours

    def measured(self, name: str) -> Floats:
        """Return an instrument's values without the imports that fill its gaps."""
        if flag_of(IMPORTED, name) not in self.hours.flags:
            return self.column(name)
        return np.where(self.imported(name), np.nan, self.column(name))

    def systems(self, name: str) -> Texts:
        """Return the measuring system that was named for each imported value."""
        return self._texts_on_grid(self.hours.systems.get(name))

    @cached_property
    def abatement_out(self) -> Mask:
        """The hours in which abatement was declared out of service, or was flagged as bypassed."""
        return self.within(*self.declared_out) | self.flagged("abatement_bypass")

    @cached_property
    def reported(self) -> Mask:
        """The hours of the reported period."""
        return (self.starts >= self.period[0]) & (self.starts < self.period[1])

    def reported_part(self, span: slice) -> slice:
        """Return the part of a slice of rows that lies in the reported period."""
        period = self.between(*self.period)
        start = max(span.start, period.start)
        return slice(start, max(start, min(span.stop, period.stop)))

    @cached_property
    def running(self) -> Mask:
        """The hours in which the plant ran for at least some of the time."""
        return self.operating > 0

    @cached_property
    def stopped(self) -> Mask:
        """The hours in which the plant was stopped throughout."""
        return np.equal(self.operating, 0)

    @cached_property
    def unknown(self) -> Mask:
        """The hours for which it is not known whether the plant ran."""
        return np.isnan(self.operating)

    @cached_property
    def share(self) -> Floats:
        """The operating share of each hour, with 0 where it is not known."""
        return np.nan_to_num(self.operating)

    @cached_property
    def acid_t(self) -> Floats:
        """The tonnes of 100 % HNO3 made in each hour, with 0 where that is not known."""
        return np.nan_to_num(self.column("acid_production")) * self.share

    @cached_property
    def years(self) -> dict[int, slice]:
        """The rows of each calendar year, in the plant's time zone."""
        if not len(self):
            return {}
        first_year = datetime.fromtimestamp(int(self.starts[0]), self.zone).year
        last_year = datetime.fromtimestamp(int(self.starts[-1]), self.zone).year
        return {
            year: self.between(self.new_year_s(year), self.new_year_s(year + 1))
            for year in range(first_year, last_year + 1)
        }

    def new_year_s(self, year: int) -> float:
        """Return the start of a year in the plant's time zone, in UTC seconds."""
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
        """Return the rows of the hours that start within a period."""
        return self.between(period.start_s, period.end_s)

    def within(self, *periods: DateRange) -> Mask:
        """Return a mask of the hours that start within any of these periods."""
        mask = np.zeros(len(self), dtype=bool)
        for period in periods:
            mask[self.span(period)] = True
        return mask

    def time(self, index: int) -> str:
        """Return the start of a row as text. The row after the last gives the end of the data."""
        return iso_utc(int(self.starts[0]) + int(index) * HOUR_S)

    def flagged(self, flag: str) -> Mask:
        """Return the hours that carry a flag."""
        mask = np.zeros(len(self), dtype=bool)
        if flag in self.hours.flags:
            mask[self.rows] = self.hours.flags[flag]
        return mask

    def reasons(self, name: str) -> Texts:
        """Return the reason why each value is missing; "" where no reason is known."""
        texts = self._texts_on_grid(self.hours.missing_reasons.get(name))
        texts[self.imported(name) & (texts == "")] = "no value from the gateway"
        for reason, mask in self.set_aside.get(name, {}).items():
            texts[mask] = reason
        return texts

    def origins(self, name: str) -> Texts:
        """Return where each value came from, for display."""
        texts = self._texts_on_grid(self.hours.origins.get(name))
        if name in self.held:
            texts[self.held[name]] = "held from the last logged value"
        return texts

    def on_grid(self, given: Floats | None) -> Floats:
        """Place an array with the rows of `hours` on this table's rows, with NaN in the other hours."""
        return place_on_grid(given, self.rows, len(self))

    def _texts_on_grid(self, given: Texts | None) -> Texts:
        texts = np.full(len(self), "", dtype=object)
        if given is not None:
            texts[self.rows] = given
        return texts

    def is_in_period(self, dates: DateRange) -> bool:
        """Return whether a campaign, or any other time, overlaps the reported period."""
        return dates.start_s < self.period[1] and self.period[0] < dates.end_s

    def describe(self, mask: Mask, offset: int = 0) -> str:
        """Describe hours for a message: "3 hours (2009-01-01T04:00:00Z to 2009-01-01T07:00:00Z)".

        `offset` is the row of this table at which `mask` begins.
        """
        starts, ends = runs(mask)
        periods = []
        for first, end in zip(starts[:2] + offset, ends[:2] + offset, strict=True):
            if end > first + 1:
                periods.append(f"{self.time(first)} to {self.time(end)}")
            else:
                periods.append(self.time(first))
        text = ", ".join(periods)
        if len(starts) > 2:
            text += f" and {len(starts) - 2:,} more"
        return f"{counted(int(mask.sum()), 'hour')} ({text})"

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
        action: str = "",
    ) -> Iterator[Finding]:
        """Yield a finding for each group of the hours in `mask`: "`says` 3 hours (from, to). `advice` `action`".

        A note is never split into groups. `tonnes` gives each hour's affected tonnes of N2O, if they are not
        simply the tonnes that depend on the instrument. `offset` is the row at which `mask` begins.
        """
        if self.concerned_s != (ALWAYS,):
            starts = self.starts[offset : offset + len(mask)]
            spans = [(starts + HOUR_S > start_s) & (starts < end_s) for start_s, end_s in self.concerned_s]
            mask = mask & np.any(spans, axis=0)
        hours = np.flatnonzero(mask)
        if not len(hours):
            return
        problem = f"{says} these hours. {advice}".rstrip()
        breaks = np.flatnonzero(np.diff(hours) > _APART_HOURS) + 1
        most_breaks = 0 if severity == "note" else _MOST_FINDINGS - 1
        for group in np.split(hours, breaks[:most_breaks]):
            first, end = int(group[0]), int(group[-1]) + 1
            message = f"{says} {self.describe(mask[first:end], first + offset)}. {advice}".rstrip()
            affected_t = None if tonnes is None else float(np.nansum(tonnes[group]))
            times = self.time(first + offset), self.time(end + offset)
            yield Finding(
                severity, code, message, *times, len(group), instrument, affected_t, problem=problem
            ).advising(action)
