"""Figures for Plotly, which draws them in the browser. It reads markup in texts, so users' text is escaped."""

import html
from collections.abc import Iterable, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np

from central.arrays import runs
from central.plant.names import Floats
from central.summary.periods import PeriodTotals
from central.web.series import Trend
from central.web.span import DAY_S, Span, ticks
from central.web.years import CORRECTED, EXCLUDED, IN_DOUBT, OUT_OF_RANGE, STOPPED, SUBSTITUTED, ChartMark
from config.times import epoch_seconds, local_text
from gateway.validation.history import Plot

Figure = dict[str, Any]
_BLUE, _BAND, _GREY, _ORANGE, _RED = "#14639e", "rgba(20,99,158,.16)", "#6b7785", "#c2610c", "#b42318"
# Each kind of mark has a lane with its name, so its colour only repeats that.
_LANES = {
    STOPPED: "#9aa5b1",
    EXCLUDED: "#4b5563",
    OUT_OF_RANGE: _RED,
    SUBSTITUTED: _ORANGE,
    CORRECTED: "#6d3fc0",
    IN_DOUBT: "#b58a00",
}
_MOST_MARKS = 250  # in a lane; closer ones are drawn as one
_LANE_PX, _TREND_PX = 20, 340
_TIME_PATTERNS = {
    "sample": "%H:%M:%S",
    "seconds": "%H:%M:%S",
    "day": "%a %-d %b %Y",
    "week": "week of %-d %b %Y",
}


def step_labels(trend: Trend, zone: tzinfo) -> list[str]:
    pattern = _TIME_PATTERNS.get(trend.step, "%-d %b %Y, %H:%M")
    return [local_text(start_s, zone, pattern) for start_s in trend.starts.tolist()]


def _numbers(values: Floats | Sequence[float]) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in np.asarray(values).tolist()]


def _frame(span: Span, zone: tzinfo, height_px: int, traces: list[Figure], **layout: Any) -> Figure:
    times, labels = ticks(span, zone)
    grid = {"gridcolor": "#e8ecf1", "zeroline": False, "automargin": True, "ticklabelstandoff": 5}
    return {
        "data": traces,
        "layout": {
            "height": height_px,
            "margin": {"l": 8, "r": 12, "t": 8, "b": 8},
            "font": {"size": 12, "color": "#465260"},
            "paper_bgcolor": "rgba(0,0,0,0)",
            "plot_bgcolor": "rgba(0,0,0,0)",
            "hovermode": "closest",
            "hoverlabel": {"bgcolor": "#16202b", "bordercolor": "#16202b", "font": {"color": "#fff"}},
            "showlegend": True,
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
            **layout,
            "xaxis": grid | {"range": span, "tickvals": times, "ticktext": labels} | layout.get("xaxis", {}),
            "yaxis": grid | {"fixedrange": True, "tickformat": ",~g"} | layout.get("yaxis", {}),
        },
    }


def trend_figure(trend: Trend, zone: tzinfo, links: list[str] | None) -> Figure:
    """`links` say where a click on each step leads."""
    x = (trend.starts if trend.step == "sample" else (trend.starts + trend.ends) / 2).tolist()
    labels = step_labels(trend, zone)

    def series(name: str, values: Floats, sparse: bool = True, **style: Any) -> list[Figure]:
        known = ~np.isnan(values)
        rows = np.flatnonzero(known).tolist() if sparse else range(len(values))
        trace = {
            "name": name,
            "x": [x[n] for n in rows],
            "y": _numbers(values[rows]),
            "text": [labels[n] for n in rows],
        }
        trace |= {"customdata": [links[n] for n in rows]} if links else {}
        return [
            trace | {"hovertemplate": f"%{{text}}<br>{name}: <b>%{{y:,.5~g}}</b><extra></extra>"} | style
        ] * bool(known.any())

    known = np.pad(~np.isnan(trend.values.mean), 1)
    alone = (known[1:-1] & ~known[:-2] & ~known[2:]) | (len(x) < 50)
    traces = [
        *series(
            "Sample" if trend.step == "sample" else "Mean",
            trend.values.mean,
            sparse=False,
            mode="lines+markers" if alone.any() else "lines",
            line={"color": _BLUE, "width": 1.6},
            marker={"size": (5 * alone).tolist() if alone.any() else 0, "opacity": 1, "line": {"width": 0}},
        ),
        *_band(trend, x),
        *series(
            "Not counted",
            trend.values.left_out,
            mode="markers",
            marker={"symbol": "x-thin", "size": 6, "line": {"color": _GREY, "width": 1}},
        ),
        *series(
            "Used instead",
            trend.used,
            mode="markers",
            marker={"symbol": "diamond", "size": 6, "color": _ORANGE},
        ),
        *_permitted(trend),
    ]
    lanes = [lane for lane in _LANES if any(mark.lane == lane for mark in trend.marks)]
    traces += [_lane(lane, [mark for mark in trend.marks if mark.lane == lane], trend.span) for lane in lanes]
    if not lanes:
        return _frame(trend.span, zone, _TREND_PX, traces)
    height_px = _TREND_PX + _LANE_PX * len(lanes)
    share = _LANE_PX * len(lanes) / (height_px - 60)
    beneath = {"domain": [0, share], "type": "category", "range": [len(lanes) - 0.5, -0.5], "dtick": 1}
    return _frame(
        trend.span,
        zone,
        height_px,
        traces,
        barmode="overlay",
        xaxis={"anchor": "y2"},
        yaxis={"domain": [share + 0.04, 1]},
        yaxis2=beneath
        | {
            "fixedrange": True,
            "automargin": True,
            "showgrid": True,
            "gridcolor": "#e8ecf1",
            "ticklabelstandoff": 5,
        },
    )


def _band(trend: Trend, x: list[float]) -> list[Figure]:
    """One closed outline for each unbroken run, since a fill between two lines would bridge the gaps."""
    if not (trend.values.high > trend.values.low).any():
        return []
    outline_x: list[float | None] = []
    outline_y: list[float | None] = []
    for start, end in zip(*runs(~np.isnan(trend.values.low)), strict=True):
        outline_x += [*x[start:end], *x[start:end][::-1], None]
        outline_y += [
            *_numbers(trend.values.low[start:end]),
            *_numbers(trend.values.high[start:end][::-1]),
            None,
        ]
    style: Figure = {"mode": "lines", "fill": "toself", "fillcolor": _BAND, "hoverinfo": "skip"}
    style["line"] = {"color": _BAND, "width": 1.5}  # so that a lone step has a band too
    return [{"name": "Min to max", "x": outline_x, "y": outline_y, **style}]


def _permitted(trend: Trend) -> list[Figure]:
    x: list[float | None] = []
    y: list[float | None] = []
    ends = [start_s for start_s, _ in trend.permitted[1:]] + [trend.span.end_s]
    for (start_s, permitted), end_s in zip(trend.permitted, ends, strict=False):
        for bound in (permitted.min, permitted.max) if permitted else ():
            if bound is not None:
                x += [start_s, end_s, None]
                y += [bound, bound, None]
    return [_limit_line("Permitted", x, y, "dash")] if x else []


def _limit_line(name: str, x: Sequence[float | None], y: Sequence[float | None], dash: str) -> Figure:
    line = {"color": _RED, "width": 1.2, "dash": dash}
    return {"name": name, "x": x, "y": y, "mode": "lines", "line": line, "hoverinfo": "skip"}


def _lane(lane: str, marks: Iterable[ChartMark], span: Span) -> Figure:
    drawn: list[ChartMark] = []
    for mark in marks:
        if drawn and mark.start_s - drawn[-1].start_s < span.seconds / _MOST_MARKS:
            drawn[-1] = drawn[-1]._replace(end_s=max(mark.end_s, drawn[-1].end_s))
        else:
            drawn.append(mark)
    return {
        "type": "bar",
        "orientation": "h",
        "yaxis": "y2",
        "name": lane,
        "showlegend": False,
        "y": [lane] * len(drawn),
        "base": [mark.start_s for mark in drawn],
        "x": [mark.end_s - mark.start_s for mark in drawn],
        "width": 0.55,
        "marker": {"color": _LANES[lane], "line": {"color": _LANES[lane], "width": 1.5}},
        "hovertext": [html.escape(mark.text[:90], quote=False) for mark in drawn],
        "hoverinfo": "text",
    }


def tonnes_figure(periods: list[PeriodTotals], labels: list[str], links: list[str], zone: tzinfo) -> Figure:
    spans = [Span(epoch_seconds(period.start), epoch_seconds(period.end)) for period in periods]
    shared = {
        "type": "bar",
        "x": [sum(span) / 2 for span in spans],
        "width": [0.78 * span.seconds for span in spans],
        "hovertext": labels,
        "customdata": links,
        "hovertemplate": "%{hovertext}<br><b>%{y:,.3f} t</b>",
    }
    measured = [(period.n2o_t or 0) - period.substituted_n2o_t for period in periods]
    hatched = {"color": _ORANGE, "pattern": {"shape": "/", "size": 5, "solidity": 0.55}}
    traces = [
        shared | {"name": "Measured", "y": _numbers(measured), "marker": {"color": _BLUE}},
        shared
        | {"name": "Substituted", "y": _numbers([p.substituted_n2o_t for p in periods]), "marker": hatched},
    ]
    whole = Span(spans[0].start_s, spans[-1].end_s)
    every = 1 if len(spans) <= 12 else 3
    pattern = "%b" if spans[0].seconds > 2 * DAY_S else "%-d"
    names = [local_text(span.start_s, zone, pattern) for span in spans[::every]]
    axis = {
        "fixedrange": True,
        "showgrid": False,
        "tickvals": [sum(span) / 2 for span in spans[::every]],
        "ticktext": names,
    }
    return _frame(whole, zone, 280, traces, barmode="stack", xaxis=axis)


def control_figure(plot: Plot, times: list[float], span: Span, zone: tzinfo) -> Figure:
    def across(levels: list[float]) -> tuple[list[float | None], list[float | None]]:
        return [*span, None] * len(levels), [own for level in levels for own in (level, level, None)]

    def marker(values: list[float]) -> Figure:
        signals = [signalled and value != 0 for signalled, value in zip(plot.signalled, values, strict=True)]
        return {
            "symbol": ["x" if own else "circle" for own in signals],
            "size": [9 if own else 4 for own in signals],
            "color": [_RED if own else _BLUE for own in signals],
            "opacity": 1,
            "line": {"width": 0},
        }

    shared = {
        "x": times,
        "text": [local_text(time_s, zone) for time_s in times],
        "hovertemplate": "%{text}<br><b>%{y:,.3~f}</b><extra></extra>",
        "mode": "lines+markers",
        "line": {"color": _BLUE, "width": 1},
    }
    traces = [shared | {"y": _numbers(values), "marker": marker(values)} for values in plot.series.values()]
    traces += [
        _limit_line("Limit", *across(plot.limits), "dash"),
        _limit_line("Warning", *across(plot.warnings), "dot"),
    ]
    return _frame(span, zone, 170, traces, showlegend=False, xaxis={"fixedrange": True})
