"""What the rest of the plant implies for each instrument, hour by hour."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from central.crosscheck.levels import Tracker
from central.crosscheck.load import Load, agreed_load
from central.crosscheck.physics import (
    AIR_LIKE_O2_PERCENT,
    FLOWS,
    INSTRUMENTS,
    N2O,
    OPTIONAL,
    PEDESTALS,
    PER_TONNE_OF_AMMONIA,
)
from central.crosscheck.readings import Readings
from central.crosscheck.series import latest
from central.crosscheck.signs import evened_out, spread_hours, stuck_hours
from central.plant.model import Plant
from central.plant.names import Floats, Mask

_BEND = 0.25  # how far a relation may stray from a power of the load, for each unit of its logarithm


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


def relations(readings: Readings, plant: Plant) -> tuple[Load, list[Relation]]:
    settings, values = plant.cross_checks, readings.values
    stuck = {name: stuck_hours(readings, name, settings.stuck_hours) for name in values}
    logs = {name: np.log(column + PEDESTALS.get(name, 1e-6)) for name, column in values.items()}
    mute = {name: stuck[name] | ~(column > INSTRUMENTS[name].floor) for name, column in values.items()}
    sound = {name: readings.steady & ~mute[name] for name in values}
    for name, possible in _possible(values, mute):
        # A few hours at the edge of what is possible prove nothing.
        sound[name] &= possible & ((sound[name] & possible).sum() >= min(24, sound[name].sum() / 10))
    spread = np.zeros(len(readings.hours), dtype=bool)
    if "acid_production" in values:
        spread = spread_hours(readings.hours.columns["acid_production"]) & ~mute["acid_production"]
        mute["acid_production"] |= spread
    load = agreed_load(logs, sound, mute, math.log1p(settings.flow_percent / 100))
    steps = np.abs(np.diff(load.level, prepend=load.level[[0, 0]], append=load.level[-1]))
    # Acid trails ammonia through the absorber, so hours in which the load moves get that much more room.
    moving = np.maximum(np.maximum(steps[:-2], steps[1:-1]), steps[2:])
    hours_run = np.cumsum(readings.alight)

    found = []
    for name in values:
        tolerance = settings.flow_percent if INSTRUMENTS[name].tight else settings.other_percent
        own_load, judged, least = load.level, readings.steady, math.log1p(tolerance / 100)
        if name == "acid_production" and spread.any():
            mean_load, throughout = evened_out(readings.hours.columns[name], own_load, judged)
            own_load, judged = np.where(spread, mean_load, own_load), np.where(spread, throughout, judged)
            if spread[readings.alight].mean() > 0.5:  # totals come from tank levels and lab samples
                least = max(least, math.log1p(settings.other_percent / 100))
        if name == "n2o" and "abatement_bypass" in readings.hours.flags:
            judged = judged & ~readings.hours.flags["abatement_bypass"]
        tracker = Tracker(
            least, settings.sigmas, math.log1p(settings.ageing_percent_a_day / 100), name in N2O
        )
        level, origin, hourly, daily = np.full((4, len(judged)), np.nan)
        learnable = sound[name] & judged
        learnt = np.where(learnable & ~mute[name], logs[name], np.nan)
        exponent = np.full(len(judged), overall := load.changes.exponent(name, learnt))
        for span in _stretches(readings, plant, name):
            if len(rows := span.start + np.flatnonzero(learnable[span])):
                exponent[span] = load.changes.exponent(name, learnt, span, overall)
                levels = tracker.follow(logs[name][rows] - exponent[rows] * own_load[rows], hours_run[rows])
                nearest = np.maximum(np.cumsum(learnable[span]) - 1, 0)
                level[span], origin[span] = levels.level[nearest], levels.origin[nearest]
                hourly[span], daily[span] = levels.hourly_limit, levels.daily_limit
        by_load = exponent * own_load
        if is_learnt := bool(learnable.any()):
            if (unlearnt := np.isnan(level)).any():  # such a stretch can show only a reading of nothing
                level = level[np.maximum(latest(~unlearnt), np.argmax(learnable))]
                judged = judged & ~(unlearnt & sound[name])
                origin[unlearnt], hourly[unlearnt], daily[unlearnt] = level[unlearnt], 3.0, 3.0
        elif name in OPTIONAL:
            continue
        else:
            level = origin = _usual(name, values, mute) - by_load
            hourly = daily = np.full(len(judged), least)
            judged = judged & ~sound[name]
        room = np.maximum(1.0, exponent**2) * ((_BEND * own_load) ** 2 + moving**2)
        implied = np.maximum(np.exp(level + by_load) - PEDESTALS.get(name, 0.0), 0)
        limits = np.sqrt(hourly**2 + room), np.sqrt(daily**2 + room)
        departure = logs[name] - by_load - level
        found.append(
            Relation(name, implied, departure, level - origin, *limits, judged, stuck[name], is_learnt)
        )
    return load, found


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


def _stretches(readings: Readings, plant: Plant, name: str) -> Iterator[slice]:
    """New gauzes, and abatement that goes in or out, move N2O and nothing else."""
    abatement = [
        period
        for own in plant.method_settings().values()
        for key, period in own.periods()
        if "abatement" in key
    ]
    periods = [*plant.campaigns, *plant.secondary_campaigns, *abatement] if name in N2O else []
    edges_s = [edge_s for period in periods for edge_s in (period.start_s, period.end_s)]
    edges = np.unique(np.searchsorted(readings.hours.starts, [-math.inf, *edges_s, math.inf]))
    return (slice(start, end) for start, end in pairwise(edges.tolist()))
