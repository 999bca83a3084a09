"""What the rest of the plant implies for each instrument, hour by hour."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from central.crosscheck.flatline_and_spike import evened_out, spread_hours, stuck_hours
from central.crosscheck.levels import Tracker
from central.crosscheck.load import agreed_load
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O, OPTIONAL, PEDESTALS, PER_TONNE_OF_AMMONIA
from central.crosscheck.readings import Readings
from central.plant.model import Plant
from central.plant.names import AIR_LIKE_O2_PERCENT, Floats, Mask

_BEND = 0.25  # how far a relation may stray from a power of the load, for each unit of its logarithm
_BLIND = 2.5  # the limit in a stretch with nothing to learn from: only a reading of next to nothing passes it
_ACID = "acid_production"


@dataclass(frozen=True)
class Relation:
    """Departures and limits are logarithms of ratios. Arrays have one value for each row of the hours."""

    name: str
    implied: Floats
    departure: Floats  # NaN where there is no reading
    drift: Floats  # the part of a departure that came too slowly to be in `departure`
    hourly_limit: Floats
    daily_limit: Floats
    judged: Mask
    stuck: Mask
    is_learnt: bool  # else `implied` is that of a usual plant


class Relations:
    def __init__(self, readings: Readings, plant: Plant) -> None:
        self._readings, self._plant, values = readings, plant, readings.values
        self._logs = {name: np.log(column + PEDESTALS.get(name, 1e-6)) for name, column in values.items()}
        self._stuck = {name: stuck_hours(readings, name, plant.cross_checks.stuck_hours) for name in values}
        self._mute = {name: self._stuck[name] | ~(values[name] > INSTRUMENTS[name].floor) for name in values}
        self._sound = {name: readings.steady & ~self._mute[name] for name in values}
        for name, possible in _possible(values, self._mute):
            sound = self._sound[name]  # a few hours at the edge of what is possible prove nothing
            sound &= possible & ((sound & possible).sum() >= min(24, sound.sum() / 10))
        silent = dict(self._mute)
        if _ACID in values:
            self._spread = spread_hours(readings.hours.columns[_ACID]) & ~silent[_ACID]
            silent[_ACID] = silent[_ACID] | self._spread
        self.load = agreed_load(self._logs, self._sound, silent, _log(plant.cross_checks.flow_percent))
        level = self.load.level
        steps = np.abs(np.diff(level, prepend=level[[0, 0]], append=level[-1]))
        # Acid trails ammonia through the absorber, so hours in which the load moves get that much more room.
        self._moving = np.maximum(np.maximum(steps[:-2], steps[1:-1]), steps[2:])
        self._hours_run = np.cumsum(readings.alight)

    def of(self, name: str) -> Relation | None:
        """None for an instrument that the plant seems not to have."""
        if name in OPTIONAL and not self._sound[name].any():
            return None
        return self._relation(name, self._logs[name], self._sound[name])

    def slip(self, doubted: Mask) -> Relation | None:
        """Both analysers' N2O may rise with age, but abatement does not get better. This holds the one under the
        gauzes against that, in the hours in which neither is in doubt."""
        sound = self._sound["n2o"] & self._sound["n2o_primary"] & ~doubted
        if not sound.any():
            return None
        own = self._relation(
            "n2o", np.where(sound, self._logs["n2o"] - self._logs["n2o_primary"], np.nan), sound
        )
        implied = self._readings.values["n2o_primary"] * np.exp(own.departure)
        return replace(own, name="n2o_primary", implied=implied, departure=-own.departure, drift=-own.drift)

    def _relation(self, name: str, logs: Floats, sound: Mask) -> Relation:
        settings, flags = self._plant.cross_checks, self._readings.hours.flags
        load, judged = self.load.level, self._readings.steady
        least = _log(settings.flow_percent if INSTRUMENTS[name].tight else settings.other_percent)
        if name == _ACID and self._spread.any():
            mean_load, throughout = evened_out(self._readings.hours.columns[name], load, judged)
            load, judged = np.where(self._spread, mean_load, load), np.where(self._spread, throughout, judged)
            spread = self._spread[self._readings.alight]
            if 2 * spread.sum() > len(spread):  # totals come from tank levels and lab samples
                least = max(least, _log(settings.other_percent))
        if name == "n2o" and "abatement_bypass" in flags:
            judged = judged & ~flags["abatement_bypass"]

        if is_learnt := bool((sound & judged).any()):
            tracker = Tracker(
                least,
                settings.sigmas,
                _log(settings.ageing_percent_a_day),
                INSTRUMENTS[name].leeway,
                name in N2O,
            )
            exponent, level, drift, hourly, daily = self._learn(name, logs, sound & judged, load, tracker)
            expected = level + exponent * load
        else:
            expected = _usual(name, self._readings.values, self._mute)
            exponent, drift, hourly, daily = np.repeat([[0.0], [0.0], [least], [least]], len(logs), axis=1)
            judged = judged & ~sound
        room = np.maximum(1.0, exponent**2) * ((_BEND * load) ** 2 + self._moving**2)
        implied = np.maximum(np.exp(expected) - PEDESTALS.get(name, 0.0), 0)
        limits = np.sqrt(hourly**2 + room), np.sqrt(daily**2 + room)
        return Relation(name, implied, logs - expected, drift, *limits, judged, self._stuck[name], is_learnt)

    def _learn(self, name: str, logs: Floats, learnable: Mask, load: Floats, tracker: Tracker) -> Floats:
        """Rows: the exponent, the level, its drift, and the hourly and daily limits."""
        learnt = np.where(learnable, logs, np.nan)
        if name == _ACID:
            learnt[self._spread] = np.nan
        elif name == "n2o":  # a catalyst that is warming up would pass for one that follows the load
            learnt[self._readings.hours_alight <= 2 * self._plant.cross_checks.settle_hours] = np.nan
        spans = _stretches(self._readings, self._plant, name)
        alike = np.searchsorted(self._readings.hours.starts, _like_campaigns_s(self._plant, name)).tolist()
        found, last = np.empty((5, len(logs))), logs[np.argmax(learnable)]
        for span, exponent in zip(spans, self.load.changes.exponents(name, learnt, spans), strict=True):
            if not len(rows := span.start + np.flatnonzero(learnable[span])):
                found[:, span] = [[exponent], [last], [0.0], [_BLIND], [_BLIND]]
                continue
            levels = tracker.follow(
                logs[rows] - exponent * load[rows], self._hours_run[rows], span.start in alike
            )
            nearest = np.maximum(np.cumsum(learnable[span]) - 1, 0)
            found[0, span], found[3, span], found[4, span] = exponent, levels.hourly_limit, levels.daily_limit
            found[1, span], found[2, span] = levels.level[nearest], (levels.level - levels.origin)[nearest]
            last = levels.level[-1]
        return found


def _log(percent: float) -> float:
    return math.log1p(percent / 100)


def _possible(values: dict[str, Floats], mute: dict[str, Mask]) -> Iterator[tuple[str, Mask]]:
    """Hours that physics rules out are not learnt from, even if they come first."""
    if "o2" in values:
        for name in values.keys() & {"o2", "n2o"}:
            yield name, ~(values["o2"] > AIR_LIKE_O2_PERCENT)
    flows = {name: np.where(mute[name], np.nan, values[name]) for name in FLOWS if name in values}
    if len(flows) > 1:
        first, *others = flows
        least, most = (flows[first] / limit for limit in reversed(PER_TONNE_OF_AMMONIA[first]))
        for name in others:
            low, high = PER_TONNE_OF_AMMONIA[name]
            yield name, ~((flows[name] < low * least) | (flows[name] > high * most))


def _usual(name: str, values: dict[str, Floats], mute: dict[str, Mask]) -> Floats:
    """What a usual plant of this size would read."""
    size = np.ones(len(values[name]))
    for flow in reversed(FLOWS) if name in FLOWS else ():
        if flow != name and flow in values:
            size = np.where(mute[flow], size, values[flow] / INSTRUMENTS[flow].usual)
    return np.log(INSTRUMENTS[name].usual * size)


def _like_campaigns_s(plant: Plant, name: str) -> list[float]:
    """The starts of those that burn on the same gauzes as the one before, where this analyser sees unabated gas."""
    return [
        campaign.start_s
        for before, campaign in pairwise(plant.campaigns)
        if campaign.gauze == before.gauze
        and (
            name == "n2o_primary"
            or (name == "n2o" and campaign.role == "baseline" and before.role != "project")
        )
    ]


def _stretches(readings: Readings, plant: Plant, name: str) -> list[slice]:
    """New gauzes, and abatement that goes in or out, move N2O and nothing else."""
    periods = [*plant.campaigns, *plant.secondary_campaigns, *plant.abatement_out] if name in N2O else []
    edges_s = [edge_s for period in periods for edge_s in (period.start_s, period.end_s)]
    edges = np.unique(np.searchsorted(readings.hours.starts, [-math.inf, *edges_s, math.inf]))
    return [slice(start, end) for start, end in pairwise(edges.tolist())]
