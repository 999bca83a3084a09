"""AM0034's workbook: from hours to measurements, factors and reductions."""

from typing import NamedTuple

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T, TIE
from central.methods.am0034 import equations
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.credits import parts_by_regulation
from central.methods.am0034.hours_sheet import am0034_hours_sheet
from central.methods.am0034.results import Measurement, ProjectCampaign, Screening
from central.methods.am0034.validity_sheets import validity_sheets
from central.plant.model import Regulation
from central.reports import common_sheets as common
from central.reports.common_sheets import FACTOR, FINE, TONNES, WHOLE, each, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of


class _Row(NamedTuple):
    """A row of the sheet Measurements."""

    figures: Measurement
    purpose: str
    span: slice
    is_baseline: bool
    for_project: str | None = None


def am0034_sheets(calculation: Am0034Calculation) -> list[Sheet]:
    result = calculation.result
    rows = [
        _Row(m.figures, m.campaign.role, m.span, m.campaign.role == "baseline")
        for m in calculation.measured.values()
    ]
    rows += [
        _Row(cut, f"baseline for {project.name}", calculation.measured[cut.campaign].span, True, project.name)
        for project in result.campaigns
        for cut in project.baseline_measurements
    ]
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
        _result(calculation, rows),
        common.notes_sheet(calculation),
        common.settings_sheet(settings),
        _years(calculation),
        _credits(calculation),
        _measurements(calculation, rows),
        *validity_sheets(calculation),
        common.ranges_sheet(calculation.timeline, calculation.history),
        _history(calculation),
        am0034_hours_sheet(calculation),
    ]


def _row_of(calculation: Am0034Calculation, campaign: str) -> int:
    return list(calculation.measured).index(campaign)


def _result(calculation: Am0034Calculation, rows: list[_Row]) -> Sheet:
    projects, decimals = calculation.result.campaigns, calculation.measurer.settings.factor_decimals
    stated = "{}" if decimals is None else f"ROUND({{}},{decimals})"
    formulas: dict[str, list[str | None]] = {}
    applied = stated.format("MAX([ef_floored],[ef_moving_average])")
    first_credit = 0
    for index, project in enumerate(projects):
        own = f"@{_row_of(calculation, project.name)}]"
        cuts = [row for row, entry in enumerate(rows) if entry.for_project == project.name]
        lowest = f"[Measurements.ef@{cuts[0]}:{cuts[-1] + 1}]" if cuts else ""
        ceiling = ",default_factor" * project.gauze_default
        floor = f"MAX([ef],MIN([ef@0:{equations.CAMPAIGNS_BEFORE_FLOOR}]))"
        floor = floor if index >= equations.CAMPAIGNS_BEFORE_FLOOR else "[ef]"
        parts = f"@{first_credit}:{first_credit + len(project.credits)}]"
        first_credit += len(project.credits)
        weighted = f"SUMPRODUCT([Credits.ef_baseline{parts},[Credits.acid_t{parts})/[credited_acid_t]"
        row = {
            "n2o_t": f"=[Measurements.n2o_t{own}",
            "acid_t": f'=IF([Measurements.acid_t{own}>0,[Measurements.acid_t{own},"n/a")',
            "ef": f"=[Measurements.ef{own}",
            "ef_floored": f'=IF(ISNUMBER([ef]),{floor},"n/a")',
            "ef_moving_average": f'=IF(ISNUMBER([ef]),AVERAGE([ef_floored@0:{index + 1}]),"n/a")',
            "ef_applied": f'=IF(ISNUMBER([ef]),{applied},"n/a")',
            "ef_baseline_unregulated": cuts
            and f'=IF(COUNT({lowest})>0,{stated.format(f"MIN({lowest}{ceiling})")},"n/a")',
            "ef_baseline": project.credits
            and or_na(f"IF([credited_acid_t]>0,{weighted},MIN([Credits.ef_baseline{parts}))"),
            "credited_acid_t": project.credits and f"=SUM([Credits.acid_t{parts})",
            "reductions_tco2e": project.credits
            and f'=IF(COUNT([Credits.reductions{parts})>0,SUM([Credits.reductions{parts}),"n/a")',
        }
        for key, formula in row.items():
            formulas.setdefault(key, []).append(formula if isinstance(formula, str) else None)

    def column(key: str, heading: str, number_format: str) -> SheetColumn:
        every = f"[{key}@0:{len(projects)}]"
        is_total = key == "reductions_tco2e"
        total = f'=IF(COUNT({every})>0,SUM({every}),"n/a")' if is_total and projects else None
        values = [*each(projects, key), calculation.result.reductions_tco2e if is_total else ""]
        return SheetColumn(key, heading, values, [*formulas.get(key, []), total], number_format, 15)

    columns = [
        SheetColumn("name", "Campaign", [*each(projects, "name"), "Total"], width=16),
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


def _limit(calculation: Am0034Calculation, project: ProjectCampaign, rule: Regulation) -> str:
    name = f"regulation_{calculation.plant.regulations.index(rule) + 1}"
    if rule.limit_mg_nm3 is None:
        return name if rule.limit_t_per_year is None else f"{name}/capacity_t"
    own = f"@{_row_of(calculation, project.name)}]"
    return f"{name}*[Measurements.flow{own}*[Measurements.hours{own}*1E-9/[Measurements.acid_t{own}"


def _credits(calculation: Am0034Calculation) -> Sheet:
    names, credits, acid, limits, baselines, reductions = [], [], [], [], [], []
    for index, project in enumerate(calculation.result.campaigns):
        parts = parts_by_regulation(
            calculation.plant, calculation.timeline, calculation.measured[project.name].span
        )
        for credit, (span, rules) in zip(project.credits, parts, strict=False):
            names.append(project.name)
            credits.append(credit)
            acid.append(f"=SUM([Hours.credited_t{rows_of(span)}])")
            strictest = f"MIN({','.join(_limit(calculation, project, rule) for rule in rules)})"
            limits.append(or_na(strictest) if rules else None)
            unregulated = f"[Result.ef_baseline_unregulated@{index}]"
            lower = f"IF(ISNUMBER([limit]),MIN({unregulated},[limit]),{unregulated})"
            baselines.append(f'=IF(ISNUMBER({unregulated}),{lower},"n/a")')
            reductions.append(or_na(f"([ef_baseline]-[Result.ef_applied@{index}])*[acid_t]*gwp_n2o"))
    columns = [
        SheetColumn("name", "Campaign", names),
        SheetColumn("start", "From", each(credits, "start"), width=21),
        SheetColumn("end", "Until", each(credits, "end"), width=21),
        SheetColumn("acid_t", "Credited acid (t)", each(credits, "credited_acid_t"), acid, FINE),
        SheetColumn("limit", "EF of the regulation (t/t)", each(credits, "ef_regulation"), limits, FACTOR),
        SheetColumn("ef_baseline", "EF baseline, eq. 4", each(credits, "ef_baseline"), baselines, FACTOR),
        SheetColumn(
            "reductions", "Reductions, eq. 10 (tCO2e)", each(credits, "reductions_tco2e"), reductions, WHOLE
        ),
    ]
    return Sheet("Credits", ["Reductions, by campaign and by the regulations in force"], columns)


def _years(calculation: Am0034Calculation) -> Sheet:
    years, timeline = calculation.result.years, calculation.timeline
    parts = [
        (index, span)
        for index, project in enumerate(calculation.result.campaigns)
        for span, _ in parts_by_regulation(
            calculation.plant, timeline, calculation.measured[project.name].span
        )
        if project.credits
    ]  # as the rows of the sheet Credits

    def column(key: str, heading: str, factor: str, number_format: str = WHOLE) -> SheetColumn:
        formulas = []
        for whole in (timeline.years[year.year] for year in years):
            terms = [
                f"SUM([Hours.credited_t@{start}:{stop}])" + factor.format(row=row, project=project)
                for row, (project, span) in enumerate(parts)
                if (start := max(span.start, whole.start)) < (stop := min(span.stop, whole.stop))
            ]
            formulas.append(or_na("+".join(terms)))
        return SheetColumn(key, heading, each(years, key), formulas, number_format, 15)

    reductions = or_na("[baseline_tco2e]-[project_tco2e]")
    columns = [
        SheetColumn("year", "Year", each(years, "year")),
        SheetColumn("start", "From", each(years, "start"), width=21),
        SheetColumn("end", "Until", each(years, "end"), width=21),
        column("credited_acid_t", "Credited acid (t)", "", FINE),
        column("baseline_tco2e", "Baseline (tCO2e)", "*[Credits.ef_baseline@{row}]*gwp_n2o"),
        column("project_tco2e", "Project (tCO2e)", "*[Result.ef_applied@{project}]*gwp_n2o"),
        SheetColumn(
            "reductions", "Reductions (tCO2e)", each(years, "reductions_tco2e"), reductions, WHOLE, 15
        ),
    ]
    return Sheet("Years", ["Reductions by calendar year"], columns)


def _band(screening: Screening) -> float | None:
    if screening.mean is None:
        return None
    return equations.SCREENING_SDS * (screening.sd or 0) + TIE * abs(screening.mean)


def _measurement_formulas(calculation: Am0034Calculation, row: _Row) -> dict[str, str]:
    settings, rows = calculation.measurer.settings, rows_of(row.span)
    flow, n2o, eligible, flow_kept, n2o_kept, made, operating, acid, acid_t = (
        f"[Hours.{key}{rows}]"
        for key in (
            "stack_flow", "n2o", "eligible", "flow_kept", "n2o_kept", "campaign_t", "operating",
            "acid_production", "acid_t",
        )
    )  # fmt: skip
    flows, concentrations = f"{eligible}*ISNUMBER({flow})", f"{eligible}*ISNUMBER({n2o})"
    formulas = {}
    if row.figures.length_limit_t is not None:
        concentrations += f"*({made}<=[limit]*(1+tie_margin))"
        formulas["limit"] = f"=[Historical.acid_t@{len(calculation.history.campaigns)}]"
    if row.for_project is not None:
        n2o_kept = f"IF({concentrations},ABS({n2o}-[n2o_mean])<=[n2o_band],0)"
        own = f"[acid_t@{_row_of(calculation, row.for_project)}]"
        normal = formulas["limit"][1:]
        formulas["limit"] = f"=IF(ISNUMBER({normal}),MIN({normal},{own}),{own})"
    for key, chosen, values in (("flow", flows, flow), ("n2o", concentrations, n2o)):
        formulas[f"{key}_mean"] = or_na(f"AVERAGE(IF({chosen},{values}))", array=True)
        formulas[f"{key}_sd"] = or_na(f"STDEV(IF({chosen},{values}))", array=True)
        formulas[f"{key}_band"] = or_na(f"screening_sds*N([{key}_sd])+tie_margin*ABS([{key}_mean])")
    both = f"{n2o_kept}*{flow_kept}"
    mean_n2o = (
        f"AVERAGE(IF({n2o_kept},{n2o}))"
        if settings.edition == "2"
        else f"SUM(IF({both},{flow}*{n2o},0))/SUM(IF({both},{flow},0))"
    )
    average = "MEDIAN" if settings.flow_average == "median" else "AVERAGE"
    return formulas | {
        "flow": or_na(f"{average}(IF({flow_kept},{flow}))", array=True),
        "n2o": or_na(mean_n2o, array=True),
        "hours": f"=SUMPRODUCT({operating}*ISNUMBER({acid}))" if row.is_baseline else f"=SUM({operating})",
        "acid_t": f"=SUM({acid_t})",
        "n2o_t": or_na('IF([hours]>0,[flow]*[n2o]*[hours]*1E-9,"n/a")'),
        "ef": or_na("(1-uncertainty_percent/100)*" * row.is_baseline + "[n2o_t]/[acid_t]"),
    }


def _measurements(calculation: Am0034Calculation, rows: list[_Row]) -> Sheet:
    figures = each(rows, "figures")
    formulas = [
        _measurement_formulas(calculation, row) if row.span.start < row.span.stop else {} for row in rows
    ]

    def column(key: str, heading: str, source: str, number_format: str = FINE) -> SheetColumn:
        values = each(figures, source)
        values = [_band(screening) for screening in values] if key.endswith("_band") else values
        return SheetColumn(key, heading, values, [row.get(key) for row in formulas], number_format)

    columns = [
        SheetColumn("name", "Campaign", each(figures, "campaign")),
        SheetColumn("purpose", "As", each(rows, "purpose"), width=20),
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


def _history(calculation: Am0034Calculation) -> Sheet:
    listed, timeline = calculation.history.campaigns, calculation.timeline
    spans = [timeline.span(campaign) for campaign in calculation.plant.campaigns_as("historical")]
    sums = [f"=SUM([Hours.acid_t{rows_of(span)}])" if span.start < span.stop else None for span in spans]
    made, use = f"[acid_t@0:{len(listed)}]", f"[use@0:{len(listed)}]"
    derived = listed and calculation.measurer.settings.normal_campaign_length_t is None
    mean = or_na(f'AVERAGE(IF(({use}="used")*({made}>0),{made}))', array=True) if derived else None
    acid_t = [*(campaign.acid_t or 0 for campaign in listed), calculation.result.normal_campaign_length_t]
    columns = [
        SheetColumn("name", "Campaign", [*each(listed, "name"), "Normal length"], width=18),
        SheetColumn(
            "use", "Used, or why not", [*(campaign.left_out or "used" for campaign in listed), ""], width=24
        ),
        SheetColumn("acid_t", "Acid (t)", acid_t, [*sums, mean], FINE),
    ]
    return Sheet("Historical", ["Historical campaigns"], columns)
