"""Joins the records of each hour into central's names and units, under a methodology's coverage rule."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import msgspec
import numpy as np

from central.collecting.contents import ChannelContent
from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.flags import INVALIDATED, LOST_TO_CHECK, PERIODS_MISSING
from central.hours.provenance import Provenance
from central.hours.stored.columns import HourSeries, HourValue, PackedSeries, least_coverage
from central.hours.stored.records import StoredRecord
from central.hours.stored.short_periods import AIR, ShortPeriods, short_period_ratio
from central.hours.stored.sums import NO_SPREAD, WeightedSums, spread, spread_of
from central.hours.values import OVER_RANGE, flag_of
from central.methodologies import Method, methodology
from central.plant.model import Plant
from central.plant.names import ALWAYS, HOUR_S, UNITS, Span
from config.errors import InputError, suggest
from config.site import Site
from config.times import iso_utc
from config.units import Conversion

# Origins, for display.
MEASURED, CALIBRATED = "gateway", "gateway, calibrated"
# With no samples or no rule, a gateway says "operating" without knowing. An import may know better.
ASSUMED = "gateway, assumed"
BLIND = "blind"  # a flag for the loader alone: nothing was read while the plant counted as running
_CALIBRATED = Provenance.CALIBRATED.value


class PackedHours(msgspec.Struct, array_like=True):
    """The hours of a `MeasuredHours` as plain data, for the cache."""

    series: dict[str, PackedSeries]
    flags: dict[str, list[int]]
    ratios: PackedSeries
    seen_channels: list[str]


class MeasuredHours:
    """The hours that a gateway measured: a `HourSeries` for each of central's names, and the hours of each flag."""

    def __init__(
        self, gateway: str, plant: Plant, method: Method, sites: dict[str, Site], lenient: bool = False
    ) -> None:
        """A unit that cannot be converted is an InputError. With `lenient`, it only makes the value missing."""
        self.series: defaultdict[str, HourSeries] = defaultdict(HourSeries)
        self.flags: defaultdict[str, list[int]] = defaultdict(list)
        self.ratios = HourSeries()  # see `short_period_ratio`; it has a cell for every hour
        self._gateway, self._plant, self._method, self._sites = gateway, plant, method, sites
        self._channels = {name: plant.source_name(name) for name in UNITS}
        self._conversions: dict[tuple[str, str], Conversion] = {}
        self._least: dict[tuple[str, str], float] = {}
        self._seen_channels: set[str] = set()
        self._read: dict[tuple[str, ...], dict[str, str]] = {}
        self.strict_s: Span = (0, 0) if lenient else ALWAYS  # the time in which a wrong unit is an error

    def add_hour(self, start_s: int, periods: list[StoredRecord], share: float | None = None) -> None:
        """Add an hour from its records. `share` is its operating share, where a correction states one."""
        # Time with no record is time in which the plant was not known to be stopped.
        running_s = max(HOUR_S - sum(p.seconds * (1 - p.record.operating) for p in periods), 0.0)
        running_s = round(running_s, 6)
        read = self._names_read(periods)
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
        self.ratios.add(start_s, HourValue(ratio))

    def packed(self) -> PackedHours:
        series = {name: series.packed() for name, series in self.series.items()}
        return PackedHours(series, self.flags, self.ratios.packed(), sorted(self._seen_channels))

    def add_packed(self, packed: PackedHours) -> None:
        for name, series in packed.series.items():
            self.series[name].add_packed(series)
        for flag, starts in packed.flags.items():
            self.flags[flag] += starts
        self.ratios.add_packed(packed.ratios)
        self._seen_channels.update(packed.seen_channels)

    def findings(self, imported: set[str]) -> Iterator[Finding]:
        """Yield a warning for each needed channel that neither a record nor an import has."""
        for name, channel in self._channels.items():
            wanted = name == "n2o" or channel != name
            if wanted and self._seen_channels and channel not in self._seen_channels and name not in imported:
                message = f'{self._gateway} has no channel "{channel}"; {suggest(channel, sorted(self._seen_channels))}'
                yield Finding("warning", "channel_absent", f"{message} (name it under [column.{name}]).")

    def _names_read(self, periods: list[StoredRecord]) -> dict[str, str]:
        """Return central's names that these records have, each with its channel."""
        present = tuple(chain.from_iterable(period.record.channels for period in periods))
        if present not in self._read:
            self._seen_channels.update(present)
            self._read[present] = {
                name: channel for name, channel in self._channels.items() if channel in present
            }
        return self._read[present]

    def _operating(
        self, periods: list[StoredRecord], running_s: float, channel: HourValue | None
    ) -> HourValue:
        share = running_s / HOUR_S
        if channel and 0 <= channel.value <= 1:
            return HourValue(share * channel.value, MEASURED)
        sampled = [period.record for period in periods if "no_samples" not in period.record.flags]
        has_rule = any(r.config not in self._sites or self._sites[r.config].operating for r in sampled)
        if has_rule or share < 1:
            return HourValue(share, MEASURED)
        return HourValue(share, ASSUMED, provenance=Provenance.ASSUMED.value)

    def _usual_cell(self, name: str, channel: str, period: StoredRecord) -> HourValue | None:
        """Return what `_cell` gives for one valid record of a running plant, in a third of the time."""
        figures = period.record.channels[channel]
        value, convert = figures.value, self._conversions.get((name, figures.unit))
        if (
            value is None
            or convert is None
            or figures.at_least_count
            or not 0 < figures.count <= figures.expected
        ):
            return None
        is_whole = figures.count == figures.expected
        if not is_whole and figures.count < self._least_coverage(name, channel, period) * figures.expected:
            return None
        extras = (math.nan, math.nan, *spread_of(figures, convert))
        if figures.calibrated_mean is msgspec.UNSET:
            return HourValue(convert.apply(value), MEASURED, "", figures.basis or "", extras)
        return HourValue(convert.apply(value), CALIBRATED, "", figures.basis or "", extras, "", _CALIBRATED)

    def _cell(
        self, name: str, channel: str, periods: list[StoredRecord], running_s: float, share: float | None
    ) -> HourValue:
        sampled = _sampled_on_one_basis(channel, periods)
        cell = HourValue(basis=sampled[-1][1].basis or "") if sampled else HourValue()
        running, stopped, counted = WeightedSums(), WeightedSums(), []
        for period, figures in sampled:
            if (convert := self._conversion(name, figures.unit, period)) is None:
                return HourValue(reason="wrong unit")
            running.take(figures, period.seconds * period.record.operating, figures.expected, convert)
            if figures.count:
                counted.append((figures, convert))
            if figures.stopped:
                seconds = period.seconds * (1 - period.record.operating)
                stopped.take(figures.stopped, seconds, self._stopped_slots(period, figures), convert)

        least, while_stopped = self._least_coverage(name, channel, periods[-1]), math.nan
        if share is None:
            while_stopped = stopped.mean(least * (HOUR_S - running_s))
        elif share * HOUR_S > running_s:  # the time that a correction adds is taken from the stopped part
            running.take_share(stopped, (share * HOUR_S - running_s) / (HOUR_S - running_s))
            running_s, counted = share * HOUR_S, []
        if not running_s or share == 0:
            at_least = stopped.at_least() if share is None else math.nan
            return cell._replace(reason="stopped", extras=(at_least, while_stopped, *NO_SPREAD))
        if math.isnan(mean := running.mean(least * running_s)):
            reason = _reason(channel, periods, bool(running.means))
            return cell._replace(reason=reason, extras=(running.at_least(), while_stopped, *NO_SPREAD))
        cell = cell._replace(value=mean, extras=(running.at_least(), while_stopped, *spread(counted)))
        if any(figures.calibrated_mean is not msgspec.UNSET for _, figures in sampled):
            return cell._replace(origin=CALIBRATED, provenance=_CALIBRATED)
        return cell._replace(origin=MEASURED)

    def _stopped_slots(self, period: StoredRecord, figures: ChannelContent) -> int:
        """Return how many samples were due while the plant was thought stopped."""
        if period.record.operating:
            slots = figures.expected / period.record.operating
        else:
            slots = period.seconds / self._site(period).gateway.sample_seconds
        return round(slots) - figures.expected

    def _site(self, period: StoredRecord) -> Site:
        return self._sites.get(period.record.config, DEFAULT_SITE)

    def _least_coverage(self, name: str, channel: str, period: StoredRecord) -> float:
        if (key := (name, period.record.config)) not in self._least:
            site = self._site(period)
            of_site = (
                site.min_coverage_of(channel) if channel in site.all_channels else site.gateway.min_coverage
            )
            self._least[key] = least_coverage(self._method, name, of_site)
        return self._least[key]

    def _steps(self, read: dict[str, str], periods: list[StoredRecord]) -> ShortPeriods:
        """Return the values that the methodology multiplies. A record is one step, unless it has its samples."""
        multiplied = methodology(self._method).multiplied(self._plant) or ("n2o", "o2", *AIR)
        seconds: list[float] = []
        values: dict[str, list[float]] = {name: [] for name in multiplied if name in read}
        for period in periods:
            count = len(next(iter(period.samples.values()))) if period.samples else 1
            seconds += [period.seconds * period.record.operating / max(count, 1)] * count
            for name, steps in values.items():
                figures = period.record.channels.get(read[name])
                convert = figures and figures.count and self._conversion(name, figures.unit, period)
                if not (figures and convert) or figures.value is None:
                    steps += [math.nan] * count
                elif period.samples:
                    steps += (period.samples[read[name]] * convert.factor + convert.offset).tolist()
                else:
                    steps.append(convert.apply(figures.value))
        return ShortPeriods(np.array(seconds), {name: np.array(steps) for name, steps in values.items()})

    def _conversion(self, name: str, unit: str, period: StoredRecord) -> Conversion | None:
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
                if not self.strict_s[0] <= period.start_ms / 1000 < self.strict_s[1]:
                    return None
                where = (
                    f'{self._gateway}: channel "{self._channels[name]}" at {iso_utc(period.start_ms / 1000)}'
                )
                advice = f"[column.{name}] in the plant file can name another channel, or explain a unit"
                raise InputError(f"{where}: {error} ({advice})") from None
        return self._conversions[name, unit]


def _sampled_on_one_basis(
    channel: str, periods: list[StoredRecord]
) -> list[tuple[StoredRecord, ChannelContent]]:
    """Return the records with samples of a channel. If the settings changed its basis, only the last counts."""
    found = [(period, figures) for period in periods if (figures := period.record.channels.get(channel))]
    sampled = [pair for pair in found if pair[1].count or pair[1].at_least_count or pair[1].stopped]
    return [pair for pair in sampled if pair[1].basis == sampled[-1][1].basis]


def _flags(periods: list[StoredRecord], read: dict[str, str]) -> set[str]:
    flags = {flag for period in periods for flag in period.record.flags}
    if sum(period.end_ms - period.start_ms for period in periods) < HOUR_S * 1000:
        flags.add(PERIODS_MISSING)
    is_blind = True
    for period in periods:
        for name, channel in read.items():
            if figures := period.record.channels.get(channel):
                is_blind = is_blind and not (figures.count or figures.at_least_count)
                if (
                    figures.at_least_count
                    or "over_range" in figures.excluded
                    or (figures.stopped and figures.stopped.at_least_count)
                ):
                    flags.add(flag_of(OVER_RANGE, name))
                if period.marks:
                    flags.update(flag_of(mark, name) for mark in period.marks.get(channel, ()))
    return flags | {BLIND} if is_blind else flags


def _reason(channel: str, periods: list[StoredRecord], has_samples: bool) -> str:
    """Return why an hour has no valid mean: the cause that took most of its time."""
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
