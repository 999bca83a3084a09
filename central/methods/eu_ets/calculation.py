"""Each calendar year's emissions, with substitutes for what was not measured."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import mean_and_sd
from central.calculating.choices import chosen
from central.calculating.fates import Fate, Fates, count_fates, first_that_applies
from central.calculating.result import common_fields
from central.calculating.timeline import Timeline, lay_out
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.values import Hours
from central.methods.eu_ets import equations
from central.methods.eu_ets.definition import EuEtsSettings, eu_settings
from central.methods.eu_ets.gaps import hours_beyond_data, list_gaps, notifications
from central.methods.eu_ets.results import EuEtsResult, Substitute, Year
from central.plant.model import Plant
from central.plant.names import Floats, Mask

AIR_STREAMS = ("air_primary", "air_secondary", "air_seal")


@dataclass(frozen=True)
class Hourly:
    """Columns as long as the timeline, NaN where there is no figure. The last three are filled by year."""

    air_nm3_per_h: Floats
    estimated_air_nm3_per_h: Floats
    measured_flow_nm3_per_h: Floats
    abatement_out: Mask
    flow_nm3_per_h: Floats
    n2o_mg_nm3: Floats
    n2o_t: Floats


@dataclass(frozen=True)
class EuEtsCalculation:
    """The result, and what a report needs to show how it came about."""

    plant: Plant
    timeline: Timeline
    result: EuEtsResult
    fates: Fates
    hourly: Hourly
    air_estimates: dict[str, float]

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        timeline, n2o_t = self.timeline, self.hourly.n2o_t
        tco2e = n2o_t.copy()
        for year in self.result.years:
            tco2e[timeline.years[year.year]] *= year.gwp
        substituted_t = n2o_t * (self.fates == Fate.SUBSTITUTED)
        return HourlyTonnes(
            "emissions", timeline.starts, timeline.operating, timeline.acid_t, n2o_t, substituted_t, tco2e
        )


def calculate_eu_ets(plant: Plant, hours: Hours) -> EuEtsCalculation:
    settings, timeline = eu_settings(plant), lay_out(plant, hours)
    estimates, findings = _air_estimates(settings, timeline)
    hourly = _measured(settings, timeline, estimates)
    fates = np.zeros(len(timeline), dtype=np.int8)
    years = [_year(plant, timeline, hourly, fates, year) for year in timeline.years]
    for year in years:
        findings += _year_findings(plant, timeline, year, fates)
    by_air = [name for name in (*AIR_STREAMS, "o2") if name not in estimates]
    flow_names = by_air if settings.flow == "air" else ["stack_flow"]
    no_flow = np.isnan(hourly.measured_flow_nm3_per_h)
    findings += notifications(timeline, ["n2o", *flow_names])
    if settings.uncertainty is None:
        findings.append(
            Finding("note", "no_uncertainty", "No [eu_ets.uncertainty] is given, so no tier is shown.")
        )
    if settings.flow == "stack":
        message = (
            "Measured stack flow is used in place of the air balance, which needs the authority's approval."
        )
        findings.append(Finding("note", "stack_flow", message))
    result = EuEtsResult(
        **common_fields("eu-ets", plant, timeline, fates, findings),
        choices=chosen(flow_by_ammonia=True, estimates_by_year=any(estimates.values())),
        flow_method=settings.flow,
        years=years,
        gaps=list_gaps(timeline, no_flow, flow_names, hourly.n2o_t),
    )
    return EuEtsCalculation(plant, timeline, result, fates, hourly, estimates)


def _air_estimates(settings: EuEtsSettings, timeline: Timeline) -> tuple[dict[str, float], list[Finding]]:
    if settings.flow != "air":
        return {}, []
    estimates = {str(name): flow for name, flow in settings.air_estimates_nm3_per_h.items()}
    findings = []
    for name in AIR_STREAMS[1:]:
        if name not in timeline.values and name not in estimates:
            estimates[name] = 0.0
            message = (
                f"There is no {name}, so it is taken as zero. Give its column, or a figure (0 if the plant"
            )
            findings.append(
                Finding("warning", "air_stream_absent", message + " has none) in air_estimates_nm3_per_h.")
            )
    return estimates, findings


def _measured(settings: EuEtsSettings, timeline: Timeline, estimates: dict[str, float]) -> Hourly:
    air, estimated = np.zeros(len(timeline)), np.zeros(len(timeline))
    for name in AIR_STREAMS:
        stream = timeline.column(name)
        estimated += np.isnan(stream) * estimates.get(name, 0.0)
        air += np.where(np.isnan(stream), estimates.get(name, np.nan), stream)
    if settings.flow == "air":
        flow = equations.flue_gas_nm3_per_h(air, timeline.column("o2") / 100)
    else:
        flow = timeline.column("stack_flow")
    flow = np.where(timeline.running, flow, np.nan)
    blanks = (np.full(len(timeline), np.nan) for _ in range(3))
    return Hourly(air, estimated, flow, timeline.within(*settings.abatement_out), *blanks)


def _substitute(valid_mg_nm3: Floats, fallback_mg_nm3: float | None = None) -> Substitute:
    mean, sd = mean_and_sd(valid_mg_nm3)
    value = fallback_mg_nm3 if mean is None or sd is None else equations.substitute_mg_nm3(mean, sd)
    return Substitute(len(valid_mg_nm3), mean, sd, value)


def _ratio(numerator: Floats, denominator: Floats, share: Floats) -> float | None:
    """Of the totals over the operating hours that have both."""
    both = ~np.isnan(numerator + denominator)
    total = float((denominator * share)[both].sum())
    return float((numerator * share)[both].sum()) / total if total > 0 else None


def _or_nan(value: float | None) -> float:
    return np.nan if value is None else value


def _year(plant: Plant, timeline: Timeline, hourly: Hourly, fates: Fates, year: int) -> Year:
    """Also fills the year's part of `hourly` and `fates`."""
    settings, span = eu_settings(plant), timeline.years[year]
    running, share, out = timeline.running[span], timeline.share[span], hourly.abatement_out[span]
    n2o, flow = timeline.column("n2o")[span], hourly.measured_flow_nm3_per_h[span]
    ammonia, acid, o2 = (timeline.column(name)[span] for name in ("ammonia_flow", "acid_production", "o2"))
    ammonia = np.where(ammonia > 0, ammonia, np.nan)
    valid = running & ~np.isnan(n2o)
    usual, unabated = _substitute(n2o[valid]), _substitute(n2o[valid & out], settings.unabated_n2o_mg_nm3)
    flow_per_ammonia = _ratio(flow, ammonia, share)
    balance = ammonia * _or_nan(flow_per_ammonia)
    balance[np.isnan(balance)] = _or_nan(settings.substitute_flow_nm3_per_h)
    stand_in = np.where(out, _or_nan(unabated.value_mg_nm3), _or_nan(usual.value_mg_nm3))
    hourly.n2o_mg_nm3[span] = np.where(running, np.where(valid, n2o, stand_in), np.nan)
    hourly.flow_nm3_per_h[span] = np.where(running, np.where(np.isnan(flow), balance, flow), np.nan)
    n2o_t = hourly.n2o_t[span] = equations.emitted_n2o_t(
        hourly.n2o_mg_nm3[span], hourly.flow_nm3_per_h[span], share
    )
    fates[span] = first_that_applies(
        (timeline.stopped[span], Fate.STOPPED),
        (np.isnan(n2o_t), Fate.MISSING),
        (np.isnan(n2o + flow), Fate.SUBSTITUTED),
    )

    substituted, missing = fates[span] == Fate.SUBSTITUTED, fates[span] == Fate.MISSING
    counted = ~np.isnan(n2o_t)
    total_t, acid_t = float(n2o_t[counted].sum()), float(timeline.acid_t[span].sum())
    stated_gwp = None if settings.gwp_by_year else plant.general.gwp
    gwp = stated_gwp or equations.gwp_of_year(year)
    reported = equations.reported_tonnes(total_t, gwp) if counted.any() or not missing.any() else (None, None)
    before, after = hours_beyond_data(timeline, year)
    mean_o2 = mean_and_sd(o2[running & ~np.isnan(o2)])[0] if settings.flow == "air" else None
    uncertainty = _uncertainty_percent(settings, mean_o2)
    air = np.where(np.isnan(flow), np.nan, hourly.air_nm3_per_h[span])
    return Year(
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
        mean_kg_per_h=1000 * total_t / float(share[counted].sum()) if counted.any() else None,
        acid_t=acid_t or None,
        kg_per_t_acid=_ratio(1000 * n2o_t, acid * share, np.ones_like(share)),
        substitute=usual,
        substitute_unabated=unabated,
        flow_nm3_per_t_ammonia=flow_per_ammonia,
        estimated_air_share=_ratio(hourly.estimated_air_nm3_per_h[span], air, share)
        if settings.flow == "air"
        else None,
        mean_o2_percent=mean_o2,
        uncertainty_percent=uncertainty,
        tier=None if uncertainty is None else equations.tier_met(uncertainty),
        fates=count_fates(fates[span]),
    )


def _uncertainty_percent(settings: EuEtsSettings, mean_o2_percent: float | None) -> float | None:
    stated, by_air = settings.uncertainty, settings.flow == "air"
    if stated is None or (by_air and mean_o2_percent is None):
        return None
    o2_doubt = (stated.o2_percent_by_volume or 0.0) if by_air else 0.0
    return equations.overall_uncertainty_percent(
        stated.n2o_percent, stated.flow_percent, o2_doubt, mean_o2_percent or 0.0
    )


def _year_findings(plant: Plant, timeline: Timeline, year: Year, fates: Fates) -> Iterator[Finding]:
    span, at = timeline.years[year.year], f"{year.year} is incomplete:"
    before, after = hours_beyond_data(timeline, year.year)
    if (unknown := timeline.unknown[span]).any():
        message = (
            f"{at} there is no record of {timeline.describe(unknown, span.start)}, and their emissions are"
        )
        yield Finding(
            "error", "year_incomplete", message + " left out. Add them, with operating = 0 for a stop."
        )
    if (bare := (fates[span] == Fate.MISSING) & ~unknown).any():
        message = (
            f"{at} nothing can be substituted in {timeline.describe(bare, span.start)}, and their emissions"
        )
        message += " are left out. A concentration takes two valid hours of like conditions; a flow takes"
        yield Finding("error", "no_substitute", message + " ammonia_flow or substitute_flow_nm3_per_h.")
    if before:
        message = f"{at} there is no record of its first {before:,} hours, up to {timeline.time(0)}."
        yield Finding("warning", "year_incomplete", message)
    if after:
        message = (
            f"{at} the data end at {timeline.time(len(timeline))}. Its figures, and any substitutes, are"
        )
        yield Finding("warning", "provisional", message + " provisional until the year ends.")
    if year.substituted_hours:
        hours = timeline.describe(fates[span] == Fate.SUBSTITUTED, span.start)
        message = f"{year.year}: {year.substituted_n2o_t:.3f} t N2O rest on substitutes, in {hours}."
        yield Finding("note", "substituted", message)
    no_acid = timeline.running[span] & np.isnan(timeline.column("acid_production")[span])
    if year.acid_t and no_acid.any():
        message = (
            f"{year.year}: the acid, and the N2O per tonne of it, leave out "
            f"{timeline.describe(no_acid, span.start)}"
        )
        yield Finding("note", "missing_values", message + " with no production figure.")
    if (year.estimated_air_share or 0) >= equations.MOST_ESTIMATED_AIR:
        message = (
            f"{year.year}: {year.estimated_air_share:.2%} of the air is estimated, and under 2.5 % is "
            "allowed."
        )
        yield Finding("error", "too_much_estimated_air", message + " Measure these streams.")
    if year.gwp != (due := equations.gwp_of_year(year.year)):
        message = f"{year.year}: the plant file's GWP of {year.gwp:g} is used, but the scheme's is {due:g}."
        yield Finding(
            "warning", "gwp_differs", message + " Set gwp_by_year = true under [eu_ets] to use that."
        )
    if year.tier is not None and year.tier < (needed := eu_settings(plant).required_tier or 1):
        message = (
            f"{year.year}: an uncertainty of {year.uncertainty_percent:.2f} % misses tier {needed}, which "
            "allows"
        )
        yield Finding("error", "tier_missed", f"{message} {equations.TIER_LIMITS_PERCENT[needed]:g} %.")
