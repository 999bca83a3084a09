"""Builds the sheet Hours of the AM0034 workbook: one row for each hour, with the decisions made on it.

The formulas repeat the rules of `measurement`. Their notation is explained in `central.reports.sheets`.
"""

import numpy as np

from central.calculating.ranges import conditions
from central.hours.prepared import PreparedHours
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.credits import acid_made_earlier_t
from central.plant.names import Floats
from central.plant.value_types import CONDITIONS
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, TONNES, attribute_values
from central.reports.sheets import Sheet, SheetColumn, formulas_by_span


def am0034_hours_sheet(calculation: Am0034Calculation) -> Sheet:
    """Return the sheet Hours: the inputs, running totals of acid, screening decisions and hour status."""
    timeline = calculation.timeline
    campaigns = list(calculation.measured.values())
    in_measured_campaign = timeline.within(*attribute_values(campaigns, "campaign"))

    def formulas_of(key: str) -> list[str | None]:
        formulas = [
            (measured.span, _hour_formulas(calculation, row)[key]) for row, measured in enumerate(campaigns)
        ]
        return formulas_by_span(len(timeline), formulas)

    def decision(key: str, heading: str) -> SheetColumn:
        values = np.zeros(len(timeline), dtype=bool)
        for measured in campaigns:
            values[measured.span] = getattr(measured, key)
        return SheetColumn(key, heading, values, formulas_of(key), only=in_measured_campaign)

    year_t, year_formulas = _running_acid_total(timeline, "year_t", list(timeline.years.values()))
    for year, earlier_t in acid_made_earlier_t(calculation.plant, timeline).items():
        year_t[timeline.years[year]] += earlier_t
        year_formulas[timeline.years[year].start] = f"=[acid_t]+acid_outside_{year}"
    campaign_t, campaign_formulas = _running_acid_total(
        timeline, "campaign_t", attribute_values(campaigns, "span")
    )
    credited_formula = "=MAX(0,MIN([acid_t],capacity_t-([year_t]-[acid_t])))"
    in_history = timeline.within(*calculation.history.used)
    in_baseline = timeline.within(*calculation.plant.campaigns_as("baseline"))
    in_project = timeline.within(*calculation.plant.campaigns_as("project"))
    derived = [
        SheetColumn("acid_t", "Acid (t)", timeline.acid_t, "=N([acid_production])*N([operating])", TONNES),
        SheetColumn("year_t", "Acid so far in the year (t)", year_t, year_formulas, FINE),
        SheetColumn(
            "history",
            "Counts as history",
            calculation.history.hours,
            "=IF(N([operating])>0,1,0)",
            only=in_history,
        ),
        SheetColumn(
            "campaign_t",
            "Acid so far in the baseline (t)",
            campaign_t,
            campaign_formulas,
            FINE,
            only=in_baseline,
        ),
        common.in_range_column(calculation.history, conditions(timeline), {}, in_measured_campaign),
        decision("eligible", "Goes into screening"),
        decision("flow_kept", "Flow kept"),
        decision("n2o_kept", "N2O kept"),
        SheetColumn(
            "credited_t",
            "Acid within capacity (t)",
            calculation.credited_acid_t,
            credited_formula,
            TONNES,
            only=in_project & timeline.reported,
        ),
    ]
    inputs = ("n2o", "stack_flow", "acid_production", *CONDITIONS)
    return common.hours_sheet(calculation, inputs, derived, formulas_of("fate"))


def _running_acid_total(
    timeline: PreparedHours, key: str, spans: list[slice]
) -> tuple[Floats, list[str | None]]:
    """Return the values and formulas of the column `key`, which adds up acid from the start of each span."""
    totals_t = np.zeros(len(timeline))
    formulas = formulas_by_span(len(timeline), [(span, f"=[{key}^]+[acid_t]") for span in spans])
    for span in spans:
        totals_t[span] = np.cumsum(timeline.acid_t[span])
        if span.start < span.stop:
            formulas[span.start] = "=[acid_t]"
    return totals_t, formulas


def _hour_formulas(calculation: Am0034Calculation, row: int) -> dict[str, str]:
    """Return, by column key, the hourly formulas of the campaign in `row` of the sheet Measurements."""
    measured = list(calculation.measured.values())[row]

    def kept(key: str, name: str, extra_test: str = "") -> str:
        within_band = f"ABS([{name}]-[Measurements.{key}_mean@{row}])<=[Measurements.{key}_band@{row}]"
        return f"=IF(AND([eligible]=1,ISNUMBER([{name}]){extra_test}),IF({within_band},1,0),0)"

    eligible = "=IF(N([operating])>0,1,0)"
    n2o_kept = kept("n2o", "n2o")
    status_rules = [("NOT(ISNUMBER([operating]))", "missing"), ("[operating]=0", "stopped")]
    if calculation.measurer.needs_range(measured.campaign):
        eligible = "=IF(AND(N([operating])>0,[in_range]=1),1,0)"
        status_rules.append(("[in_range]=0", "out_of_range"))
    status_rules.append(("OR([eligible]=0,COUNT([n2o],[stack_flow],[acid_production])<3)", "missing"))
    if measured.figures.length_limit_t is not None:
        within_length = f"[campaign_t]<=[Measurements.limit@{row}]*(1+tie_margin)"
        n2o_kept = kept("n2o", "n2o", f",{within_length}")
        status_rules.append((f"NOT({within_length})", "beyond_length"))
    status_rules.append(("[flow_kept]*[n2o_kept]=0", "screened_out"))
    return {
        "eligible": eligible,
        "flow_kept": kept("flow", "stack_flow"),
        "n2o_kept": n2o_kept,
        "fate": common.status_formula(status_rules),
    }
