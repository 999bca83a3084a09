"""Adds up several emission sources to the EU ETS result of one installation.

Each source is calculated separately, and the tonnes are added before they are rounded (Article 43(2)).
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from central.calculating.arithmetic import TONNES_PER_MG
from central.findings import Finding
from central.methods.eu_ets import equations
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.columns import ratio_or_none
from central.methods.eu_ets.definition import eu_settings
from central.methods.eu_ets.results import DataGap, EuEtsResult, EuEtsYear, Substitute
from central.plant.model import Plant

_NO_SUBSTITUTE = Substitute(0, None, None, None)  # substitute values belong to a source, not to the total


def add_up_eu_ets(
    plant: Plant, sources: Mapping[str, EuEtsCalculation], common: dict[str, Any]
) -> EuEtsResult:
    """Return the installation's result, from the calculation of each source by name.

    `common` has the fields that every methodology's result has, already combined over the sources.
    """
    source_years: list[EuEtsYear] = []
    gaps: list[DataGap] = []
    for name, source in sources.items():
        source_years += [replace(year, source=name) for year in source.result.years]
        gaps += [replace(gap, source=name) for gap in source.result.gaps]
    years, findings = [], []
    for year in sorted({part.year for part in source_years}):
        parts = [part for part in source_years if part.year == year]
        span = plant.new_year_s(year), plant.new_year_s(year + 1)
        unrounded_t = math.fsum(source.tonnes.totals(*span).n2o_t for source in sources.values())
        present = {part.source for part in parts}
        absent = [name for name in sources if name not in present]
        years.append(_installation_year(parts, unrounded_t, has_every_source=not absent))
        if absent:
            message = f"{year} is incomplete: {', '.join(absent)} has no hours in it."
            findings.append(
                Finding("warning", "year_incomplete", message).advising(
                    "Add them, if the source existed in that year."
                )
            )
    return EuEtsResult(
        **common | {"findings": [*findings, *common["findings"]]},
        flow_method=" and ".join(sorted({source.result.flow_method for source in sources.values()})),
        years=years,
        gaps=sorted(gaps, key=lambda gap: gap.start),
        report=eu_settings(plant).report,
        sources=sorted(source_years, key=lambda part: part.year),
    )


def _installation_year(parts: list[EuEtsYear], unrounded_t: float, has_every_source: bool) -> EuEtsYear:
    """Return the total of the sources' results for one year.

    The hours of all sources are added, so an hourly mean is that of one source, not of the installation.
    """

    def total(name: str) -> float:
        return math.fsum(getattr(part, name) or 0 for part in parts)

    gwp = parts[0].gwp
    operating_h, volume_nm3 = total("operating_hours"), total("flue_gas_nm3")
    n2o_t = tco2e = short_periods_t = None
    if any(part.n2o_t is not None for part in parts):
        n2o_t, tco2e = equations.reported_tonnes(unrounded_t, gwp)
    if any(part.short_periods_add_n2o_t is not None for part in parts):
        short_periods_t = total("short_periods_add_n2o_t")
    return EuEtsYear(
        year=parts[0].year,
        n2o_t=n2o_t,
        tco2e=tco2e,
        gwp=gwp,
        operating_hours=operating_h,
        substituted_hours=int(total("substituted_hours")),
        substituted_n2o_t=total("substituted_n2o_t"),
        complete=has_every_source and all(part.complete for part in parts),
        provisional=any(part.provisional for part in parts),
        unaccounted_hours=int(total("unaccounted_hours")),
        mean_kg_per_h=ratio_or_none(1000 * unrounded_t, operating_h),
        acid_t=total("acid_t") or None,
        kg_per_t_acid=_mean_kg_per_t_acid(parts),
        substitute=_NO_SUBSTITUTE,
        substitute_unabated=_NO_SUBSTITUTE,
        flow_nm3_per_t_ammonia=None,
        estimated_air_share=None,
        mean_o2_percent=None,
        uncertainty_percent=None,
        tier=_lowest_tier(parts),
        tier_applied=min(part.tier_applied or 0 for part in parts) or None,
        fates=dict(sum((Counter(part.fates) for part in parts), Counter())),
        measured_hours=total("measured_hours"),
        flue_gas_nm3=volume_nm3,
        mean_flow_nm3_per_h=ratio_or_none(volume_nm3, operating_h),
        mean_n2o_mg_nm3=ratio_or_none(unrounded_t / TONNES_PER_MG, volume_nm3),
        short_periods_add_n2o_t=short_periods_t,
    )


def _mean_kg_per_t_acid(parts: list[EuEtsYear]) -> float | None:
    """Return the sources' mean kg N2O per t of acid, weighted by their production."""
    pairs = [(part.kg_per_t_acid, part.acid_t) for part in parts if part.kg_per_t_acid and part.acid_t]
    if not pairs:
        return None
    return sum(kg_per_t * acid_t for kg_per_t, acid_t in pairs) / sum(acid_t for _, acid_t in pairs)


def _lowest_tier(parts: list[EuEtsYear]) -> int | None:
    """Return the lowest tier of the sources, or None if the tier of any source is not known."""
    tiers = [part.tier for part in parts if part.tier is not None]
    return min(tiers) if len(tiers) == len(parts) else None
