"""Screens the readings of a totaliser (a counter) over a whole period, and rejects the implausible ones.

Only later readings can distinguish a wrong reading from a reset, or from the step of a coarse counter. So a
limit on the rate is first estimated from all the readings. The readings are then cut into stretches wherever
one does not plausibly follow its neighbour, and stretches that follow one another are joined into chains.
The long chains are accepted. docs/reference/averaging.md has the exact rule.

A few readings are carried over from the previous period, so that the first new reading has something to
follow. They are called the lead.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from drivers.quality import Quality
from gateway.averaging.equations import totaliser_increase

_JUMP_FACTOR = 10  # the limit on the rate, as a multiple of the usual rate
# The usual rate is that of the 30th fastest rise, or the median if there are fewer than 60 rises.
_USUAL_RANK = 30  # so many fast rises are real production, as at a start-up
_MAX_BRIDGED_READINGS = 100  # the longest sequence of wrong readings that a chain can pass over
# If there is no usual rate, a step is plausible up to this share of the total, or after this gap.
_SMALL_STEP_SHARE, _LONG_GAP_MS = 0.001, 600_000
# A total that was held for up to an hour may catch up at a fifth of the limit, which is twice the usual rate.
_LONGEST_HOLD_MS, _CATCH_UP_DIVISOR = 3_600_000, 5
_DOMINANT_CHAIN_SHARE = 0.9  # a chain with this share of the period's readings is accepted even if it is flat
_RISING_CHAIN_DIVISOR = 10  # a chain that rises is accepted if it holds a tenth of the readings


class TotaliserScreening(NamedTuple):
    """The result of screening one totaliser's readings."""

    # The suspect readings, by time in ms: IMPLAUSIBLE if rejected, and RESET if it starts a new chain.
    doubts: dict[int, Quality]
    lead_ms: set[int]  # the times of the readings to carry over to the next period


class _Readings:
    """A totaliser's readings, addressed by index. Step i goes from reading i - 1 to reading i."""

    def __init__(self, times_ms: Sequence[int], totals: Sequence[float], rollover: float) -> None:
        self._times_ms, self._totals, self._rollover = times_ms, totals, rollover
        self._first_read_ms = list(times_ms)  # since when the counter has shown each reading's total
        for i in range(1, len(totals)):
            if totals[i] == totals[i - 1]:
                self._first_read_ms[i] = self._first_read_ms[i - 1]
        rates = {step: self.rate(step - 1, step) for step in range(1, len(totals))}
        excursions = [self._excursion(step) for step, rate in rates.items() if rate is None]
        # The rising side of a spike or of a dip is not production.
        self._undone_steps = {step for steps in excursions for step in steps if rates[step]}
        rises = [rate for step, rate in rates.items() if rate and step not in self._undone_steps]
        rises.sort(reverse=True)
        # Around a fall that is neither a dip nor a spike, wrong readings can cause two false rises.
        unexplained_falls = sum(not steps for steps in excursions)
        del rises[: 2 * unexplained_falls]
        self._limit_per_ms = None
        if len(rises) > 1:
            self._limit_per_ms = _JUMP_FACTOR * rises[min(_USUAL_RANK - 1, len(rises) // 2)]

    def _excursion(self, fall: int) -> range:
        """Return the steps of the dip that a fall begins or the spike that it ends, whichever is shorter."""
        totals = self._totals
        for length in range(1, _MAX_BRIDGED_READINGS + 1):
            if fall + length < len(totals) and totals[fall + length] >= totals[fall - 1]:
                return range(fall + 1, fall + length + 1)
            if length < fall and totals[fall - 1 - length] <= totals[fall]:
                return range(fall - length, fall)
        return range(0)

    def rate(self, earlier: int, later: int) -> float | None:
        """Return the increase per millisecond between two readings, or None if the total fell."""
        increase = totaliser_increase(self._totals[earlier], self._totals[later], self._rollover)
        if not increase:
            return increase
        return increase / (self._times_ms[later] - self._times_ms[earlier])

    def follows(self, earlier: int, later: int) -> bool:
        """Return whether the later reading plausibly follows the earlier one."""
        rate = self.rate(earlier, later)
        if rate is None:
            return False
        gap_ms = self._times_ms[later] - self._times_ms[earlier]
        limit = self._limit_per_ms
        if limit is None:
            small_step = max(1, _SMALL_STEP_SHARE * abs(self._totals[earlier]))
            return rate <= small_step / gap_ms or gap_ms >= _LONG_GAP_MS
        held_ms = self._times_ms[later] - self._first_read_ms[earlier]
        catches_up = held_ms <= _LONGEST_HOLD_MS and rate * gap_ms / held_ms <= limit / _CATCH_UP_DIVISOR
        return rate <= limit or catches_up

    def chains(self) -> list[list[int]]:
        """Return the readings in chains, in which each reading plausibly follows the one before it."""
        count = len(self._totals)
        cuts = [
            step for step in range(1, count) if step in self._undone_steps or not self.follows(step - 1, step)
        ]
        chains: list[list[int]] = []
        for first, end in pairwise([0, *cuts, count]):
            self._add_stretch(chains, range(first, end))
        return chains

    def _add_stretch(self, chains: list[list[int]], stretch: range) -> None:
        """Join a stretch to the longest chain that it follows, or else start a new chain with it.

        The stretch may replace the end of a chain, but must be longer than the part that it replaces.
        """
        first = stretch.start
        nearby = [chain for chain in chains if first - chain[-1] <= _MAX_BRIDGED_READINGS]
        for chain in sorted(nearby, key=len, reverse=True):
            for kept_length in range(len(chain), max(len(chain) - len(stretch), 0), -1):
                joint = chain[kept_length - 1]
                if first - joint <= _MAX_BRIDGED_READINGS and self.follows(joint, first):
                    chain[kept_length:] = stretch
                    return
        chains.append(list(stretch))


def screen_readings(
    times_ms: Sequence[int], totals: Sequence[float], rollover: float, start_ms: int
) -> TotaliserScreening:
    """Screen one totaliser's readings. Those before `start_ms` are the lead from the previous period."""
    if not totals:
        return TotaliserScreening({}, set())
    readings = _Readings(times_ms, totals, rollover)
    lead_count = sum(time_ms < start_ms for time_ms in times_ms)
    chains = _accepted_chains(readings, lead_count, len(totals))
    accepted = {i for chain in chains for i in chain}
    suspect = {time_ms: Quality.IMPLAUSIBLE for i, time_ms in enumerate(times_ms) if i not in accepted}
    suspect |= {times_ms[chain[0]]: Quality.RESET for chain in chains if chain[0] > 0}

    # The next lead has the last accepted reading, the last accepted rise, and the very last reading.
    # If nothing was accepted, the old lead is the best information that there is, so it is passed on.
    next_lead = [max(accepted)] if accepted else list(range(lead_count)[:3])
    rises = (pair for chain in chains for pair in pairwise(chain) if readings.rate(*pair))
    next_lead += max(rises, default=())
    next_lead.append(len(totals) - 1)
    return TotaliserScreening(suspect, {times_ms[i] for i in next_lead})


def _accepted_chains(readings: _Readings, lead_count: int, count: int) -> list[list[int]]:
    """Return the chains that are long enough. No shorter chain counts between the ends of a longer one."""
    accepted: list[list[int]] = []
    for chain in sorted(readings.chains(), key=len, reverse=True):
        remaining = [i for i in chain if not any(longer[0] < i < longer[-1] for longer in accepted)]
        rises_in_period = any(
            later >= lead_count and readings.rate(earlier, later) for earlier, later in pairwise(remaining)
        )
        is_dominant = sum(i >= lead_count for i in remaining) >= _DOMINANT_CHAIN_SHARE * (count - lead_count)
        # A rise alone is not enough, because wrong readings can rise too, for example at twice the scale.
        is_long = _RISING_CHAIN_DIVISOR * len(remaining) >= count
        if remaining and (is_dominant or (rises_in_period and is_long)):
            accepted.append(remaining)
    return accepted
