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
from central.crosscheck.physics import INSTRUMENTS, N2O, NOISE_OFFSETS
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.relations import Relation
from central.plant.names import AIR_LIKE_O2_PERCENT, Floats, Mask

_DEAD_SHARE = 0.05  # an instrument is dead below this share of its expected value
# The smallest total weight that is reported. It equals one hour at half or double the expected value.
MIN_ANOMALY_WEIGHT = math.log(2)
# By kind, in the order in which they are tried: the suspect hours, and the weight of each hour.
Faults = dict[Kind, tuple[Mask, Floats]]


def faults_of(readings: SteadyReadings, relation: Relation, settle_hours: int) -> Faults:
    """Return an instrument's suspect hours by kind of fault. The result is empty if it is healthy."""
    name = relation.name
    values = readings.values[name]
    # A single hour counts if it is far from the running median (Hampel's test).
    is_outlier = np.abs(relation.departure) > relation.hourly_limit
    is_shifted = relation.shift != 0
    drifting = relation.drift != 0
    if not (relation.stuck | is_shifted | drifting | (is_outlier & relation.judged)).any():
        return {}
    has_no_signal = (values <= INSTRUMENTS[name].floor) | (values < _DEAD_SHARE * relation.implied)
    dead = has_no_signal & is_outlier
    direction = np.where(is_shifted, relation.shift, np.where(is_outlier, relation.departure, 0))
    can_show_dead = relation.judged
    if name in ("stack_flow", *N2O):  # zero flow or zero N2O counts as dead even during a start-up
        can_show_dead = can_show_dead | (readings.alight & (readings.hours_alight > 1))
    offset = NOISE_OFFSETS.get(name, 1e-6)
    weights = np.where(relation.judged, np.abs(np.log((values + offset) / (relation.implied + offset))), 0.0)
    high_weights = weights
    if name == "n2o":  # brief peaks of N2O are normal, especially after a start
        high_weights = np.where(readings.hours_alight > 2 * settle_hours, weights / 2, 0.0)
    return {
        "dead": (dead, np.where(can_show_dead, MIN_ANOMALY_WEIGHT, 0.0)),
        "stuck": (relation.stuck, np.full(len(values), MIN_ANOMALY_WEIGHT)),
        "drifting": (drifting, weights),
        "low": (direction < 0, weights),
        "high": (direction > 0, high_weights),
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
