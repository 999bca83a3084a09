"""One channel's control charts over time, and the plots that the terminal and the reports draw from them."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from config.site import ChartConstants, Site
from gateway.validation.charts import ChartPoint, ewma_limit
from gateway.validation.entries import POINTS, LogbookEntry, PointResult, in_effect
from gateway.validation.entry_text import advice_for
from gateway.validation.qa_state import entries_with_charts, qa_state_of


class ChartRow(Struct):
    """One steady check at one point, zero or span."""

    entry: LogbookEntry
    result: PointResult
    chart: ChartPoint  # recalculated, so that withdrawn entries have no effect
    restarted: bool  # whether this is the first check after an adjustment or a replacement


class Plot(NamedTuple):
    """The data of one control chart. Each series, and `signalled`, has one item for each check."""

    title: str
    series: dict[str, list[float]]
    limits: list[float]  # the levels of the control limits
    warnings: list[float]  # the levels of the warning limits
    signalled: list[bool]  # whether the chart was out of control

    def marks(self, series: str) -> list[bool]:
        """Return which values of a series to mark as signals. Of two series, the larger value is marked."""
        largest = [max(map(abs, values)) for values in zip(*self.series.values(), strict=True)]
        checks = zip(self.series[series], largest, self.signalled, strict=True)
        return [signalled and abs(value) == maximum for value, maximum, signalled in checks]


class ChartHistory(Struct):
    """One channel's checks and logbook entries within a time range, and the present state of its charts."""

    channel: str
    unit: str
    constants: ChartConstants
    rows: dict[str, list[ChartRow]]  # by point
    now: dict[str, ChartPoint]  # by point: the charts after the latest check
    signals: list[str]  # the charts that are out of control now
    entries: list[LogbookEntry]  # of this channel or of no channel, including the withdrawn ones
    withdrawn: list[int]  # the numbers of the withdrawn entries
    unproven: list[str] = []  # the points that need a check because their charts were restarted

    @classmethod
    def of(
        cls, channel: str, entries: list[LogbookEntry], site: Site, from_ms: int, to_ms: int
    ) -> "ChartHistory":
        """Return a channel's history within [from_ms, to_ms), calculated from all the logbook's `entries`."""
        identity = site.id_of(channel)
        rows = _chart_rows(identity, entries, site, from_ms, to_ms)
        # The unit in which the checks were logged is preferred to today's.
        unit = site.channel[channel].unit if channel in site.channel else ""
        unit = next((row.entry.unit for point in POINTS for row in rows[point] if row.entry.unit), unit)
        entries_in_range = [
            entry
            for entry in entries
            if entry.identity in (identity, None) and from_ms <= entry.seconds * 1000 < to_ms
        ]
        numbers_in_effect = {entry.entry for entry in in_effect(entries)}
        qa_state = qa_state_of(entries, site).of(channel)
        withdrawn = [entry.entry for entry in entries_in_range if entry.entry not in numbers_in_effect]
        constants = site.validation[channel].charts if channel in site.validation else ChartConstants()
        return cls(
            channel,
            unit,
            constants,
            rows,
            qa_state.charts,
            qa_state.signals,
            entries_in_range,
            withdrawn,
            qa_state.unproven,
        )

    def state_of(self, point: str) -> str:
        """Return the present state of a point as text, with advice if it is out of control."""
        chart = self.now.get(point)
        if f"{point} shewhart" in self.signals and not (chart and chart.signals):
            return "OUT OF CONTROL: its last check failed; this ends only when a check passes"
        if chart is None:
            return "not checked since its charts began"
        return advice_for(chart, self.unit)


def _chart_rows(
    identity: str, entries: list[LogbookEntry], site: Site, from_ms: int, to_ms: int
) -> dict[str, list[ChartRow]]:
    """Return a channel's steady checks within [from_ms, to_ms), by point."""
    rows: dict[str, list[ChartRow]] = {point: [] for point in POINTS}
    restarted_points: set[str] = set()
    for entry, charts in entries_with_charts(entries, site):
        if entry.identity != identity or entry.seconds * 1000 >= to_ms:
            continue
        restarted_points.update(entry.restarted_points)
        if entry.type == "redefinition":  # the earlier values had another meaning, so they are not shown
            rows = {point: [] for point in POINTS}
        if entry.outcome != "steady":
            continue
        for point, result in entry.results.items():
            if entry.seconds * 1000 >= from_ms:
                rows[point].append(ChartRow(entry, result, charts[point], point in restarted_points))
            restarted_points.discard(point)
    return rows


def plots_of(rows: list[ChartRow], constants: ChartConstants) -> Iterator[Plot]:
    """Yield the Shewhart, CUSUM and EWMA plots of one point. The limits use the last check's s_AMS."""
    s_ams = rows[-1].result.s_ams
    charts = [row.chart for row in rows]

    def plus_and_minus(limit: float) -> list[float]:
        return [-limit, limit]

    yield Plot(
        "Shewhart: measured − reference",
        {"difference": [chart.difference for chart in charts]},
        plus_and_minus(constants.shewhart_alarm * s_ams),
        plus_and_minus(constants.shewhart_warning * s_ams),
        [chart.shewhart == "alarm" for chart in charts],
    )
    yield Plot(
        "CUSUM drift: positive sum up, negative down",
        {
            "positive": [chart.positive_sum for chart in charts],
            "negative": [-chart.negative_sum for chart in charts],
        },
        plus_and_minus(constants.drift_h * s_ams),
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
        plus_and_minus(ewma_limit(s_ams, constants)),
        [],
        [chart.ewma_signal for chart in charts],
    )
