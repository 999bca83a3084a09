"""The QAL3 report: one HTML page with its plots inside. It needs nothing beyond the base install."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from html import escape

from config.site import Site
from config.text import counted
from config.times import local_text, time_zone
from config.version import VERSION
from gateway.validation.entry_text import describe_entry
from gateway.validation.history import ChartHistory, ChartRow, Plot, plots_of

_STYLE = """
body { font: 14px/1.4 system-ui, sans-serif; color: #111; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { border-bottom: 1px solid #999; margin-top: 2rem } h2, h3 { break-after: avoid }
table { border-collapse: collapse; width: 100%; font-size: 12px; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: 2px 6px; text-align: right } tr, svg, .plots { break-inside: avoid }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
td:first-child { white-space: nowrap } td:last-child { overflow-wrap: anywhere }
.result { border-left: 6px solid #287d3c; background: #f3f3f3; padding: .4rem .8rem; margin: .4rem 0 }
.signal { border-color: #b3261e; color: #b3261e; font-weight: 600 } .withdrawn { text-decoration: line-through }
.plots { display: grid; grid-template-columns: 1fr 1fr; gap: .5rem } svg text { font-size: 11px }
@page { margin: 15mm } @media print { body { margin: 0; font-size: 12px } }
"""
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 450, 24, 160
_REACH = 2  # of the limit; one outlier must not flatten all the other checks
_LABEL_HEIGHT = 11


def report_page(histories: list[ChartHistory], site: Site, now_seconds: float) -> str:
    zone, title = time_zone(site.gateway.timezone), escape(f"QAL3 report: {site.gateway.id}")
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>',
        f"<h1>{title}</h1><p>Written {local_text(now_seconds, zone)} by n2ogw {VERSION}. "
        f"Times are in {escape(site.gateway.timezone)}.</p>",
    ]
    for history in histories:
        parts += _channel(history, zone)
    return "\n".join([*parts, "</html>\n"])


def _channel(history: ChartHistory, zone: tzinfo) -> Iterator[str]:
    yield f"<h2>{escape(history.channel)}, in {escape(history.unit)}</h2>"
    for point, rows in history.rows.items():
        state = history.state_of(point)
        style = "result signal" if any(signal.startswith(point) for signal in history.signals) else "result"
        charted = counted(len(rows), "check", "is", "are")
        yield f'<p class="{style}">{point.title()}: {escape(state)}. {charted} charted.</p>'
    for point, rows in history.rows.items():
        if rows:
            plots = "".join(_svg(plot, rows, zone) for plot in plots_of(rows, history.constants))
            yield f'<h3>{point.title()}</h3><div class="plots">{plots}</div>'
    yield (
        "<p>Solid red lines are limits, dashed ones warnings, and upright ones adjustments or replacements. A red mark "
        "is a signal. A triangle is a value beyond the plot, which the tables below give.</p>"
    )
    others = [e for e in history.entries if e.outcome != "steady" or e.who or e.entry in history.withdrawn]
    yield "<h3>Logbook: adjustments, notes, and checks that failed or were made by hand</h3>"
    yield _table(
        ["Time", "Entry", "What"],
        (
            (
                "withdrawn" if e.entry in history.withdrawn else "",
                [local_text(e.seconds, zone), e.entry, describe_entry(e)],
            )
            for e in others
        ),
    )
    yield _method(history)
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
    for point, rows in history.rows.items():
        yield f"<h3>{point.title()} checks</h3>"
        yield _table(header, (("signal" if row.chart.signals else "", _cells(row, zone)) for row in rows))


def _cells(row: ChartRow, zone: tzinfo) -> list[object]:
    result, chart = row.result, row.chart
    figures = (result.reference, result.measured, chart.difference, result.s_ams)
    sums = (chart.precision_sum, chart.positive_sum, chart.negative_sum, chart.ewma)
    signals = ", ".join(chart.signals) + (
        "" if chart.adjustment is None else f"; drift {chart.adjustment:+.3f}"
    )
    return [
        local_text(row.entry.seconds, zone),
        row.entry.entry,
        *(f"{f:.3f}" for f in figures + sums),
        signals,
    ]


def _table(header: list[str], rows: Iterable[tuple[str, list[object]]]) -> str:
    body = "".join(
        f'<tr class="{style}">{"".join(f"<td>{escape(str(cell))}</td>" for cell in cells)}</tr>'
        for style, cells in rows
    )
    head = "".join(f"<th>{name}</th>" for name in header)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if body else "<p>None.</p>"


def _method(history: ChartHistory) -> str:
    c = history.constants
    return f"""<h3>Method</h3><p>d = measured − reference. All sums start at 0, and again after an adjustment.
Only steady checks are charted.</p><ul>
<li>Precision: s ← max(0, s + (d − d<sub>prev</sub>)²/2 − {c.precision_k:g}·s<sub>AMS</sub>²);
signal above {c.precision_h:g}·s<sub>AMS</sub>². It is tested before drift.</li>
<li>Drift: sum ← max(0, sum ± d − k), with k = {c.drift_k:g}·s<sub>AMS</sub>;
signal above {c.drift_h:g}·s<sub>AMS</sub>.
The estimated drift is ±{c.adjustment_share:g}·(k + sum/N), over the N checks since that sum was 0.</li>
<li>Shewhart: warning beyond {c.shewhart_warning:g}·s<sub>AMS</sub>,
alarm beyond {c.shewhart_alarm:g}·s<sub>AMS</sub>.</li>
<li>EWMA: z ← λ·d + (1 − λ)·z, with λ = {c.ewma_lambda:g}; signal beyond {c.ewma_k:g}·s<sub>AMS</sub>·√(λ/(2 − λ)).</li>
</ul><p>The recursions, the factor {c.adjustment_share:g} and the Shewhart limits were not confirmed against the text of
EN 14181; check them against your copy. This software is not certified.</p>"""


def _svg(plot: Plot, rows: list[ChartRow], zone: tzinfo) -> str:
    levels = [0.0, *plot.limits, *(value for values in plot.series.values() for value in values)]
    reach = _REACH * max(plot.limits)
    low, high = 1.1 * max(min(levels), -reach), 1.1 * min(max(levels), reach)
    first, last = rows[0].entry.seconds, rows[-1].entry.seconds
    xs = [
        _LEFT + 6 + (_RIGHT - _LEFT - 12) * (row.entry.seconds - first) / (last - first or 1) for row in rows
    ]

    def y(value: float) -> float:
        return round(_BOTTOM - (min(max(value, low), high) - low) / (high - low) * (_BOTTOM - _TOP), 1)

    parts = [f'<text x="{_LEFT}" y="14" font-weight="600">{plot.title}</text>']
    lines = [(0.0, 'stroke="#888"'), *((limit, 'stroke="#b3261e"') for limit in plot.limits)]
    labelled: list[float] = []
    for level, look in lines + [
        (warning, 'stroke="#b3261e" stroke-dasharray="4"') for warning in plot.warnings
    ]:
        parts.append(f'<path d="M{_LEFT} {y(level)}H{_RIGHT}" {look}/>')
        if all(abs(y(level) - other) >= _LABEL_HEIGHT for other in labelled):
            labelled.append(y(level))
            parts.append(f'<text x="{_LEFT - 4}" y="{y(level) + 4:.1f}" text-anchor="end">{level:.3g}</text>')
    parts += [
        f'<path d="M{x - 2:.1f} {_TOP}V{_BOTTOM}" stroke="#555"/>'
        for x, row in zip(xs, rows, strict=True)
        if row.restarted
    ]
    for name, values in plot.series.items():
        steps = (
            f"{'M' if i == 0 or rows[i].restarted else 'L'}{xs[i]:.1f} {y(v)}" for i, v in enumerate(values)
        )
        parts.append(f'<path d="{"".join(steps)}" fill="none" stroke="#1f5fa8"/>')
        for x, value, signalled in zip(xs, values, plot.marks(name), strict=True):
            if not low <= value <= high:
                tip = 7 if value < low else -7
                corners = f"M{x - 4:.1f} {y(value) - tip / 2:.1f}h8l-4 {tip}z"
                colour = "#b3261e" if signalled else "#1f5fa8"
                parts.append(f'<path d="{corners}" fill="{colour}"><title>{value:.4g}</title></path>')
            elif signalled:
                parts.append(
                    f'<rect x="{x - 3:.1f}" y="{y(value) - 3:.1f}" width="6" height="6" fill="#b3261e"/>'
                )
            else:
                parts.append(f'<circle cx="{x:.1f}" cy="{y(value)}" r="1.8" fill="#1f5fa8"/>')
    for x, seconds, anchor in [(_LEFT, first, "start"), (_RIGHT, last, "end")][: 1 + (last > first)]:
        parts.append(
            f'<text x="{x}" y="178" text-anchor="{anchor}">{local_text(seconds, zone, "%Y-%m-%d")}</text>'
        )
    return f'<svg viewBox="0 0 460 186" role="img" aria-label="{plot.title}">{"".join(parts)}</svg>'
