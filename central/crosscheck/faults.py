"""Names the kind of fault in each hour in which an instrument leaves its relation."""

import math

import numpy as np

from central.anomalies import Kind
from central.arrays import latest
from central.crosscheck.physics import INSTRUMENTS, N2O
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.relations import Relation
from central.crosscheck.series import moving_mean
from central.plant.names import AIR_LIKE_O2_PERCENT, Floats, Integers, Mask

_DAY_HOURS = 24
_DEAD_SHARE = 0.05  # of what the other instruments imply
# An anomaly must add up to one hour at half or double the true value.
LEAST_WEIGHT = math.log(2)
# By kind, in the order in which they are tried: the hours in doubt, and the weight that each adds.
Faults = dict[Kind, tuple[Mask, Floats]]


def faults_of(readings: SteadyReadings, relation: Relation, settle_hours: int) -> Faults:
    """Return an instrument's hours in doubt by kind of fault; nothing for a healthy instrument."""
    name, values, departure = relation.name, readings.values[relation.name], relation.departure
    judged_rows = np.flatnonzero(relation.judged & ~np.isnan(departure))
    off = _beyond_limits(relation, judged_rows)
    if not (relation.stuck.any() or (off & relation.judged).any()):
        return {}
    dead = off & ((values < _DEAD_SHARE * relation.implied) | (values <= INSTRUMENTS[name].floor))
    shows_death = relation.judged
    if name in ("stack_flow", *N2O):  # a start-up explains much, but not tail gas without flow or without N2O
        shows_death = shows_death | (readings.alight & (readings.hours_alight > 1))
    weights = high_weights = np.where(relation.judged, np.abs(departure), 0.0)
    if name == "n2o":  # it has brief peaks of its own, above all after a start
        high_weights = np.where(readings.hours_alight > 2 * settle_hours, weights / 2, 0.0)
    return {
        "dead": (dead, np.where(shows_death, LEAST_WEIGHT, 0.0)),
        "stuck": (relation.stuck, np.full(len(values), LEAST_WEIGHT)),
        "drifting": (_drifting(relation, judged_rows, off), weights),
        "low": (off & (departure < 0), weights),
        "high": (off & (departure > 0), high_weights),
    }


def blame_air(readings: SteadyReadings, faults: dict[str, Faults]) -> None:
    """Put the kind `drawing_air` first where it fits: air in the sample raises O2 as it lowers N2O."""
    if "o2" not in faults:
        return
    high, weights = faults["o2"]["high"]
    diluted = readings.values["o2"] > AIR_LIKE_O2_PERCENT
    if n2o := faults.get("n2o"):
        thin = high & (n2o["dead"][0] | n2o["low"][0])
        faults["n2o"] = {"drawing_air": (thin, n2o["low"][1]), **n2o}
        diluted |= thin
    faults["o2"] = {"drawing_air": (high & diluted, weights), **faults["o2"]}


def _beyond_limits(relation: Relation, rows: Integers) -> Mask:
    """Return the hours beyond the hourly limit and, for a noisy instrument, those of days beyond the daily one."""
    departure = relation.departure
    off = np.abs(departure) > relation.hourly_limit
    if len(rows) and (relation.hourly_limit > relation.daily_limit).any():
        limit = relation.daily_limit[rows]
        daily = moving_mean(departure[rows].clip(-2 * limit, 2 * limit), _DAY_HOURS)
        off[rows] |= (np.abs(daily) > limit) & (departure[rows] * np.sign(daily) > limit / 2)
    return off


def _drifting(relation: Relation, rows: Integers, off: Mask) -> Mask:
    """Return the hours of departures that came by degrees, from where each began and not where it passed the limit."""
    drifting = np.zeros(len(off), dtype=bool)
    if len(rows) < 4 * _DAY_HOURS:
        return drifting
    limit = relation.daily_limit[rows]
    sudden = moving_mean((relation.departure[rows] / limit).clip(-2, 2), _DAY_HOURS)
    away = np.abs(sudden + relation.drift[rows] / limit) > 0.25
    began = latest(~away) + 1
    passed = np.flatnonzero(away & (np.abs(sudden) > 0.9) & off[rows])
    starts, firsts = np.unique(began[passed], return_index=True)
    for start, first in zip(starts, passed[firsts], strict=True):
        if first - start > 2 * _DAY_HOURS and abs(sudden[first - _DAY_HOURS]) > 0.4:
            drifting[rows[(began == start) & away]] = True
    return drifting
