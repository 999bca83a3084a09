"""Which of a totaliser's readings to believe, judged over a whole block. docs/reference/averaging.md has the rule.

Only later readings can tell a wrong one from a reset or from a coarse counter's step.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from drivers.quality import Quality
from gateway.averaging.equations import totaliser_increase

_JUMP_FACTOR = 10
_USUAL_RANK = 30  # so many fast rises are production, as at a start-up
_LONGEST_RUN = 100  # readings that can be bridged
_LONE_SHARE, _LONE_GAP_MS = 0.001, 600_000
_LONGEST_HOLD_MS, _CATCH_UP_PART = 3_600_000, 5  # a held total may catch up at twice the usual rate
_STANDING_SHARE = 0.9
_SHORTEST_PART = 10  # a chain that rises must hold a tenth of the readings


class TotaliserScreening(NamedTuple):
    doubts: dict[int, Quality]  # by time: not believed, or believed but not following on the one before
    lead_ms: set[int]  # the readings by which the next block is to be judged


class _Readings:
    def __init__(self, times_ms: Sequence[int], totals: Sequence[float], rollover: float) -> None:
        self._times_ms, self._totals, self._rollover = times_ms, totals, rollover
        self._first_read_ms = list(times_ms)  # of each reading's value
        for i in range(1, len(totals)):
            if totals[i] == totals[i - 1]:
                self._first_read_ms[i] = self._first_read_ms[i - 1]
        rates = {i: self.rate(i - 1, i) for i in range(1, len(totals))}
        excursions = [self._excursion(i) for i, rate in rates.items() if rate is None]
        # A rise that a fall undoes, or that undoes a fall, is no production.
        self._undone = {i for steps in excursions for i in steps if rates[i]}
        rises = sorted((rate for i, rate in rates.items() if rate and i not in self._undone), reverse=True)
        del rises[: 2 * sum(not steps for steps in excursions)]  # a wrong run may rise into it and out of it
        self._limit = _JUMP_FACTOR * rises[min(_USUAL_RANK - 1, len(rises) // 2)] if len(rises) > 1 else None

    def _excursion(self, fall: int) -> range:
        """The steps of the dip that a fall begins, or of the spike that it ends: whichever is shorter."""
        totals = self._totals
        for length in range(1, _LONGEST_RUN + 1):
            if fall + length < len(totals) and totals[fall + length] >= totals[fall - 1]:
                return range(fall + 1, fall + length + 1)
            if length < fall and totals[fall - 1 - length] <= totals[fall]:
                return range(fall - length, fall)
        return range(0)

    def rate(self, earlier: int, later: int) -> float | None:
        increase = totaliser_increase(self._totals[earlier], self._totals[later], self._rollover)
        return increase and increase / (self._times_ms[later] - self._times_ms[earlier])

    def follows(self, earlier: int, later: int) -> bool:
        rate, gap_ms = self.rate(earlier, later), self._times_ms[later] - self._times_ms[earlier]
        if rate is None:
            return False
        if self._limit is not None:
            held_ms = self._times_ms[later] - self._first_read_ms[earlier]
            catches_up = (
                held_ms <= _LONGEST_HOLD_MS and rate * gap_ms / held_ms <= self._limit / _CATCH_UP_PART
            )
            return rate <= self._limit or catches_up
        return rate <= max(1, _LONE_SHARE * abs(self._totals[earlier])) / gap_ms or gap_ms >= _LONE_GAP_MS

    def chains(self) -> list[list[int]]:
        cuts = [i for i in range(1, len(self._totals)) if i in self._undone or not self.follows(i - 1, i)]
        chains: list[list[int]] = []
        for first, end in pairwise([0, *cuts, len(self._totals)]):
            near = [chain for chain in chains if first - chain[-1] <= _LONGEST_RUN]
            joints = (
                (chain, kept)
                for chain in sorted(near, key=len, reverse=True)
                for kept in range(len(chain), max(len(chain) - (end - first), 0), -1)
                if first - chain[kept - 1] <= _LONGEST_RUN and self.follows(chain[kept - 1], first)
            )
            chain, kept = next(joints, ([], 0))
            if not kept:
                chains.append(chain)
            chain[kept:] = range(first, end)
        return chains


def judge(
    times_ms: Sequence[int], totals: Sequence[float], rollover: float, start_ms: int
) -> TotaliserScreening:
    """Readings before `start_ms` are the block's lead."""
    if not totals:
        return TotaliserScreening({}, set())
    readings = _Readings(times_ms, totals, rollover)
    first_own = sum(time_ms < start_ms for time_ms in times_ms)
    believed: list[list[int]] = []
    for chain in sorted(readings.chains(), key=len, reverse=True):
        free = [i for i in chain if not any(taken[0] < i < taken[-1] for taken in believed)]
        rises = any(later >= first_own and readings.rate(earlier, later) for earlier, later in pairwise(free))
        is_all = sum(i >= first_own for i in free) >= _STANDING_SHARE * (len(totals) - first_own)
        # A short run may rise of itself, as one at twice the scale does.
        if free and (is_all or (rises and _SHORTEST_PART * len(free) >= len(totals))):
            believed.append(free)
    kept = {i for chain in believed for i in chain}
    doubts = {time_ms: Quality.IMPLAUSIBLE for i, time_ms in enumerate(times_ms) if i not in kept}
    doubts |= {times_ms[chain[0]]: Quality.RESET for chain in believed if chain[0]}
    # With nothing believed, the old lead still says the most.
    lead = [max(kept)] if kept else list(range(first_own)[:3])
    lead += max((pair for chain in believed for pair in pairwise(chain) if readings.rate(*pair)), default=())
    return TotaliserScreening(doubts, {times_ms[i] for i in (*lead, -1)})
