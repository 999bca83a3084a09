"""Joins the records of each hour into one value for each instrument, in central's names and units.

The means of an hour's records are weighted by the time that their valid samples cover. The value is valid if
that time meets the coverage rule of the methodology, or else of the site. The running part and the stopped
part of the hour are averaged separately. The usual hour, with one record of a running plant, takes a faster
path.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import msgspec
import numpy as np

from central.collecting.contents import ChannelContent
from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.flags import INVALIDATED, OUT_OF_CONTROL_REASON, PERIODS_MISSING
from central.hours.provenance import Provenance
from central.hours.stored.columns import HourSeries, HourValue, PackedSeries, least_coverage
from central.hours.stored.records import StoredRecord
from central.hours.stored.short_periods import AIR, ShortPeriods, short_period_ratio
from central.hours.stored.sums import NO_SCATTER, WeightedSums, combined_scatter, scatter_of
from central.hours.values import OVER_RANGE, flag_of
from central.imports.regular_readings import LEAST_REGULAR_SHARE, regular_share
from central.methodologies import Method, methodology
from central.plant.model import Plant
from central.plant.names import ALWAYS, HOUR_S, UNITS, Span
from config.errors import InputError, suggest
from config.site import Site
from config.times import iso_utc
from config.units import Conversion

# Origins, for display.
MEASURED, CALIBRATED = "gateway", "gateway, calibrated"
# With no samples or no rule, a gateway assumes that the plant runs. An import may replace that assumption.
ASSUMED = "gateway, assumed"
NOTHING_READ = "blind"  # an internal flag: no instrument was read while the plant counted as running
_CALIBRATED_PROVENANCE = Provenance.CALIBRATED.value


class PackedHours(msgspec.Struct, array_like=True):
    """The hours of a `MeasuredHours` as plain data, for the cache."""

    series: dict[str, PackedSeries]
    flags: dict[str, list[int]]
    ratios: PackedSeries
    seen_channels: list[str]


class MeasuredHours:
    """The hours that a gateway measured: a `HourSeries` for each instrument, and the hours of each flag."""

    def __init__(
        self, gateway: str, plant: Plant, method: Method, sites: dict[str, Site], lenient: bool = False
    ) -> None:
        """A unit that cannot be converted raises `InputError`. With `lenient`, the value is only missing."""
        self.series: defaultdict[str, HourSeries] = defaultdict(HourSeries)
        self.flags: defaultdict[str, list[int]] = defaultdict(list)
        self.ratios = HourSeries()  # see `short_period_ratio`; it has a value or NaN for every hour
        self._gateway = gateway
        self._plant = plant
        self._method = method
        self._sites = sites
        self._part_time = methodology(method).part_time
        self._channels = {name: plant.source_name(name) for name in UNITS}
        self._conversions: dict[tuple[str, str], Conversion] = {}
        self._coverage_cache: dict[tuple[str, str], float] = {}
        self._seen_channels: set[str] = set()
        self._channels_cache: dict[tuple[str, ...], dict[str, str]] = {}
        self.strict_s: Span = (0, 0) if lenient else ALWAYS  # the time in which a wrong unit is an error

    def add_hour(self, start_s: int, periods: list[StoredRecord], share: float | None = None) -> None:
        """Add an hour from its records. `share` is its operating share, where a correction states one."""
        # Time with no record counts as running, because the plant is not known to have been stopped.
        stopped_s = sum(period.seconds * (1 - period.record.operating) for period in periods)
        running_s = round(max(HOUR_S - stopped_s, 0.0), 6)
        channels = self._channels_present(periods)
        is_one_running_record = share is None and running_s == periods[0].seconds == HOUR_S
        values = {}
        for name, channel in channels.items():
            value = self._single_record_value(name, channel, periods[0]) if is_one_running_record else None
            if value is None:
                value = self._hour_value(name, channel, periods, running_s, share)
            if name in self._part_time and not math.isnan(value.value):
                value = self._with_coverage(value, channel, periods)
            values[name] = value
        values["operating"] = self._operating_value(periods, running_s, values.get("operating"))
        for name, value in values.items():
            self.series[name].add(start_s, value)
        for flag in _hour_flags(periods, channels):
            self.flags[flag].append(start_s)
        ratio = math.nan
        if len(periods) > 1 or periods[0].samples:
            ratio = short_period_ratio(self._short_periods(channels, periods))
        self.ratios.add(start_s, HourValue(ratio))

    def packed(self) -> PackedHours:
        """Return the hours as plain data, for the cache."""
        series = {name: series.packed() for name, series in self.series.items()}
        return PackedHours(series, self.flags, self.ratios.packed(), sorted(self._seen_channels))

    def add_packed(self, packed: PackedHours) -> None:
        """Add hours that came from the cache."""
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
                advice = suggest(channel, sorted(self._seen_channels))
                message = f'{self._gateway} has no channel "{channel}"; {advice}'
                yield Finding("warning", "channel_absent", f"{message} (name it under [column.{name}]).")

    def _channels_present(self, periods: list[StoredRecord]) -> dict[str, str]:
        """Return the instruments that these records have, as central's name -> channel."""
        present = tuple(chain.from_iterable(period.record.channels for period in periods))
        if present not in self._channels_cache:
            self._seen_channels.update(present)
            self._channels_cache[present] = {
                name: channel for name, channel in self._channels.items() if channel in present
            }
        return self._channels_cache[present]

    def _operating_value(
        self, periods: list[StoredRecord], running_s: float, channel_value: HourValue | None
    ) -> HourValue:
        """Return the hour's operating share. `channel_value` is from a channel for `operating`, if any."""
        share = running_s / HOUR_S
        if channel_value and 0 <= channel_value.value <= 1:
            return HourValue(share * channel_value.value, MEASURED)
        sampled = [period.record for period in periods if "no_samples" not in period.record.flags]
        has_rule = any(
            record.config not in self._sites or self._sites[record.config].operating for record in sampled
        )
        if has_rule or share < 1:
            return HourValue(share, MEASURED)
        return HourValue(share, ASSUMED, provenance=Provenance.ASSUMED.value)

    def _single_record_value(self, name: str, channel: str, period: StoredRecord) -> HourValue | None:
        """Return what `_hour_value` gives for one valid record of a running plant, in a third of the time.

        Return None if the record needs the general path.
        """
        content = period.record.channels[channel]
        value = content.value
        convert = self._conversions.get((name, content.unit))
        if (
            value is None
            or convert is None
            or content.at_least_count
            or not 0 < content.count <= content.expected
        ):
            return None
        has_all_samples = content.count == content.expected
        if (
            not has_all_samples
            and content.count < self._least_coverage(name, channel, period) * content.expected
        ):
            return None
        extras = (math.nan, math.nan, *scatter_of(content, convert))
        if content.calibrated_mean is msgspec.UNSET:
            return HourValue(convert.apply(value), MEASURED, "", content.basis or "", extras)
        return HourValue(
            convert.apply(value), CALIBRATED, "", content.basis or "", extras, "", _CALIBRATED_PROVENANCE
        )

    def _hour_value(
        self, name: str, channel: str, periods: list[StoredRecord], running_s: float, share: float | None
    ) -> HourValue:
        """Return an instrument's value from an hour's records. `share` is a corrected operating share."""
        sampled = _sampled_on_one_basis(channel, periods)
        hour_value = HourValue(basis=sampled[-1][1].basis or "") if sampled else HourValue()
        running, stopped = WeightedSums(), WeightedSums()
        with_samples = []
        for period, content in sampled:
            convert = self._conversion(name, content.unit, period)
            if convert is None:
                return HourValue(reason="wrong unit")
            running.take(content, period.seconds * period.record.operating, content.expected, convert)
            if content.count:
                with_samples.append((content, convert))
            if content.stopped:
                seconds = period.seconds * (1 - period.record.operating)
                stopped.take(content.stopped, seconds, self._stopped_slots(period, content), convert)

        min_coverage = self._least_coverage(name, channel, periods[-1])
        while_stopped = math.nan
        if share is None:
            while_stopped = stopped.mean(min_coverage * (HOUR_S - running_s))
        elif share * HOUR_S > running_s:  # the time that a correction adds is taken from the stopped part
            running.take_share(stopped, (share * HOUR_S - running_s) / (HOUR_S - running_s))
            running_s = share * HOUR_S
            with_samples = []  # the stopped part has no lowest, highest or standard deviation
        if not running_s or share == 0:
            at_least = stopped.at_least() if share is None else math.nan
            return hour_value._replace(reason="stopped", extras=(at_least, while_stopped, *NO_SCATTER))
        mean = running.mean(min_coverage * running_s)
        if math.isnan(mean):
            reason = _missing_reason(channel, periods, bool(running.means))
            return hour_value._replace(reason=reason, extras=(running.at_least(), while_stopped, *NO_SCATTER))
        hour_value = hour_value._replace(
            value=mean, extras=(running.at_least(), while_stopped, *combined_scatter(with_samples))
        )
        if any(content.calibrated_mean is not msgspec.UNSET for _, content in sampled):
            return hour_value._replace(origin=CALIBRATED, provenance=_CALIBRATED_PROVENANCE)
        return hour_value._replace(origin=MEASURED)

    def _with_coverage(self, value: HourValue, channel: str, periods: list[StoredRecord]) -> HourValue:
        """Add the share of the hour that was sampled, and whether there was a reading every two minutes."""
        running_s = HOUR_S - sum(period.seconds * (1 - period.record.operating) for period in periods)
        if running_s <= 0:
            return value
        sampled_s = regular_s = 0.0
        for period in periods:
            content = period.record.channels.get(channel)
            if content and content.expected:
                seconds = period.seconds * period.record.operating
                coverage = min(content.count / content.expected, 1)
                sampled_s += seconds * coverage
                regular_s += seconds * regular_share(coverage, channel, self._site(period))
        provenance = value.provenance
        if regular_s < LEAST_REGULAR_SHARE * running_s:
            provenance |= Provenance.INTERMITTENT.value
        return value._replace(extras=(*value.extras[:5], sampled_s / running_s), provenance=provenance)

    def _stopped_slots(self, period: StoredRecord, content: ChannelContent) -> int:
        """Return how many samples were due while the plant was thought stopped."""
        if period.record.operating:
            slots = content.expected / period.record.operating
        else:
            slots = period.seconds / self._site(period).gateway.sample_seconds
        return round(slots) - content.expected

    def _site(self, period: StoredRecord) -> Site:
        return self._sites.get(period.record.config, DEFAULT_SITE)

    def _least_coverage(self, name: str, channel: str, period: StoredRecord) -> float:
        key = name, period.record.config
        if key not in self._coverage_cache:
            site = self._site(period)
            site_coverage = site.gateway.min_coverage
            if channel in site.all_channels:
                site_coverage = site.min_coverage_of(channel)
            self._coverage_cache[key] = least_coverage(self._method, name, site_coverage)
        return self._coverage_cache[key]

    def _short_periods(self, channels: dict[str, str], periods: list[StoredRecord]) -> ShortPeriods:
        """Return the values that the methodology multiplies, for each short period of the hour.

        Each record is one short period. If a record carries its samples, each sample is one instead.
        """
        multiplied = methodology(self._method).multiplied(self._plant) or ("n2o", "o2", *AIR)
        seconds: list[float] = []
        values: dict[str, list[float]] = {name: [] for name in multiplied if name in channels}
        for period in periods:
            count = len(next(iter(period.samples.values()))) if period.samples else 1
            seconds += [period.seconds * period.record.operating / max(count, 1)] * count
            for name, column in values.items():
                content = period.record.channels.get(channels[name])
                convert = None
                if content and content.count:
                    convert = self._conversion(name, content.unit, period)
                if content is None or convert is None or content.value is None:
                    column += [math.nan] * count
                elif period.samples:
                    column += (period.samples[channels[name]] * convert.factor + convert.offset).tolist()
                else:
                    column.append(convert.apply(content.value))
        return ShortPeriods(np.array(seconds), {name: np.array(column) for name, column in values.items()})

    def _conversion(self, name: str, unit: str, period: StoredRecord) -> Conversion | None:
        """Return the conversion from a record's unit to central's unit.

        If there is none, raise `InputError` for a record within `strict_s`, and return None for any other.
        """
        if (name, unit) not in self._conversions:
            try:
                plant_states_unit = name in self._plant.columns and self._plant.columns[name].unit
                if not unit and UNITS[name] and not plant_states_unit:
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
    """Return the records that have samples of a channel, each with the channel's content.

    If a change of settings changed the channel's basis within the hour, only the last basis is kept.
    """
    sampled = []
    for period in periods:
        content = period.record.channels.get(channel)
        if content and (content.count or content.at_least_count or content.stopped):
            sampled.append((period, content))
    return [(period, content) for period, content in sampled if content.basis == sampled[-1][1].basis]


def _hour_flags(periods: list[StoredRecord], channels: dict[str, str]) -> set[str]:
    """Return an hour's flags: those of its records, and those of each instrument in `channels`."""
    flags = {flag for period in periods for flag in period.record.flags}
    if sum(period.end_ms - period.start_ms for period in periods) < HOUR_S * 1000:
        flags.add(PERIODS_MISSING)
    has_samples = False
    for period in periods:
        for name, channel in channels.items():
            content = period.record.channels.get(channel)
            if not content:
                continue
            if content.count or content.at_least_count:
                has_samples = True
            if (
                content.at_least_count
                or "over_range" in content.excluded
                or (content.stopped and content.stopped.at_least_count)
            ):
                flags.add(flag_of(OVER_RANGE, name))
            if period.marks:
                flags.update(flag_of(mark, name) for mark in period.marks.get(channel, ()))
    if not has_samples:
        flags.add(NOTHING_READ)
    return flags


def _missing_reason(channel: str, periods: list[StoredRecord], has_samples: bool) -> str:
    """Return why an hour has no valid mean: the cause that took most of its time."""
    seconds_by_cause: defaultdict[str, float] = defaultdict(float)
    seconds_by_cause["no record"] = HOUR_S - sum(period.seconds for period in periods)
    for period in periods:
        content = period.record.channels.get(channel)
        if "no_samples" in period.record.flags:
            seconds_by_cause["gateway off"] += period.seconds
        elif content and content.expected:
            for cause, count in content.excluded.items():
                seconds_by_cause[cause] += period.seconds * period.record.operating * count / content.expected
    main_cause = max(seconds_by_cause, key=seconds_by_cause.__getitem__)
    if main_cause in (OUT_OF_CONTROL_REASON, INVALIDATED):
        return main_cause
    reason = "too few samples" if has_samples else "no samples"
    if seconds_by_cause[main_cause] > 0.001:
        reason += f" ({main_cause})"
    return reason
