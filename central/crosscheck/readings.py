"""Selects the values that the cross-checks examine, and marks the hours of steady operation.

The usual relations between instruments do not hold while the plant starts, stops or runs at a very low load.
"""

from dataclasses import dataclass, replace

import numpy as np

from central.arrays import last_true_index
from central.crosscheck.physics import FLOWS, INSTRUMENTS
from central.crosscheck.series import median
from central.hours.preparation import prepare_hours
from central.hours.prepared import FALSE_STOP, PreparedHours
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Mask

_FIRST_MONTH_HOURS = 720
_MIN_STEADY_LOAD = 0.3  # no plant runs steadily below this share of its usual flows
_START_UP_RISE = 1.08  # a plant whose load rises by this factor in five hours is still starting up
_WHOLE_HOUR_SHARE = 0.9  # from this operating share on, an hour counts as whole
_LONGEST_BREAK_HOURS = 3  # a longer gap in the data may hide a stop


@dataclass(frozen=True)
class SteadyReadings:
    """The prepared hours that have a record. Arrays have one value for each row of `hours`."""

    hours: Hours  # its columns are the values before drying
    values: dict[str, Floats]  # dry; NaN where missing, or the plant did not run
    stated: Floats  # the operating share by the plant's own indication
    overruled: Mask  # the stops that the operating signals contradict
    witnesses: dict[str, Mask]  # by instrument: the contradicted stops in which it shows the plant running
    alight: Mask  # the plant ran for the whole hour, at some load
    steady: Mask  # the hours of `alight` in which the plant was neither starting nor stopping
    hours_alight: Floats  # the hours since the last start


def take_readings(hours: Hours | PreparedHours, plant: Plant) -> SteadyReadings:
    """Select the values to check. The prepared table has already decided whether the plant ran."""
    table = prepare_hours(plant, hours)
    operation = table.operation
    rows = table.rows
    assert operation is not None
    producing = (table.running & ~operation.idling)[rows]
    values = {
        name: np.where(producing, column[rows], np.nan)
        for name, column in _checked_values(table, plant).items()
    }
    alight = producing & (table.share[rows] >= _WHOLE_HOUR_SHARE) & ~_is_very_low_load(values, len(rows))

    starts = table.hours.starts
    follows_gap = np.diff(starts, prepend=starts[:1]) > _LONGEST_BREAK_HOURS * HOUR_S
    last_start_row = last_true_index(~alight | follows_gap)
    hours_alight = np.where(last_start_row < 0, np.inf, (starts - starts[last_start_row]) / HOUR_S)
    return SteadyReadings(
        hours=replace(table.hours, columns={name: column[rows] for name, column in table.as_read.items()}),
        values=values,
        stated=operation.metered[rows],
        overruled=(operation.contradicted & ~np.isnan(operation.metered))[rows],
        witnesses={name: shows_running[rows] for name, shows_running in operation.shown_running_by.items()},
        alight=alight,
        steady=_is_steady(table.hours, values, alight, hours_alight, plant.cross_checks.settle_hours),
        hours_alight=hours_alight,
    )


def _checked_values(table: PreparedHours, plant: Plant) -> dict[str, Floats]:
    """Return the dry values of each instrument that is checked, with negative values raised to zero."""
    names = [name for name in INSTRUMENTS if name in table.values and name not in plant.cross_checks.ignore]
    if "h2o" in names and not any(source.basis == "wet" for source in plant.columns.values()):
        names.remove("h2o")  # no result depends on it
    values = {name: table.values[name] for name in names}
    false_stops = table.set_aside.get("ammonia_flow", {}).get(FALSE_STOP)
    if "ammonia_flow" in values and false_stops is not None:
        # Calculations exclude a meter that reads idle while the plant runs. Here it is the fault to report.
        values["ammonia_flow"] = np.where(false_stops, table.as_read["ammonia_flow"], values["ammonia_flow"])
    return {name: np.maximum(column, 0) for name, column in values.items()}


def _is_very_low_load(values: dict[str, Floats], count: int) -> Mask:
    """Return the hours in which all flows are very low. At least two are needed, as one may be dead."""
    low_count, known_count = np.zeros((2, count), dtype=int)
    for name in values.keys() & set(FLOWS):
        flow = values[name]
        floor = INSTRUMENTS[name].floor
        usual = np.nan_to_num(median(flow[flow > floor][:_FIRST_MONTH_HOURS]))
        low_count += flow <= max(_MIN_STEADY_LOAD * usual, floor)
        known_count += ~np.isnan(flow)
    return np.asarray((low_count >= 2) & (low_count == known_count))


def _is_steady(
    hours: Hours, values: dict[str, Floats], alight: Mask, hours_alight: Floats, settle_hours: int
) -> Mask:
    """Return the hours in which the plant has settled after a start, and is not about to stop."""
    steady = hours_alight > settle_hours
    if flows := [values[name] for name in FLOWS if name in values]:
        padded = np.pad(flows[0], (2, 3), "edge")
        still_climbing = (hours_alight <= 6 * settle_hours) & (padded[5:] > _START_UP_RISE * padded[:-5])
        steady &= ~still_climbing
    for hours_ahead in range(1, 1 + (settle_hours + 1) // 2):  # stopping takes half as long as settling
        steady[:-hours_ahead] &= alight[hours_ahead:]
    for flag in hours.flags.keys() & {"start_up", "shut_down"}:
        steady &= ~hours.flags[flag]
    return steady
