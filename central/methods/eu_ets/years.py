"""A calendar year's figures, and what there is to say of them."""

from collections.abc import Iterator

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, mean_and_sd
from central.calculating.hour_status import HourStatus, HourStatuses, count_statuses
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.eu_ets import equations
from central.methods.eu_ets.columns import EuEtsHours, IntermediateValues, ratio_of_totals
from central.methods.eu_ets.definition import EuEtsSettings, eu_settings
from central.methods.eu_ets.gaps import hours_beyond_data
from central.methods.eu_ets.results import EuEtsYear
from central.plant.model import Plant
from config.numbers import format_number, format_tonnes
from config.times import iso_utc

_FIRST_YEAR_OF_RULES = 2013
_MATERIAL = 0.005


def year_of(
    plant: Plant,
    timeline: PreparedHours,
    hourly: EuEtsHours,
    workings: IntermediateValues,
    fates: HourStatuses,
    year: int,
) -> EuEtsYear:
    settings, span = eu_settings(plant), timeline.years[year]
    running, share, n2o_t = timeline.running[span], timeline.share[span], hourly.n2o_t[span]
    acid, o2 = timeline.column("acid_production")[span], timeline.measured("o2")[span]
    substituted, missing = fates[span] == HourStatus.SUBSTITUTED, fates[span] == HourStatus.MISSING
    counted = ~np.isnan(n2o_t)
    total_t, acid_t = float(n2o_t[counted].sum()), float(timeline.acid_t[span].sum())
    counted_h, volume_nm3 = (
        float(share[counted].sum()),
        float((hourly.flow_nm3_per_h[span] * share)[counted].sum()),
    )
    gwp = (None if settings.gwp_by_year else plant.general.gwp) or equations.gwp_of_year(year)
    reported = equations.reported_tonnes(total_t, gwp) if counted.any() or not missing.any() else (None, None)
    before, after = hours_beyond_data(timeline, year)
    by_air = settings.flow == "air"
    mean_o2 = mean_and_sd(o2[running & ~np.isnan(o2)])[0] if by_air else None
    uncertainty = _uncertainty_percent(settings, mean_o2)
    air_used = np.where(
        hourly.flow_nm3_per_h[span] == workings.offer.nm3_per_h[span], hourly.air_nm3_per_h[span], np.nan
    )
    basis = [basis for basis in workings.bases if basis.year == year][-1]
    short_t = workings.short_periods_t[span]
    return EuEtsYear(
        year=year,
        n2o_t=reported[0],
        tco2e=reported[1],
        gwp=gwp,
        operating_hours=float(share.sum()),
        substituted_hours=int(substituted.sum()),
        substituted_n2o_t=float(n2o_t[substituted].sum()),
        complete=not (before or after or missing.any()),
        provisional=after > 0,
        unaccounted_hours=before + after + int(missing.sum()),
        mean_kg_per_h=1000 * total_t / counted_h if counted_h else None,
        acid_t=acid_t or None,
        kg_per_t_acid=ratio_of_totals(1000 * n2o_t, acid * share, np.ones_like(share)),
        substitute=basis.n2o,
        substitute_unabated=basis.unabated,
        flow_nm3_per_t_ammonia=workings.flow_nm3_per_t_ammonia[year],
        estimated_air_share=ratio_of_totals(hourly.estimated_air_nm3_per_h[span], air_used, share)
        if by_air
        else None,
        mean_o2_percent=mean_o2,
        uncertainty_percent=uncertainty,
        tier=None if uncertainty is None else equations.tier_met(uncertainty),
        fates=count_statuses(fates[span]),
        substitute_o2_percent=basis.o2.value_mg_nm3 if by_air else None,
        measured_hours=float(share[fates[span] == HourStatus.USED].sum()),
        flue_gas_nm3=volume_nm3,
        mean_flow_nm3_per_h=volume_nm3 / counted_h if counted_h else None,
        mean_n2o_mg_nm3=total_t / TONNES_PER_MG / volume_nm3 if volume_nm3 else None,
        short_periods_add_n2o_t=None if np.isnan(short_t).all() else float(np.nansum(short_t)),
        flow_method=settings.flow,
    )


def _uncertainty_percent(settings: EuEtsSettings, mean_o2_percent: float | None) -> float | None:
    stated, by_air = settings.uncertainty, settings.flow == "air"
    if stated is None or (by_air and mean_o2_percent is None):
        return None
    o2_doubt = (stated.o2_percent_by_volume or 0.0) if by_air else 0.0
    return equations.overall_uncertainty_percent(
        stated.n2o_percent, stated.flow_percent, o2_doubt, mean_o2_percent or 0.0
    )


def year_findings(
    plant: Plant, timeline: PreparedHours, workings: IntermediateValues, year: EuEtsYear, fates: HourStatuses
) -> Iterator[Finding]:
    yield from _incomplete(timeline, year, fates)
    yield from _short_periods(eu_settings(plant), timeline, year)
    span, at = timeline.years[year.year], f"{year.year}:"
    says = f"{at} {format_tonnes(year.substituted_n2o_t)} t N2O rest on substitutes, in"
    yield from timeline.findings(
        "note", "substituted", says, fates[span] == HourStatus.SUBSTITUTED, offset=span.start
    )
    running = timeline.running[span]
    unlike = np.zeros(len(timeline), dtype=bool)
    for basis in workings.bases:
        unlike[basis.serves] = basis.year == year.year and basis.unabated.value_mg_nm3 is None
    unlike &= timeline.abatement_out & timeline.running & np.isnan(timeline.column("n2o"))
    says = f"{at} abatement was out, and no two valid hours of like conditions give a substitute, in"
    advice = "What stands in may be far too low. State unabated_n2o_mg_nm3 under [eu_ets]."
    yield from timeline.findings("error", "no_substitute", says, unlike, advice, "n2o")
    if year.acid_t:
        says = f"{at} the acid, and the N2O per tonne of it, leave out what has no production figure:"
        no_acid = running & np.isnan(timeline.column("acid_production")[span])
        yield from timeline.findings("note", "missing_values", says, no_acid, offset=span.start)
    unmetered = [
        name
        for name, allowed in workings.air.allowed.items()
        if (running & ~allowed[span]).any() and np.isnan(timeline.column(name)[span][running]).all()
    ]
    if unmetered and year.estimated_air_share:
        percent = format_number(100 * year.estimated_air_share, 2)
        message = f"{at} {percent}% of the air is estimated, and under 2.5 % is allowed."
        yield Finding("error", "too_much_estimated_air", f"{message} Measure {' and '.join(unmetered)}.")
    if year.gwp != (due := equations.gwp_of_year(year.year)):
        message = f"{at} the plant file's GWP of {year.gwp:g} is used, but the scheme's is {due:g}."
        yield Finding(
            "warning", "gwp_differs", message + " Set gwp_by_year = true under [eu_ets] to use that."
        )
    if year.tier is not None and year.tier < (needed := eu_settings(plant).required_tier or 1):
        percent = format_number(year.uncertainty_percent, 2)
        message = f"{at} an uncertainty of {percent} % misses tier {needed}, which allows"
        yield Finding("error", "tier_missed", f"{message} {equations.TIER_LIMITS_PERCENT[needed]:g} %.")
    if year.year < _FIRST_YEAR_OF_RULES:
        message = "Years up to 2012 fell under Decision 2007/589. Their results here follow the later rules."
        yield Finding("note", "later_rules", message)


def _incomplete(timeline: PreparedHours, year: EuEtsYear, fates: HourStatuses) -> Iterator[Finding]:
    span, at = timeline.years[year.year], f"{year.year} is incomplete:"
    before, after = hours_beyond_data(timeline, year.year)
    unknown = timeline.unknown[span]
    advice = "Their emissions are left out. Add them, with operating = 0 for a stop."
    yield from timeline.findings(
        "error", "year_incomplete", f"{at} there is no record of", unknown, advice, offset=span.start
    )
    advice = (
        "Their emissions are left out. A concentration takes two valid hours; a flow takes ammonia_flow or "
        "substitute_flow_nm3_per_h."
    )
    bare = (fates[span] == HourStatus.MISSING) & ~unknown
    yield from timeline.findings(
        "error", "no_substitute", f"{at} nothing can be substituted in", bare, advice, offset=span.start
    )
    if before:
        message = f"{at} there is no record of its first {before:,} hours, up to {timeline.time(0)}."
        times = iso_utc(timeline.new_year_s(year.year)), timeline.time(0)
        yield Finding(
            "warning",
            "year_incomplete",
            message,
            *times,
            before,
            None,
            before * (year.mean_kg_per_h or 0) / 1000,
        )
    if after:
        message = (
            f"{at} the data end at {timeline.time(len(timeline))}. Its figures, and any substitutes, are"
        )
        yield Finding("warning", "provisional", message + " provisional until the year ends.")


def _short_periods(settings: EuEtsSettings, timeline: PreparedHours, year: EuEtsYear) -> Iterator[Finding]:
    added_t, at = year.short_periods_add_n2o_t, f"{year.year}:"
    if added_t is None:
        if settings.short_periods and year.measured_hours:
            message = f"{at} short_periods is set, but the data have no periods shorter than an hour."
            yield Finding("warning", "short_periods", message + " The hourly sum is used.")
        return
    difference_t = format_tonnes(added_t, signed=True)
    message = (
        f"{at} the sum over periods shorter than an hour differs from the hourly sum by {difference_t} t N2O."
    )
    if settings.short_periods:
        yield Finding("note", "short_periods", message + " The shorter periods are used.")
        return
    message += (
        " Article 44(1) asks for it where it costs nothing extra: set short_periods = true under [eu_ets]."
    )
    if added_t <= _MATERIAL * (year.n2o_t or 0) + 0.0005:
        yield Finding("note", "short_periods", message)
    else:
        span = timeline.years[year.year]
        times = timeline.time(span.start), timeline.time(span.stop)
        yield Finding("warning", "short_periods", message, *times, span.stop - span.start, None, added_t)
