"""The control charts in characters."""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import zip_longest

from config.times import local_text
from config.words import counted, printable
from gateway.validation.charts import ChartPoint
from gateway.validation.history import History, Plot, plots_of

_CHECKS, _HEIGHT = 31, 7


def chart_lines(history: History, zone: tzinfo) -> Iterator[str]:
    for point, every_row in history.rows.items():
        rows = every_row[-_CHECKS:]
        if not rows:
            yield f"{history.channel} {point}: no steady check to draw; run `n2ogw check`"
            continue
        first, last = (local_text(row.entry.seconds, zone, "%Y-%m-%d") for row in (rows[0], rows[-1]))
        yield printable(
            f"{history.channel} {point}, in {history.unit}: {counted(len(rows), 'check')}, {first} to {last}"
        )
        drawn = [_draw(plot, [row.restarted for row in rows]) for plot in plots_of(rows, history.constants)]
        for left, right in (drawn[:2], drawn[2:]):
            yield from (f"{a:<40}{b}".rstrip() for a, b in zip_longest(left, right, fillvalue=""))
        yield printable(f"Now: {history.state_of(point)}")
        yield ""
    yield "o check   X signal   - limit   | first check after an adjustment or replacement"


def sums_table(labels: list[str], charts: list[ChartPoint]) -> Iterator[str]:
    yield f"{'':<9}{'d':>9}{'precision':>11}{'positive':>10}{'negative':>10}  {'verdict':<15}{'adjustment':>10}"
    for label, chart in zip(labels, charts, strict=True):
        sums = f"{chart.difference:>9.3f}{chart.precision_sum:>11.3f}"
        sums += f"{chart.positive_sum:>10.3f}{chart.negative_sum:>10.3f}"
        adjustment = "" if chart.adjustment is None else f"{chart.adjustment:+.4f}"
        yield f"{label:<9}{sums}  {chart.verdict:<15}{adjustment:>10}".rstrip()


def _draw(plot: Plot, restarts: list[bool]) -> list[str]:
    """The limits have fixed rows, one from the edge, so all that lies beyond them is on the outer rows."""
    high, low = max(plot.limits), min(0.0, *plot.limits)
    bottom = 1 if low else 0

    def row_of(value: float) -> int:
        if not low <= value <= high:
            return _HEIGHT - 1 if value > high else 0
        return bottom + round((value - low) / (high - low) * (_HEIGHT - 2 - bottom))

    grid = [
        ["|" if restart else " " for restart in restarts] + [" "] * (_CHECKS - len(restarts))
        for _ in range(_HEIGHT)
    ]
    for limit in plot.limits:
        grid[row_of(limit)] = ["-" if cell == " " else cell for cell in grid[row_of(limit)]]
    for values in plot.series.values():
        for column, value in enumerate(values):
            grid[row_of(value)][column] = "o" if low <= value <= high else "X"
    labels = {row_of(level): f"{level:.3g}" for level in (0.0, *plot.limits)}
    rows = [f"{labels.get(row, ''):>6} ┤{''.join(grid[row])}" for row in reversed(range(_HEIGHT))]
    return [f"        {plot.title.partition(':')[0]}", *rows]
