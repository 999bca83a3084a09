"""Writes the QAL3 report: one HTML page with its plots as inline SVG. It needs only the base install."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from html import escape
from typing import NamedTuple

from config.site import Site
from config.text import counted
from config.times import local_text, time_zone
from config.version import VERSION
from gateway.validation.entry_text import describe_entry
from gateway.validation.history import ChartHistory, ChartRow, Plot, plots_of

_STYLE = """
body { font: 14px/1.4 system-ui, sans-serif; color: #111;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { border-bottom: 1px solid #999; margin-top: 2rem } h2, h3 { break-after: avoid }
table { border-collapse: collapse; width: 100%; font-size: 12px; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: 2px 6px; text-align: right }
tr, svg, .plots { break-inside: avoid }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
td:first-child { white-space: nowrap } td:last-child { overflow-wrap: anywhere }
.result { border-left: 6px solid #287d3c; background: #f3f3f3; padding: .4rem .8rem; margin: .4rem 0 }
.signal { border-color: #b3261e; color: #b3261e; font-weight: 600 }
.withdrawn { text-decoration: line-through }
.plots { display: grid; grid-template-columns: 1fr 1fr; gap: .5rem } svg text { font-size: 11px }
@page { margin: 15mm } @media print { body { margin: 0; font-size: 12px } }
"""
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 450, 24, 160  # the edges of the plot area, in SVG units
_RED, _BLUE = "#b3261e", "#1f5fa8"
# The scale ends near this multiple of the limit, so that one outlier does not flatten all the other checks.
_MAX_SCALE_FACTOR = 2
_LABEL_HEIGHT = 11


def report_page(histories: list[ChartHistory], site: Site, now_seconds: float) -> str:
    """Return the HTML report, with one section for each channel. `now_seconds` is its date."""
    zone = time_zone(site.gateway.timezone)
    title = escape(f"QAL3 report: {site.gateway.id}")
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>',
        f"<h1>{title}</h1><p>Written {local_text(now_seconds, zone)} by n2ogw {VERSION}. "
        f"Times are in {escape(site.gateway.timezone)}.</p>",
    ]
    for history in histories:
        parts += _channel_section(history, zone)
    return "\n".join([*parts, "</html>\n"])


def _channel_section(history: ChartHistory, zone: tzinfo) -> Iterator[str]:
    """Yield one channel's HTML: its state, plots, logbook entries, method and tables of checks."""
    yield f"<h2>{escape(history.channel)}, in {escape(history.unit)}</h2>"
    for point, rows in history.rows.items():
        state = history.state_of(point)
        style = "result signal" if any(signal.startswith(point) for signal in history.signals) else "result"
        charted = counted(len(rows), "check", "is", "are")
        yield f'<p class="{style}">{point.title()}: {escape(state)}. {charted} charted.</p>'
    for point, rows in history.rows.items():
        if rows:
            plots = "".join(_plot_svg(plot, rows, zone) for plot in plots_of(rows, history.constants))
            yield f'<h3>{point.title()}</h3><div class="plots">{plots}</div>'
    yield (
        "<p>Solid red lines are limits, and dashed lines are warning limits. Vertical lines are adjustments "
        "or replacements. A red mark is a signal. A triangle is a value outside the plot; the tables below "
        "give it.</p>"
    )
    yield "<h3>Logbook: adjustments, notes, and checks that failed or were made by hand</h3>"
    yield _logbook_table(history, zone)
    yield _method_section(history)
    for point, rows in history.rows.items():
        yield f"<h3>{point.title()} checks</h3>"
        yield _checks_table(rows, zone)


def _logbook_table(history: ChartHistory, zone: tzinfo) -> str:
    """Return the table of all logbook entries except the routine, steady checks."""
    table_rows: list[tuple[str, list[object]]] = []
    for entry in history.entries:
        is_withdrawn = entry.entry in history.withdrawn
        if entry.outcome != "steady" or entry.who or is_withdrawn:
            style = "withdrawn" if is_withdrawn else ""
            table_rows.append((style, [local_text(entry.seconds, zone), entry.entry, describe_entry(entry)]))
    return _table(["Time", "Entry", "What"], table_rows)


def _checks_table(rows: list[ChartRow], zone: tzinfo) -> str:
    header = [
        "Time",
        "Entry",
        "Reference",
        "Measured",
        "d",
        "s_AMS",
        "Precision",
        "Positive",
        "Negative",
        "EWMA",
        "Signals",
    ]
    table_rows = []
    for row in rows:
        style = "signal" if row.chart.signals else ""
        table_rows.append((style, _check_cells(row, zone)))
    return _table(header, table_rows)


def _check_cells(row: ChartRow, zone: tzinfo) -> list[object]:
    result, chart = row.result, row.chart
    values = (result.reference, result.measured, chart.difference, result.s_ams)
    sums = (chart.precision_sum, chart.positive_sum, chart.negative_sum, chart.ewma)
    signals = ", ".join(chart.signals)
    if chart.adjustment is not None:
        signals += f"; drift {chart.adjustment:+.3f}"
    return [
        local_text(row.entry.seconds, zone),
        row.entry.entry,
        *(f"{number:.3f}" for number in values + sums),
        signals,
    ]


def _table(header: list[str], rows: Iterable[tuple[str, list[object]]]) -> str:
    """Return an HTML table. Each row is a CSS class and a list of cells."""
    body = "".join(
        f'<tr class="{style}">{"".join(f"<td>{escape(str(cell))}</td>" for cell in cells)}</tr>'
        for style, cells in rows
    )
    head = "".join(f"<th>{name}</th>" for name in header)
    if not body:
        return "<p>None.</p>"
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _method_section(history: ChartHistory) -> str:
    constants = history.constants
    return f"""<h3>Method</h3><p>d = measured − reference. All sums start at 0, and again after an adjustment.
Only steady checks are charted.</p><ul>
<li>Precision: s ← max(0, s + (d − d<sub>prev</sub>)²/2 − {constants.precision_k:g}·s<sub>AMS</sub>²);
signal above {constants.precision_h:g}·s<sub>AMS</sub>². It is tested before drift.</li>
<li>Drift: sum ← max(0, sum ± d − k), with k = {constants.drift_k:g}·s<sub>AMS</sub>;
signal above {constants.drift_h:g}·s<sub>AMS</sub>.
The estimated drift is ±{constants.adjustment_share:g}·(k + sum/N),
over the N checks since that sum was 0.</li>
<li>Shewhart: warning beyond {constants.shewhart_warning:g}·s<sub>AMS</sub>,
alarm beyond {constants.shewhart_alarm:g}·s<sub>AMS</sub>.</li>
<li>EWMA: z ← λ·d + (1 − λ)·z, with λ = {constants.ewma_lambda:g};
signal beyond {constants.ewma_k:g}·s<sub>AMS</sub>·√(λ/(2 − λ)).</li>
</ul><p>The recursions, the factor {constants.adjustment_share:g} and the Shewhart limits
were not confirmed against the text of EN 14181; check them against your copy.
This software is not certified.</p>"""


class _Scale(NamedTuple):
    """The range of values on a plot's vertical axis."""

    low: float
    high: float

    def y(self, value: float) -> float:
        """Return the SVG y coordinate of a value. A value outside the range is placed on the edge."""
        clipped = min(max(value, self.low), self.high)
        return round(_BOTTOM - (clipped - self.low) / (self.high - self.low) * (_BOTTOM - _TOP), 1)


def _plot_svg(plot: Plot, rows: list[ChartRow], zone: tzinfo) -> str:
    """Return one control chart as SVG, with time on the horizontal axis."""
    scale = _scale_of(plot)
    first_seconds, last_seconds = rows[0].entry.seconds, rows[-1].entry.seconds
    span_seconds = last_seconds - first_seconds or 1
    xs = [
        _LEFT + 6 + (_RIGHT - _LEFT - 12) * (row.entry.seconds - first_seconds) / span_seconds for row in rows
    ]
    parts = [f'<text x="{_LEFT}" y="14" font-weight="600">{plot.title}</text>', *_level_lines(plot, scale)]
    for x, row in zip(xs, rows, strict=True):
        if row.restarted:
            parts.append(f'<path d="M{x - 2:.1f} {_TOP}V{_BOTTOM}" stroke="#555"/>')
    for name, values in plot.series.items():
        parts.append(_series_line(xs, values, rows, scale))
        for x, value, is_signal in zip(xs, values, plot.marks(name), strict=True):
            parts.append(_marker(x, value, is_signal, scale))
    parts.append(_date_label(_LEFT, "start", first_seconds, zone))
    if last_seconds > first_seconds:
        parts.append(_date_label(_RIGHT, "end", last_seconds, zone))
    return f'<svg viewBox="0 0 460 186" role="img" aria-label="{plot.title}">{"".join(parts)}</svg>'


def _scale_of(plot: Plot) -> _Scale:
    levels = [0.0, *plot.limits]
    for values in plot.series.values():
        levels += values
    furthest = _MAX_SCALE_FACTOR * max(plot.limits)
    return _Scale(1.1 * max(min(levels), -furthest), 1.1 * min(max(levels), furthest))


def _level_lines(plot: Plot, scale: _Scale) -> Iterator[str]:
    """Yield the lines for zero, the limits and the warning limits, with the labels that do not overlap."""
    lines = [(0.0, 'stroke="#888"')]
    lines += [(limit, f'stroke="{_RED}"') for limit in plot.limits]
    lines += [(warning, f'stroke="{_RED}" stroke-dasharray="4"') for warning in plot.warnings]
    label_ys: list[float] = []
    for level, stroke in lines:
        y = scale.y(level)
        yield f'<path d="M{_LEFT} {y}H{_RIGHT}" {stroke}/>'
        if all(abs(y - label_y) >= _LABEL_HEIGHT for label_y in label_ys):
            label_ys.append(y)
            yield f'<text x="{_LEFT - 4}" y="{y + 4:.1f}" text-anchor="end">{level:.3g}</text>'


def _series_line(xs: list[float], values: list[float], rows: list[ChartRow], scale: _Scale) -> str:
    """Return the line through a series. It is broken where the chart was restarted."""
    path = ""
    for index, value in enumerate(values):
        command = "M" if index == 0 or rows[index].restarted else "L"
        path += f"{command}{xs[index]:.1f} {scale.y(value)}"
    return f'<path d="{path}" fill="none" stroke="{_BLUE}"/>'


def _marker(x: float, value: float, is_signal: bool, scale: _Scale) -> str:
    """Return the mark for one check: a triangle if it is off the scale, a square for a signal, else a dot."""
    y = scale.y(value)
    colour = _RED if is_signal else _BLUE
    if not scale.low <= value <= scale.high:
        tip = 7 if value < scale.low else -7
        corners = f"M{x - 4:.1f} {y - tip / 2:.1f}h8l-4 {tip}z"
        return f'<path d="{corners}" fill="{colour}"><title>{value:.4g}</title></path>'
    if is_signal:
        return f'<rect x="{x - 3:.1f}" y="{y - 3:.1f}" width="6" height="6" fill="{colour}"/>'
    return f'<circle cx="{x:.1f}" cy="{y}" r="1.8" fill="{colour}"/>'


def _date_label(x: int, anchor: str, seconds: float, zone: tzinfo) -> str:
    return f'<text x="{x}" y="178" text-anchor="{anchor}">{local_text(seconds, zone, "%Y-%m-%d")}</text>'
