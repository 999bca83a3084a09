"""A totaliser's rates, and which of its readings are believed."""

from itertools import pairwise

import numpy as np

from central.recalculation.blocks import Array

IMPLAUSIBLE, RESET, MISSING = 42, 44, 132
_BRIDGED_READINGS = 100


def _increases(earlier: Array, later: Array, rollover: float) -> Array:
    """NaN after a fall."""
    wrapped = later + rollover - earlier
    wrapped = np.where((wrapped > 0) & (wrapped <= 0.1 * rollover), wrapped, np.nan)
    return np.where(later >= earlier, later - earlier, wrapped)


def rates_per_h(
    times_ms: Array, totals: Array, rollover: float, start_ms: int, rules: int
) -> tuple[Array, Array]:
    """For each reading, its rate and the quality that it adds."""
    rates, qualities = np.full(len(totals), np.nan), np.zeros(len(totals), np.uint8)
    if rules > 1 and len(totals) > 1:
        qualities = _doubts(times_ms, totals, rollover, start_ms)
    kept = np.flatnonzero(qualities != IMPLAUSIBLE)
    earlier, later = kept[:-1], kept[1:]
    rates[later] = _increases(totals[earlier], totals[later], rollover) * 3_600_000 / np.diff(times_ms[kept])
    qualities[later[np.isnan(rates[later])]] = RESET
    qualities[kept[:1][qualities[kept[:1]] == 0]] = MISSING
    return np.where(qualities == 0, rates, np.nan), qualities


def _excursions(totals: Array, steps: Array) -> tuple[Array, int]:
    """The rises within a dip or a spike, and the number of falls that belong to neither."""
    is_inside, unexplained = np.zeros(len(steps), bool), 0
    for fall in np.flatnonzero(np.isnan(steps)):
        after, before = totals[fall + 2 :][:_BRIDGED_READINGS], totals[:fall][::-1][:_BRIDGED_READINGS]
        dips, spikes = np.flatnonzero(after >= totals[fall]), np.flatnonzero(before <= totals[fall + 1])
        if len(dips) and not (len(spikes) and spikes[0] < dips[0]):
            is_inside[fall + 1 : fall + 2 + dips[0]] = True
        elif len(spikes):
            is_inside[fall - 1 - spikes[0] : fall] = True
        else:
            unexplained += 1
    return is_inside & (steps > 0), unexplained


def _doubts(times_ms: Array, totals: Array, rollover: float, start_ms: int) -> Array:
    def increase(earlier: Array, later: Array) -> Array:
        return _increases(totals[earlier], totals[later], rollover)

    def follows(earlier: Array, later: Array) -> Array:
        rise, gap_ms = increase(earlier, later), times_ms[later] - times_ms[earlier]
        if len(rises) < 2:
            is_small = rise <= np.maximum(1, 0.001 * np.abs(totals[earlier]))
            return np.asarray(is_small | ((gap_ms >= 600_000) & (rise >= 0)))
        limit, held_ms = 10 * rises[min(29, len(rises) // 2)], times_ms[later] - first_read_ms[earlier]
        return np.asarray((rise / gap_ms <= limit) | ((held_ms <= 3_600_000) & (rise / held_ms <= limit / 5)))

    first_read_ms = np.maximum.accumulate(np.where(np.diff(totals, prepend=np.nan) == 0, 0, times_ms))
    every = np.arange(len(totals))
    steps = increase(every[:-1], every[1:]) / np.diff(times_ms)
    is_undone, unexplained = _excursions(totals, steps)
    rises = np.sort(steps[(steps > 0) & ~is_undone])[::-1][2 * unexplained :]
    chains: list[Array] = []
    for first, end in pairwise([0, *every[1:][is_undone | ~follows(every[:-1], every[1:])], len(totals)]):
        near = [number for number, chain in enumerate(chains) if first - chain[-1] <= _BRIDGED_READINGS]
        for number in sorted(near, key=lambda number: -len(chains[number])):
            tail = chains[number][first - end :]
            joints = tail[(first - tail <= _BRIDGED_READINGS) & follows(tail, every[first : first + 1])]
            if len(joints):
                chains[number] = np.append(chains[number][chains[number] <= joints[-1]], every[first:end])
                break
        else:
            chains.append(every[first:end])
    qualities = np.full(len(totals), IMPLAUSIBLE, np.uint8)
    is_own, is_spanned = times_ms >= start_ms, np.zeros(len(totals), bool)
    for chain in sorted(chains, key=len, reverse=True):
        free = chain[~is_spanned[chain]]
        has_risen = ((increase(free[:-1], free[1:]) > 0) & is_own[free[1:]]).any()
        is_counting = has_risen and 10 * len(free) >= len(totals)
        if len(free) and (is_counting or is_own[free].sum() >= 0.9 * is_own.sum()):
            qualities[free], is_spanned[free[0] : free[-1]] = 0, True
            qualities[free[0]] = RESET if free[0] else 0
    return qualities
