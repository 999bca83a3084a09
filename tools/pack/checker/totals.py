"""Calculates one gateway's N2O twice: as measured, and as reported.

"As measured" comes from the signed samples as they were sealed. "As reported" comes from the workbook's hourly
values, which have been checked against the samples, the logbook, the imports and the corrections.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.samples import milliseconds
from central.recalculation.site import Json
from tools.pack.checker.comparison import Comparison, on_basis, time_text
from tools.pack.checker.hours import Hour
from tools.pack.checker.plant_file import MAY_BE_WET, PlantFile
from tools.pack.checker.tonnes import Decisions, Emissions, HourlyInputs, gwp_of

_AS_USED = ("n2o", "stack_flow", "air_primary", "air_secondary", "air_seal", "o2", "h2o", "ammonia_flow")


class SourceTotals(NamedTuple):
    """One gateway's tonnes of N2O in the reported period, by calendar year."""

    measured_t: dict[int, float]
    reported_t: dict[int, float]
    decided_t: float  # the part of `reported_t` that central's decisions add; see `Decisions`
    is_estimated: bool  # some signed means were changed without their raw blocks


@np.errstate(all="ignore")
def source_totals(
    comparison: Comparison,
    hours: dict[int, Hour],
    plant: PlantFile,
    is_eu_ets: bool,
    period_ms: tuple[float, float],
    faults: list[str],
) -> SourceTotals:
    """Return the totals of a gateway. Under the EU ETS, also hold each hour's tonnes against the workbook."""

    def by_year(
        inputs: HourlyInputs, decisions: Decisions, plant_keys: bool
    ) -> tuple[dict[int, float], Array]:
        emissions = Emissions(inputs, decisions, plant, plant_keys)
        in_period = (inputs.starts_ms >= period_ms[0]) & (inputs.starts_ms < period_ms[1])
        tonnes = np.where(in_period, emissions.n2o_t() if is_eu_ets else emissions.measured_n2o_t(), np.nan)
        years = np.unique(emissions.years[in_period]).tolist()
        return {year: float(np.nansum(tonnes[emissions.years == year])) for year in years}, tonnes

    inputs = comparison.hourly_inputs()
    decisions = _decisions_in_workbook(comparison, inputs, plant)
    reported_t, hourly_t = by_year(inputs, decisions, plant_keys=True)
    if is_eu_ets:
        faults += _hourly_faults(comparison, inputs.starts_ms, hourly_t)
    stated_shares = np.where(
        np.isnan(inputs.column("operating")), decisions.operating, inputs.column("operating")
    )
    undecided_t, _ = by_year(inputs, Decisions(stated_shares, {}), plant_keys=True)

    sealed = _sealed_inputs(hours, is_stack_flow=not is_eu_ets or plant.eu_ets.get("flow") == "stack")
    measured_t, _ = by_year(sealed, _listed_decisions(comparison.source, sealed), plant_keys=False)
    is_estimated = any((hour.sealed or hour).estimated for hour in hours.values())
    return SourceTotals(
        measured_t, reported_t, sum(reported_t.values()) - sum(undecided_t.values()), is_estimated
    )


def tonnes_table(
    result: Json, plant: PlantFile, sources: list[SourceTotals], is_eu_ets: bool, is_signed: bool
) -> Iterator[str]:
    """Yield the lines of the table from the tonnes as measured to the tonnes as reported."""

    def total_line(label: str, totals: list[dict[int, float]], gwp_from: PlantFile | None) -> str:
        by_year = [pair for of_source in totals for pair in of_source.items()]
        tco2e = f"{sum(n2o_t * gwp_of(year, gwp_from) for year, n2o_t in by_year):,.1f}" if is_eu_ets else ""
        return f"{sum(n2o_t for _, n2o_t in by_year):>12,.3f} {tco2e:>12}  {label}"

    period = result.get("period") or {}
    start, end = period.get("start") or "the first hour", period.get("end") or "the last hour"
    yield f"{result['plant']}: {result['method']}, from {start} to {end}"
    yield f"{'N2O (t)':>12} {'tCO2e':>12}"
    if is_signed:
        yield total_line(
            "as measured, recalculated from the signed samples", [one.measured_t for one in sources], None
        )
    for step in result.get("reconciliation", [])[1:] if is_eu_ets else ():
        mark = "FAVOURS THE OPERATOR: " if step["favours_operator"] else ""
        text = f"{mark}{step['description']} ({step['who'] or 'unnamed'})"
        yield f"{step['n2o_t']:>+12,.3f} {step['tco2e']:>+12,.1f}    {text}"
    yield total_line("as reported, recalculated", [source.reported_t for source in sources], plant)
    decided_t = sum(source.decided_t for source in sources)
    if abs(decided_t) >= 0.0005:
        yield f"{decided_t:>+12,.3f} {'':>12}    of that, from central's decisions on stops and faulty readings: REVIEW"
    for action in result.get("cabinet", ()):
        if action["favours_operator"]:
            text = f"without this, which FAVOURS THE OPERATOR at the gateway: {action['description']} ({action['who']})"
            yield f"{action['n2o_t']:>+12,.3f} {action['tco2e']:>+12,.1f}    {text}"
    if not is_eu_ets:
        yield "These are the hours with both N2O and stack flow. `n2ogw verify-pack` recalculates the reductions."


def _decisions_in_workbook(comparison: Comparison, inputs: HourlyInputs, plant: PlantFile) -> Decisions:
    """Read central's decisions from the columns "as used". Only the operating share and empty cells count."""
    operating = comparison.column("operating as used")
    excluded = {}
    for name in _AS_USED:
        if (as_used := comparison.column(f"{name} as used")) is not None:
            excluded[name] = np.isnan(as_used)
    held = (
        comparison.column("ammonia_flow as used")
        if plant.general.get("conditions_hold_hours", 1) > 1
        else None
    )
    if operating is None:
        operating = inputs.column("operating")
    return Decisions(operating, excluded, held, comparison.column("short_period_ratio"))


def _listed_decisions(source: Json, sealed: HourlyInputs) -> Decisions:
    """Read central's decisions about the hours as measured, which pack.json lists."""
    listed = source.get("decided_as_measured", {})
    shares = {milliseconds(time): share for time, share in listed.get("operating", {}).items()}
    stated = zip(sealed.starts_ms.tolist(), sealed.column("operating"), strict=True)
    excluded = {
        name: np.isin(sealed.starts_ms, [milliseconds(time) for time in times])
        for name, times in listed.get("excluded", {}).items()
    }
    return Decisions(np.array([shares.get(start_ms, share) for start_ms, share in stated], float), excluded)


def _sealed_inputs(hours: dict[int, Hour], is_stack_flow: bool) -> HourlyInputs:
    """Return the hours as they were sealed, dry. With no h2o, N2O and flow stay wet if both are."""
    sealed = [hour.sealed or hour for _, hour in sorted(hours.items())]
    bases = {hour.bases[name] for hour in sealed for name in ("n2o", "stack_flow") if name in hour.bases}
    stays_wet = is_stack_flow and bases == {"wet"} and not any("h2o" in hour.channels for hour in sealed)
    keys = {key for hour in sealed for key in hour.values} | {
        (name, "") for hour in sealed for name in hour.channels
    }
    values = {}
    for name, kind in keys:
        if name in MAY_BE_WET and not stays_wet:
            values[name, kind] = np.array([on_basis(name, kind, hour, "dry", hour.values) for hour in sealed])
        else:
            values[name, kind] = np.array([hour.values.get((name, kind), math.nan) for hour in sealed])
    flags = defaultdict[str, Array](lambda: np.zeros(len(sealed), bool))
    for row, hour in enumerate(sealed):
        for flag in hour.flags:
            flags[flag][row] = True
    return HourlyInputs(np.array(sorted(hours), dtype=np.int64), values, flags)


def _hourly_faults(comparison: Comparison, starts_ms: Array, hourly_t: Array) -> Iterator[str]:
    stated_t = comparison.column("N2O (t)")
    if stated_t is None:
        raise ValueError(f'the sheet {comparison.source["sheet"]} has no column "N2O (t)"')
    differs = ~np.isclose(np.nan_to_num(stated_t), np.nan_to_num(hourly_t), rtol=1e-7, atol=1e-12)
    for row in np.flatnonzero(differs)[:1]:
        yield (
            f"the tonnes of {differs.sum():,} h differ from their values. The first is {time_text(starts_ms[row])}, "
            f"with {np.nan_to_num(stated_t[row]):.6g} t in the workbook for {np.nan_to_num(hourly_t[row]):.6g} t"
        )
