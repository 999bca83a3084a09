"""The page's plots, each as the text of an SVG image."""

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

# Colours that stay apart for colour-blind readers, and shapes that stay apart in grey print.
_MARKS = {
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
    "svg.fonttype": "none",  # the browser sets the text, so names in any script show
    "svg.hashsalt": "n2ogw",  # the same input gives the same bytes
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
}


def _new(height_inches: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.6, height_inches), layout="constrained")
    return figure, figure.add_subplot()


def _svg(figure: Figure, axes: Axes, unit: str) -> str:
    axes.set_ylabel(unit)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.8g}"))
    if axes.get_legend_handles_labels()[0]:
        figure.legend(
            loc="outside upper center", ncols=5, markerscale=1.6, handletextpad=0.3, columnspacing=1
        )
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(text, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return text.getvalue()


def _time_axis(axes: Axes, first_s: float, last_s: float) -> None:
    """Times are plotted in days since 1970, as Matplotlib counts them."""
    margin_s = max(3 * 3600, (last_s - first_s) / 100)
    axes.set_xlim((first_s - margin_s) / 86400, (last_s + margin_s) / 86400)
    untyped: Any = dates
    locator = untyped.AutoDateLocator(minticks=3, maxticks=10)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(untyped.ConciseDateFormatter(locator))


def _shade_spells(axes: Axes, timeline: PreparedHours, span: slice) -> None:
    """The edge keeps a spell of an hour visible among years."""
    first_s, last_s = timeline.starts[span][[0, -1]]
    if spells := [spell for spell in timeline.anomalies if spell.end_s > first_s and spell.start_s <= last_s]:
        names = list(dict.fromkeys(spell.instrument for spell in spells))
        axes.broken_barh(
            [((spell.start_s - 1800) / 86400, (spell.end_s - spell.start_s) / 86400) for spell in spells],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color="#f6c9c4",
            lw=0.8,
            zorder=0,
            label="in doubt: " + ", ".join(names[:2]) + (", …" if len(names) > 2 else ""),
        )


@matplotlib.rc_context(_STYLE)
def hourly_plot(timeline: PreparedHours, span: slice, values: Floats, fates: HourStatuses, unit: str) -> str:
    """Hours that are stopped or missing are ticks along the foot, and the cross-checks' spells are shaded."""
    figure, axes = _new(2.5)
    days, values, fates = timeline.starts[span] / 86400, values[span], fates[span]
    zoom = 1 if len(days) > 500 else 2.2
    for fate, (colour, marker, size) in _MARKS.items():
        style: dict[str, Any] = {"color": colour, "ms": size * zoom, "mew": 0.6, "ls": "", "rasterized": True}
        hours, label = fates == fate, fate.key.replace("_", " ")
        if marker == "|" and hours.any():
            foot = np.full(hours.sum(), 0.02)
            axes.plot(
                days[hours], foot, marker=marker, label=label, transform=axes.get_xaxis_transform(), **style
            )
        elif (hours := hours & ~np.isnan(values)).any():
            axes.plot(days[hours], values[hours], marker=marker, label=label, **style)
    drawn = values[~np.isnan(values) & (fates != HourStatus.STOPPED)]
    if len(drawn) and 0 < 4 * drawn.min() < drawn.max():  # unabated hours would flatten the rest
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if drawn.max() < 300 * drawn.min() else (1,))
        )
        axes.yaxis.set_minor_locator(ticker.NullLocator())
        unit += ", log scale"
    _shade_spells(axes, timeline, span)
    axes.margins(y=0.1)
    _time_axis(axes, timeline.starts[span][0], timeline.starts[span][-1])
    return _svg(figure, axes, unit)


@matplotlib.rc_context(_STYLE)
def factor_plot(names: Sequence[str], series: Mapping[str, Sequence[float | None]]) -> str:
    """`series` are in t N2O per t HNO3."""
    figure, axes = _new(2.4)
    width = 0.8 / len(series)
    for index, (label, factors) in enumerate(series.items()):
        places = np.arange(len(names)) + (index + 0.5) * width - 0.4
        bars = axes.bar(
            places, 1000 * np.array(factors, dtype=float), width, label=label, color=_COLOURS[index]
        )
        if len(names) * len(series) <= 24:
            axes.bar_label(bars, fmt="%.2f", fontsize=7, padding=1)
    step = 1 + len(names) // 30
    labels = [name if len(name) <= 16 else name[:15] + "…" for name in names[::step]]
    labels = ["".join(c if c.isprintable() else " " for c in label) for label in labels]
    axes.set_xticks(range(0, len(names), step), labels, rotation=90 if sum(map(len, labels)) > 80 else 0)
    spare = max(0, 4 - len(names)) / 2
    axes.set_xlim(-0.6 - spare, len(names) - 0.4 + spare)
    axes.grid(axis="x", visible=False)
    axes.margins(y=0.12)
    return _svg(figure, axes, "kg N2O per t HNO3")


@matplotlib.rc_context(_STYLE)
def availability_plot(timeline: PreparedHours, span: slice, series: Mapping[str, Floats]) -> str:
    """By month, or by day for a short record: the share with a value, of the hours not stopped."""
    figure, axes = _new(2.0)
    times = timeline.starts[span].astype("datetime64[s]")
    periods, period = np.unique(
        times.astype(f"datetime64[{'M' if len(times) > 2200 else 'D'}]"), return_inverse=True
    )
    edges_s = np.append(periods, periods[-1] + 1).astype("datetime64[s]").astype(np.int64)
    due = ~timeline.stopped[span]
    for index, (label, values) in enumerate(series.items()):
        present, expected = np.bincount(period, due & ~np.isnan(values[span])), np.bincount(period, due)
        percent = 100 * quotient(present.astype(float), expected.astype(float))
        line = ("-", "--", ":")[index]
        axes.stairs(
            percent, edges_s / 86400, baseline=None, label=label, color=_COLOURS[index], lw=1.4, ls=line
        )
    axes.set_ylim(max(-3, min(90, axes.get_ylim()[0])), 101.5)
    _time_axis(axes, edges_s[0], edges_s[-1])
    return _svg(figure, axes, "% of hours")


@matplotlib.rc_context(_STYLE)
def qal3_plot(checks: Sequence[Qal3Check]) -> str:
    """The checks of one channel."""
    figure, axes = _new(2.2)

    def draw(chosen: Sequence[Qal3Check], **style: Any) -> None:
        if chosen:
            axes.plot([c.time / 86400 for c in chosen], [c.measured - c.reference for c in chosen], **style)

    for point, colour, marker in zip(("zero", "span"), _COLOURS, "os", strict=False):
        draw(
            [c for c in checks if c.point == point], label=point, color=colour, marker=marker, ms=2.5, lw=0.8
        )
    draw([c for c in checks if c.verdict != "ok"], label="signal", color="#c2185b", marker="x", ms=6, ls="")
    if s_ams := checks[-1].s_ams:
        axes.axhline(2 * s_ams, color="#777777", lw=0.8, ls="--", label="± 2 s_AMS")
        axes.axhline(-2 * s_ams, color="#777777", lw=0.8, ls="--")
    _time_axis(axes, checks[0].time, checks[-1].time)
    unit = "".join(filter(str.isprintable, checks[-1].unit))
    return _svg(figure, axes, "measured − reference" + (f" ({unit})" if unit else ""))
