"""Estimates the plant's load from its flows, and how each instrument follows it. Values are logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from central.arrays import latest
from central.crosscheck.physics import FLOWS, INSTRUMENTS
from central.crosscheck.series import median, row_medians
from central.plant.names import Floats, Integers, Mask

_CHANGE_OF_LOAD = 0.08
_LAG_HOURS = 18  # a whole day would miss a load that swings by day and night
_AMPLE_CHANGES = 6 * _LAG_HOURS  # pairs of hours
_FEW_CHANGES = 4
_FIRST_HOURS = 48


@dataclass(frozen=True)
class LoadChanges:
    """Pairs of nearby hours between which the load moved, by `size`.

    Neither ageing nor a wrong scale affects the step between two such hours.
    """

    before: Integers
    after: Integers
    size: Floats

    def exponents(self, name: str, logs: Floats, spans: Sequence[slice]) -> list[float]:
        """Return the power of the load that an instrument follows in each span.

        A span with too few changes of load takes the median of the others, or else a usual plant's value.
        """
        found = [self._exponent(name, logs, span) for span in spans]
        known = [exponent for exponent in found if exponent is not None]
        usual = median(np.array(known)) if known else INSTRUMENTS[name].exponent[0]
        return [usual if exponent is None else exponent for exponent in found]

    def _exponent(self, name: str, logs: Floats, span: slice) -> float | None:
        """Return the median of the pairs' slopes, each weighted by the square of its change of load."""
        _, least, most = INSTRUMENTS[name].exponent
        pairs = slice(np.searchsorted(self.before, span.start), np.searchsorted(self.after, span.stop))
        slopes = (logs[self.after[pairs]] - logs[self.before[pairs]]) / self.size[pairs]
        known = ~np.isnan(slopes)
        if known.sum() < _FEW_CHANGES:
            return None
        if known.sum() >= _AMPLE_CHANGES:
            least, most = min(least, 0) * 2, most * 2
        order = np.argsort(slopes[known])
        weights = np.cumsum(self.size[pairs][known][order] ** 2)
        middle = order[np.searchsorted(weights, weights[-1] / 2)]
        return min(max(float(slopes[known][middle]), least), most)


@dataclass(frozen=True)
class Load:
    """The plant's load in each hour, and the flows that it was estimated from."""

    level: Floats  # 0 at the usual load
    changes: LoadChanges
    voters: dict[str, Mask]  # by flow: the hours in which it went into the estimate


def agreed_load(
    logs: dict[str, Floats], sound: dict[str, Mask], mute: dict[str, Mask], tolerance: float
) -> Load:
    """Return each hour's load as the median of what the flows show.

    By instrument, `sound` are the healthy hours that may be learnt from, and `mute` those in which it shows
    nothing of the load. Flows agree if they are within half the `tolerance` of each other.
    """
    count = len(next(iter(logs.values())))
    flows = {name: np.where(sound[name] & ~mute[name], logs[name], np.nan) for name in FLOWS if name in logs}
    flows = {name: flow for name, flow in flows.items() if not np.isnan(flow).all()}
    if not flows:
        return Load(np.zeros(count), _changes(np.zeros(count), []), {})
    first, *others = flows
    anchor = flows[first] - median(flows[first][~np.isnan(flows[first])])
    changes = _changes(anchor, [flows[name] for name in others])

    shown = {}
    for name, flow in flows.items():
        (exponent,) = changes.exponents(name, flow, [slice(0, count)])
        if exponent >= INSTRUMENTS[name].exponent[1]:  # else it hardly follows the load
            usual = _at_usual_load(flow, exponent, anchor)
            shown[name] = (np.where(mute[name], np.nan, logs[name]) - usual) / exponent
    level = _median_load(np.array(list(shown.values())), tolerance)
    return Load(level.clip(-2.0, 1.1), changes, {name: ~np.isnan(load) for name, load in shown.items()})


def _at_usual_load(flow: Floats, exponent: float, anchor: Floats) -> float:
    """Return what a flow reads at the usual load. Its first hours count, because a fault may come later."""
    without_load = flow - exponent * anchor
    without_load = without_load[~np.isnan(without_load)]
    if not len(without_load):
        return median(flow[~np.isnan(flow)])
    return median(without_load[: min(_FIRST_HOURS, 1 + len(without_load) // 6)])


def _median_load(by_flow: Floats, tolerance: float) -> Floats:
    """Return each hour's median over the flows. The load on which they last agreed breaks a tie."""
    low, high = np.fmin.reduce(by_flow), np.fmax.reduce(by_flow)
    # Of two that disagree, the one that has left that load is more likely to be wrong.
    last_agreed = np.append((low + high) / 2, 0.0)[latest(high - low < tolerance / 2)]
    is_tied = (~np.isnan(by_flow)).sum(axis=0) % 2 == 0
    return row_medians(np.vstack([by_flow, np.where(is_tied, last_agreed, np.nan)]).T)


def _changes(anchor: Floats, others: list[Floats]) -> LoadChanges:
    rows = np.flatnonzero(~np.isnan(anchor))
    lag = min(_LAG_HOURS, 1 + len(rows) // 4)
    before, after = rows[:-lag], rows[lag:]
    moved = np.abs(anchor[after] - anchor[before]) > _CHANGE_OF_LOAD
    before, after = before[moved], after[moved]
    size = anchor[after] - anchor[before]
    followed = [np.full(len(size), np.nan), *((flow[after] - flow[before]) / size for flow in others)]
    real = ~(np.fmax.reduce(followed) < 0.25)  # a change that no other flow shows is a fault
    return LoadChanges(before[real], after[real], size[real])
