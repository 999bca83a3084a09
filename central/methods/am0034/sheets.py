"""Builds the AM0034 workbook, in which a verifier can follow the calculation from hours to reductions.

Each calculated cell has the program's value and a formula that repeats the calculation. The formulas lead
from the sheet Hours through Measurements and Credits to Result. Their notation is explained in
`central.reports.sheets`.
"""

from typing import NamedTuple

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T, TIE_TOLERANCE
from central.methods.am0034 import equations
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.credits import parts_by_regulation
from central.methods.am0034.hours_sheet import am0034_hours_sheet
from central.methods.am0034.results import Measurement, ProjectCampaign, Screening
from central.methods.am0034.validity_sheets import validity_sheets
from central.plant.model import Regulation
from central.reports import common_sheets as common
from central.reports.common_sheets import FACTOR, FINE, TONNES, WHOLE, attribute_values, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of


class _MeasurementRow(NamedTuple):
    """A row of the sheet Measurements."""

    figures: Measurement
    purpose: str
    span: slice  # the campaign's rows on the sheet Hours
    is_baseline: bool
    for_project: str | None = None  # the project campaign for which this baseline is cut


def am0034_sheets(calculation: Am0034Calculation) -> list[Sheet]:
    """Return the sheets of the AM0034 workbook, in order."""
    result = calculation.result
    rows = _measurement_rows(calculation)
    settings = [
        (
            "uncertainty_percent",
            result.uncertainty_percent,
            "UNC: overall uncertainty of the monitoring system",
        ),
        *common.crediting_constants(calculation.plant),
        *common.hours_constants(calculation),
        ("screening_sds", equations.SCREENING_SDS, "Standard deviations within which a value is kept"),
        ("significance", equations.SIGNIFICANCE, "Means differ where the p-value is lower"),
        ("default_factor", IPCC_DEFAULT_T_PER_T, "t N2O per t HNO3, after an unjustified change of gauzes"),
    ]
    return [
        _result_sheet(calculation, rows),
        common.notes_sheet(calculation),
        common.settings_sheet(settings),
        _years_sheet(calculation),
        _credits_sheet(calculation),
        _measurements_sheet(calculation, rows),
        *validity_sheets(calculation),
        common.ranges_sheet(calculation.timeline, calculation.history),
        _history_sheet(calculation),
        am0034_hours_sheet(calculation),
    ]


def _measurement_rows(calculation: Am0034Calculation) -> list[_MeasurementRow]:
    """Return a row for each campaign, and then one for each baseline as cut for each project campaign."""
    rows = []
    for measured in calculation.measured.values():
        role = measured.campaign.role
        rows.append(_MeasurementRow(measured.figures, role, measured.span, role == "baseline"))
    for project in calculation.result.campaigns:
        for cut in project.baseline_measurements:
            span = calculation.measured[cut.campaign].span
            rows.append(_MeasurementRow(cut, f"baseline for {project.name}", span, True, project.name))
    return rows


def _measurement_row_of(calculation: Am0034Calculation, campaign: str) -> int:
    return list(calculation.measured).index(campaign)


def _factor_formulas(
    calculation: Am0034Calculation, rows: list[_MeasurementRow], index: int
) -> dict[str, str]:
    """Return, by column key, the formulas for the emission factors in row `index` of the sheet Result."""
    project = calculation.result.campaigns[index]
    decimals = calculation.measurer.settings.factor_decimals

    def rounded(expression: str) -> str:
        return expression if decimals is None else f"ROUND({expression},{decimals})"

    row = _measurement_row_of(calculation, project.name)
    floored = "[ef]"
    if index >= equations.CAMPAIGNS_BEFORE_FLOOR:
        floored = f"MAX([ef],MIN([ef@0:{equations.CAMPAIGNS_BEFORE_FLOOR}]))"
    applied = rounded("MAX([ef_floored],[ef_moving_average])")
    formulas = {
        "n2o_t": f"=[Measurements.n2o_t@{row}]",
        "acid_t": f'=IF([Measurements.acid_t@{row}]>0,[Measurements.acid_t@{row}],"n/a")',
        "ef": f"=[Measurements.ef@{row}]",
        "ef_floored": f'=IF(ISNUMBER([ef]),{floored},"n/a")',
        "ef_moving_average": f'=IF(ISNUMBER([ef]),AVERAGE([ef_floored@0:{index + 1}]),"n/a")',
        "ef_applied": f'=IF(ISNUMBER([ef]),{applied},"n/a")',
    }
    baseline_rows = [number for number, entry in enumerate(rows) if entry.for_project == project.name]
    if baseline_rows:
        factors = f"[Measurements.ef@{baseline_rows[0]}:{baseline_rows[-1] + 1}]"
        lowest = f"MIN({factors},default_factor)" if project.gauze_default else f"MIN({factors})"
        formulas["ef_baseline_unregulated"] = f'=IF(COUNT({factors})>0,{rounded(lowest)},"n/a")'
    return formulas


def _credit_formulas(credit_rows: slice) -> dict[str, str]:
    """Return, by column key, the formulas that add up a project campaign's rows of the sheet Credits."""
    factors, acid, reductions = (
        f"[Credits.{key}{rows_of(credit_rows)}]" for key in ("ef_baseline", "acid_t", "reductions")
    )
    weighted_factor = f"SUMPRODUCT({factors},{acid})/[credited_acid_t]"
    return {
        "ef_baseline": or_na(f"IF([credited_acid_t]>0,{weighted_factor},MIN({factors}))"),
        "credited_acid_t": f"=SUM({acid})",
        "reductions_tco2e": f'=IF(COUNT({reductions})>0,SUM({reductions}),"n/a")',
    }


def _result_sheet(calculation: Am0034Calculation, rows: list[_MeasurementRow]) -> Sheet:
    """Return the sheet Result: a row for each project campaign, and the total."""
    projects = calculation.result.campaigns
    project_formulas = []
    first_credit = 0
    for index, project in enumerate(projects):
        formulas = _factor_formulas(calculation, rows, index)
        if project.credits:
            formulas |= _credit_formulas(slice(first_credit, first_credit + len(project.credits)))
        first_credit += len(project.credits)
        project_formulas.append(formulas)

    def column(key: str, heading: str, number_format: str) -> SheetColumn:
        total: float | str | None = ""
        total_formula = None
        if key == "reductions_tco2e":
            total = calculation.result.reductions_tco2e
            if projects:
                cells = f"[{key}@0:{len(projects)}]"
                total_formula = f'=IF(COUNT({cells})>0,SUM({cells}),"n/a")'
        formulas = [*(row.get(key) for row in project_formulas), total_formula]
        return SheetColumn(
            key, heading, [*attribute_values(projects, key), total], formulas, number_format, 15
        )

    columns = [
        SheetColumn("name", "Campaign", [*attribute_values(projects, "name"), "Total"], width=16),
        column("n2o_t", "PE, eq. 5 (t N2O)", TONNES),
        column("acid_t", "NAP (t HNO3)", FINE),
        column("ef", "EF, eq. 7 (t/t)", FACTOR),
        column("ef_floored", "EF floored", FACTOR),
        column("ef_moving_average", "Moving average, eq. 8", FACTOR),
        column("ef_applied", "EF applied, eq. 9", FACTOR),
        column("ef_baseline_unregulated", "EF baseline before regulation", FACTOR),
        column("ef_baseline", "EF baseline", FACTOR),
        column("credited_acid_t", "Credited acid (t)", FINE),
        column("reductions_tco2e", "Reductions (tCO2e)", WHOLE),
    ]
    return Sheet("Result", common.result_notes(calculation), columns)


def _regulation_formula(calculation: Am0034Calculation, project: ProjectCampaign, rule: Regulation) -> str:
    """Return the expression for a regulation's limit in t N2O per t of acid, as in `regulation_factor`."""
    limit = f"regulation_{calculation.plant.regulations.index(rule) + 1}"
    if rule.limit_mg_nm3 is not None:
        row = _measurement_row_of(calculation, project.name)
        return (
            f"{limit}*[Measurements.flow@{row}]*[Measurements.hours@{row}]*1E-9/[Measurements.acid_t@{row}]"
        )
    if rule.limit_t_per_year is not None:
        return f"{limit}/capacity_t"
    return limit


def _credits_sheet(calculation: Am0034Calculation) -> Sheet:
    """Return the sheet Credits: a row for each part of a project campaign with the same regulations."""
    names, credits = [], []
    acid_formulas, limit_formulas, baseline_formulas, reduction_formulas = [], [], [], []
    for index, project in enumerate(calculation.result.campaigns):
        parts = parts_by_regulation(
            calculation.plant, calculation.timeline, calculation.measured[project.name].span
        )
        for credit, (span, rules) in zip(project.credits, parts, strict=False):
            names.append(project.name)
            credits.append(credit)
            acid_formulas.append(f"=SUM([Hours.credited_t{rows_of(span)}])")
            limits = ",".join(_regulation_formula(calculation, project, rule) for rule in rules)
            strictest = or_na(f"MIN({limits})") if rules else None
            limit_formulas.append(strictest)
            unregulated = f"[Result.ef_baseline_unregulated@{index}]"
            capped = f"IF(ISNUMBER([limit]),MIN({unregulated},[limit]),{unregulated})"
            baseline_formulas.append(f'=IF(ISNUMBER({unregulated}),{capped},"n/a")')
            reduction_formulas.append(or_na(f"([ef_baseline]-[Result.ef_applied@{index}])*[acid_t]*gwp_n2o"))
    columns = [
        SheetColumn("name", "Campaign", names),
        SheetColumn("start", "From", attribute_values(credits, "start"), width=21),
        SheetColumn("end", "Until", attribute_values(credits, "end"), width=21),
        SheetColumn(
            "acid_t", "Credited acid (t)", attribute_values(credits, "credited_acid_t"), acid_formulas, FINE
        ),
        SheetColumn(
            "limit",
            "EF of the regulation (t/t)",
            attribute_values(credits, "ef_regulation"),
            limit_formulas,
            FACTOR,
        ),
        SheetColumn(
            "ef_baseline",
            "EF baseline, eq. 4",
            attribute_values(credits, "ef_baseline"),
            baseline_formulas,
            FACTOR,
        ),
        SheetColumn(
            "reductions",
            "Reductions, eq. 10 (tCO2e)",
            attribute_values(credits, "reductions_tco2e"),
            reduction_formulas,
            WHOLE,
        ),
    ]
    return Sheet("Credits", ["Reductions, by campaign and by the regulations in force"], columns)


def _years_sheet(calculation: Am0034Calculation) -> Sheet:
    """Return the sheet Years, which splits the rows of the sheet Credits at each new year."""
    years, timeline = calculation.result.years, calculation.timeline
    # For each row of the sheet Credits: its campaign's row on the sheet Result, and its hours.
    credit_rows: list[tuple[int, slice]] = []
    for index, project in enumerate(calculation.result.campaigns):
        if project.credits:
            parts = parts_by_regulation(calculation.plant, timeline, calculation.measured[project.name].span)
            credit_rows += [(index, span) for span, _ in parts]

    def column(key: str, heading: str, multiplier: str, number_format: str = WHOLE) -> SheetColumn:
        formulas = []
        for year in years:
            year_span = timeline.years[year.year]
            terms = []
            for row, (project_row, span) in enumerate(credit_rows):
                start, stop = max(span.start, year_span.start), min(span.stop, year_span.stop)
                if start < stop:
                    acid = f"SUM([Hours.credited_t@{start}:{stop}])"
                    terms.append(acid + multiplier.format(row=row, project=project_row))
            formulas.append(or_na("+".join(terms)))
        return SheetColumn(key, heading, attribute_values(years, key), formulas, number_format, 15)

    reductions = or_na("[baseline_tco2e]-[project_tco2e]")
    columns = [
        SheetColumn("year", "Year", attribute_values(years, "year")),
        SheetColumn("start", "From", attribute_values(years, "start"), width=21),
        SheetColumn("end", "Until", attribute_values(years, "end"), width=21),
        column("credited_acid_t", "Credited acid (t)", "", FINE),
        column("baseline_tco2e", "Baseline (tCO2e)", "*[Credits.ef_baseline@{row}]*gwp_n2o"),
        column("project_tco2e", "Project (tCO2e)", "*[Result.ef_applied@{project}]*gwp_n2o"),
        SheetColumn(
            "reductions",
            "Reductions (tCO2e)",
            attribute_values(years, "reductions_tco2e"),
            reductions,
            WHOLE,
            15,
        ),
    ]
    return Sheet("Years", ["Reductions by calendar year"], columns)


def _screening_band(screening: Screening) -> float | None:
    """Return how far from the mean a value may be and still pass screening."""
    if screening.mean is None:
        return None
    return equations.SCREENING_SDS * (screening.sd or 0) + TIE_TOLERANCE * abs(screening.mean)


def _measurement_formulas(calculation: Am0034Calculation, row: _MeasurementRow) -> dict[str, str]:
    """Return, by column key, the formulas for a row of the sheet Measurements. Empty if it has no hours."""
    if row.span.start >= row.span.stop:
        return {}
    settings = calculation.measurer.settings

    def hours(key: str) -> str:
        return f"[Hours.{key}{rows_of(row.span)}]"

    flow, n2o = hours("stack_flow"), hours("n2o")
    flow_kept, n2o_kept = hours("flow_kept"), hours("n2o_kept")
    formulas = {}

    # The values that go into screening, and its statistics.
    flow_eligible = f"{hours('eligible')}*ISNUMBER({flow})"
    n2o_eligible = f"{hours('eligible')}*ISNUMBER({n2o})"
    if row.figures.length_limit_t is not None:
        n2o_eligible += f"*({hours('campaign_t')}<=[limit]*(1+tie_margin))"
        formulas["limit"] = f"=[Historical.acid_t@{len(calculation.history.campaigns)}]"
    if row.for_project is not None:
        # The sheet Hours screens a baseline only at the normal length, so this row does its own screening.
        n2o_kept = f"IF({n2o_eligible},ABS({n2o}-[n2o_mean])<=[n2o_band],0)"
        project_length = f"[acid_t@{_measurement_row_of(calculation, row.for_project)}]"
        normal_length = formulas["limit"].removeprefix("=")
        formulas["limit"] = (
            f"=IF(ISNUMBER({normal_length}),MIN({normal_length},{project_length}),{project_length})"
        )
    for key, eligible, values in (("flow", flow_eligible, flow), ("n2o", n2o_eligible, n2o)):
        formulas[f"{key}_mean"] = or_na(f"AVERAGE(IF({eligible},{values}))", array=True)
        formulas[f"{key}_sd"] = or_na(f"STDEV(IF({eligible},{values}))", array=True)
        formulas[f"{key}_band"] = or_na(f"screening_sds*N([{key}_sd])+tie_margin*ABS([{key}_mean])")

    # The averages after screening, the N2O and the factor.
    if settings.edition == "2":
        mean_n2o = f"AVERAGE(IF({n2o_kept},{n2o}))"
    else:
        both_kept = f"{n2o_kept}*{flow_kept}"
        mean_n2o = f"SUM(IF({both_kept},{flow}*{n2o},0))/SUM(IF({both_kept},{flow},0))"
    average = "MEDIAN" if settings.flow_average == "median" else "AVERAGE"
    if row.is_baseline:
        operating_hours = f"=SUMPRODUCT({hours('operating')}*ISNUMBER({hours('acid_production')}))"
        factor = "(1-uncertainty_percent/100)*[n2o_t]/[acid_t]"
    else:
        operating_hours = f"=SUM({hours('operating')})"
        factor = "[n2o_t]/[acid_t]"
    return formulas | {
        "flow": or_na(f"{average}(IF({flow_kept},{flow}))", array=True),
        "n2o": or_na(mean_n2o, array=True),
        "hours": operating_hours,
        "acid_t": f"=SUM({hours('acid_t')})",
        "n2o_t": or_na('IF([hours]>0,[flow]*[n2o]*[hours]*1E-9,"n/a")'),
        "ef": or_na(factor),
    }


def _measurements_sheet(calculation: Am0034Calculation, rows: list[_MeasurementRow]) -> Sheet:
    measurements = attribute_values(rows, "figures")
    formulas = [_measurement_formulas(calculation, row) for row in rows]

    def column(key: str, heading: str, attribute: str, number_format: str = FINE) -> SheetColumn:
        values = attribute_values(measurements, attribute)
        if key.endswith("_band"):
            values = [_screening_band(screening) for screening in values]
        return SheetColumn(key, heading, values, [row.get(key) for row in formulas], number_format)

    columns = [
        SheetColumn("name", "Campaign", attribute_values(measurements, "campaign")),
        SheetColumn("purpose", "As", attribute_values(rows, "purpose"), width=20),
        column("limit", "Concentrations count up to (t HNO3)", "length_limit_t"),
        column("flow_mean", "Flow before screening: mean", "flow.mean"),
        column("flow_sd", "Its s", "flow.sd"),
        column("flow_band", "Kept within ±", "flow"),
        column("n2o_mean", "N2O before screening: mean", "n2o.mean"),
        column("n2o_sd", "Its s", "n2o.sd"),
        column("n2o_band", "Kept within ±", "n2o"),
        column("flow", "VSG (Nm3/h)", "flow_nm3_per_h"),
        column("n2o", "NCSG (mg/Nm3)", "n2o_mg_nm3"),
        column("hours", "OH (h)", "operating_hours"),
        column("acid_t", "NAP (t HNO3)", "acid_t"),
        column("n2o_t", "N2O, eq. 1 or 5 (t)", "n2o_t", TONNES),
        column("ef", "EF, eq. 2 or 7 (t/t)", "ef", FACTOR),
    ]
    return Sheet("Measurements", ["Screening, N2O and factor of each campaign"], columns)


def _history_sheet(calculation: Am0034Calculation) -> Sheet:
    """Return the sheet Historical: each historical campaign's production, and then the normal length."""
    campaigns = calculation.history.campaigns
    formulas: list[str | None] = []
    for campaign in calculation.plant.campaigns_as("historical"):
        span = calculation.timeline.span(campaign)
        total = f"=SUM([Hours.acid_t{rows_of(span)}])" if span.start < span.stop else None
        formulas.append(total)
    normal_length = None  # a length that the plant file states is an input, with no formula
    if campaigns and calculation.measurer.settings.normal_campaign_length_t is None:
        acid, use = f"[acid_t@0:{len(campaigns)}]", f"[use@0:{len(campaigns)}]"
        normal_length = or_na(f'AVERAGE(IF(({use}="used")*({acid}>0),{acid}))', array=True)
    acid_t = [*(campaign.acid_t or 0 for campaign in campaigns), calculation.result.normal_campaign_length_t]
    uses = [campaign.left_out or "used" for campaign in campaigns]
    columns = [
        SheetColumn("name", "Campaign", [*attribute_values(campaigns, "name"), "Normal length"], width=18),
        SheetColumn("use", "Used, or why not", [*uses, ""], width=24),
        SheetColumn("acid_t", "Acid (t)", acid_t, [*formulas, normal_length], FINE),
    ]
    return Sheet("Historical", ["Historical campaigns"], columns)
