"""One channel's charts over time, and the plots that every rendering draws from them."""

import csv
from collections.abc import Iterator
from typing import IO, NamedTuple

from msgspec import Struct, structs

from config.site import ChartConstants, Site
from gateway.validation.charts import ChartPoint, ewma_limit
from gateway.validation.entries import POINTS, Entry, PointResult, in_effect
from gateway.validation.standing import charted, standing_of
from tools.text import spreadsheet_text


class ChartRow(Struct):
    entry: Entry
    result: PointResult
    chart: ChartPoint  # worked out afresh, so corrections have had their effect
    restarted: bool  # the first check after an adjustment


class Plot(NamedTuple):
    title: str
    series: dict[str, list[float]]
    limits: list[float]
    warnings: list[float]
    signalled: list[bool]


class History(Struct):
    channel: str
    unit: str
    constants: ChartConstants
    rows: dict[str, list[ChartRow]]
    now: dict[str, ChartPoint]
    signals: list[str]
    entries: list[Entry]
    withdrawn: list[int]

    @classmethod
    def of(cls, channel: str, entries: list[Entry], site: Site, from_ms: int, to_ms: int) -> "History":
        rows: dict[str, list[ChartRow]] = {point: [] for point in POINTS}
        adjusted: set[str] = set()
        for entry, charts in charted(entries, site):
            if entry.channel == channel and entry.type == "adjustment":
                adjusted.update([entry.point] if entry.point else POINTS)
            if entry.channel == channel and entry.outcome == "steady":
                for point, result in entry.results.items():
                    if from_ms <= entry.seconds * 1000 < to_ms:
                        rows[point].append(ChartRow(entry, result, charts[point], point in adjusted))
                    adjusted.discard(point)
        own = [e for e in entries if e.channel in (channel, None) and from_ms <= e.seconds * 1000 < to_ms]
        counting = {entry.entry for entry in in_effect(entries)}
        standing = standing_of(entries, site).of(channel)
        withdrawn = [entry.entry for entry in own if entry.entry not in counting]
        constants = site.validation[channel].charts
        return cls(
            channel,
            site.channel[channel].unit,
            constants,
            rows,
            standing.charts,
            standing.signals,
            own,
            withdrawn,
        )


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


def write_csv(histories: list[History], file: IO[str]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    header = ["time", "entry", "channel", "point", "unit", "reference", "measured", "s_ams", "restarted"]
    writer.writerow([*header, *ChartPoint.__struct_fields__, "trigger", "who", "why"])
    for history in histories:
        for point, rows in history.rows.items():
            for row in rows:
                entry, result = row.entry, row.result
                place = [entry.time, entry.entry, history.channel, point, spreadsheet_text(history.unit)]
                figures = [
                    result.reference,
                    result.measured,
                    result.s_ams,
                    row.restarted,
                    *structs.astuple(row.chart),
                ]
                remarks = [spreadsheet_text(text or "") for text in (entry.trigger, entry.who, entry.why)]
                writer.writerow(place + figures + remarks)
