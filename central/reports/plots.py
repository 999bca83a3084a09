"""Draws the plots of the HTML page with Matplotlib. Each public function returns the text of an SVG image.

Times are plotted in days since 1970, which is how Matplotlib counts dates.
"""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from central.calculating.arithmetic import quotient
from central.calculating.hour_status import HourStatus, HourStatuses
from central.hours.prepared import PreparedHours
from central.hours.values import Qal3Check
from central.plant.names import Floats

_DAY_S = 86400
# The colour, marker and size for each hour status. Colour-blind readers can distinguish the colours, and the
# markers remain distinct in a grey print.
_STATUS_MARKERS = {
    HourStatus.USED: ("#4c78a8", ".", 2.0),
    HourStatus.OUTSIDE: ("#b0b0b0", ".", 2.0),
    HourStatus.OUT_OF_RANGE: ("#e69f00", "^", 1.2),
    HourStatus.SCREENED_OUT: ("#c2185b", "x", 2.0),
    HourStatus.BEYOND_LENGTH: ("#7b5ea7", "s", 1.8),
    HourStatus.EXCLUDED: ("#555555", "v", 2.5),
    HourStatus.SUBSTITUTED: ("#009e73", "D", 2.5),
    HourStatus.STOPPED: ("#b0b0b0", "|", 6.0),
    HourStatus.MISSING: ("#000000", "|", 6.0),
}
_COLOURS = ("#4c78a8", "#e69f00", "#009e73", "#7b5ea7")
_STYLE: Any = {
    "font.size": 8.5,
    "font.family": "sans-serif",
    "svg.fonttype": "none",  # the browser renders the text, so names in any alphabet are shown
    "svg.hashsalt": "n2ogw",  # the same input gives the same bytes
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
}


def _new_figure(height_inches: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.6, height_inches), layout="constrained")
    return figure, figure.add_subplot()


def _finished_svg(figure: Figure, axes: Axes, unit: str) -> str:
    """Label the y axis with `unit`, add the legend, and return the figure as SVG."""
    axes.set_ylabel(unit)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.8g}"))
    legend_handles, _ = axes.get_legend_handles_labels()
    if legend_handles:
        figure.legend(
            loc="outside upper center", ncols=5, markerscale=1.6, handletextpad=0.3, columnspacing=1
        )
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(text, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return text.getvalue()


def _set_time_axis(axes: Axes, first_s: float, last_s: float) -> None:
    margin_s = max(3 * 3600, (last_s - first_s) / 100)
    axes.set_xlim((first_s - margin_s) / _DAY_S, (last_s + margin_s) / _DAY_S)
    untyped_dates: Any = dates  # these classes have no type hints
    locator = untyped_dates.AutoDateLocator(minticks=3, maxticks=10)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(untyped_dates.ConciseDateFormatter(locator))


def _shade_anomalies(axes: Axes, timeline: PreparedHours, span: slice) -> None:
    """Shade the anomalies that overlap `span`. The band's outline keeps one hour visible among years."""
    first_s, last_s = timeline.starts[span][[0, -1]]
    anomalies = [
        anomaly for anomaly in timeline.anomalies if anomaly.end_s > first_s and anomaly.start_s <= last_s
    ]
    if not anomalies:
        return
    instruments = list(dict.fromkeys(anomaly.instrument for anomaly in anomalies))
    label = "suspect: " + ", ".join(instruments[:2])
    if len(instruments) > 2:
        label += ", …"
    # Each hour is drawn at its start, so a band begins half an hour earlier.
    bands = [
        ((anomaly.start_s - 1800) / _DAY_S, (anomaly.end_s - anomaly.start_s) / _DAY_S)
        for anomaly in anomalies
    ]
    axes.broken_barh(
        bands, (0, 1), transform=axes.get_xaxis_transform(), color="#f6c9c4", lw=0.8, zorder=0, label=label
    )


@matplotlib.rc_context(_STYLE)
def hourly_plot(timeline: PreparedHours, span: slice, values: Floats, fates: HourStatuses, unit: str) -> str:
    """Plot one quantity hour by hour, with a different marker for each hour status in `fates`.

    Stopped and missing hours are ticks along the bottom. The cross-checks' anomalies are shaded.
    """
    figure, axes = _new_figure(2.5)
    values = values[span]
    statuses = fates[span]
    _draw_hours(axes, timeline.starts[span] / _DAY_S, values, statuses)
    drawn = values[~np.isnan(values) & (statuses != HourStatus.STOPPED)]
    # On a linear scale, unabated hours would flatten all the others.
    if len(drawn) and 0 < 4 * drawn.min() < drawn.max():
        axes.set_yscale("log")
        ticks_per_decade = (1, 2, 5) if drawn.max() < 300 * drawn.min() else (1,)
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=ticks_per_decade))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
        unit += ", log scale"
    _shade_anomalies(axes, timeline, span)
    axes.margins(y=0.1)
    _set_time_axis(axes, timeline.starts[span][0], timeline.starts[span][-1])
    return _finished_svg(figure, axes, unit)


def _draw_hours(axes: Axes, days: Floats, values: Floats, statuses: HourStatuses) -> None:
    marker_scale = 1 if len(days) > 500 else 2.2
    for status, (colour, marker, size) in _STATUS_MARKERS.items():
        style: dict[str, Any] = {
            "label": status.key.replace("_", " "),
            "color": colour,
            "marker": marker,
            "markersize": size * marker_scale,
            "markeredgewidth": 0.6,
            "linestyle": "",
            "rasterized": True,
        }
        has_status = statuses == status
        has_value = has_status & ~np.isnan(values)
        if marker == "|" and has_status.any():
            near_bottom = np.full(has_status.sum(), 0.02)
            axes.plot(days[has_status], near_bottom, transform=axes.get_xaxis_transform(), **style)
        elif has_value.any():
            axes.plot(days[has_value], values[has_value], **style)


@matplotlib.rc_context(_STYLE)
def factor_plot(names: Sequence[str], series: Mapping[str, Sequence[float | None]]) -> str:
    """Plot emission factors as one group of bars for each name. They are given in t N2O per t HNO3."""
    figure, axes = _new_figure(2.4)
    bar_width = 0.8 / len(series)
    for index, (label, factors) in enumerate(series.items()):
        positions = np.arange(len(names)) + (index + 0.5) * bar_width - 0.4
        kg_per_t = 1000 * np.array(factors, dtype=float)
        bars = axes.bar(positions, kg_per_t, bar_width, label=label, color=_COLOURS[index])
        if len(names) * len(series) <= 24:
            axes.bar_label(bars, fmt="%.2f", fontsize=7, padding=1)
    label_step = 1 + len(names) // 30
    labels = [_tick_label(name) for name in names[::label_step]]
    rotation = 90 if sum(map(len, labels)) > 80 else 0
    axes.set_xticks(range(0, len(names), label_step), labels, rotation=rotation)
    margin = max(0, 4 - len(names)) / 2  # so that a few bars do not become very wide
    axes.set_xlim(-0.6 - margin, len(names) - 0.4 + margin)
    axes.grid(axis="x", visible=False)
    axes.margins(y=0.12)
    return _finished_svg(figure, axes, "kg N2O per t HNO3")


def _tick_label(name: str) -> str:
    """Shorten a name to 16 characters, and replace unprintable characters with spaces."""
    if len(name) > 16:
        name = name[:15] + "…"
    return "".join(character if character.isprintable() else " " for character in name)


@matplotlib.rc_context(_STYLE)
def availability_plot(timeline: PreparedHours, span: slice, series: Mapping[str, Floats]) -> str:
    """Plot the percentage of hours that have a value, not counting stopped hours.

    There is one step for each month, or for each day if the data cover about three months or less.
    """
    figure, axes = _new_figure(2.0)
    times = timeline.starts[span].astype("datetime64[s]")
    resolution = "datetime64[M]" if len(times) > 2200 else "datetime64[D]"
    periods, period_of_hour = np.unique(times.astype(resolution), return_inverse=True)
    edges_s = np.append(periods, periods[-1] + 1).astype("datetime64[s]").astype(np.int64)
    not_stopped = ~timeline.stopped[span]
    for index, (label, values) in enumerate(series.items()):
        hours_with_value = np.bincount(period_of_hour, not_stopped & ~np.isnan(values[span]))
        hours_expected = np.bincount(period_of_hour, not_stopped)
        percent = 100 * quotient(hours_with_value.astype(float), hours_expected.astype(float))
        line_style = ("-", "--", ":")[index]
        axes.stairs(
            percent,
            edges_s / _DAY_S,
            baseline=None,
            label=label,
            color=_COLOURS[index],
            lw=1.4,
            ls=line_style,
        )
    axes.set_ylim(max(-3, min(90, axes.get_ylim()[0])), 101.5)
    _set_time_axis(axes, edges_s[0], edges_s[-1])
    return _finished_svg(figure, axes, "% of hours")


@matplotlib.rc_context(_STYLE)
def qal3_plot(checks: Sequence[Qal3Check]) -> str:
    """Plot the deviations of one channel's zero and span checks. `checks` must be in order of time."""
    figure, axes = _new_figure(2.2)

    def draw(selected: Sequence[Qal3Check], **style: Any) -> None:
        if selected:
            days = [check.time / _DAY_S for check in selected]
            deviations = [check.measured - check.reference for check in selected]
            axes.plot(days, deviations, **style)

    for point, colour, marker in (("zero", _COLOURS[0], "o"), ("span", _COLOURS[1], "s")):
        at_point = [check for check in checks if check.point == point]
        draw(at_point, label=point, color=colour, marker=marker, ms=2.5, lw=0.8)
    signals = [check for check in checks if check.verdict != "ok"]
    draw(signals, label="signal", color="#c2185b", marker="x", ms=6, ls="")
    if s_ams := checks[-1].s_ams:  # the standard deviation of the measuring system (EN 14181)
        axes.axhline(2 * s_ams, color="#777777", lw=0.8, ls="--", label="± 2 s_AMS")
        axes.axhline(-2 * s_ams, color="#777777", lw=0.8, ls="--")
    _set_time_axis(axes, checks[0].time, checks[-1].time)
    axis_label = "measured − reference"
    if unit := "".join(filter(str.isprintable, checks[-1].unit)):
        axis_label += f" ({unit})"
    return _finished_svg(figure, axes, axis_label)
