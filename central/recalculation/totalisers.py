"""Calculates flow rates from the readings of a totaliser (a counter), and rejects implausible readings.

A counter can roll over, be reset, or give wrong readings for a while. From version 2 of the averaging rules,
the readings are therefore screened first:

1. A limit on the rate is set at ten times the usual rate of the readings themselves.
2. The readings are cut into stretches wherever one does not plausibly follow its neighbour.
3. Stretches that plausibly follow one another are joined into chains.
4. The long chains are accepted, and all other readings are rejected.

n2ogw's manual gives the exact rule, under "Totalisers" in docs/reference/averaging.md.
"""

from itertools import pairwise

import numpy as np

from central.recalculation.blocks import Array

IMPLAUSIBLE, RESET, MISSING = 42, 44, 132  # quality codes
_BRIDGED_READINGS = 100  # the longest sequence of wrong readings that a chain can pass over


def _increases(earlier: Array, later: Array, rollover: float) -> Array:
    """Return the increases between pairs of totals. A fall gives NaN, unless it is a roll-over."""
    wrapped = later + rollover - earlier
    wrapped = np.where((wrapped > 0) & (wrapped <= 0.1 * rollover), wrapped, np.nan)
    return np.where(later >= earlier, later - earlier, wrapped)


def rates_per_h(
    times_ms: Array, totals: Array, rollover: float, start_ms: int, rules: int
) -> tuple[Array, Array]:
    """Return each reading's rate per hour, and its quality. The rate is NaN unless the quality is 0 (good).

    Readings before `start_ms` are the lead from the previous period.
    """
    rates = np.full(len(totals), np.nan)
    qualities = np.zeros(len(totals), np.uint8)
    if rules > 1 and len(totals) > 1:
        chains = _TotaliserChains(times_ms, totals, rollover).build()
        qualities = _screened_qualities(chains, totals, rollover, times_ms >= start_ms)
    accepted = np.flatnonzero(qualities != IMPLAUSIBLE)
    earlier, later = accepted[:-1], accepted[1:]
    increases = _increases(totals[earlier], totals[later], rollover)
    rates[later] = increases * 3_600_000 / np.diff(times_ms[accepted])
    qualities[later[np.isnan(rates[later])]] = RESET
    if len(accepted) and qualities[accepted[0]] == 0:
        qualities[accepted[0]] = MISSING  # a rate needs an earlier reading
    return np.where(qualities == 0, rates, np.nan), qualities


def _undone_rises(totals: Array, rates: Array) -> tuple[Array, int]:
    """Return which rises belong to a dip or a spike, and the number of falls that belong to neither.

    `rates` are those between neighbouring readings, with NaN for a fall. A dip is a fall after which the
    total returns to its earlier level. A spike is a rise that a fall takes back. The shorter one is chosen.
    """
    is_in_dip_or_spike = np.zeros(len(rates), bool)
    unexplained_falls = 0
    for fall in np.flatnonzero(np.isnan(rates)):
        totals_after = totals[fall + 2 :][:_BRIDGED_READINGS]
        totals_before = totals[:fall][::-1][:_BRIDGED_READINGS]  # the nearest first
        dip_ends = np.flatnonzero(totals_after >= totals[fall])
        spike_starts = np.flatnonzero(totals_before <= totals[fall + 1])
        if len(dip_ends) and not (len(spike_starts) and spike_starts[0] < dip_ends[0]):
            is_in_dip_or_spike[fall + 1 : fall + 2 + dip_ends[0]] = True
        elif len(spike_starts):
            is_in_dip_or_spike[fall - 1 - spike_starts[0] : fall] = True
        else:
            unexplained_falls += 1
    return is_in_dip_or_spike & (rates > 0), unexplained_falls


class _TotaliserChains:
    """Sorts a totaliser's readings into chains, in which each reading plausibly follows the one before."""

    def __init__(self, times_ms: Array, totals: Array, rollover: float) -> None:
        self._times_ms, self._totals, self._rollover = times_ms, totals, rollover
        # For each reading, the time since which the counter has shown that total.
        is_repeated = np.diff(totals, prepend=np.nan) == 0
        self._first_read_ms = np.maximum.accumulate(np.where(is_repeated, 0, times_ms))
        rates = _increases(totals[:-1], totals[1:], rollover) / np.diff(times_ms)
        self._is_undone, unexplained_falls = _undone_rises(totals, rates)
        # Largest first. Two are dropped for each unexplained fall, as wrong readings can cause two rises.
        rises = np.sort(rates[(rates > 0) & ~self._is_undone])[::-1][2 * unexplained_falls :]
        self._limit_per_ms = None
        if len(rises) >= 2:  # the usual rate is the 30th largest, or the median if that is larger
            self._limit_per_ms = 10 * rises[min(29, len(rises) // 2)]

    def build(self) -> list[Array]:
        """Return the chains, each as the indices of its readings."""
        indices = np.arange(len(self._totals))
        cuts = indices[1:][self._is_undone | ~self._follows(indices[:-1], indices[1:])]
        chains: list[Array] = []
        for first, end in pairwise([0, *cuts, len(indices)]):
            self._add_stretch(chains, indices[first:end])
        return chains

    def _add_stretch(self, chains: list[Array], stretch: Array) -> None:
        """Join a stretch to the longest chain that it follows, or else start a new chain with it.

        The stretch may replace the end of a chain, but must be longer than the part that it replaces.
        """
        first = stretch[0]
        nearby = [number for number, chain in enumerate(chains) if first - chain[-1] <= _BRIDGED_READINGS]
        for number in sorted(nearby, key=lambda number: -len(chains[number])):
            chain = chains[number]
            tail = chain[-len(stretch) :]
            joints = tail[(first - tail <= _BRIDGED_READINGS) & self._follows(tail, stretch[:1])]
            if len(joints):
                chains[number] = np.append(chain[chain <= joints[-1]], stretch)
                return
        chains.append(stretch)

    def _follows(self, earlier: Array, later: Array) -> Array:
        """Return whether the readings at the indices `later` plausibly follow those at `earlier`."""
        increase = _increases(self._totals[earlier], self._totals[later], self._rollover)
        gap_ms = self._times_ms[later] - self._times_ms[earlier]
        limit = self._limit_per_ms
        if limit is None:  # with no usual rate, accept a small step, or any increase after ten minutes
            is_small = increase <= np.maximum(1, 0.001 * np.abs(self._totals[earlier]))
            return np.asarray(is_small | ((gap_ms >= 600_000) & (increase >= 0)))
        # A total that was held for up to an hour may catch up at twice the usual rate.
        held_ms = self._times_ms[later] - self._first_read_ms[earlier]
        catches_up = (held_ms <= 3_600_000) & (increase / held_ms <= limit / 5)
        return np.asarray((increase / gap_ms <= limit) | catches_up)


def _screened_qualities(chains: list[Array], totals: Array, rollover: float, is_in_period: Array) -> Array:
    """Return each reading's quality: 0 in an accepted chain, RESET where one begins, and else IMPLAUSIBLE.

    A chain is accepted if it rises within the period and holds a tenth of all readings, or if it holds 90 %
    of the period's readings. Longer chains come first, and no other chain counts between their ends.
    """
    qualities = np.full(len(totals), IMPLAUSIBLE, np.uint8)
    is_spanned = np.zeros(len(totals), bool)
    for chain in sorted(chains, key=len, reverse=True):
        readings = chain[~is_spanned[chain]]
        increases = _increases(totals[readings[:-1]], totals[readings[1:]], rollover)
        has_risen = ((increases > 0) & is_in_period[readings[1:]]).any()
        is_counting = has_risen and 10 * len(readings) >= len(totals)
        if len(readings) and (is_counting or is_in_period[readings].sum() >= 0.9 * is_in_period.sum()):
            qualities[readings] = 0
            is_spanned[readings[0] : readings[-1]] = True
            if readings[0] > 0:
                qualities[readings[0]] = RESET
    return qualities
