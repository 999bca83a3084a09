"""Classifies the hours in which an instrument departs from its expected value, by kind of fault.

The kinds are dead, stuck, drifting, low, high and drawing air. Each suspect hour also gets a weight, which is
usually the size of its departure as a log ratio. `check` reports a group of hours only if their weights add
up to `MIN_ANOMALY_WEIGHT`.

There are two inputs. A `Relation` holds the instrument's expected value (`implied`), its departure from that
value, and the hours that are checked (`judged`). `SteadyReadings` holds the readings, the hours in which the
plant ran throughout (`alight`), and the hours since its last start (`hours_alight`).
"""

import math

import numpy as np

from central.anomalies import Kind
from central.arrays import last_true_index
from central.crosscheck.physics import INSTRUMENTS, N2O
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.relations import Relation
from central.crosscheck.series import moving_mean
from central.plant.names import AIR_LIKE_O2_PERCENT, Floats, Integers, Mask

_DAY_HOURS = 24
_DEAD_SHARE = 0.05  # an instrument is dead below this share of its expected value
# The smallest total weight that is reported. It equals one hour at half or double the expected value.
MIN_ANOMALY_WEIGHT = math.log(2)
# By kind, in the order in which they are tried: the suspect hours, and the weight of each hour.
Faults = dict[Kind, tuple[Mask, Floats]]


def faults_of(readings: SteadyReadings, relation: Relation, settle_hours: int) -> Faults:
    """Return an instrument's suspect hours by kind of fault. The result is empty if it is healthy."""
    name = relation.name
    values = readings.values[name]
    departure = relation.departure
    checked_rows = np.flatnonzero(relation.judged & ~np.isnan(departure))
    beyond_limit = _beyond_limits(relation, checked_rows)
    if not (relation.stuck.any() or (beyond_limit & relation.judged).any()):
        return {}
    has_no_signal = values <= INSTRUMENTS[name].floor
    dead = beyond_limit & (has_no_signal | (values < _DEAD_SHARE * relation.implied))
    can_show_dead = relation.judged
    if name in ("stack_flow", *N2O):  # zero flow or zero N2O counts as dead even during a start-up
        can_show_dead = can_show_dead | (readings.alight & (readings.hours_alight > 1))
    weights = np.where(relation.judged, np.abs(departure), 0.0)
    high_weights = weights
    if name == "n2o":  # brief peaks of N2O are normal, especially after a start
        high_weights = np.where(readings.hours_alight > 2 * settle_hours, weights / 2, 0.0)
    return {
        "dead": (dead, np.where(can_show_dead, MIN_ANOMALY_WEIGHT, 0.0)),
        "stuck": (relation.stuck, np.full(len(values), MIN_ANOMALY_WEIGHT)),
        "drifting": (_drifting(relation, checked_rows, beyond_limit), weights),
        "low": (beyond_limit & (departure < 0), weights),
        "high": (beyond_limit & (departure > 0), high_weights),
    }


def add_air_leak_faults(readings: SteadyReadings, faults: dict[str, Faults]) -> None:
    """Add the hours in which air leaks into the sample, which raises O2 and lowers N2O.

    This kind, `drawing_air`, is put before the others in `faults`, so that it is tried first.
    """
    if "o2" not in faults:
        return
    o2_high, o2_weights = faults["o2"]["high"]
    diluted = readings.values["o2"] > AIR_LIKE_O2_PERCENT
    if n2o_faults := faults.get("n2o"):
        n2o_dead, _ = n2o_faults["dead"]
        n2o_low, n2o_weights = n2o_faults["low"]
        n2o_diluted = o2_high & (n2o_dead | n2o_low)
        faults["n2o"] = {"drawing_air": (n2o_diluted, n2o_weights), **n2o_faults}
        diluted |= n2o_diluted
    faults["o2"] = {"drawing_air": (o2_high & diluted, o2_weights), **faults["o2"]}


def _beyond_limits(relation: Relation, rows: Integers) -> Mask:
    """Return the hours that are beyond the hourly limit.

    For a noisy instrument, also return the hours whose 24-hour mean is beyond the narrower daily limit.
    """
    departure = relation.departure
    beyond_limit = np.abs(departure) > relation.hourly_limit
    if len(rows) and (relation.hourly_limit > relation.daily_limit).any():
        limit = relation.daily_limit[rows]
        daily_mean = moving_mean(departure[rows].clip(-2 * limit, 2 * limit), _DAY_HOURS)
        contributes = departure[rows] * np.sign(daily_mean) > limit / 2
        beyond_limit[rows] |= (np.abs(daily_mean) > limit) & contributes
    return beyond_limit


def _drifting(relation: Relation, rows: Integers, beyond_limit: Mask) -> Mask:
    """Return the hours of each departure that grew gradually, from its beginning on.

    A departure begins at a quarter of the daily limit. It is gradual if it took more than two days to come
    near the limit, and had already reached 40 % of the limit one day before that.
    """
    drifting = np.zeros(len(beyond_limit), dtype=bool)
    if len(rows) < 4 * _DAY_HOURS:
        return drifting
    limit = relation.daily_limit[rows]
    # The 24-hour mean of the departure, as a multiple of the limit.
    daily_departure = moving_mean((relation.departure[rows] / limit).clip(-2, 2), _DAY_HOURS)
    is_away = np.abs(daily_departure + relation.drift[rows] / limit) > 0.25
    away_since = last_true_index(~is_away) + 1
    crossing_rows = np.flatnonzero(is_away & (np.abs(daily_departure) > 0.9) & beyond_limit[rows])
    starts, first_indices = np.unique(away_since[crossing_rows], return_index=True)
    for start, crossing in zip(starts, crossing_rows[first_indices], strict=True):
        if crossing - start > 2 * _DAY_HOURS and abs(daily_departure[crossing - _DAY_HOURS]) > 0.4:
            drifting[rows[(away_since == start) & is_away]] = True
    return drifting
