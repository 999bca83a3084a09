"""Draws the QAL3 control charts in characters, for a terminal that is 80 columns wide."""

from collections.abc import Iterator
from datetime import tzinfo

from config.text import counted, hanging_lines, printable
from config.times import local_text
from gateway.validation.charts import ChartPoint
from gateway.validation.history import ChartHistory, ChartRow, Plot, plots_of

_HEIGHT = 7
_SMALL_CHART_CHECKS, _LARGE_CHART_CHECKS = 12, 31  # so that four, or two, charts fit side by side
_LISTED_VALUES = 5
_LEGEND = "o check   X signal   - limit   | first check after an adjustment or replacement"
_TITLES = ("Shewhart", "CUSUM drift", "precision", "EWMA")


def screen_lines(histories: list[ChartHistory], zone: tzinfo) -> Iterator[str]:
    """Yield one screen: the state and latest values of each point and, for a single channel, the charts."""
    is_drawn = len(histories) == 1 and any(histories[0].rows.values())
    if is_drawn:
        yield "".join(f"{'':<8}{title:<12}" for title in _TITLES).rstrip()
    for history in histories:
        for point, rows in history.rows.items():
            yield from _state_lines(history, point, zone)
            if rows:
                yield _latest_values(rows, history.unit)
            if rows and is_drawn:
                yield from _side_by_side(
                    _charts(rows[-_SMALL_CHART_CHECKS:], history, _SMALL_CHART_CHECKS), 20
                )
    if is_drawn:
        yield _LEGEND
    elif len(histories) > 1:
        yield "For a channel's charts, add --channel NAME."


def chart_lines(history: ChartHistory, zone: tzinfo) -> Iterator[str]:
    """Yield one channel's charts at the larger size, which shows the last 31 checks."""
    for point, rows in history.rows.items():
        yield from _state_lines(history, point, zone)
        if not rows:
            continue
        yield _latest_values(rows, history.unit)
        charts = _charts(rows[-_LARGE_CHART_CHECKS:], history, _LARGE_CHART_CHECKS)
        titled = [[f"{'':<8}{title}", *chart] for title, chart in zip(_TITLES, charts, strict=True)]
        yield from _side_by_side(titled[:2], 40)
        yield from _side_by_side(titled[2:], 40)
        yield ""
    yield _LEGEND


def sums_table(labels: list[str], charts: list[ChartPoint]) -> Iterator[str]:
    """Yield a table of the CUSUM sums and the verdict, with one labelled row for each chart point."""
    sums_header = f"{'d':>9}{'precision':>11}{'positive':>10}{'negative':>10}"
    yield f"{'':<9}{sums_header}  {'verdict':<15}{'adjustment':>10}"
    for label, chart in zip(labels, charts, strict=True):
        sums = f"{chart.difference:>9.3f}{chart.precision_sum:>11.3f}"
        sums += f"{chart.positive_sum:>10.3f}{chart.negative_sum:>10.3f}"
        adjustment = "" if chart.adjustment is None else f"{chart.adjustment:+.4f}"
        yield f"{label:<9}{sums}  {chart.verdict:<15}{adjustment:>10}".rstrip()


def _state_lines(history: ChartHistory, point: str, zone: tzinfo) -> list[str]:
    name, rows = f"{history.channel} {point}", history.rows[point]
    if not rows:
        return hanging_lines("", f"{name}: no steady check to draw; run `n2ogw check`")
    checks = f"{counted(len(rows), 'check')} to {local_text(rows[-1].entry.seconds, zone)}"
    return hanging_lines("", f"{name}, in {history.unit}: {checks}; {history.state_of(point)}")


def _latest_values(rows: list[ChartRow], unit: str) -> str:
    """Return the latest measured values that fit on one line, oldest first. An X marks a signal."""
    values = []
    for row in rows[-_LISTED_VALUES:]:
        mark = " X" if row.chart.signals else ""
        values.append(f"{row.result.measured:.5g}{mark}")
    ending = printable(f" {unit} (reference {rows[-1].result.reference:g})")
    while True:
        line = f"  last: {', '.join(values)}{ending}"
        if len(line) <= 80 or len(values) <= 1:
            return line
        del values[0]


def _side_by_side(charts: list[list[str]], width: int) -> Iterator[str]:
    for parts in zip(*charts, strict=True):
        yield "".join(part.ljust(width) for part in parts).rstrip()


def _charts(rows: list[ChartRow], history: ChartHistory, width: int) -> list[list[str]]:
    restarts = [row.restarted for row in rows]
    return [_draw(plot, restarts, width) for plot in plots_of(rows, history.constants)]


def _draw(plot: Plot, restarts: list[bool], width: int) -> list[str]:
    """Return the lines of one chart, with one column for each check.

    The limits are always one row from the edge, so every value beyond a limit is drawn on the outermost row.
    """
    high, low = max(plot.limits), min(0.0, *plot.limits)
    bottom = 1 if low else 0  # a chart with no lower limit needs no row below zero

    def row_of(value: float) -> int:
        if not low <= value <= high:
            return _HEIGHT - 1 if value > high else 0
        return bottom + round((value - low) / (high - low) * (_HEIGHT - 2 - bottom))

    grid = [_empty_row(restarts, width, " ") for _ in range(_HEIGHT)]
    for limit in plot.limits:
        grid[row_of(limit)] = _empty_row(restarts, width, "-")
    for name, values in plot.series.items():
        for column, (value, is_marked) in enumerate(zip(values, plot.marks(name), strict=True)):
            if grid[row_of(value)][column] != "X":
                grid[row_of(value)][column] = "X" if is_marked else "o"
    labels = {row_of(level): _axis_label(level) for level in (0.0, *plot.limits)}
    return [f"{labels.get(row, ''):>6} ┤{''.join(grid[row])}" for row in reversed(range(_HEIGHT))]


def _empty_row(restarts: list[bool], width: int, fill: str) -> list[str]:
    """Return a row of `fill` characters, with a bar in each column where the chart was restarted."""
    row = [fill] * max(width, len(restarts))
    for column, is_restart in enumerate(restarts):
        if is_restart:
            row[column] = "|"
    return row


def _axis_label(level: float) -> str:
    """Format a level in at most six characters."""
    shorter = f"{level:.0f}" if abs(level) > 1 else f"{level:.1g}"
    for text in (f"{level:.3g}", shorter):
        if len(text) <= 6:
            return text
    return f"{level:.0e}"
