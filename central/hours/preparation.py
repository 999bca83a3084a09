"""Turns the hours as they were read into the prepared table, in the same way for files and for the store."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from central.arrays import last_true_index, place_on_grid
from central.hours.basis import basis_factor
from central.hours.prepared import ALL_SILENT, FALSE_STOP, UNNAMED_IMPORT, PreparedHours
from central.hours.provenance import Provenance
from central.hours.values import CORRECTED, Hours
from central.operation import Operation, decide_operation, share_by_ammonia, whole_hour_mean
from central.plant.model import Plant
from central.plant.names import ALWAYS, HOUR_S, POSSIBLE, Floats, Integers, Mask, Span
from central.plant.value_types import CONDITIONS
from config.errors import InputError
from config.times import iso_utc

_LONGEST_YEARS = 300
_HOURS_A_YEAR = 8766


def prepare_hours(
    plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS, metered: Collection[str] = ()
) -> PreparedHours:
    """Return the prepared table, marked with the `period` that is reported on.

    Hours that are already prepared keep their decisions. For the instruments in `metered`, an imported value
    that fills a gap is excluded unless the import names its measuring system.
    """
    table = hours if isinstance(hours, PreparedHours) else _prepare(plant, hours)
    table = replace(table, period=period, values=dict(table.values), set_aside=dict(table.set_aside))
    for name in metered:
        _exclude(table, name, UNNAMED_IMPORT, table.imported_without_system(name))
    return table


def _prepare(plant: Plant, hours: Hours) -> PreparedHours:
    # 1. Give every hour a row, also those with no record.
    starts, rows = _unbroken_grid(hours)
    # 2. Decide whether the plant ran.
    operation = operation_of(plant, hours)
    # 3. Where a stop was overruled, include the values measured during the stop.
    as_read = _whole_hour_values(hours, operation, rows)
    table = PreparedHours(
        hours=hours,
        zone=plant.zone,
        starts=starts,
        rows=rows,
        values=dict(as_read),
        operating=operation.share,
        set_aside={},
        operation=operation,
        at_least=_on_grid(hours.at_least, rows, len(starts)),
        declared_out=tuple(plant.abatement_out),
        as_read=as_read,
    )
    # 4. Exclude the values that cannot be true.
    _exclude_invalid(table, plant, operation)
    # 5. Make wet values dry.
    _make_dry(table, plant)
    # 6. Let the logged operating conditions hold for the time that the plant file states.
    _hold_conditions(table, plant.general.conditions_hold_hours)
    return table


def operation_of(plant: Plant, hours: Hours) -> Operation:
    """Decide whether the plant ran, for every hour from the first of `hours` to the last."""
    starts, rows = _unbroken_grid(hours)
    settled, assumed = np.zeros((2, len(starts)), dtype=bool)
    settled[rows] = hours.flagged(CORRECTED, "operating")
    assumed[rows] = hours.has_provenance(Provenance.ASSUMED, "operating")
    values = _on_grid(hours.columns, rows, len(starts))
    if {"operating", "ammonia_flow"} <= values.keys():
        # A share of 0 or 1 that was derived from imported ammonia is removed. The meter's own value then
        # decides, as it does in an hours file.
        is_whole_hour = np.isin(hours.columns["operating"], (0, 1))
        unstated = hours.has_provenance(Provenance.BY_AMMONIA, "operating") & is_whole_hour
        values["operating"][rows[unstated & ~np.isnan(hours.columns["ammonia_flow"])]] = np.nan
    if "ammonia_flow" in values and plant.general.conditions_hold_hours > 1:
        ammonia = values["ammonia_flow"]
        values["ammonia_flow"] = _held(ammonia, np.isnan(ammonia), plant.general.conditions_hold_hours)
    return decide_operation(plant, values, _on_grid(hours.while_stopped, rows, len(starts)), settled, assumed)


def possible_range(name: str) -> tuple[float, float]:
    """Return the limits beyond which an instrument's value is a fault code."""
    return POSSIBLE.get(name, (-1e12, 1e12))


def _unbroken_grid(hours: Hours) -> tuple[Integers, Integers]:
    """Return the start of every hour from the first to the last, and the index of each row among them."""
    if not len(hours):
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    first_s, last_s = int(hours.starts[0]), int(hours.starts[-1])
    if last_s - first_s > _LONGEST_YEARS * _HOURS_A_YEAR * HOUR_S:
        raise InputError(f"the hours run from {iso_utc(first_s)} to {iso_utc(last_s)}; check their years")
    starts = np.arange(first_s, last_s + HOUR_S, HOUR_S, dtype=np.int64)
    return starts, ((hours.starts - first_s) // HOUR_S).astype(np.int64)


def _on_grid(columns: Mapping[str, Floats], rows: Integers, count: int) -> dict[str, Floats]:
    return {name: place_on_grid(column, rows, count) for name, column in columns.items()}


def _whole_hour_values(hours: Hours, operation: Operation, rows: Integers) -> dict[str, Floats]:
    """Return each instrument's values on the grid. Where a stop was overruled, they cover the whole hour."""
    overruled = operation.overruled_stops
    share = np.nan_to_num(operation.metered[overruled])
    values = _on_grid(hours.columns, rows, len(overruled))
    values.pop("operating", None)
    for name in values.keys() & hours.while_stopped.keys():
        stopped = place_on_grid(hours.while_stopped[name], rows, len(overruled))
        values[name][overruled] = whole_hour_mean(values[name][overruled], stopped[overruled], share)
    return values


def _exclude(table: PreparedHours, name: str, reason: str, hours: Mask) -> None:
    """Make values missing, and note why. The arrays are replaced, because other tables may share them."""
    if name not in table.values:
        return
    excluded = hours & ~np.isnan(table.values[name])
    if excluded.any():
        table.values[name] = np.where(excluded, np.nan, table.values[name])
        table.set_aside[name] = table.set_aside.get(name, {}) | {reason: excluded}


def _exclude_invalid(table: PreparedHours, plant: Plant, operation: Operation) -> None:
    """Exclude zeros and idle ammonia in operating hours, fault codes, and N2O with an invalidating flag."""
    for name in table.as_read:
        _exclude(table, name, ALL_SILENT, operation.silent)
    # An ammonia meter that shows no flow in an operating hour is faulty, so no mass balance may use it.
    idle_t_per_h = operation.idle_ammonia_t_per_h
    idles = share_by_ammonia(table.column("ammonia_flow"), idle_t_per_h) == 0
    ammonia_while_stopped = table.on_grid(table.hours.while_stopped.get("ammonia_flow"))
    idles |= operation.overruled_stops & (ammonia_while_stopped <= idle_t_per_h)
    _exclude(table, "ammonia_flow", FALSE_STOP, idles & table.running)
    for name, column in table.as_read.items():
        low, high = possible_range(name)
        _exclude(table, name, "impossible value", (column < low) | (column > high))
    for flag in plant.general.invalidating_flags:
        for name in ("n2o", "n2o_primary", "n2o_ndf"):
            _exclude(table, name, f"flagged {flag}", table.flagged(flag))


def _make_dry(table: PreparedHours, plant: Plant) -> None:
    for name, source in plant.columns.items():
        if source.basis != "wet" or name not in table.values:
            continue
        factor = basis_factor(name, table.column("h2o"), "dry")
        _exclude(table, name, "wet, with no h2o to dry it", np.isnan(factor))
        table.values[name] = table.values[name] * factor
        if name not in table.at_least:
            continue
        if name.endswith("_flow"):
            table.at_least[name] *= factor
        else:
            # A wet concentration is a lower bound of the dry one, even with no h2o.
            table.at_least[name] *= np.fmax(factor, 1)


def _hold_conditions(table: PreparedHours, hold_hours: int) -> None:
    """Fill the hours between the logged values of each operating condition.

    A value does not hold across a stop, or across a value that was excluded.
    """
    if hold_hours == 1:
        return
    for name in table.values.keys() & CONDITIONS:
        values = table.values[name]
        running_values = np.where(table.running, values, np.nan)
        is_blank = np.isnan(table.as_read[name]) & table.running
        table.values[name] = np.where(is_blank, _held(running_values, is_blank, hold_hours), values)
        table.held[name] = is_blank & ~np.isnan(table.values[name])


def _held(values: Floats, is_blank: Mask, hold_hours: int) -> Floats:
    """Return the values with each blank hour filled from the last other hour, if that is recent enough."""
    last_logged = last_true_index(~is_blank)
    is_recent = (last_logged >= 0) & (np.arange(len(values)) - last_logged < hold_hours)
    return np.where(is_recent, values[last_logged], np.nan)
