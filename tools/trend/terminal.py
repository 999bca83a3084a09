"""A trend in characters."""

from collections import Counter
from collections.abc import Iterator
from datetime import tzinfo

import click

from config.text import counted, printable
from config.times import epoch_seconds, local_text
from tools.status.screen import figure
from tools.trend.series import NO_DATA, STOPPED, Trend

AXIS_WIDTH = 10
LINES_BESIDE_THE_PLOT = 4
LEGEND = "● mean  │ least to most  - permitted  = measuring range  s stopped  x left out"
_MARKS = {None: "─", STOPPED: "s", NO_DATA: " "}


def trend_lines(trend: Trend, zone: tzinfo, width: int, height: int) -> Iterator[str]:
    """`width` and `height` are those of the plot itself."""
    counted_steps = [step for step in trend.steps if step.count]
    title = click.style(printable(f"{trend.channel}, in {trend.unit}"), bold=True)
    # Each step is drawn as often as it takes to fill the width.
    columns = [trend.steps[column * len(trend.steps) // width] for column in range(width)]
    if counted_steps:
        least, most = min(s.min or 0 for s in counted_steps), max(s.max or 0 for s in counted_steps)
        mean = sum((s.mean or 0) * s.count for s in counted_steps) / sum(s.count for s in counted_steps)
        yield f"{title}: mean {figure(mean)}, from {figure(least)} to {figure(most)}"
        yield from _plot(trend, [(s.mean, s.min, s.max) for s in columns], least, most, height)
    else:
        yield f"{title}: no sample counts"
    yield " " * (AXIS_WIDTH - 1) + "└" + "".join(_MARKS.get(step.reason, "x") for step in columns)
    start, end = epoch_seconds(trend.start), epoch_seconds(trend.end)
    pattern = "%m-%d %H:%M" if end - start > 600 else "%H:%M:%S"
    first, middle, last = (local_text(seconds, zone, pattern) for seconds in (start, (start + end) / 2, end))
    yield " " * AXIS_WIDTH + first + middle.center(width - len(first) - len(last)) + last
    yield _left_out(trend, zone, pattern, AXIS_WIDTH + width)


def _plot(
    trend: Trend, columns: list[tuple[float | None, ...]], low: float, high: float, height: int
) -> Iterator[str]:
    limits = dict.fromkeys(trend.measuring_range or (), "=")
    if bounds := trend.permitted:
        limits |= {bound: "-" for bound in (bounds.min, bounds.max) if bound is not None}
    # A measuring range is drawn only where the values come near it, or they would be a flat line.
    margin = (high - low) / 2
    limits = {at: mark for at, mark in limits.items() if mark == "-" or low - margin <= at <= high + margin}
    low, high = min(low, *limits, high), max(high, *limits, low)
    if high - low <= abs(high) * 1e-4:
        low, high = low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)

    def row_of(value: float) -> int:
        return round((value - low) / (high - low) * (height - 1))

    grid = [[" "] * len(columns) for _ in range(height)]
    labels = {0: low, height - 1: high}
    for level, mark in limits.items():
        grid[row_of(level)], labels[row_of(level)] = [mark] * len(columns), level
    for column, (mean, least, most) in enumerate(columns):
        if mean is not None and least is not None and most is not None:
            for row in range(row_of(least), row_of(most) + 1):
                grid[row][column] = "│"
            grid[row_of(min(max(mean, least), most))][column] = "●"
    for row in reversed(range(height)):
        label = figure(labels[row]) if row in labels else ""
        yield f"{label:>{AXIS_WIDTH - 1}}{'┤' if label else '│'}{''.join(grid[row])}".rstrip()


def _left_out(trend: Trend, zone: tzinfo, pattern: str, width: int) -> str:
    """The spell that matters most, and how many others there are of each kind."""
    if not trend.spells:
        return "No sample was left out."
    worst = max(trend.spells, key=lambda spell: (spell.reason == "over_range", spell.samples))
    start, end = (local_text(epoch_seconds(iso), zone, pattern) for iso in (worst.start, worst.end))
    others = Counter(spell.reason for spell in trend.spells if spell is not worst)
    text = "; ".join(
        [
            f"Left out: {worst.reason} {start} to {end}",
            *(f"{r}, {counted(n, 'spell')}" for r, n in others.most_common()),
        ]
    )
    return text if len(text) <= width else text[: width - 1] + "…"
