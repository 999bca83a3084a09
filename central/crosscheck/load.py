"""Estimates the plant's load from its flows, and how strongly each instrument follows the load.

Each flow gives an estimate of the load, relative to its usual value. The load is the median of these, so one
faulty meter does not change it. An instrument is modelled as level × load ** exponent, and the exponent is
a Theil-Sen slope: the median over pairs of nearby hours. All readings and loads here are natural logarithms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from central.arrays import last_true_index, runs
from central.crosscheck.physics import FLOWS, INSTRUMENTS
from central.crosscheck.series import median, running_median
from central.plant.names import Floats, Integers, Mask

_DAY_HOURS = 24
_MIN_LOAD_CHANGE = 0.08
_LAG_HOURS = 18  # between the two hours of a pair; 24 would miss a load that follows day and night
_MIN_PAIRS = 4  # the fewest pairs that can give an exponent
_AMPLE_PAIRS = 6 * _LAG_HOURS  # with this many, the exponent may lie further from the usual one
_FIRST_HOURS = 48  # a flow's usual value is taken from this many of its first hours


@dataclass(frozen=True)
class LoadChanges:
    """Pairs of nearby hours between which the load moved, by `size`.

    Neither ageing nor a wrong scale affects the step between two such hours.
    """

    before: Integers  # the row of each pair's first hour
    after: Integers  # the row of its second hour
    size: Floats

    def exponents(self, name: str, logs: Floats, spans: Sequence[slice]) -> list[float]:
        """Return the power of the load that an instrument follows in each span.

        A span with too few changes of load takes the median of the others, or else a usual plant's value.
        """
        fitted = [self._exponent(name, logs, span) for span in spans]
        known = [exponent for exponent in fitted if exponent is not None]
        default, _, _ = INSTRUMENTS[name].exponent
        if known:
            default = median(np.array(known))
        return [default if exponent is None else exponent for exponent in fitted]

    def _exponent(self, name: str, logs: Floats, span: slice) -> float | None:
        """Return the median of the pairs' slopes, each weighted by the square of its change of load."""
        _, lowest, highest = INSTRUMENTS[name].exponent
        pairs = slice(np.searchsorted(self.before, span.start), np.searchsorted(self.after, span.stop))
        slopes = (logs[self.after[pairs]] - logs[self.before[pairs]]) / self.size[pairs]
        known = ~np.isnan(slopes)
        if known.sum() < _MIN_PAIRS:
            return None
        if known.sum() >= _AMPLE_PAIRS:
            lowest, highest = min(lowest, 0) * 2, highest * 2
        order = np.argsort(slopes[known])
        weights = np.cumsum(self.size[pairs][known][order] ** 2)
        middle = order[np.searchsorted(weights, weights[-1] / 2)]
        return min(max(float(slopes[known][middle]), lowest), highest)


@dataclass(frozen=True)
class Load:
    """The plant's load in each hour, and the flows that it was estimated from."""

    level: Floats  # 0 at the usual load
    changes: LoadChanges
    voters: dict[str, Mask]  # by flow: the hours in which it went into the estimate


def estimate_load(
    logs: dict[str, Floats], sound: dict[str, Mask], mute: dict[str, Mask], tolerance: float
) -> Load:
    """Return each hour's load as the median of what the flows show.

    By instrument, `sound` marks the healthy hours that may be used for fitting, and `mute` the hours in which
    it gives no information on the load. Flows agree if they are within the `tolerance` of each other.
    """
    count = len(next(iter(logs.values())))
    flows = {name: np.where(sound[name] & ~mute[name], logs[name], np.nan) for name in FLOWS if name in logs}
    flows = {name: flow for name, flow in flows.items() if not np.isnan(flow).all()}
    if not flows:
        return Load(np.zeros(count), _load_changes(np.zeros(count), []), {})
    # The first flow, normally ammonia, gives a provisional load against which the others are fitted.
    first, *others = flows
    reference_load = flows[first] - median(flows[first][~np.isnan(flows[first])])
    changes = _load_changes(reference_load, [flows[name] for name in others])

    load_by_flow = {}
    for name, flow in flows.items():
        (exponent,) = changes.exponents(name, flow, [slice(0, count)])
        _, lowest_exponent, _ = INSTRUMENTS[name].exponent
        if exponent >= lowest_exponent:  # otherwise the flow hardly follows the load
            usual = _at_usual_load(flow, exponent, reference_load)
            load_by_flow[name] = (np.where(mute[name], np.nan, logs[name]) - usual) / exponent
    level = _median_load(np.array(list(load_by_flow.values())), tolerance)
    hours_used = {name: ~np.isnan(load) for name, load in load_by_flow.items()}
    return Load(level.clip(-2.0, 1.1), changes, hours_used)  # from 14 % to 300 % of the usual load


def _at_usual_load(flow: Floats, exponent: float, reference_load: Floats) -> float:
    """Return what a flow reads at the usual load, from its first hours, because a fault may come later."""
    without_load = flow - exponent * reference_load
    without_load = without_load[~np.isnan(without_load)]
    if not len(without_load):
        return median(flow[~np.isnan(flow)])
    return median(without_load[: min(_FIRST_HOURS, 1 + len(without_load) // 6)])


def _median_load(by_flow: Floats, tolerance: float) -> Floats:
    """Return each hour's median over the flows, or the last known load where there is none.

    Where the two middle flows disagree, the one that jumped as their disagreement began and ended is ignored.
    """
    counts = (~np.isnan(by_flow)).sum(axis=0)
    low, high = np.take_along_axis(
        np.sort(by_flow, axis=0), np.array([(counts - 1) // 2, counts // 2]), axis=0
    )
    load = (low + high) / 2
    rows = np.flatnonzero(counts > 1)
    difference = high[rows] - low[rows]
    disagree = difference > tolerance
    if disagree.any():  # one hour of agreement does not end a long disagreement
        disagree |= running_median(difference, _DAY_HOURS + 1) > tolerance
    for first, end in zip(*runs(disagree), strict=True):
        inside = rows[first:end]
        low_jump, high_jump = (
            _jump(
                flow[inside],
                load[rows[max(first - _DAY_HOURS, 0) : first]],
                load[rows[end : end + _DAY_HOURS]],
            )
            for flow in (low, high)
        )
        trusted, ignored = (low, high) if low_jump < high_jump else (high, low)
        load[inside] = trusted[inside]
        if len(inside) < _DAY_HOURS:
            continue
        # In hours with only the ignored flow, that flow still shows how the load changes.
        ignored_flow = by_flow[np.argmax((by_flow[:, inside] == ignored[inside]).sum(axis=1))]
        span = np.arange(inside[0], inside[-1])
        alone = span[(counts[span] == 1) & ~np.isnan(ignored_flow[span])]
        load[alone] += np.interp(alone, inside, trusted[inside] - ignored[inside])
    return np.append(load, 0.0)[last_true_index(counts > 0)]


def _jump(inside: Floats, before: Floats, after: Floats) -> float:
    """Return how far a flow moved at the two edges of a period, from hour to hour and from day to day.

    `before` and `after` are the loads next to the period. With neither, the usual load takes their place.
    """
    edges = [(flow, load) for flow, load in ((inside, before[::-1]), (inside[::-1], after)) if len(load)]
    if not edges:
        return abs(median(inside))
    return sum(
        abs(float(flow[0] - load[0])) + abs(median(flow[:_DAY_HOURS]) - median(load)) for flow, load in edges
    )


def _load_changes(reference_load: Floats, others: list[Floats]) -> LoadChanges:
    """Return the pairs of hours between which the load changed, unless the other flows contradict that."""
    rows = np.flatnonzero(~np.isnan(reference_load))
    lag = min(_LAG_HOURS, 1 + len(rows) // 4)
    before, after = rows[:-lag], rows[lag:]
    moved = np.abs(reference_load[after] - reference_load[before]) > _MIN_LOAD_CHANGE
    before, after = before[moved], after[moved]
    size = reference_load[after] - reference_load[before]
    slopes = [np.full(len(size), np.nan), *((flow[after] - flow[before]) / size for flow in others)]
    is_real = ~(np.fmax.reduce(slopes) < 0.25)  # a change that no other flow shows is a fault
    return LoadChanges(before[is_real], after[is_real], size[is_real])
