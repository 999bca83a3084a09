"""Builds the charts as Plotly figures (plain dictionaries), which the browser draws.

The x axis is always in UTC seconds, with labels in the plant's local time. A "trace" is Plotly's word for one
line or set of bars. Plotly interprets markup in texts, so any text from a user must be escaped.
"""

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
from central.web.years import CORRECTED, EXCLUDED, OUT_OF_RANGE, STOPPED, SUBSTITUTED, SUSPECT, ChartMark
from config.times import epoch_seconds, local_text
from gateway.validation.history import Plot

Figure = dict[str, Any]
_BLUE, _BAND_COLOUR, _GREY, _ORANGE, _RED = "#14639e", "rgba(20,99,158,.16)", "#6b7785", "#c2610c", "#b42318"
_LIGHT_BLUE, _GREEN = "#5b9bcb", "#1b7f5c"
# Each kind of mark has its own labelled lane below the trend, so the chart can be read without colour.
_LANE_COLOURS = {
    STOPPED: "#9aa5b1",
    EXCLUDED: "#4b5563",
    OUT_OF_RANGE: _RED,
    SUBSTITUTED: _ORANGE,
    CORRECTED: "#6d3fc0",
    SUSPECT: "#b58a00",
}
_MAX_MARKS_PER_LANE = 250  # marks that lie closer together are drawn as one
_LANE_PX, _TREND_PX = 20, 340
_TIME_PATTERNS = {
    "sample": "%H:%M:%S",
    "seconds": "%H:%M:%S",
    "day": "%a %-d %b %Y",
    "week": "week of %-d %b %Y",
}


def step_labels(trend: Trend, zone: tzinfo) -> list[str]:
    """Return a label in local time for each step of a trend."""
    pattern = _TIME_PATTERNS.get(trend.step, "%-d %b %Y, %H:%M")
    return [local_text(start_s, zone, pattern) for start_s in trend.starts.tolist()]


def _json_numbers(values: Floats | Sequence[float]) -> list[float | None]:
    """Round to six significant digits, to keep the page small. NaN and infinity become None."""
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in np.asarray(values).tolist()]


def _figure(span: Span, zone: tzinfo, height_px: int, traces: list[Figure], **layout: Any) -> Figure:
    """Return a figure with the common layout. `layout` adds to it or overrides it."""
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


def trend_figure(trend: Trend, zone: tzinfo, links: list[str] | None, overlay: Trend | None = None) -> Figure:
    """Return the chart of a channel, with its marks in lanes below. `links` has a URL for each step.

    `overlay` is a second channel, which gets an axis on the right.
    """
    traces = _value_traces(trend, zone, links)
    axes: dict[str, Figure] = {}
    if overlay:
        traces.append(_overlay_line(overlay, zone))
        title = {"text": html.escape(overlay.unit), "standoff": 4}
        axes["yaxis3"] = {"overlaying": "y", "side": "right", "color": _GREEN, "title": title}
        axes["yaxis3"] |= {
            "showgrid": False,
            "zeroline": False,
            "fixedrange": True,
            "automargin": True,
            "tickmode": "auto",
            "tickformat": ",~g",
        }
    lanes = [lane for lane in _LANE_COLOURS if any(mark.lane == lane for mark in trend.marks)]
    if not lanes:
        return _figure(trend.span, zone, _TREND_PX, traces, **axes)
    for lane in lanes:
        traces.append(_lane_bars(lane, [mark for mark in trend.marks if mark.lane == lane], trend.span))
    height_px = _TREND_PX + _LANE_PX * len(lanes)
    lanes_share = _LANE_PX * len(lanes) / (height_px - 60)
    lanes_axis = {
        "domain": [0, lanes_share],
        "type": "category",
        "range": [len(lanes) - 0.5, -0.5],
        "dtick": 1,
        "fixedrange": True,
        "automargin": True,
        "showgrid": True,
        "gridcolor": "#e8ecf1",
        "ticklabelstandoff": 5,
    }
    return _figure(
        trend.span,
        zone,
        height_px,
        traces,
        barmode="overlay",
        xaxis={"anchor": "y2"},
        yaxis={"domain": [lanes_share + 0.04, 1]},
        yaxis2=lanes_axis,
        **axes,
    )


def _step_times(trend: Trend) -> list[float]:
    """Return where each step is drawn: a sample at its time, and a mean in the middle of its period."""
    times: list[float] = (
        trend.starts if trend.step == "sample" else (trend.starts + trend.ends) / 2
    ).tolist()
    return times


def _overlay_line(trend: Trend, zone: tzinfo) -> Figure:
    values = np.where(np.isnan(trend.values.mean), trend.imported, trend.values.mean)
    return {
        "name": f"{html.escape(trend.label)} (right axis)",
        "x": _step_times(trend),
        "y": _json_numbers(values),
        "text": step_labels(trend, zone),
        "hovertemplate": "%{text}<br><b>%{y:,.5~g}</b>",
        "yaxis": "y3",
        **_line_style(values, _GREEN),
    }


def _value_traces(trend: Trend, zone: tzinfo, links: list[str] | None) -> list[Figure]:
    """Return the traces of the main plot: the line, its band, excluded and replaced values, and limits."""
    line_name = "Sample" if trend.step == "sample" else "Mean"
    x = _step_times(trend)
    labels = step_labels(trend, zone)

    def series(name: str, values: Floats, keep_gaps: bool = False, **style: Any) -> list[Figure]:
        """Return a list with one trace, or an empty list if there is no value to draw."""
        has_value = ~np.isnan(values)
        if not has_value.any():
            return []
        rows = range(len(values)) if keep_gaps else np.flatnonzero(has_value).tolist()
        trace: Figure = {
            "name": name,
            "x": [x[row] for row in rows],
            "y": _json_numbers(values[rows]),
            "text": [labels[row] for row in rows],
        }
        if links:
            trace["customdata"] = [links[row] for row in rows]
        trace["hovertemplate"] = f"%{{text}}<br>{name}: <b>%{{y:,.5~g}}</b><extra></extra>"
        return [trace | style]

    return [
        *series(line_name, trend.values.mean, keep_gaps=True, **_line_style(trend.values.mean)),
        *series("Imported", trend.imported, keep_gaps=True, **_line_style(trend.imported, _LIGHT_BLUE)),
        *_min_max_band(trend, x),
        *series(
            "Above range, at least",
            trend.at_least,
            mode="markers",
            marker={"symbol": "triangle-up", "size": 10, "color": _RED},
        ),
        *series(
            "Not counted",
            trend.values.left_out,
            mode="markers",
            marker={"symbol": "x-thin", "size": 6, "line": {"color": _GREY, "width": 1}},
        ),
        *series(
            "Value used",
            trend.used,
            mode="markers",
            marker={"symbol": "diamond", "size": 6, "color": _ORANGE},
        ),
        *_permitted_range_lines(trend),
    ]


def _line_style(values: Floats, colour: str = _BLUE) -> Figure:
    """Return the style of the main line. Points get a marker if they are few, or lie between two gaps."""
    has_value = np.pad(~np.isnan(values), 1)
    has_marker = (has_value[1:-1] & ~has_value[:-2] & ~has_value[2:]) | (len(values) < 50)
    style: Figure = {
        "mode": "lines",
        "line": {"color": colour, "width": 1.6},
        "marker": {"size": 0, "opacity": 1, "line": {"width": 0}},
    }
    if has_marker.any():
        style["mode"] = "lines+markers"
        style["marker"]["size"] = np.where(has_marker, 5, 0).tolist()
    return style


def _min_max_band(trend: Trend, x: list[float]) -> list[Figure]:
    """Return the band from the lowest to the highest sample, or an empty list if they never differ.

    Each unbroken stretch gets a closed outline, because a fill between two lines would bridge the gaps.
    """
    if not (trend.values.high > trend.values.low).any():
        return []
    outline_x: list[float | None] = []
    outline_y: list[float | None] = []
    for start, end in zip(*runs(~np.isnan(trend.values.low)), strict=True):
        outline_x += [*x[start:end], *x[start:end][::-1], None]
        outline_y += [
            *_json_numbers(trend.values.low[start:end]),
            *_json_numbers(trend.values.high[start:end][::-1]),
            None,
        ]
    style: Figure = {"mode": "lines", "fill": "toself", "fillcolor": _BAND_COLOUR, "hoverinfo": "skip"}
    style["line"] = {"color": _BAND_COLOUR, "width": 1.5}  # so that a single step has a band too
    return [{"name": "Min to max", "x": outline_x, "y": outline_y, **style}]


def _permitted_range_lines(trend: Trend) -> list[Figure]:
    x: list[float | None] = []
    y: list[float | None] = []
    ends = [start_s for start_s, _ in trend.permitted[1:]] + [trend.span.end_s]
    for (start_s, permitted), end_s in zip(trend.permitted, ends, strict=False):
        if not permitted:
            continue
        for bound in (permitted.min, permitted.max):
            if bound is not None:
                x += [start_s, end_s, None]
                y += [bound, bound, None]
    return [_limit_line("Permitted", x, y, "dash")] if x else []


def _limit_line(name: str, x: Sequence[float | None], y: Sequence[float | None], dash: str) -> Figure:
    line = {"color": _RED, "width": 1.2, "dash": dash}
    return {"name": name, "x": x, "y": y, "mode": "lines", "line": line, "hoverinfo": "skip"}


def _lane_bars(lane: str, marks: Iterable[ChartMark], span: Span) -> Figure:
    """Return one lane's marks as horizontal bars. Marks too close to distinguish are merged."""
    drawn: list[ChartMark] = []
    for mark in marks:
        if drawn and mark.start_s - drawn[-1].start_s < span.seconds / _MAX_MARKS_PER_LANE:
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
        "marker": {"color": _LANE_COLOURS[lane], "line": {"color": _LANE_COLOURS[lane], "width": 1.5}},
        "hovertext": [html.escape(mark.text[:90], quote=False) for mark in drawn],
        "hoverinfo": "text",
    }


def tonnes_figure(periods: list[PeriodTotals], labels: list[str], links: list[str], zone: tzinfo) -> Figure:
    """Return a bar chart of measured and substituted N2O in tonnes. Each period has a label and a URL."""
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
    substituted = [period.substituted_n2o_t for period in periods]
    traces = [
        shared | {"name": "Measured", "y": _json_numbers(measured), "marker": {"color": _BLUE}},
        shared | {"name": "Substituted", "y": _json_numbers(substituted), "marker": hatched},
    ]
    whole_span = Span(spans[0].start_s, spans[-1].end_s)
    tick_every = 1 if len(spans) <= 12 else 3
    pattern = "%b" if spans[0].seconds > 2 * DAY_S else "%-d"
    tick_labels = [local_text(span.start_s, zone, pattern) for span in spans[::tick_every]]
    axis = {
        "fixedrange": True,
        "showgrid": False,
        "tickvals": [sum(span) / 2 for span in spans[::tick_every]],
        "ticktext": tick_labels,
    }
    return _figure(whole_span, zone, 280, traces, barmode="stack", xaxis=axis)


def control_figure(plot: Plot, times: list[float], span: Span, zone: tzinfo) -> Figure:
    """Return a QAL3 control chart, with a cross for each signal. `times` are the checks' UTC seconds."""

    def horizontal_lines(name: str, levels: list[float], dash: str) -> Figure:
        x: list[float | None] = []
        y: list[float | None] = []
        for level in levels:
            x += [span.start_s, span.end_s, None]
            y += [level, level, None]
        return _limit_line(name, x, y, dash)

    def marker(values: list[float]) -> Figure:
        signals = [signalled and value != 0 for signalled, value in zip(plot.signalled, values, strict=True)]
        return {
            "symbol": np.where(signals, "x", "circle").tolist(),
            "size": np.where(signals, 9, 4).tolist(),
            "color": np.where(signals, _RED, _BLUE).tolist(),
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
    traces = [
        shared | {"y": _json_numbers(values), "marker": marker(values)} for values in plot.series.values()
    ]
    traces += [
        horizontal_lines("Limit", plot.limits, "dash"),
        horizontal_lines("Warning", plot.warnings, "dot"),
    ]
    return _figure(span, zone, 170, traces, showlegend=False, xaxis={"fixedrange": True})
