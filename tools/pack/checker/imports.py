"""Holds the workbook's values that come from imported totals against imports.csv.

A shift's or day's production is spread over its operating hours at one rate. Its hours run are placed by the
instruments' readings, so only their sum is checked.
"""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping

from central.recalculation.samples import milliseconds
from tools.pack.checker.chains import HOUR_MS

ImportRow = dict[str, str]
PRODUCTION_TOTALS = ("acid_t", "solution_t")
_STRENGTH_VALID_FOR_MS = 7 * 24 * HOUR_MS


def hours_of(row: ImportRow, first_hour_ms: int) -> dict[int, float]:
    """Return the hours that an imported row overlaps, by their start, each with the overlap in hours."""
    start_ms, end_ms = milliseconds(row["start"]), milliseconds(row["end"])
    return {
        hour_ms: (min(end_ms, hour_ms + HOUR_MS) - max(start_ms, hour_ms)) / HOUR_MS
        for hour_ms in range(start_ms - (start_ms - first_hour_ms) % HOUR_MS, end_ms, HOUR_MS)
    }


def spread_production_t(
    rows: list[ImportRow], shares: Mapping[int, float], known_t_per_h: Mapping[int, float], first_hour_ms: int
) -> dict[int, float]:
    """Return the tonnes of 100 % HNO3 that the imported totals give to each hour with no value of its own.

    `shares` are the hours' operating shares. An hour with no share takes its part of the total too.
    """
    samples = sorted(
        (milliseconds(row["start"]), float(row["value"])) for row in rows if row["name"] == "strength_percent"
    )
    tonnes: dict[int, float] = {}
    for row in rows:
        if row["name"] not in PRODUCTION_TOTALS:
            continue
        remaining_t = _pure_acid_t(row, samples)
        open_h = {}
        for hour_ms, overlap_h in hours_of(row, first_hour_ms).items():
            share = shares.get(hour_ms, math.nan)
            if math.isnan(share):
                open_h[hour_ms] = overlap_h
            elif hour_ms in known_t_per_h:
                remaining_t -= known_t_per_h[hour_ms] * share * overlap_h
            else:
                open_h[hour_ms] = share * overlap_h
        total_h = sum(open_h.values())
        if total_h > 0 and remaining_t >= 0:
            for hour_ms, running_h in open_h.items():
                tonnes[hour_ms] = tonnes.get(hour_ms, 0) + remaining_t * running_h / total_h
    return tonnes


def _pure_acid_t(total: ImportRow, samples: list[tuple[int, float]]) -> float:
    """Return a total as 100 % HNO3, by the laboratory's samples in its time or else the last one before."""
    tonnes = float(total["value"])
    if total["name"] != "solution_t" or not tonnes:
        return tonnes
    start_ms, end_ms = milliseconds(total["start"]), milliseconds(total["end"])
    earliest, first, end = (
        bisect_left(samples, (time_ms,)) for time_ms in (start_ms - _STRENGTH_VALID_FOR_MS, start_ms, end_ms)
    )
    used = samples[first:end] or samples[earliest:first][-1:]
    return tonnes * sum(percent for _, percent in used) / len(used) / 100 if used else math.nan


def hours_run_faults(
    rows: list[ImportRow], shares: Mapping[int, float], placed: Collection[int], is_exact: bool
) -> Iterator[str]:
    """Yield a message for each shift whose operating time in the workbook is not its imported hours run.

    `placed` are the hours whose share comes from these rows. Unless `is_exact`, an hour whose means include a
    stop counts in full, so the time may be longer.
    """
    first_hour_ms = min(shares, default=0)
    for row in rows:
        if row["name"] != "operating_hours":
            continue
        overlaps_h = hours_of(row, first_hour_ms)
        placed_shares = [shares[hour_ms] for hour_ms in overlaps_h if hour_ms in placed]
        if not placed_shares or not overlaps_h.keys() <= shares.keys():
            continue
        operating_h = sum(shares[hour_ms] * overlap_h for hour_ms, overlap_h in overlaps_h.items())
        # An hour that two shifts share has one share for both.
        tolerance_h = 1e-6 + sum(overlap_h for overlap_h in overlaps_h.values() if overlap_h < 1)
        is_short = operating_h < float(row["value"]) - tolerance_h and min(placed_shares) < 1
        is_long = operating_h > float(row["value"]) + tolerance_h and max(placed_shares) > 0
        if is_short or (is_long and is_exact):
            shift = f"the shift from {row['start']}"
            yield f"{shift} has {operating_h:g} h in the workbook, but {row['value']} in imports.csv"
