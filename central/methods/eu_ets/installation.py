"""Several sources as one installation: measured apart, and added before rounding (Article 43(2))."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from central.calculating.arithmetic import TONNES_PER_MG
from central.findings import Finding
from central.methods.eu_ets import equations
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.definition import eu_settings
from central.methods.eu_ets.results import EuEtsResult, EuEtsYear, Substitute
from central.plant.model import Plant

_NONE = Substitute(0, None, None, None)


def add_up_eu_ets(
    plant: Plant, sources: Mapping[str, EuEtsCalculation], common: dict[str, Any]
) -> EuEtsResult:
    """`common` are the fields of every result, already joined."""
    parts = [replace(year, source=name) for name, own in sources.items() for year in own.result.years]
    years, findings = [], []
    for year in sorted({part.year for part in parts}):
        own_years = [part for part in parts if part.year == year]
        span = plant.new_year_s(year), plant.new_year_s(year + 1)
        total_t = math.fsum(own.tonnes.totals(*span).n2o_t for own in sources.values())
        absent = [name for name in sources if name not in {part.source for part in own_years}]
        years.append(_added(own_years, total_t, every_source=not absent))
        if absent:
            message = (
                f"{year} is incomplete: {', '.join(absent)} has no hours in it. Add them, if it existed."
            )
            findings.append(Finding("warning", "year_incomplete", message))
    gaps = [replace(gap, source=name) for name, own in sources.items() for gap in own.result.gaps]
    return EuEtsResult(
        **common | {"findings": [*findings, *common["findings"]]},
        flow_method=" and ".join(sorted({own.result.flow_method for own in sources.values()})),
        years=years,
        gaps=sorted(gaps, key=lambda gap: gap.start),
        report=eu_settings(plant).report,
        sources=sorted(parts, key=lambda part: part.year),
    )


def _added(parts: list[EuEtsYear], total_t: float, every_source: bool) -> EuEtsYear:
    """Hours are those of all sources together; the means are those of a source's hour."""

    def total(name: str) -> float:
        return math.fsum(getattr(part, name) or 0 for part in parts)

    gwp, hours, volume_nm3 = parts[0].gwp, total("operating_hours"), total("flue_gas_nm3")
    has_figure = any(part.n2o_t is not None for part in parts)
    n2o_t, tco2e = equations.reported_tonnes(total_t, gwp) if has_figure else (None, None)
    per_tonne = [(part.kg_per_t_acid, part.acid_t) for part in parts if part.kg_per_t_acid and part.acid_t]
    tiers = [part.tier for part in parts if part.tier is not None]
    has_short = any(part.short_periods_add_n2o_t is not None for part in parts)
    return EuEtsYear(
        year=parts[0].year,
        n2o_t=n2o_t,
        tco2e=tco2e,
        gwp=gwp,
        operating_hours=hours,
        substituted_hours=int(total("substituted_hours")),
        substituted_n2o_t=total("substituted_n2o_t"),
        complete=every_source and all(part.complete for part in parts),
        provisional=any(part.provisional for part in parts),
        unaccounted_hours=int(total("unaccounted_hours")),
        mean_kg_per_h=1000 * total_t / hours if hours else None,
        acid_t=total("acid_t") or None,
        kg_per_t_acid=sum(kg * t for kg, t in per_tonne) / sum(t for _, t in per_tonne)
        if per_tonne
        else None,
        substitute=_NONE,
        substitute_unabated=_NONE,
        flow_nm3_per_t_ammonia=None,
        estimated_air_share=None,
        mean_o2_percent=None,
        uncertainty_percent=None,
        tier=min(tiers) if len(tiers) == len(parts) else None,
        fates=dict(sum((Counter(part.fates) for part in parts), Counter())),
        measured_hours=total("measured_hours"),
        flue_gas_nm3=volume_nm3,
        mean_flow_nm3_per_h=volume_nm3 / hours if hours else None,
        mean_n2o_mg_nm3=total_t / TONNES_PER_MG / volume_nm3 if volume_nm3 else None,
        short_periods_add_n2o_t=total("short_periods_add_n2o_t") if has_short else None,
    )
