"""AM0051's workbook: from hours to procedures A, B and C, and each year's reductions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T
from central.methods.am0051.calculation import Am0051Calculation
from central.methods.am0051.definition import Am0051Settings
from central.methods.am0051.equations import NDF_HOURS
from central.methods.am0051.gaps import NEIGHBOUR_HOURS
from central.methods.am0051.procedures import PARAMETERS, reactor_flow
from central.plant.model import NdfMeasurement
from central.reports import common_sheets as common
from central.reports.common_sheets import FACTOR, FINE, SMALL, TONNES, WHOLE, each, or_na
from central.reports.sheets import Sheet, SheetColumn, by_span, rows_of
from config.units import AMMONIA_KG_PER_NM3


def am0051_sheets(calculation: Am0051Calculation) -> list[Sheet]:
    stated = calculation.plant.settings(Am0051Settings)
    assert stated is not None
    settings = [
        ("u_flow", stated.flow_uncertainty_percent / 100, "Uncertainty of the flow, as a fraction"),
        ("u_n2o", stated.n2o_uncertainty_percent / 100, "Uncertainty of a concentration, as a fraction"),
        *common.crediting_constants(calculation.plant),
        *common.hours_constants(calculation),
        ("default_factor", IPCC_DEFAULT_T_PER_T, "Highest baseline out of range, t N2O per t HNO3"),
        ("ammonia_kg_per_nm3", AMMONIA_KG_PER_NM3, "For equation 6"),
    ]
    return [
        _result(calculation),
        common.notes_sheet(calculation),
        common.settings_sheet(settings),
        _pairings(calculation),
        _ndf(calculation),
        _gaps(calculation),
        common.ranges_sheet(calculation.timeline, calculation.history),
        _hours(calculation),
    ]


def _result(calculation: Am0051Calculation) -> Sheet:
    years = calculation.result.years
    timeline, outside = calculation.timeline, calculation.plant.general.acid_outside_data_t

    def column(key: str, heading: str, formula: str, number_format: str = WHOLE) -> SheetColumn:
        formulas = []
        for year in years:
            span = timeline.years[year.year]
            if key == "acid_t":  # the whole year's, whatever part of it is reported on
                own = formula + f"+acid_outside_{year.year}" * (str(year.year) in outside)
            else:
                own, span = formula, timeline.reported_part(span)
            formulas.append(own.replace("@]", f"{rows_of(span)}]"))
        every = f"[{key}@0:{len(years)}]"
        is_total = key == "reductions_tco2e"
        total = f'=IF(COUNT({every})>0,SUM({every}),"n/a")' if is_total and years else None
        values = [*each(years, key), calculation.result.reductions_tco2e if is_total else ""]
        return SheetColumn(key, heading, values, [*formulas, total], number_format, 17)

    in_co2e = '=IF(COUNT([Hours.{0}@])>0,gwp_n2o*SUM([Hours.{0}@]),"n/a")'
    columns = [
        SheetColumn("year", "Year", [*each(years, "year"), "Total"]),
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


def _pairings(calculation: Am0051Calculation) -> Sheet:
    pairings, overlaps = calculation.result.pairings, calculation.overlaps
    secondaries = calculation.result.secondary_campaigns

    def total(key: str, heading: str, source: str) -> SheetColumn:
        spans = [rows_of(overlap.span) for overlap in overlaps]
        formulas = [f'=SUMIF([Hours.procedure{rows}],"A",[Hours.{key}{rows}])' for rows in spans]
        return SheetColumn(key, heading, each(pairings, source), formulas, TONNES)

    in_force = [f"=[NDF.in_force@{secondaries.index(overlap.ndf)}]" for overlap in overlaps]
    columns = [
        SheetColumn("campaign", "Gauze campaign", each(pairings, "campaign")),
        SheetColumn("secondary", "Secondary campaign", each(pairings, "secondary_campaign")),
        SheetColumn("gauze", "Gauzes match history", each(pairings, "gauze_matches")),
        SheetColumn("ndf", "NDF in force", each(pairings, "ndf"), in_force, "0.00000"),
        total("primary_t", "Σ Q_PC in range (t N2O)", "primary_n2o_t"),
        total("secondary_t", "Σ Q_SC in range (t N2O)", "secondary_n2o_t"),
        total("acid_t", "Σ acid in range (t)", "acid_t"),
        SheetColumn(
            "ef",
            "EF of the plant, eq. 8 (t/t)",
            each(pairings, "ef_plant"),
            or_na("[ndf]*[primary_t]/[acid_t]"),
            FACTOR,
        ),
        SheetColumn(
            "slip",
            "Share that slips, eq. 14",
            each(pairings, "slip"),
            '=IF([primary_t]>0,[secondary_t]/[primary_t],"n/a")',
            "0.00000",
        ),
    ]
    return Sheet("Campaigns", ["Each gauze campaign within each secondary campaign"], columns)


def _ndf(calculation: Am0051Calculation) -> Sheet:
    factors = calculation.result.secondary_campaigns
    formulas: list[dict[str, str]] = []
    for row, campaign in enumerate(calculation.plant.secondary_campaigns):
        so_far = f"[ndf@0:{row + 1}]"
        formulas.append({"in_force": f'=IF(COUNT({so_far})>0,MIN({so_far}),"n/a")'})
        window = campaign.ndf
        if (
            not isinstance(window, NdfMeasurement)
            or (span := calculation.timeline.span(window)).start == span.stop
        ):
            continue
        fit = f"[Hours.fit_for_ndf{rows_of(span)}]"
        formulas[row]["hours"] = f"=SUMIF({fit},1,[Hours.operating{rows_of(span)}])"
        for name in ("n2o", "n2o_primary"):
            mean = f"AVERAGEIF({fit},1,[Hours.{name}{rows_of(span)}])"
            enough = f"[hours]>={NDF_HOURS}-tie_margin"
            formulas[row][name] = f'=IF({enough},{mean},"n/a")'
            if getattr(window, f"{name}_uncertainty_mg_nm3") is None:
                formulas[row][f"{name}_doubt"] = or_na(f"u_n2o*[{name}]")
        formulas[row]["ndf"] = or_na("([n2o]-[n2o_doubt])/([n2o_primary]+[n2o_primary_doubt])")

    def column(key: str, heading: str, source: str, number_format: str = FINE) -> SheetColumn:
        return SheetColumn(
            key, heading, each(factors, source), [row.get(key) for row in formulas], number_format
        )

    columns = [
        SheetColumn("name", "Secondary campaign", each(factors, "name")),
        column("hours", "Hours in range", "hours"),
        column("n2o", "Tail gas (mg/Nm3)", "n2o_mg_nm3"),
        column("n2o_doubt", "Its uncertainty", "n2o_uncertainty_mg_nm3"),
        column("n2o_primary", "Under the gauzes (mg/Nm3)", "n2o_primary_mg_nm3"),
        column("n2o_primary_doubt", "Its uncertainty", "n2o_primary_uncertainty_mg_nm3"),
        column("ndf", "NDF, eq. 1", "ndf", "0.00000"),
        column("in_force", "Lowest so far", "ndf_in_force", "0.00000"),
    ]
    return Sheet("NDF", ["Decomposition factors"], columns)


def _gaps(calculation: Am0051Calculation) -> Sheet:
    gaps, count = calculation.result.gaps, len(calculation.timeline)

    def mean(name: str, start: int) -> str | None:
        window = slice(max(0, start), min(count, start + NEIGHBOUR_HOURS))
        cells, operating, excluded = (
            f"[Hours.{key}{rows_of(window)}]" for key in (name, "operating", "excluded")
        )
        usable = f"({operating}>0)*({excluded}=0)*ISNUMBER({cells})"
        return or_na(f"AVERAGE(IF({usable},{cells}))", array=True) if window.start < window.stop else None

    pairs = list(zip(gaps, calculation.filling.spans, strict=True))
    before = [mean(gap.name, span.start - NEIGHBOUR_HOURS) for gap, span in pairs]
    after = [mean(gap.name, span.stop) for gap, span in pairs]
    taken = [
        None if g.value is None else "=[before]" if g.value == g.mean_before else "=[after]" for g in gaps
    ]
    columns = [
        SheetColumn("name", "Parameter", each(gaps, "name"), width=22),
        SheetColumn("start", "From", each(gaps, "start"), width=21),
        SheetColumn("end", "Until", each(gaps, "end"), width=21),
        SheetColumn("filled", "Hours filled", each(gaps, "filled_hours")),
        SheetColumn("before", "Mean of the 12 h before", each(gaps, "mean_before"), before, FINE),
        SheetColumn("after", "Mean of the 12 h after", each(gaps, "mean_after"), after, FINE),
        SheetColumn("value", "Taken", each(gaps, "value"), taken, FINE),
        SheetColumn("reason", "Reason", each(gaps, "reason"), width=30),
    ]
    note = (
        "The program chose which gaps to fill, and from which side. Point Taken at the other side to compare."
    )
    return Sheet("Gaps", ["Gaps", note], columns)


def _filled_columns(calculation: Am0051Calculation) -> dict[str, SheetColumn]:
    filling, columns = calculation.filling, {}
    for name, filled in filling.filled.items():
        if not filled.any():
            continue
        formulas: list[str | None] = [f'=IF(ISNUMBER([{name}]),[{name}],"")'] * len(filled)
        for row, (gap, span) in enumerate(zip(filling.gaps, filling.spans, strict=True)):
            for hour in np.flatnonzero(filled[span]) + span.start if gap.name == name else ():
                formulas[hour] = f"=IF(ISNUMBER([{name}]),[{name}],[Gaps.value@{row}])"
        columns[name] = SheetColumn(
            f"{name}_filled", f"{name}, gaps filled", filling.values[name], formulas, FINE
        )
    return columns


def _allowed(calculation: Am0051Calculation) -> list[str | None]:
    limits, parts = [], []
    for number, rule in enumerate(calculation.plant.regulations, 1):
        if rule.limit_mg_nm3 is not None:
            limits.append(f"regulation_{number}*[flow]*[operating]*1E-9")
        else:
            limits.append(
                f"regulation_{number}*[acid_t]" + "/capacity_t" * (rule.limit_t_per_year is not None)
            )
        in_force = calculation.timeline.between(rule.start.timestamp(), math.inf)
        parts.append((in_force, f'=IF([procedure]="","",MIN({",".join(limits)}))'))
    return by_span(len(calculation.timeline), parts)


def _hour_formulas(calculation: Am0051Calculation, row: int, keys: dict[str, str]) -> dict[str, str]:
    cell = {name: f"[{keys.get(name, name)}]" for name in PARAMETERS}
    needed = [
        cell[name] for name in ("n2o", "n2o_primary", "acid_production", *calculation.history.permitted)
    ]
    ndf, gauze, ef, slip = (f"[Campaigns.{key}@{row}]" for key in ("ndf", "gauze", "ef", "slip"))
    counts = (
        f"N([operating])>0,[excluded]=0,ISNUMBER({ndf}),COUNT([flow],{','.join(needed)})={len(needed) + 1}"
    )
    ammonia, ratio, metered = cell["ammonia_flow"], cell["ammonia_air_ratio"], cell["reactor_gas_flow"]
    by_ammonia = (
        f'IF(AND(ISNUMBER({ammonia}),N({ratio})>0),{ammonia}*1000/ammonia_kg_per_nm3*(1+100/{ratio}),"")'
    )
    by_b = f'IF(AND([procedure]="B",COUNT({ef},{slip})=2),[acid_t]*MIN(default_factor,{ef}),"")'
    primary = f"[flow]*(1-u_flow)*{cell['n2o_primary']}*(1-u_n2o)*[operating]*1E-9"
    measured, filled = (",".join(f"[{key}]" for key in names) for names in (keys, keys.values()))
    rules = [
        ("NOT(ISNUMBER([operating]))", "missing"),
        ("[operating]=0", "stopped"),
        ("[excluded]=1", "excluded"),
        ("NOT(ISNUMBER([baseline_t]))", "missing"),
        *([(f"COUNT({filled})>COUNT({measured})", "substituted")] * bool(keys)),
        ('[procedure]="B"', "out_of_range"),
    ]
    return {
        "flow": f"=IF(ISNUMBER({metered}),{metered},{by_ammonia})",
        "procedure": f'=IF(AND({counts}),IF(AND([in_range]=1,{gauze}=1),"A","B"),"")',
        "primary_t": f'=IF([procedure]="","",{primary})',
        "secondary_t": f'=IF([procedure]="","",[flow]*{cell["n2o"]}*[operating]*1E-9)',
        "unregulated_t": f'=IF([procedure]="A",[primary_t]*{ndf},{by_b})',
        "baseline_t": '=IF(ISNUMBER([unregulated_t]),MIN([unregulated_t],[allowed_t]),"")',
        "project_t": '=IF([procedure]="A",[secondary_t]*(1+SQRT(u_flow^2+u_n2o^2)),'
        f'IF(ISNUMBER([unregulated_t]),[unregulated_t]*{slip},""))',
        "fate": common.fate_formula(rules),
    }


def _hours(calculation: Am0051Calculation) -> Sheet:
    timeline, hourly, values = calculation.timeline, calculation.hourly, calculation.filling.values
    filled = _filled_columns(calculation)
    keys = {name: column.key for name, column in filled.items()}
    blocks = [(o.span, _hour_formulas(calculation, row, keys)) for row, o in enumerate(calculation.overlaps)]
    paired = np.zeros(len(timeline), dtype=bool)
    for span, _ in blocks:
        paired[span] = True
    windows = [c.ndf for c in calculation.plant.secondary_campaigns if isinstance(c.ndf, NdfMeasurement)]
    in_window = timeline.within(*windows)

    def formulas(key: str) -> list[str | None]:
        return by_span(len(timeline), [(span, block[key]) for span, block in blocks])

    def column(key: str, heading: str, figures: NDArray[Any], number_format: str = SMALL) -> SheetColumn:
        return SheetColumn(key, heading, figures, formulas(key), number_format, only=paired)

    history = "=IF(AND(N([operating])>0,NOT(AND(ISNUMBER([ammonia_flow]),[ammonia_flow]=0))),1,0)"
    fit = "=IF(AND(N([operating])>0,[in_range]=1,COUNT([n2o],[n2o_primary])=2),1,0)"
    acid = f"=N([{keys.get('acid_production', 'acid_production')}])*N([operating])"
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
        common.in_range_column(calculation.history, values, keys, paired | in_window),
        SheetColumn("fit_for_ndf", "Counts for the NDF", calculation.fit_for_ndf, fit, only=in_window),
        column("flow", "Q_RG, measured or eq. 6 (Nm3/h)", reactor_flow(values), FINE),
        column("procedure", "Procedure", procedure, "General"),
        column("primary_t", "Q_PC, eq. 5 (t N2O)", hourly.primary_n2o_t),
        column("secondary_t", "Q_SC, eq. 12 (t N2O)", hourly.secondary_n2o_t),
        column("unregulated_t", "Baseline, eq. 4 or 7 (t N2O)", hourly.unregulated_n2o_t),
        SheetColumn(
            "allowed_t",
            "Allowed by law, eq. 9 (t N2O)",
            hourly.allowed_n2o_t,
            _allowed(calculation),
            SMALL,
            only=paired,
        ),
        column("baseline_t", "Baseline (t N2O)", hourly.baseline_n2o_t),
        column("project_t", "Project, eq. 11 or 13 (t N2O)", hourly.project_n2o_t),
    ]
    return common.hours_sheet(calculation, PARAMETERS, derived, formulas("fate"))
