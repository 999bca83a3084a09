"""Adds up the hourly EU ETS emissions of one calendar year, and yields the findings about that year."""

from collections.abc import Iterator

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, mean_and_sd
from central.calculating.hour_status import HourStatus, HourStatuses, count_statuses
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.eu_ets import equations
from central.methods.eu_ets.columns import EuEtsHours, IntermediateValues, ratio_of_totals, ratio_or_none
from central.methods.eu_ets.definition import EuEtsSettings, eu_settings
from central.methods.eu_ets.gaps import hours_beyond_data
from central.methods.eu_ets.results import EuEtsYear
from central.plant.model import Plant
from config.numbers import format_number, format_tonnes
from config.times import iso_utc

_FIRST_YEAR_OF_RULES = 2013  # earlier years fell under Decision 2007/589
_MATERIAL_SHARE = 0.005  # of the year's tonnes; if shorter periods add more, the note becomes a warning
_MOST_HOURS_WITHOUT_CHECK = 7 * 24  # the shortest usual maintenance interval
_ROUNDING_T = 0.0005  # half of the last reported decimal


def year_result(
    plant: Plant,
    timeline: PreparedHours,
    hourly: EuEtsHours,
    workings: IntermediateValues,
    fates: HourStatuses,
    year: int,
) -> EuEtsYear:
    """Return a calendar year's totals, means (Annex VIII) and tier. `fates` is the status of each hour."""
    settings, span = eu_settings(plant), timeline.years[year]
    share, n2o_t = timeline.share[span], hourly.n2o_t[span]
    substituted = fates[span] == HourStatus.SUBSTITUTED
    missing = fates[span] == HourStatus.MISSING
    hours_before, hours_after = hours_beyond_data(timeline, year)

    # Totals over the hours that have a result.
    counted = ~np.isnan(n2o_t)
    total_t = float(n2o_t[counted].sum())
    counted_h = float(share[counted].sum())
    volume_nm3 = float((hourly.flow_nm3_per_h[span] * share)[counted].sum())
    gwp = gwp_in_use(plant, year)
    reported_t = tco2e = None
    if counted.any() or not missing.any():  # a plant that was stopped throughout reports zero
        reported_t, tco2e = equations.reported_tonnes(total_t, gwp)
    short_periods_t = workings.short_periods_t[span]
    short_periods_add_t = None if np.isnan(short_periods_t).all() else float(np.nansum(short_periods_t))

    # A year with an agreed period has two sets of substitute values. The later one is reported.
    substitutes = [entry for entry in workings.bases if entry.year == year][-1]
    mean_o2 = substitute_o2 = estimated_air_share = None
    if settings.flow == "air":
        o2 = timeline.measured("o2")[span]
        mean_o2, _ = mean_and_sd(o2[timeline.running[span] & ~np.isnan(o2)])
        substitute_o2 = substitutes.o2.value_mg_nm3
        flow_is_from_air = hourly.flow_nm3_per_h[span] == workings.offer.nm3_per_h[span]
        air_used = np.where(flow_is_from_air, hourly.air_nm3_per_h[span], np.nan)
        estimated_air_share = ratio_of_totals(hourly.estimated_air_nm3_per_h[span], air_used, share)
    uncertainty = _uncertainty_percent(settings, mean_o2)
    tier = None if uncertainty is None else equations.tier_met(uncertainty)

    acid_t_per_h = timeline.column("acid_production")[span]
    return EuEtsYear(
        year=year,
        n2o_t=reported_t,
        tco2e=tco2e,
        gwp=gwp,
        operating_hours=float(share.sum()),
        substituted_hours=int(substituted.sum()),
        substituted_n2o_t=float(n2o_t[substituted].sum()),
        complete=not (hours_before or hours_after or missing.any()),
        provisional=hours_after > 0,
        unaccounted_hours=hours_before + hours_after + int(missing.sum()),
        mean_kg_per_h=ratio_or_none(1000 * total_t, counted_h),
        acid_t=float(timeline.acid_t[span].sum()) or None,
        kg_per_t_acid=ratio_of_totals(1000 * n2o_t, acid_t_per_h * share, np.ones_like(share)),
        substitute=substitutes.n2o,
        substitute_unabated=substitutes.unabated,
        flow_nm3_per_t_ammonia=workings.flow_nm3_per_t_ammonia[year],
        estimated_air_share=estimated_air_share,
        mean_o2_percent=mean_o2,
        uncertainty_percent=uncertainty,
        tier=tier,
        fates=count_statuses(fates[span]),
        substitute_o2_percent=substitute_o2,
        measured_hours=float(share[fates[span] == HourStatus.USED].sum()),
        flue_gas_nm3=volume_nm3,
        mean_flow_nm3_per_h=ratio_or_none(volume_nm3, counted_h),
        mean_n2o_mg_nm3=ratio_or_none(total_t / TONNES_PER_MG, volume_nm3),
        short_periods_add_n2o_t=short_periods_add_t,
        flow_method=settings.flow,
        tier_applied=settings.required_tier,
    )


def gwp_in_use(plant: Plant, year: int) -> float:
    """Return the plant file's GWP, or the scheme's if none is stated or `gwp_by_year` is set."""
    if plant.general.gwp and not eu_settings(plant).gwp_by_year:
        return plant.general.gwp
    return equations.gwp_of_year(year)


def _uncertainty_percent(settings: EuEtsSettings, mean_o2_percent: float | None) -> float | None:
    """Return the overall uncertainty; None if none is stated, or the air balance has no measured O2."""
    stated = settings.uncertainty
    if stated is None:
        return None
    o2_uncertainty = 0.0
    if settings.flow == "air":
        if mean_o2_percent is None:
            return None
        o2_uncertainty = stated.o2_percent_by_volume or 0.0
    return equations.overall_uncertainty_percent(
        stated.n2o_percent, stated.flow_percent, o2_uncertainty, mean_o2_percent or 0.0
    )


def year_findings(
    plant: Plant, timeline: PreparedHours, workings: IntermediateValues, year: EuEtsYear, fates: HourStatuses
) -> Iterator[Finding]:
    """Yield all findings about one year's result. `fates` is the status of each hour."""
    settings = eu_settings(plant)
    yield from _completeness_findings(timeline, year, fates)
    yield from _short_period_findings(settings, timeline, year)
    yield from _substitution_findings(timeline, workings, year, fates)
    yield from _production_findings(timeline, year)
    yield from _estimated_air_findings(timeline, workings, year)
    yield from _rule_findings(settings, year)
    yield from _qal3_findings(timeline, year)


def _qal3_findings(timeline: PreparedHours, year: EuEtsYear) -> Iterator[Finding]:
    """Report a year with no zero and span check. Files cannot hold checks, so that is only a note."""
    start_s, end_s = timeline.new_year_s(year.year), timeline.new_year_s(year.year + 1)
    if not year.operating_hours or any(start_s <= check.time < end_s for check in timeline.hours.qal3):
        return
    message = (
        f"{year.year}: these data hold no QAL3 zero and span check, which EN 14181 requires (Article 42)."
    )
    recorded_hours = sum(start_s <= record.hour_s < end_s for record in timeline.hours.records)
    if recorded_hours > _MOST_HOURS_WITHOUT_CHECK:
        yield Finding("warning", "no_qal3_checks", message).advising(
            "Log the checks with `n2ogw qal3` at the gateway."
        )
    else:
        yield Finding("note", "no_qal3_checks", message).advising("Attach the records of the checks.")


def _substitution_findings(
    timeline: PreparedHours, intermediate: IntermediateValues, year: EuEtsYear, statuses: HourStatuses
) -> Iterator[Finding]:
    """Note the substituted tonnes, and yield an error if hours without abatement have no suitable value."""
    span = timeline.years[year.year]
    opening = f"{year.year}: {format_tonnes(year.substituted_n2o_t)} t N2O are based on substitute values, in"
    yield from timeline.findings(
        "note", "substituted", opening, statuses[span] == HourStatus.SUBSTITUTED, offset=span.start
    )
    no_unabated_value = np.zeros(len(timeline), dtype=bool)
    for substitutes in intermediate.bases:
        no_unabated_value[substitutes.serves] = (
            substitutes.year == year.year and substitutes.unabated.value_mg_nm3 is None
        )
    yield from timeline.findings(
        "error",
        "no_substitute",
        f"{year.year}: abatement was out, and a substitute for that needs two valid hours without "
        "abatement. The usual substitute is used in",
        no_unabated_value & timeline.abatement_out & timeline.running & np.isnan(timeline.column("n2o")),
        "It may be far too low.",
        "n2o",
        action="State unabated_n2o_mg_nm3 under [eu_ets].",
    )


def _production_findings(timeline: PreparedHours, year: EuEtsYear) -> Iterator[Finding]:
    if year.acid_t:
        span = timeline.years[year.year]
        opening = (
            f"{year.year}: the acid total and the N2O per tonne of acid leave out the hours with no "
            "production value, which are"
        )
        no_production = timeline.running[span] & np.isnan(timeline.column("acid_production")[span])
        yield from timeline.findings("note", "missing_values", opening, no_production, offset=span.start)


def _estimated_air_findings(
    timeline: PreparedHours, intermediate: IntermediateValues, year: EuEtsYear
) -> Iterator[Finding]:
    """Yield an error if an air stream is too large to be estimated, and was never measured in the year."""
    span = timeline.years[year.year]
    running = timeline.running[span]
    unmetered = [
        name
        for name, allowed in intermediate.air.allowed.items()
        if (running & ~allowed[span]).any() and np.isnan(timeline.column(name)[span][running]).all()
    ]
    if unmetered and year.estimated_air_share:
        percent = format_number(100 * year.estimated_air_share, 2)
        message = f"{year.year}: {percent}% of the air is estimated, and under 2.5 % is allowed."
        yield Finding("error", "too_much_estimated_air", message).advising(
            f"Measure {' and '.join(unmetered)}."
        )


def _rule_findings(settings: EuEtsSettings, year: EuEtsYear) -> Iterator[Finding]:
    """Yield findings if the GWP is not the scheme's, the tier is missed, or older rules applied."""
    scheme_gwp = equations.gwp_of_year(year.year)
    if year.gwp != scheme_gwp:
        message = (
            f"{year.year}: the plant file's GWP of {year.gwp:g} is used, but the scheme's is {scheme_gwp:g}."
        )
        yield Finding("warning", "gwp_differs", message).advising(
            "Set gwp_by_year = true under [eu_ets] to use that."
        )
    required_tier = settings.required_tier or 1
    if year.tier is not None and year.tier < required_tier:
        percent = format_number(year.uncertainty_percent, 2)
        message = (
            f"{year.year}: an uncertainty of {percent} % misses tier {required_tier}, which allows "
            f"{equations.TIER_LIMITS_PERCENT[required_tier]:g} %."
        )
        yield Finding("error", "tier_missed", message)
    if year.year < _FIRST_YEAR_OF_RULES:
        message = "Years up to 2012 fell under Decision 2007/589. Their results here follow the later rules."
        yield Finding("note", "later_rules", message)


def _completeness_findings(
    timeline: PreparedHours, year: EuEtsYear, statuses: HourStatuses
) -> Iterator[Finding]:
    """Yield findings about the hours of a year whose emissions are not in its total."""
    span = timeline.years[year.year]
    prefix = f"{year.year} is incomplete:"
    no_record = timeline.unknown[span]
    advice = "Their emissions are left out."
    action = "Add them, with operating = 0 for a stop."
    yield from timeline.findings(
        "error",
        "year_incomplete",
        f"{prefix} there is no record of",
        no_record,
        advice,
        offset=span.start,
        action=action,
    )
    advice = (
        "Their emissions are left out. A substitute concentration needs two valid hours; a substitute flow "
        "needs ammonia_flow or substitute_flow_nm3_per_h."
    )
    action = "Import values for these hours, or state a substitute flow under [eu_ets]."
    no_substitute = (statuses[span] == HourStatus.MISSING) & ~no_record
    yield from timeline.findings(
        "error",
        "no_substitute",
        f"{prefix} nothing can be substituted in",
        no_substitute,
        advice,
        offset=span.start,
        action=action,
    )
    hours_before, hours_after = hours_beyond_data(timeline, year.year)
    if hours_before:
        message = (
            f"{prefix} there is no record of its first {hours_before:,} hours, up to {timeline.time(0)}."
        )
        times = iso_utc(timeline.new_year_s(year.year)), timeline.time(0)
        affected_t = hours_before * (year.mean_kg_per_h or 0) / 1000
        yield Finding("warning", "year_incomplete", message, *times, hours_before, None, affected_t)
    if hours_after:
        message = (
            f"{prefix} the data end at {timeline.time(len(timeline))}. Its results, and any substitutes, are "
            "provisional until the year ends."
        )
        yield Finding("warning", "provisional", message).advising(
            "Calculate again when all its records have arrived."
        )


def _short_period_findings(
    settings: EuEtsSettings, timeline: PreparedHours, year: EuEtsYear
) -> Iterator[Finding]:
    """Report how the sum over periods shorter than an hour differs from the hourly sum (Article 44(1))."""
    added_t = year.short_periods_add_n2o_t
    if added_t is None:
        if settings.short_periods and year.measured_hours:
            message = f"{year.year}: short_periods is set, but the data have no periods shorter than an hour."
            yield Finding("warning", "short_periods", message + " The hourly sum is used.")
        return
    difference_t = format_tonnes(added_t, signed=True)
    message = (
        f"{year.year}: the sum over periods shorter than an hour differs from the hourly sum by "
        f"{difference_t} t N2O."
    )
    if settings.short_periods:
        yield Finding("note", "short_periods", message + " The shorter periods are used.")
        return
    message += " Article 44(1) asks for it where it costs nothing extra."
    action = "Set short_periods = true under [eu_ets]."
    if added_t <= _MATERIAL_SHARE * (year.n2o_t or 0) + _ROUNDING_T:
        yield Finding("note", "short_periods", message).advising(action)
    else:
        span = timeline.years[year.year]
        times = timeline.time(span.start), timeline.time(span.stop)
        yield Finding(
            "warning", "short_periods", message, *times, span.stop - span.start, None, added_t
        ).advising(action)
