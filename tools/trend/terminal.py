"""Draws a channel's trend in characters, with its limits and the times at which samples were excluded."""

from collections import Counter
from collections.abc import Iterator
from datetime import tzinfo

import click

from config.text import counted, printable
from config.times import epoch_seconds, local_text
from tools.status.screen import format_value
from tools.trend.series import NO_DATA, STOPPED, Trend, TrendStep

AXIS_WIDTH = 10
LINES_BESIDE_THE_PLOT = 4
LEGEND = "● mean  │ min to max  - permitted  = measuring range  s stopped  x excluded"
_AXIS_MARKS = {None: "─", STOPPED: "s", NO_DATA: " "}  # by reason for exclusion; any other reason is "x"


def trend_lines(trend: Trend, zone: tzinfo, width: int, height: int) -> Iterator[str]:
    """Yield the title, the plot, the time axis and a summary of the excluded samples.

    `width` and `height` are those of the plot alone, in characters.
    """
    valid_steps = [step for step in trend.steps if step.count]
    title = click.style(printable(f"{trend.channel}, in {trend.unit}"), bold=True)
    # Each step is drawn as often as it takes to fill the width.
    columns = [trend.steps[column * len(trend.steps) // width] for column in range(width)]
    if valid_steps:
        mean, lowest, highest = _overall_statistics(valid_steps)
        yield f"{title}: mean {format_value(mean)}, from {format_value(lowest)} to {format_value(highest)}"
        yield from _plot(trend, columns, lowest, highest, height)
    else:
        yield f"{title}: no sample counts"
    yield " " * (AXIS_WIDTH - 1) + "└" + "".join(_AXIS_MARKS.get(step.reason, "x") for step in columns)
    start, end = epoch_seconds(trend.start), epoch_seconds(trend.end)
    pattern = "%m-%d %H:%M" if end - start > 600 else "%H:%M:%S"
    first, middle, last = (local_text(seconds, zone, pattern) for seconds in (start, (start + end) / 2, end))
    yield " " * AXIS_WIDTH + first + middle.center(width - len(first) - len(last)) + last
    yield _exclusion_summary(trend, zone, pattern, AXIS_WIDTH + width)


def _overall_statistics(steps: list[TrendStep]) -> tuple[float, float, float]:
    """Return the mean, minimum and maximum of all valid samples in these steps."""
    mean = sum((step.mean or 0) * step.count for step in steps) / sum(step.count for step in steps)
    return mean, min(step.min or 0 for step in steps), max(step.max or 0 for step in steps)


def _limit_lines(trend: Trend, low: float, high: float) -> dict[float, str]:
    """Return the level and the character of each limit to draw, for values from `low` to `high`."""
    # The measuring range is drawn only if the values come near it. Otherwise they would be a flat line.
    margin = (high - low) / 2
    limits = dict.fromkeys(trend.measuring_range or (), "=")
    if permitted := trend.permitted:
        limits |= {bound: "-" for bound in (permitted.min, permitted.max) if bound is not None}
    return {
        level: mark for level, mark in limits.items() if mark == "-" or low - margin <= level <= high + margin
    }


def _plot(trend: Trend, columns: list[TrendStep], low: float, high: float, height: int) -> Iterator[str]:
    """Yield the rows of the plot from the top down. `low` and `high` are the extremes of the values."""
    limits = _limit_lines(trend, low, high)
    low, high = min(low, *limits, high), max(high, *limits, low)
    if high - low <= abs(high) * 1e-4:  # a constant value still needs a scale
        low, high = low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)

    def row_of(value: float) -> int:
        return round((value - low) / (high - low) * (height - 1))

    grid = [[" "] * len(columns) for _ in range(height)]
    labels = {0: low, height - 1: high}
    for level, mark in limits.items():
        grid[row_of(level)] = [mark] * len(columns)
        labels[row_of(level)] = level
    for column, step in enumerate(columns):
        if step.mean is not None and step.min is not None and step.max is not None:
            for row in range(row_of(step.min), row_of(step.max) + 1):
                grid[row][column] = "│"
            grid[row_of(min(max(step.mean, step.min), step.max))][column] = "●"
    for row in reversed(range(height)):
        axis = f"{format_value(labels[row])}┤" if row in labels else "│"
        yield f"{axis:>{AXIS_WIDTH}}{''.join(grid[row])}".rstrip()


def _exclusion_summary(trend: Trend, zone: tzinfo, pattern: str, width: int) -> str:
    """Name the most important excluded period, and count the others by reason.

    A period above the measuring range is the most important, and otherwise the one with the most samples.
    """
    if not trend.spells:
        return "No sample was excluded."
    worst = max(trend.spells, key=lambda period: (period.reason == "over_range", period.samples))
    start, end = (local_text(epoch_seconds(iso), zone, pattern) for iso in (worst.start, worst.end))
    others = Counter(period.reason for period in trend.spells if period is not worst)
    text = f"Left out: {worst.reason} {start} to {end}"
    for reason, count in others.most_common():
        text += f"; {reason}, {counted(count, 'period')}"
    return text if len(text) <= width else text[: width - 1] + "…"
