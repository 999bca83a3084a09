"""Which of the prepared hours the cross-checks can judge: those of steady operation."""

from dataclasses import dataclass, replace

import numpy as np

from central.arrays import latest
from central.crosscheck.physics import FLOWS, INSTRUMENTS
from central.crosscheck.series import median
from central.hours.preparation import prepare_hours
from central.hours.prepared import FALSE_STOP, PreparedHours
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Mask

_FIRST_MONTH_HOURS = 720
_LEAST_STEADY_LOAD = 0.3  # no plant runs steadily below this share of its usual flows
_CLIMB = 1.08  # the rise of the load in five hours that still counts as starting up
_WHOLE_HOUR = 0.9
_LONGEST_BREAK_HOURS = 3  # a longer gap in the data may hide a stop


@dataclass(frozen=True)
class SteadyReadings:
    """The prepared hours that have a record. Arrays have one value for each row of `hours`."""

    hours: Hours  # its columns are the values before drying
    values: dict[str, Floats]  # dry; NaN where missing, or the plant did not run
    stated: Floats  # the operating share by the plant's own indication
    overruled: Mask  # the stops that the operating signals contradict
    witnesses: dict[str, Mask]  # where each instrument shows the plant running in such a stop
    alight: Mask  # the plant ran for the whole hour, at some load
    steady: Mask  # and was neither starting nor stopping
    hours_alight: Floats  # since the last start


def take_readings(hours: Hours | PreparedHours, plant: Plant) -> SteadyReadings:
    """Select the values to judge. Whether the plant ran is taken from the prepared table, and not decided here."""
    table = prepare_hours(plant, hours)
    operation, rows = table.operation, table.rows
    assert operation is not None
    producing = (table.running & ~operation.idling)[rows]
    values = {
        name: np.where(producing, column[rows], np.nan)
        for name, column in _checked_values(table, plant).items()
    }
    alight = producing & (table.share[rows] >= _WHOLE_HOUR) & ~_is_turned_down(values, len(rows))

    starts = table.hours.starts
    resumed = np.diff(starts, prepend=starts[:1]) > _LONGEST_BREAK_HOURS * HOUR_S
    started = latest(~alight | resumed)
    hours_alight = np.where(started < 0, np.inf, (starts - starts[started]) / HOUR_S)
    return SteadyReadings(
        hours=replace(table.hours, columns={name: column[rows] for name, column in table.as_read.items()}),
        values=values,
        stated=operation.metered[rows],
        overruled=(operation.contradicted & ~np.isnan(operation.metered))[rows],
        witnesses={name: shown[rows] for name, shown in operation.shown_running_by.items()},
        alight=alight,
        steady=_is_steady(table.hours, values, alight, hours_alight, plant.cross_checks.settle_hours),
        hours_alight=hours_alight,
    )


def _checked_values(table: PreparedHours, plant: Plant) -> dict[str, Floats]:
    names = [name for name in INSTRUMENTS if name in table.values and name not in plant.cross_checks.ignore]
    if "h2o" in names and not any(source.basis == "wet" for source in plant.columns.values()):
        names.remove("h2o")  # no result rests on it
    values = {name: table.values[name] for name in names}
    if (
        "ammonia_flow" in values
        and (idles := table.set_aside.get("ammonia_flow", {}).get(FALSE_STOP)) is not None
    ):
        # No balance uses an idle meter's reading, but it is the very fault to be named.
        values["ammonia_flow"] = np.where(idles, table.as_read["ammonia_flow"], values["ammonia_flow"])
    return {name: np.maximum(column, 0) for name, column in values.items()}


def _is_turned_down(values: dict[str, Floats], count: int) -> Mask:
    """Return the hours in which every flow is very low. One flow alone may as well be dead, so it takes two."""
    low, known = np.zeros((2, count), dtype=int)
    for name in values.keys() & set(FLOWS):
        flow, floor = values[name], INSTRUMENTS[name].floor
        usual = np.nan_to_num(median(flow[flow > floor][:_FIRST_MONTH_HOURS]))
        low += flow <= max(_LEAST_STEADY_LOAD * usual, floor)
        known += ~np.isnan(flow)
    return np.asarray((low >= 2) & (low == known))


def _is_steady(
    hours: Hours, values: dict[str, Floats], alight: Mask, hours_alight: Floats, settle_hours: int
) -> Mask:
    steady = hours_alight > settle_hours
    if flows := [values[name] for name in FLOWS if name in values]:
        around = np.pad(flows[0], (2, 3), "edge")
        still_climbing = (hours_alight <= 6 * settle_hours) & (around[5:] > _CLIMB * around[:-5])
        steady &= ~still_climbing
    for ahead in range(1, 1 + (settle_hours + 1) // 2):  # winding down takes half as long as settling
        steady[:-ahead] &= alight[ahead:]
    for flag in hours.flags.keys() & {"start_up", "shut_down"}:
        steady &= ~hours.flags[flag]
    return steady
