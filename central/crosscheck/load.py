"""The plant's load as its flows agree on it, and how each instrument follows it. All figures are logarithms."""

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
class Changes:
    """Nearby pairs of hours between which the load moved. Neither ageing nor a wrong scale affects them."""

    before: Integers
    after: Integers
    size: Floats

    def exponents(self, name: str, logs: Floats, spans: Sequence[slice]) -> list[float]:
        """Of the load, as this instrument follows it in each span. One with too few changes takes the others'."""
        found = [self._exponent(name, logs, span) for span in spans]
        known = [exponent for exponent in found if exponent is not None]
        usual = median(np.array(known)) if known else INSTRUMENTS[name].exponent[0]
        return [usual if exponent is None else exponent for exponent in found]

    def _exponent(self, name: str, logs: Floats, span: slice) -> float | None:
        _, least, most = INSTRUMENTS[name].exponent
        own = slice(np.searchsorted(self.before, span.start), np.searchsorted(self.after, span.stop))
        slopes = (logs[self.after[own]] - logs[self.before[own]]) / self.size[own]
        known = ~np.isnan(slopes)
        if known.sum() < _FEW_CHANGES:
            return None
        if known.sum() >= _AMPLE_CHANGES:
            least, most = min(least, 0) * 2, most * 2
        order = np.argsort(slopes[known])
        weights = np.cumsum(self.size[own][known][order] ** 2)
        return min(max(float(slopes[known][order[np.searchsorted(weights, weights[-1] / 2)]]), least), most)


@dataclass(frozen=True)
class Load:
    level: Floats  # 0 at the usual load
    changes: Changes
    voters: dict[str, Mask]  # where each flow had a say


def agreed_load(
    logs: dict[str, Floats], sound: dict[str, Mask], mute: dict[str, Mask], tolerance: float
) -> Load:
    """`sound` hours may be learnt from. In its `mute` hours a flow says nothing of that hour's load."""
    count = len(next(iter(logs.values())))
    flows = {name: np.where(sound[name] & ~mute[name], logs[name], np.nan) for name in FLOWS if name in logs}
    flows = {name: flow for name, flow in flows.items() if not np.isnan(flow).all()}
    if not flows:
        return Load(np.zeros(count), _changes(np.zeros(count), []), {})
    first, *others = flows
    anchor = flows[first] - median(flows[first][~np.isnan(flows[first])])
    changes = _changes(anchor, [flows[name] for name in others])

    says = {}
    for name, flow in flows.items():
        (exponent,) = changes.exponents(name, flow, [slice(0, count)])
        if exponent >= INSTRUMENTS[name].exponent[1]:  # else it hardly follows the load
            apart = flow - exponent * anchor
            apart = apart[~np.isnan(apart)]
            usual = median(
                apart[: min(_FIRST_HOURS, 1 + len(apart) // 6)] if len(apart) else flow[~np.isnan(flow)]
            )
            says[name] = (np.where(mute[name], np.nan, logs[name]) - usual) / exponent
    table = np.array(list(says.values()))
    low, high = np.fmin.reduce(table), np.fmax.reduce(table)
    # Of two that disagree, the one that has left the load on which they last agreed is the likelier wrong.
    agreed = np.append((low + high) / 2, 0.0)[latest(high - low < tolerance / 2)]
    is_tied = (~np.isnan(table)).sum(axis=0) % 2 == 0
    level = row_medians(np.vstack([table, np.where(is_tied, agreed, np.nan)]).T)
    return Load(level.clip(-2.0, 1.1), changes, {name: ~np.isnan(said) for name, said in says.items()})


def _changes(anchor: Floats, others: list[Floats]) -> Changes:
    rows = np.flatnonzero(~np.isnan(anchor))
    lag = min(_LAG_HOURS, 1 + len(rows) // 4)
    before, after = rows[:-lag], rows[lag:]
    moved = np.abs(anchor[after] - anchor[before]) > _CHANGE_OF_LOAD
    before, after = before[moved], after[moved]
    size = anchor[after] - anchor[before]
    followed = [np.full(len(size), np.nan), *((flow[after] - flow[before]) / size for flow in others)]
    real = ~(np.fmax.reduce(followed) < 0.25)  # a change that no other flow shows is a fault
    return Changes(before[real], after[real], size[real])
