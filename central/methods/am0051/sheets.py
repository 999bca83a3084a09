"""Builds the AM0051 workbook, in which a verifier can follow the calculation from hours to reductions.

Each calculated cell has the program's value and a formula that repeats the calculation. The sheet Hours
applies procedures A, B and C, with values from the sheets NDF, Gaps and Campaigns. The sheet Result adds up
each year. The notation of the formulas is explained in `central.reports.sheets`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T
from central.methods.am0051.calculation import Am0051Calculation
from central.methods.am0051.definition import Am0051Settings
from central.methods.am0051.equations import NDF_HOURS
from central.methods.am0051.gaps import NEIGHBOUR_HOURS
from central.methods.am0051.ndf import intermittent_hours, is_reused, measurement_windows
from central.methods.am0051.procedures import PARAMETERS, reactor_flow
from central.methods.am0051.results import Am0051Gap
from central.plant.model import NdfMeasurement
from central.reports import common_sheets as common
from central.reports.common_sheets import FACTOR, FINE, SMALL, TONNES, WHOLE, attribute_values, or_na
from central.reports.sheets import Sheet, SheetColumn, formulas_by_span, rows_of
from config.units import AMMONIA_KG_PER_NM3


def am0051_sheets(calculation: Am0051Calculation) -> list[Sheet]:
    """Return the sheets of the AM0051 workbook, in order."""
    plant_settings = calculation.plant.settings(Am0051Settings)
    assert plant_settings is not None
    settings = [
        ("u_flow", plant_settings.flow_uncertainty_percent / 100, "Uncertainty of the flow, as a fraction"),
        (
            "u_n2o",
            plant_settings.n2o_uncertainty_percent / 100,
            "Uncertainty of a concentration, as a fraction",
        ),
        *common.crediting_constants(calculation.plant),
        *common.hours_constants(calculation),
        ("default_factor", IPCC_DEFAULT_T_PER_T, "Highest baseline out of range, t N2O per t HNO3"),
        ("ammonia_kg_per_nm3", AMMONIA_KG_PER_NM3, "For equation 6"),
    ]
    return [
        _result_sheet(calculation),
        common.notes_sheet(calculation),
        common.settings_sheet(settings),
        _campaigns_sheet(calculation),
        _ndf_sheet(calculation),
        _gaps_sheet(calculation),
        common.ranges_sheet(calculation.timeline, calculation.history),
        _hours_sheet(calculation),
    ]


def _result_sheet(calculation: Am0051Calculation) -> Sheet:
    """Return the sheet Result: a row for each calendar year, and the total."""
    years, timeline = calculation.result.years, calculation.timeline

    def year_formula(key: str, formula: str, year: int) -> str:
        """Complete each reference that ends in @ with the year's rows of the sheet Hours."""
        span = timeline.years[year]
        if key != "acid_t":  # acid is the whole year's, whatever part of the year is reported on
            span = timeline.reported_part(span)
        elif str(year) in calculation.plant.general.acid_outside_data_t:
            formula += f"+acid_outside_{year}"
        return formula.replace("@]", f"{rows_of(span)}]")

    def column(key: str, heading: str, formula: str, number_format: str = WHOLE) -> SheetColumn:
        formulas = [year_formula(key, formula, year.year) for year in years]
        total: float | str | None = ""
        total_formula = None
        if key == "reductions_tco2e":
            total = calculation.result.reductions_tco2e
            if years:
                cells = f"[{key}@0:{len(years)}]"
                total_formula = f'=IF(COUNT({cells})>0,SUM({cells}),"n/a")'
        return SheetColumn(
            key,
            heading,
            [*attribute_values(years, key), total],
            [*formulas, total_formula],
            number_format,
            17,
        )

    in_co2e = '=IF(COUNT([Hours.{0}@])>0,gwp_n2o*SUM([Hours.{0}@]),"n/a")'
    columns = [
        SheetColumn("year", "Year", [*attribute_values(years, "year"), "Total"]),
        column("baseline_tco2e", "Baseline, eq. 3 (tCO2e)", in_co2e.format("baseline_t")),
        column("project_tco2e", "Project, eq. 10 (tCO2e)", in_co2e.format("project_t")),
        column("acid_t", "The year's acid (t)", "=SUM([Hours.acid_t@])", FINE),
        column("capacity_share", "Share within capacity", "=capacity_t/MAX([acid_t],capacity_t)", "0.00000"),
        column(
            "reductions_tco2e",
            "Reductions, eq. 15 or 16 (tCO2e)",
            or_na("[capacity_share]*([baseline_tco2e]-[project_tco2e])"),
        ),
    ]
    return Sheet("Result", common.result_notes(calculation), columns)


def _campaigns_sheet(calculation: Am0051Calculation) -> Sheet:
    """Return the sheet Campaigns: each pairing's in-range totals, and its factors for procedure B."""
    pairings, overlaps = calculation.result.pairings, calculation.overlaps
    secondaries = calculation.result.secondary_campaigns

    def total(key: str, heading: str, attribute: str) -> SheetColumn:
        spans = [rows_of(overlap.span) for overlap in overlaps]
        formulas = [f'=SUMIF([Hours.procedure{rows}],"A",[Hours.{key}{rows}])' for rows in spans]
        return SheetColumn(key, heading, attribute_values(pairings, attribute), formulas, TONNES)

    in_force = [f"=[NDF.in_force@{secondaries.index(overlap.ndf)}]" for overlap in overlaps]
    columns = [
        SheetColumn("campaign", "Gauze campaign", attribute_values(pairings, "campaign")),
        SheetColumn("secondary", "Secondary campaign", attribute_values(pairings, "secondary_campaign")),
        SheetColumn("gauze", "Gauzes match history", attribute_values(pairings, "gauze_matches")),
        SheetColumn("ndf", "NDF in force", attribute_values(pairings, "ndf"), in_force, "0.00000"),
        total("primary_t", "Σ Q_PC in range (t N2O)", "primary_n2o_t"),
        total("secondary_t", "Σ Q_SC in range (t N2O)", "secondary_n2o_t"),
        total("acid_t", "Σ acid in range (t)", "acid_t"),
        SheetColumn(
            "ef",
            "EF of the plant, eq. 8 (t/t)",
            attribute_values(pairings, "ef_plant"),
            or_na("[ndf]*[primary_t]/[acid_t]"),
            FACTOR,
        ),
        SheetColumn(
            "slip",
            "Share that slips, eq. 14",
            attribute_values(pairings, "slip"),
            '=IF([primary_t]>0,[secondary_t]/[primary_t],"n/a")',
            "0.00000",
        ),
    ]
    return Sheet("Campaigns", ["Each gauze campaign within each secondary campaign"], columns)


def _ndf_measurement_formulas(window: NdfMeasurement, span: slice) -> dict[str, str]:
    """Return, by column key, the formulas of an NDF measured in the rows `span` of the sheet Hours."""
    if span.start == span.stop:
        return {}
    usable = f"[Hours.fit_for_ndf{rows_of(span)}]"
    formulas = {"hours": f"=SUMIF({usable},1,[Hours.operating{rows_of(span)}])"}
    for name, source in (("n2o", window.tail_gas_name), ("n2o_primary", "n2o_primary")):
        mean = f"AVERAGEIF({usable},1,[Hours.{source}{rows_of(span)}])"
        formulas[name] = f'=IF([hours]>={NDF_HOURS}-tie_margin,{mean},"n/a")'
        if getattr(window, f"{name}_uncertainty_mg_nm3") is None:
            formulas[f"{name}_doubt"] = or_na(f"u_n2o*[{name}]")
    formulas["ndf"] = or_na("([n2o]-[n2o_doubt])/([n2o_primary]+[n2o_primary_doubt])")
    return formulas


def _ndf_sheet(calculation: Am0051Calculation) -> Sheet:
    factors = calculation.result.secondary_campaigns
    formulas: list[dict[str, str]] = []
    for row, campaign in enumerate(calculation.plant.secondary_campaigns):
        so_far = f"[ndf@0:{row + 1}]"
        row_formulas = {"in_force": f'=IF(COUNT({so_far})>0,MIN({so_far}),"n/a")'}
        if isinstance(campaign.ndf, NdfMeasurement) and not is_reused(calculation.plant, campaign):
            row_formulas |= _ndf_measurement_formulas(campaign.ndf, calculation.timeline.span(campaign.ndf))
        formulas.append(row_formulas)

    def column(key: str, heading: str, attribute: str, number_format: str = FINE) -> SheetColumn:
        return SheetColumn(
            key,
            heading,
            attribute_values(factors, attribute),
            [row.get(key) for row in formulas],
            number_format,
        )

    columns = [
        SheetColumn("name", "Secondary campaign", attribute_values(factors, "name")),
        column("hours", "Hours in range", "hours"),
        column("n2o", "Tail gas (mg/Nm3)", "n2o_mg_nm3"),
        column("n2o_doubt", "Its uncertainty", "n2o_uncertainty_mg_nm3"),
        column("n2o_primary", "Under the gauzes (mg/Nm3)", "n2o_primary_mg_nm3"),
        column("n2o_primary_doubt", "Its uncertainty", "n2o_primary_uncertainty_mg_nm3"),
        column("ndf", "NDF, eq. 1", "ndf", "0.00000"),
        column("in_force", "Lowest so far", "ndf_in_force", "0.00000"),
    ]
    return Sheet("NDF", ["Decomposition factors"], columns)


def _chosen_mean_formula(gap: Am0051Gap) -> str | None:
    """Return a reference to the mean that fills a gap, or None if the gap is not filled."""
    if gap.value is None:
        return None
    return "=[before]" if gap.value == gap.mean_before else "=[after]"


def _gaps_sheet(calculation: Am0051Calculation) -> Sheet:
    gaps = calculation.result.gaps

    def mean(name: str, start: int) -> str | None:
        window = slice(max(0, start), min(len(calculation.timeline), start + NEIGHBOUR_HOURS))
        if window.start >= window.stop:
            return None
        cells, operating, excluded = (
            f"[Hours.{key}{rows_of(window)}]" for key in (name, "operating", "excluded")
        )
        usable = f"({operating}>0)*({excluded}=0)*ISNUMBER({cells})"
        return or_na(f"AVERAGE(IF({usable},{cells}))", array=True)

    pairs = list(zip(gaps, calculation.filling.spans, strict=True))
    before = [mean(gap.name, span.start - NEIGHBOUR_HOURS) for gap, span in pairs]
    after = [mean(gap.name, span.stop) for gap, span in pairs]
    taken = [_chosen_mean_formula(gap) for gap in gaps]
    columns = [
        SheetColumn("name", "Parameter", attribute_values(gaps, "name"), width=22),
        SheetColumn("start", "From", attribute_values(gaps, "start"), width=21),
        SheetColumn("end", "Until", attribute_values(gaps, "end"), width=21),
        SheetColumn("filled", "Hours filled", attribute_values(gaps, "filled_hours")),
        SheetColumn("before", "Mean of the 12 h before", attribute_values(gaps, "mean_before"), before, FINE),
        SheetColumn("after", "Mean of the 12 h after", attribute_values(gaps, "mean_after"), after, FINE),
        SheetColumn("value", "Taken", attribute_values(gaps, "value"), taken, FINE),
        SheetColumn("reason", "Reason", attribute_values(gaps, "reason"), width=30),
    ]
    note = (
        "The program chose which gaps to fill, and from which side. To compare, change the formula in the "
        "column Taken to the other mean."
    )
    return Sheet("Gaps", ["Gaps", note], columns)


def _filled_columns(calculation: Am0051Calculation) -> dict[str, SheetColumn]:
    """Return, for each parameter with a filled gap, a column of its values after filling."""
    filling = calculation.filling
    columns = {}
    for name, filled in filling.filled.items():
        if not filled.any():
            continue
        formulas: list[str | None] = [f'=IF(ISNUMBER([{name}]),[{name}],"")'] * len(filled)
        for row, (gap, span) in enumerate(zip(filling.gaps, filling.spans, strict=True)):
            if gap.name != name:
                continue
            for hour in np.flatnonzero(filled[span]) + span.start:
                formulas[hour] = f"=IF(ISNUMBER([{name}]),[{name}],[Gaps.value@{row}])"
        columns[name] = SheetColumn(
            f"{name}_filled", f"{name}, gaps filled", filling.values[name], formulas, FINE
        )
    return columns


def _allowed_formulas(calculation: Am0051Calculation) -> list[str | None]:
    """Return each hour's formula for the t N2O that the regulations in force allow (procedure C)."""
    limits, parts = [], []
    for number, rule in enumerate(calculation.plant.regulations, 1):
        if rule.limit_mg_nm3 is not None:
            limits.append(f"regulation_{number}*[flow]*[operating]*1E-9")
        elif rule.limit_t_per_year is not None:
            limits.append(f"regulation_{number}*[acid_t]/capacity_t")
        else:
            limits.append(f"regulation_{number}*[acid_t]")
        in_force = calculation.timeline.between(rule.start.timestamp(), math.inf)
        parts.append((in_force, f'=IF([procedure]="","",MIN({",".join(limits)}))'))
    return formulas_by_span(len(calculation.timeline), parts)


def _hour_formulas(calculation: Am0051Calculation, row: int, filled_keys: dict[str, str]) -> dict[str, str]:
    """Return, by column key, the formulas for the hours of the pairing in `row` of the sheet Campaigns.

    `filled_keys` has the key of the gap-filled column, for each parameter that has one.
    """
    cell = {name: f"[{filled_keys.get(name, name)}]" for name in PARAMETERS}
    needed = [
        cell[name] for name in ("n2o", "n2o_primary", "acid_production", *calculation.history.permitted)
    ]
    ndf, gauze, ef, slip = (f"[Campaigns.{key}@{row}]" for key in ("ndf", "gauze", "ef", "slip"))
    hour_counts = (
        f"N([operating])>0,[excluded]=0,ISNUMBER({ndf}),COUNT([flow],{','.join(needed)})={len(needed) + 1}"
    )
    ammonia, ratio, metered = cell["ammonia_flow"], cell["ammonia_air_ratio"], cell["reactor_gas_flow"]
    by_ammonia = (
        f'IF(AND(ISNUMBER({ammonia}),N({ratio})>0),{ammonia}*1000/ammonia_kg_per_nm3*(1+100/{ratio}),"")'
    )
    baseline_by_b = f'IF(AND([procedure]="B",COUNT({ef},{slip})=2),[acid_t]*MIN(default_factor,{ef}),"")'
    primary = f"[flow]*(1-u_flow)*{cell['n2o_primary']}*(1-u_n2o)*[operating]*1E-9"
    status_rules = [
        ("NOT(ISNUMBER([operating]))", "missing"),
        ("[operating]=0", "stopped"),
        ("[excluded]=1", "excluded"),
        ("NOT(ISNUMBER([baseline_t]))", "missing"),
    ]
    if filled_keys:
        measured = ",".join(f"[{name}]" for name in filled_keys)
        filled = ",".join(f"[{key}]" for key in filled_keys.values())
        status_rules.append((f"COUNT({filled})>COUNT({measured})", "substituted"))
    status_rules.append(('[procedure]="B"', "out_of_range"))
    return {
        "flow": f"=IF(ISNUMBER({metered}),{metered},{by_ammonia})",
        "procedure": f'=IF(AND({hour_counts}),IF(AND([in_range]=1,{gauze}=1),"A","B"),"")',
        "primary_t": f'=IF([procedure]="","",{primary})',
        "secondary_t": f'=IF([procedure]="","",[flow]*{cell["n2o"]}*[operating]*1E-9)',
        "unregulated_t": f'=IF([procedure]="A",[primary_t]*{ndf},{baseline_by_b})',
        "baseline_t": '=IF(ISNUMBER([unregulated_t]),MIN([unregulated_t],[allowed_t]),"")',
        "project_t": '=IF([procedure]="A",[secondary_t]*(1+SQRT(u_flow^2+u_n2o^2)),'
        f'IF(ISNUMBER([unregulated_t]),[unregulated_t]*{slip},""))',
        "fate": common.status_formula(status_rules),
    }


def _hours_sheet(calculation: Am0051Calculation) -> Sheet:
    """Return the sheet Hours: each hour's inputs, procedure, baseline, project emissions and status."""
    timeline, hourly, values = calculation.timeline, calculation.hourly, calculation.filling.values
    filled = _filled_columns(calculation)
    filled_keys = {name: column.key for name, column in filled.items()}
    formulas_by_pairing = [
        (overlap.span, _hour_formulas(calculation, row, filled_keys))
        for row, overlap in enumerate(calculation.overlaps)
    ]
    paired = np.zeros(len(timeline), dtype=bool)
    for span, _ in formulas_by_pairing:
        paired[span] = True
    ndf_periods = measurement_windows(calculation.plant)
    in_ndf_period = timeline.within(*ndf_periods)

    def formulas(key: str) -> list[str | None]:
        return formulas_by_span(
            len(timeline), [(span, pairing_formulas[key]) for span, pairing_formulas in formulas_by_pairing]
        )

    def column(
        key: str, heading: str, column_values: NDArray[Any], number_format: str = SMALL
    ) -> SheetColumn:
        return SheetColumn(key, heading, column_values, formulas(key), number_format, only=paired)

    history = "=IF(AND(N([operating])>0,NOT(AND(ISNUMBER([ammonia_flow]),[ammonia_flow]=0))),1,0)"
    fit = "=IF(AND(N([operating])>0,[in_range]=1,[regular]=1,COUNT([{}],[n2o_primary])=2),1,0)"
    fit_formulas = formulas_by_span(
        len(timeline), [(timeline.span(window), fit.format(window.tail_gas_name)) for window in ndf_periods]
    )
    acid = f"=N([{filled_keys.get('acid_production', 'acid_production')}])*N([operating])"
    procedure = np.where(hourly.complete, np.where(hourly.in_range, "A", "B"), "")
    derived = [
        SheetColumn("excluded", "Excluded", calculation.excluded),
        *filled.values(),
        SheetColumn("acid_t", "Acid (t)", hourly.acid_t, acid, TONNES),
        SheetColumn(
            "history",
            "Counts as history",
            calculation.history.hours,
            history,
            only=timeline.within(*calculation.history.used),
        ),
        common.in_range_column(calculation.history, values, filled_keys, paired | in_ndf_period),
        SheetColumn(
            "regular",
            "Read every two minutes",
            ~intermittent_hours(timeline, ndf_periods),
            only=in_ndf_period,
        ),
        SheetColumn(
            "fit_for_ndf", "Counts for the NDF", calculation.fit_for_ndf, fit_formulas, only=in_ndf_period
        ),
        column("flow", "Q_RG, measured or eq. 6 (Nm3/h)", reactor_flow(values), FINE),
        column("procedure", "Procedure", procedure, "General"),
        column("primary_t", "Q_PC, eq. 5 (t N2O)", hourly.primary_n2o_t),
        column("secondary_t", "Q_SC, eq. 12 (t N2O)", hourly.secondary_n2o_t),
        column("unregulated_t", "Baseline, eq. 4 or 7 (t N2O)", hourly.unregulated_n2o_t),
        SheetColumn(
            "allowed_t",
            "Allowed by law, eq. 9 (t N2O)",
            hourly.allowed_n2o_t,
            _allowed_formulas(calculation),
            SMALL,
            only=paired,
        ),
        column("baseline_t", "Baseline (t N2O)", hourly.baseline_n2o_t),
        column("project_t", "Project, eq. 11 or 13 (t N2O)", hourly.project_n2o_t),
    ]
    inputs = dict.fromkeys([*PARAMETERS, *(window.tail_gas_name for window in ndf_periods)])
    return common.hours_sheet(calculation, list(inputs), derived, formulas("fate"))
