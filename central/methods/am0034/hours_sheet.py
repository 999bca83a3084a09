"""The hourly rows of AM0034's workbook, with the decision on each."""

import numpy as np

from central.calculating.ranges import conditions
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.credits import acid_made_earlier_t
from central.plant.names import Floats
from central.plant.value_types import CONDITIONS
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, TONNES, each
from central.reports.sheets import Sheet, SheetColumn, by_span


def am0034_hours_sheet(calculation: Am0034Calculation) -> Sheet:
    timeline, count = calculation.timeline, len(calculation.timeline)
    measured = list(calculation.measured.values())
    counted = timeline.within(*each(measured, "campaign"))
    year_t, campaign_t = np.zeros(count), np.zeros(count)

    def running_total(key: str, totals: Floats, spans: list[slice]) -> list[str | None]:
        formulas = by_span(count, [(span, f"=[{key}^]+[acid_t]") for span in spans])
        for span in spans:
            totals[span] = np.cumsum(timeline.acid_t[span])
            formulas[span.start : min(span.start + 1, span.stop)] = ["=[acid_t]"] * (span.start < span.stop)
        return formulas

    def decision(key: str, heading: str) -> SheetColumn:
        values = np.zeros(count, dtype=bool)
        for entry in measured:
            values[entry.span] = getattr(entry, key)
        return SheetColumn(key, heading, values, formulas_of(key), only=counted)

    def formulas_of(key: str) -> list[str | None]:
        return by_span(
            count, [(m.span, _hour_formulas(calculation, row)[key]) for row, m in enumerate(measured)]
        )

    by_year = running_total("year_t", year_t, list(timeline.years.values()))
    for year, earlier_t in acid_made_earlier_t(calculation.plant, timeline).items():
        year_t[timeline.years[year]] += earlier_t
        by_year[timeline.years[year].start] = f"=[acid_t]+acid_outside_{year}"
    by_campaign = running_total("campaign_t", campaign_t, each(measured, "span"))
    credited = "=MAX(0,MIN([acid_t],capacity_t-([year_t]-[acid_t])))"
    in_history = timeline.within(*calculation.history.used)
    in_baseline, in_project = (
        timeline.within(*calculation.plant.campaigns_as(r)) for r in ("baseline", "project")
    )
    derived = [
        SheetColumn("acid_t", "Acid (t)", timeline.acid_t, "=N([acid_production])*N([operating])", TONNES),
        SheetColumn("year_t", "Acid so far in the year (t)", year_t, by_year, FINE),
        SheetColumn(
            "history",
            "Counts as history",
            calculation.history.hours,
            "=IF(N([operating])>0,1,0)",
            only=in_history,
        ),
        SheetColumn(
            "campaign_t", "Acid so far in the baseline (t)", campaign_t, by_campaign, FINE, only=in_baseline
        ),
        common.in_range_column(calculation.history, conditions(timeline), {}, counted),
        decision("eligible", "Goes into screening"),
        decision("flow_kept", "Flow kept"),
        decision("n2o_kept", "N2O kept"),
        SheetColumn(
            "credited_t",
            "Acid within capacity (t)",
            calculation.credited_acid_t,
            credited,
            TONNES,
            only=in_project & timeline.reported,
        ),
    ]
    inputs = ("n2o", "stack_flow", "acid_production", *CONDITIONS)
    return common.hours_sheet(calculation, inputs, derived, formulas_of("fate"))


def _hour_formulas(calculation: Am0034Calculation, row: int) -> dict[str, str]:
    measured = list(calculation.measured.values())[row]
    ranged = calculation.measurer.needs_range(measured.campaign)
    cut = measured.figures.length_limit_t is not None
    within = f"[campaign_t]<=[Measurements.limit@{row}]*(1+tie_margin)"

    def kept(key: str, name: str, also: str = "") -> str:
        near = f"ABS([{name}]-[Measurements.{key}_mean@{row}])<=[Measurements.{key}_band@{row}]"
        return f"=IF(AND([eligible]=1,ISNUMBER([{name}]){also}),IF({near},1,0),0)"

    rules = [
        ("NOT(ISNUMBER([operating]))", "missing"),
        ("[operating]=0", "stopped"),
        *([("[in_range]=0", "out_of_range")] * ranged),
        ("OR([eligible]=0,COUNT([n2o],[stack_flow],[acid_production])<3)", "missing"),
        *([(f"NOT({within})", "beyond_length")] * cut),
        ("[flow_kept]*[n2o_kept]=0", "screened_out"),
    ]
    return {
        "eligible": "=IF(AND(N([operating])>0,[in_range]=1),1,0)" if ranged else "=IF(N([operating])>0,1,0)",
        "flow_kept": kept("flow", "stack_flow"),
        "n2o_kept": kept("n2o", "n2o", f",{within}" * cut),
        "fate": common.fate_formula(rules),
    }
