"""Joins an hour's periods into central's names and units, under a methodology's coverage rule."""

import math
from collections import defaultdict
from collections.abc import Iterator

import msgspec
import numpy as np

from central.collecting.contents import ChannelFigures
from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.flags import INVALIDATED, LOST_TO_CHECK, PERIODS_MISSING
from central.hours.stored.columns import Cell, Series, least_coverage
from central.hours.stored.periods import Period
from central.hours.stored.short_periods import AIR, Steps, short_period_ratio
from central.hours.stored.sums import NO_SPREAD, Sums, spread, spread_of
from central.hours.values import OVER_RANGE, flag_of
from central.methodologies import Method, methodology
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS
from config.errors import InputError, suggest
from config.site import Site
from config.times import iso_utc
from config.units import Conversion

MEASURED, CALIBRATED = "gateway", "gateway, calibrated"
# With no samples or no rule, a gateway says "operating" without knowing. An import may know better.
ASSUMED = "gateway, assumed"
BLIND = "blind"  # a flag for the loader alone: nothing was read while the plant counted as running


class Measured:
    def __init__(
        self, gateway: str, plant: Plant, method: Method, sites: dict[str, Site], lenient: bool = False
    ) -> None:
        """`lenient`: a wrong unit gives a missing value, for hours that a correction may have to mend."""
        self.series: defaultdict[str, Series] = defaultdict(Series)
        self.flags: defaultdict[str, list[int]] = defaultdict(list)
        self.ratios = Series()
        self._gateway, self._plant, self._method, self._sites = gateway, plant, method, sites
        self._channels = {name: plant.source_name(name) for name in UNITS}
        self._conversions: dict[tuple[str, str], Conversion] = {}
        self._least: dict[tuple[str, str], float] = {}
        self._seen_channels: set[str] = set()
        self._lenient = lenient

    def add_hour(self, start_s: int, periods: list[Period], share: float | None = None) -> None:
        """`share`: for how much of it the plant ran, where a person has stated that."""
        # Time with no record is time in which the plant was not known to be stopped.
        running_s = max(HOUR_S - sum(p.seconds * (1 - p.record.operating) for p in periods), 0.0)
        running_s = round(running_s, 6)
        present = {channel for period in periods for channel in period.record.channels}
        self._seen_channels |= present
        read = {name: channel for name, channel in self._channels.items() if channel in present}
        is_usual = share is None and running_s == periods[0].seconds == HOUR_S
        cells = {
            name: (is_usual and self._usual_cell(name, channel, periods[0]))
            or self._cell(name, channel, periods, running_s, share)
            for name, channel in read.items()
        }
        cells["operating"] = self._operating(periods, running_s, cells.get("operating"))
        for name, cell in cells.items():
            self.series[name].add(start_s, cell)
        for flag in _flags(periods, read):
            self.flags[flag].append(start_s)
        ratio = math.nan
        if len(periods) > 1 or periods[0].samples:
            ratio = short_period_ratio(self._steps(read, periods))
        self.ratios.add(start_s, Cell(ratio))

    def findings(self, imported: set[str]) -> Iterator[Finding]:
        for name, channel in self._channels.items():
            wanted = name == "n2o" or channel != name
            if wanted and self._seen_channels and channel not in self._seen_channels and name not in imported:
                message = f'{self._gateway} has no channel "{channel}"; {suggest(channel, sorted(self._seen_channels))}'
                yield Finding("warning", "channel_absent", f"{message} (name it under [column.{name}]).")

    def _operating(self, periods: list[Period], running_s: float, channel: Cell | None) -> Cell:
        share = running_s / HOUR_S
        if channel and 0 <= channel.value <= 1:
            return Cell(share * channel.value, MEASURED)
        sampled = [period.record for period in periods if "no_samples" not in period.record.flags]
        has_rule = any(r.config not in self._sites or self._sites[r.config].operating for r in sampled)
        return Cell(share, MEASURED if has_rule or share < 1 else ASSUMED)

    def _usual_cell(self, name: str, channel: str, period: Period) -> Cell | None:
        """What `_cell` gives for one record of a running plant with a valid mean, in a third of the time."""
        own = period.record.channels[channel]
        value, convert = own.value, self._conversions.get((name, own.unit))
        if value is None or convert is None or own.at_least_count or not 0 < own.count <= own.expected:
            return None
        if own.count < self._least_coverage(name, channel, period) * own.expected:
            return None
        origin = MEASURED if own.calibrated_mean is msgspec.UNSET else CALIBRATED
        return Cell(
            convert.apply(value), origin, "", own.basis or "", (math.nan, math.nan, *spread_of(own, convert))
        )

    def _cell(
        self, name: str, channel: str, periods: list[Period], running_s: float, share: float | None
    ) -> Cell:
        found = [(p, own) for p in periods if (own := p.record.channels.get(channel))]
        sampled = [(p, own) for p, own in found if own.count or own.at_least_count or own.stopped]
        basis = sampled[-1][1].basis if sampled else None
        running, stopped, counted, origin = Sums(), Sums(), [], MEASURED
        for period, own in sampled:
            if own.basis != basis:  # where the settings changed, wet and dry must not be averaged together
                continue
            if (convert := self._conversion(name, own.unit, period)) is None:
                return Cell(reason="wrong unit")
            if own.calibrated_mean is not msgspec.UNSET:
                origin = CALIBRATED
            running.take(own, period.seconds * period.record.operating, own.expected, convert)
            if own.count:
                counted.append((own, convert))
            if own.stopped:
                seconds = period.seconds * (1 - period.record.operating)
                stopped.take(own.stopped, seconds, self._stopped_slots(period, own), convert)
        least, while_stopped = self._least_coverage(name, channel, periods[-1]), math.nan
        if share is None:
            while_stopped = stopped.mean(least * (HOUR_S - running_s))
        elif share * HOUR_S > running_s:
            running.take_share(stopped, (share * HOUR_S - running_s) / (HOUR_S - running_s))
            running_s, counted = share * HOUR_S, []
        if not running_s or share == 0:
            at_least = stopped.at_least() if share is None else math.nan
            return Cell(math.nan, "", "stopped", basis or "", (at_least, while_stopped, *NO_SPREAD))
        if math.isnan(mean := running.mean(least * running_s)):
            reason = _reason(channel, periods, bool(running.means))
            return Cell(mean, "", reason, basis or "", (running.at_least(), while_stopped, *NO_SPREAD))
        return Cell(mean, origin, "", basis or "", (running.at_least(), while_stopped, *spread(counted)))

    def _stopped_slots(self, period: Period, figures: ChannelFigures) -> int:
        running = period.record.operating
        slots = (
            figures.expected / running
            if running
            else period.seconds / self._site(period).gateway.sample_seconds
        )
        return round(slots) - figures.expected

    def _site(self, period: Period) -> Site:
        return self._sites.get(period.record.config, DEFAULT_SITE)

    def _least_coverage(self, name: str, channel: str, period: Period) -> float:
        if (key := (name, period.record.config)) not in self._least:
            site = self._site(period)
            own = site.min_coverage_of(channel) if channel in site.all_channels else site.gateway.min_coverage
            self._least[key] = least_coverage(self._method, name, own)
        return self._least[key]

    def _steps(self, read: dict[str, str], periods: list[Period]) -> Steps:
        """Of what the methodology multiplies to get N2O. A period is one step, unless it has its samples."""
        names = [
            own
            for own in methodology(self._method).multiplied(self._plant) or ("n2o", "o2", *AIR)
            if own in read
        ]
        seconds: list[float] = []
        values: dict[str, list[float]] = {name: [] for name in names}
        for period in periods:
            count = len(next(iter(period.samples.values()))) if period.samples else 1
            seconds += [period.seconds * period.record.operating / max(count, 1)] * count
            for name, own in values.items():
                figures = period.record.channels.get(read[name])
                convert = figures and figures.count and self._conversion(name, figures.unit, period)
                if not (figures and convert) or figures.value is None:
                    own += [math.nan] * count
                elif period.samples:
                    own += (period.samples[read[name]] * convert.factor + convert.offset).tolist()
                else:
                    own.append(convert.apply(figures.value))
        return Steps(np.array(seconds), {name: np.array(own) for name, own in values.items()})

    def _conversion(self, name: str, unit: str, period: Period) -> Conversion | None:
        if (name, unit) not in self._conversions:
            try:
                if (
                    not unit
                    and UNITS[name]
                    and not (name in self._plant.columns and self._plant.columns[name].unit)
                ):
                    raise ValueError("it has no unit")
                self._conversions[name, unit] = self._plant.conversion(name, unit)
            except ValueError as error:
                if self._lenient:
                    return None
                where = (
                    f'{self._gateway}: channel "{self._channels[name]}" at {iso_utc(period.start_ms / 1000)}'
                )
                advice = f"[column.{name}] in the plant file can name another channel, or explain a unit"
                raise InputError(f"{where}: {error} ({advice})") from None
        return self._conversions[name, unit]


def _flags(periods: list[Period], read: dict[str, str]) -> set[str]:
    flags = {flag for period in periods for flag in period.record.flags}
    if sum(period.end_ms - period.start_ms for period in periods) < HOUR_S * 1000:
        flags.add(PERIODS_MISSING)
    is_blind = True
    for period in periods:
        for name, channel in read.items():
            if own := period.record.channels.get(channel):
                is_blind = is_blind and not (own.count or own.at_least_count)
                if (
                    own.at_least_count
                    or "over_range" in own.excluded
                    or (own.stopped and own.stopped.at_least_count)
                ):
                    flags.add(flag_of(OVER_RANGE, name))
                if period.marks:
                    flags.update(flag_of(mark, name) for mark in period.marks.get(channel, ()))
    return flags | {BLIND} if is_blind else flags


def _reason(channel: str, periods: list[Period], has_samples: bool) -> str:
    """What took most of the time."""
    lost: defaultdict[str, float] = defaultdict(float)
    lost["no record"] = HOUR_S - sum(period.seconds for period in periods)
    for period in periods:
        figures = period.record.channels.get(channel)
        if "no_samples" in period.record.flags:
            lost["gateway off"] += period.seconds
        elif figures and figures.expected:
            for why, count in figures.excluded.items():
                lost[why] += period.seconds * period.record.operating * count / figures.expected
    most = max(lost, key=lost.__getitem__)
    if most in (LOST_TO_CHECK, INVALIDATED):
        return most
    return ("too few samples" if has_samples else "no samples") + (f" ({most})" if lost[most] > 0.001 else "")
