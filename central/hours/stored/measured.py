"""Joins an hour's periods into central's names and units, under a methodology's coverage rule."""

from collections import defaultdict
from collections.abc import Iterator

import msgspec

from central.collecting.contents import ChannelFigures
from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.stored.columns import Cell, Series, is_covered
from central.hours.stored.periods import Period
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS
from config.errors import InputError, suggest
from config.site import Site
from config.times import iso_utc
from config.units import Conversion

MEASURED, CALIBRATED = "gateway", "gateway, calibrated"
# With no samples or no rule, a gateway says "operating" without knowing. An import may know better.
ASSUMED = "gateway, assumed"


class Measured:
    def __init__(self, gateway: str, plant: Plant, method: Method, sites: dict[str, Site]) -> None:
        self.series: defaultdict[str, Series] = defaultdict(Series)
        self.flags: defaultdict[str, list[int]] = defaultdict(list)
        self._gateway, self._plant, self._method, self._sites = gateway, plant, method, sites
        self._channels = {name: plant.source_name(name) for name in UNITS}
        self._conversions: dict[tuple[str, str], Conversion] = {}
        self._seen_channels: set[str] = set()

    def add_hour(self, start_s: int, periods: list[Period]) -> None:
        # Time with no record is time in which the plant was not known to be stopped.
        running_s = max(HOUR_S - sum(p.seconds * (1 - p.record.operating) for p in periods), 0.0)
        running_s = round(running_s, 6)
        present = {channel for period in periods for channel in period.record.channels}
        self._seen_channels |= present
        cells = {
            name: self._cell(name, channel, periods, running_s)
            for name, channel in self._channels.items()
            if channel in present
        }
        cells["operating"] = self._operating(periods, running_s, cells.get("operating"))
        for name, cell in cells.items():
            self.series[name].add(start_s, cell)
        for flag in self._flags(periods):
            self.flags[flag].append(start_s)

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

    def _flags(self, periods: list[Period]) -> set[str]:
        flags = {flag for period in periods for flag in period.record.flags}
        if sum(period.end_ms - period.start_ms for period in periods) < HOUR_S * 1000:
            flags.add("periods_missing")
        used = (
            period.record.channels.get(channel) for period in periods for channel in self._channels.values()
        )
        if any(figures and figures.in_calibration_range is False for figures in used):
            flags.add("outside_calibration_range")
        return flags

    def _cell(self, name: str, channel: str, periods: list[Period], running_s: float) -> Cell:
        if not running_s:
            return Cell(reason="stopped")
        parts: list[tuple[float, float, ChannelFigures]] = []  # seconds of good samples, and their mean
        for period in periods:
            figures = period.record.channels.get(channel)
            if figures is None or not (figures.count and figures.expected):
                continue
            mean = figures.mean if figures.calibrated_mean is msgspec.UNSET else figures.calibrated_mean
            good_s = period.seconds * period.record.operating * min(figures.count / figures.expected, 1)
            if mean is not None:
                parts.append((good_s, self._conversion(name, figures.unit, period).apply(mean), figures))
        if len(parts) > 1:  # where the settings changed, wet and dry must not be averaged together
            parts = [part for part in parts if part[2].basis == parts[-1][2].basis]
        good_s = sum(part[0] for part in parts)
        site = self._sites.get(periods[-1].record.config, DEFAULT_SITE)
        has_channel = channel in site.channel or channel in site.derived
        sites_own = site.min_coverage_of(channel) if has_channel else site.gateway.min_coverage
        if not is_covered(self._method, name, good_s / running_s, sites_own):
            return Cell(reason=_reason(channel, periods, good_s))
        calibrated = any(figures.calibrated_mean is not msgspec.UNSET for _, _, figures in parts)
        mean = sum(seconds / good_s * value for seconds, value, _ in parts)
        return Cell(mean, CALIBRATED if calibrated else MEASURED, basis=parts[0][2].basis or "")

    def _conversion(self, name: str, unit: str, period: Period) -> Conversion:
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
                where = (
                    f'{self._gateway}: channel "{self._channels[name]}" at {iso_utc(period.start_ms / 1000)}'
                )
                advice = f"[column.{name}] in the plant file can name another channel, or explain a unit"
                raise InputError(f"{where}: {error} ({advice})") from None
        return self._conversions[name, unit]


def _reason(channel: str, periods: list[Period], good_s: float) -> str:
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
    return ("too few samples" if good_s else "no samples") + (f" ({most})" if lost[most] > 0.001 else "")
