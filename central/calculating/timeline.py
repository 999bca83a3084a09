"""The hours laid on an unbroken grid, with values that cannot be true set aside."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import runs
from central.findings import Finding
from central.hours.values import Hours
from central.plant.kinds import Period
from central.plant.model import Plant
from central.plant.names import HOUR_S, POSSIBLE, UNITS, Floats, Integers, Mask, Texts
from config.errors import InputError
from config.times import iso_utc
from config.words import counted

_LONGEST_YEARS = 300
# A median beyond these points to a wrong unit, such as a fraction for a percentage.
_USUAL = {
    "o2": (0.25, 15.0),
    "ammonia_air_ratio": (5.0, 20.0),
    "oxidation_temperature": (600.0, 1000.0),
    "oxidation_pressure": (2e3, 3e6),
    "ammonia_flow": (0.05, 100.0),
    "acid_production": (0.2, 300.0),
    "stack_flow": (500.0, 2e6),
    "reactor_gas_flow": (500.0, 2e6),
    "air_primary": (500.0, 2e6),
}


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

    def __len__(self) -> int:
        return len(self.starts)

    def column(self, name: str) -> Floats:
        return self.values[name] if name in self.values else np.full(len(self), np.nan)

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
        mask[self.rows] = self.hours.flags.get(flag, False)
        return mask

    def reasons(self, name: str) -> Texts:
        """Why a value is missing, where anything is known of that."""
        texts = self._spread(self.hours.missing_reasons.get(name))
        for reason, mask in self.set_aside.get(name, {}).items():
            texts[mask] = reason
        return texts

    def origins(self, name: str) -> Texts:
        return self._spread(self.hours.origins.get(name))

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


def lay_out(plant: Plant, hours: Hours) -> Timeline:
    first_s, last_s = (int(hours.starts[0]), int(hours.starts[-1])) if len(hours) else (0, -HOUR_S)
    if last_s - first_s > _LONGEST_YEARS * 8766 * HOUR_S:
        raise InputError(f"the hours run from {iso_utc(first_s)} to {iso_utc(last_s)}; check their years")
    starts = np.arange(first_s, last_s + HOUR_S, HOUR_S, dtype=np.int64)
    rows = ((hours.starts - first_s) // HOUR_S).astype(np.int64)
    values = {name: np.full(len(starts), np.nan) for name in hours.columns}
    for name, column in values.items():
        column[rows] = hours.columns[name]
    operating = _operating(values, len(starts))
    timeline = Timeline(hours, plant.zone, starts, rows, values, operating, {})
    _set_aside_and_dry(timeline, plant)
    return timeline


def _operating(values: dict[str, Floats], count: int) -> Floats:
    nothing = np.full(count, np.nan)
    stated, ammonia = values.pop("operating", nothing), values.get("ammonia_flow", nothing)
    # A meter idles a little under zero; a fault code says nothing of the plant.
    by_ammonia = np.where((ammonia > -1) & (ammonia <= POSSIBLE["ammonia_flow"][1]), ammonia > 0, np.nan)
    return np.where((stated >= 0) & (stated <= 1), stated, by_ammonia)


def _set_aside_and_dry(timeline: Timeline, plant: Plant) -> None:
    def set_aside(name: str, reason: str, mask: Mask) -> None:
        if name in timeline.values and (mask := mask & ~np.isnan(timeline.values[name])).any():
            timeline.values[name][mask] = np.nan
            timeline.set_aside.setdefault(name, {})[reason] = mask

    for name, column in timeline.values.items():
        low, high = POSSIBLE.get(name, (-1e12, 1e12))
        set_aside(name, "impossible value", (column < low) | (column > high))
    for flag in plant.general.invalidating_flags:
        for name in ("n2o", "n2o_primary"):
            set_aside(name, f"flagged {flag}", timeline.flagged(flag))
    for name, source in plant.columns.items():
        if source.basis == "wet" and name in timeline.values:
            dry_share = 1 - timeline.column("h2o") / 100
            set_aside(name, "wet, with no h2o to dry it", np.isnan(dry_share))
            timeline.values[name] *= dry_share if name.endswith("_flow") else 1 / dry_share


def data_findings(timeline: Timeline) -> Iterator[Finding]:
    """What is doubtful in the hours themselves, whichever methodology reads them."""
    yield from timeline.hours.findings
    if not len(timeline):
        yield Finding("error", "no_hours", "There are no hours to calculate from.")
    for name, reasons in timeline.set_aside.items():
        for reason, mask in reasons.items():
            if (mask := mask & ~timeline.stopped).any():
                message = f"{name} is treated as missing ({reason}) in {timeline.describe(mask)}."
                yield Finding("warning", "value_set_aside", message)
    undecided = np.zeros(len(timeline), dtype=bool)
    undecided[timeline.rows] = timeline.unknown[timeline.rows]
    if undecided.any():
        message = (
            "Neither operating nor ammonia_flow shows whether the plant ran in "
            f"{timeline.describe(undecided)}."
        )
        yield Finding("warning", "operation_unknown", message + " They count as missing; fill in operating.")
    for flag in sorted(timeline.hours.flags):
        if (mask := timeline.flagged(flag) & timeline.running).any():
            message = f"The gateway set the flag {flag} on {timeline.describe(mask)}."
            yield Finding("warning" if flag.startswith("qal") else "note", "flagged_hours", message)
    yield from _implausible(timeline)


def _implausible(timeline: Timeline) -> Iterator[Finding]:
    for name, (low, high) in _USUAL.items():
        column = timeline.column(name)
        sample = column[timeline.running & ~np.isnan(column)]
        if not len(sample):
            continue
        median = float(np.median(sample[:: 1 + len(sample) // 5000]))
        if not low <= median <= high:
            message = (
                f"{name} is typically {median:.4g} {UNITS[name]}, which is unusual for a nitric acid plant."
            )
            yield Finding("warning", "unusual_values", f"{message} Check its unit under [column.{name}].")
        if name == "acid_production" and (busy := timeline.stopped & (column > max(median, 0) / 2)).any():
            message = (
                f"Acid was made at over half the usual rate in {timeline.describe(busy)} that count as "
                "stopped."
            )
            yield Finding("warning", "stopped_but_producing", message + " Check operating and ammonia_flow.")


def coverage_findings(timeline: Timeline, name: str, period: Period) -> Iterator[Finding]:
    """Hours of a campaign of which nothing is known."""
    span = timeline.span(period)
    if span.start == span.stop:
        yield Finding("error", "no_data", f"Campaign {name} has no hours in the data.")
        return
    if (unknown := timeline.unknown[span]).any():
        message = (
            f"Campaign {name}: nothing shows whether the plant ran in "
            f"{timeline.describe(unknown, span.start)}."
        )
        yield Finding("warning", "missing_hours", message + " They add no hours and no production.")
    if period.start_s + HOUR_S <= timeline.starts[0]:
        message = (
            f"Campaign {name} starts at {iso_utc(period.start_s)}, but the data only at {timeline.time(0)}."
        )
        yield Finding("warning", "missing_hours", message)
    if period.end_s > timeline.starts[-1] + HOUR_S:
        message = f"Campaign {name} lasts beyond the end of the data, {timeline.time(len(timeline))}"
        yield Finding("warning", "provisional", message + ", so its figures are provisional.")
