"""One channel's charts over time, and the plots that every rendering draws from them."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from config.site import ChartConstants, Site
from gateway.validation.charts import ChartPoint, ewma_limit
from gateway.validation.entries import POINTS, LogbookEntry, PointResult, in_effect
from gateway.validation.entry_text import advice_for
from gateway.validation.qa_state import charted, standing_of


class ChartRow(Struct):
    entry: LogbookEntry
    result: PointResult
    chart: ChartPoint  # worked out afresh, so corrections have had their effect
    restarted: bool  # the first check after an adjustment or a replacement


class Plot(NamedTuple):
    title: str
    series: dict[str, list[float]]
    limits: list[float]
    warnings: list[float]
    signalled: list[bool]

    def marks(self, series: str) -> list[bool]:
        """Return which values of a series are marked as signals. Of two sums, it is the larger that signalled."""
        largest = [max(map(abs, values)) for values in zip(*self.series.values(), strict=True)]
        checks = zip(self.series[series], largest, self.signalled, strict=True)
        return [signalled and abs(value) == most for value, most, signalled in checks]


class ChartHistory(Struct):
    channel: str
    unit: str
    constants: ChartConstants
    rows: dict[str, list[ChartRow]]
    now: dict[str, ChartPoint]
    signals: list[str]
    entries: list[LogbookEntry]
    withdrawn: list[int]
    unproven: list[str] = []

    @classmethod
    def of(
        cls, channel: str, entries: list[LogbookEntry], site: Site, from_ms: int, to_ms: int
    ) -> "ChartHistory":
        rows: dict[str, list[ChartRow]] = {point: [] for point in POINTS}
        identity, adjusted = site.id_of(channel), set[str]()
        unit = site.channel[channel].unit if channel in site.channel else ""
        for entry, charts in charted(entries, site):
            if entry.identity != identity or entry.seconds * 1000 >= to_ms:
                continue
            adjusted.update(entry.restarted_points)
            if entry.type == "redefinition":  # two meanings never share a chart
                rows = {point: [] for point in POINTS}
            for point, result in entry.results.items() if entry.outcome == "steady" else ():
                if entry.seconds * 1000 >= from_ms:
                    rows[point].append(ChartRow(entry, result, charts[point], point in adjusted))
                adjusted.discard(point)
        unit = next((row.entry.unit for own in rows.values() for row in own if row.entry.unit), unit)
        own = [e for e in entries if e.identity in (identity, None) and from_ms <= e.seconds * 1000 < to_ms]
        counting = {entry.entry for entry in in_effect(entries)}
        standing = standing_of(entries, site).of(channel)
        withdrawn = [entry.entry for entry in own if entry.entry not in counting]
        constants = site.validation[channel].charts if channel in site.validation else ChartConstants()
        return cls(
            channel,
            unit,
            constants,
            rows,
            standing.charts,
            standing.signals,
            own,
            withdrawn,
            standing.unproven,
        )

    def state_of(self, point: str) -> str:
        """In words, as it is now."""
        chart = self.now.get(point)
        if f"{point} shewhart" in self.signals and not (chart and chart.signals):
            return "OUT OF CONTROL: its last check failed, and only one that passes ends that"
        return advice_for(chart, self.unit) if chart else "not checked since its charts began"


def plots_of(rows: list[ChartRow], constants: ChartConstants) -> Iterator[Plot]:
    """Limits are those of the last check's s_AMS."""
    s_ams, charts = rows[-1].result.s_ams, [row.chart for row in rows]

    def both_ways(limit: float) -> list[float]:
        return [-limit, limit]

    yield Plot(
        "Shewhart: measured − reference",
        {"difference": [chart.difference for chart in charts]},
        both_ways(constants.shewhart_alarm * s_ams),
        both_ways(constants.shewhart_warning * s_ams),
        [chart.shewhart == "alarm" for chart in charts],
    )
    yield Plot(
        "CUSUM drift: positive sum up, negative down",
        {
            "positive": [chart.positive_sum for chart in charts],
            "negative": [-chart.negative_sum for chart in charts],
        },
        both_ways(constants.drift_h * s_ams),
        [],
        [chart.verdict.startswith("drift") for chart in charts],
    )
    yield Plot(
        "CUSUM precision",
        {"precision": [chart.precision_sum for chart in charts]},
        [constants.precision_h * s_ams**2],
        [],
        [chart.verdict == "precision" for chart in charts],
    )
    yield Plot(
        "EWMA",
        {"ewma": [chart.ewma for chart in charts]},
        both_ways(ewma_limit(s_ams, constants)),
        [],
        [chart.ewma_signal for chart in charts],
    )
