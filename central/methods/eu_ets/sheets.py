"""The EU ETS workbook: from hours to substitutes and each year's tonnes."""

import dataclasses

from central.calculating.result import CombinedCalculation
from central.methods.eu_ets.annual_report import particulars
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.columns import IntermediateValues
from central.methods.eu_ets.definition import eu_settings
from central.methods.eu_ets.hours_sheet import eu_ets_hours_sheet, measured_key
from central.methods.eu_ets.results import EuEtsResult, EuEtsYear
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, TONNES, WHOLE, each, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of, suffixed
from config.times import epoch_seconds
from config.units import OXYGEN_IN_DRY_AIR


def eu_ets_sheets(calculation: EuEtsCalculation) -> list[Sheet]:
    result, *others = _source_sheets(calculation)
    return [result, common.notes_sheet(calculation), _report(calculation.result), *others]


def eu_ets_combined_sheets(combined: CombinedCalculation) -> list[Sheet]:
    """Each source has the sheets of a plant by itself. From the second, their names end in its number."""
    result, sheets = combined.result, []
    assert isinstance(result, EuEtsResult)
    rows: dict[int, list[str]] = {year.year: [] for year in result.years}
    for number, (name, calculation) in enumerate(combined.sources.items(), 1):
        assert isinstance(calculation, EuEtsCalculation)
        suffix, (first, *others) = f"_{number}" * (number > 1), _source_sheets(calculation)
        own = [dataclasses.replace(first, name="Source", notes=["Emissions"]), *others]
        own = [dataclasses.replace(s, notes=[f"{name}: {s.notes[0]}", *s.notes[1:]]) for s in own]
        sheets += suffixed(own, suffix)
        for row, year in enumerate(calculation.result.years):
            rows[year.year].append(f"[Source{suffix}.{{0}}@{row}]")

    def added(
        key: str, heading: str, number_format: str, formula: str = "=SUM({})", of: str = ""
    ) -> SheetColumn:
        formulas = [formula.format(",".join(cells).format(of or key)) for cells in rows.values()]
        return SheetColumn(key, heading, each(result.years, key), formulas, number_format, 15)

    columns = [
        SheetColumn("year", "Year", each(result.years, "year")),
        added("n2o_t", "N2O (t)", TONNES, '=IF(COUNT({0})>0,ROUND(SUM({0}),3),"n/a")', "unrounded_t"),
        SheetColumn("gwp", "GWP", each(result.years, "gwp")),
        SheetColumn("tco2e", "Emissions (tCO2e)", each(result.years, "tco2e"), _CO2E, WHOLE, 15),
        added("operating_hours", "Operating hours", FINE),
        added("substituted_hours", "Substituted hours", WHOLE),
        added("substituted_n2o_t", "Substituted (t N2O)", TONNES),
        added("flue_gas_nm3", "Flue gas (Nm3)", WHOLE),
        _standing(result.years),
    ]
    total = Sheet("Result", common.result_notes(combined), columns)
    return [total, common.notes_sheet(combined), _report(result), *sheets]


_CO2E = or_na("ROUND([n2o_t]*[gwp],0)")


def _standing(years: list[EuEtsYear]) -> SheetColumn:
    return SheetColumn("complete", "Data", ["complete" if year.complete else "INCOMPLETE" for year in years])


def _report(result: EuEtsResult) -> Sheet:
    return common.table_sheet("Report", "Particulars of the annual report (Annex X)", particulars(result))


def _source_sheets(calculation: EuEtsCalculation) -> list[Sheet]:
    stated, workings = eu_settings(calculation.plant), calculation.workings
    assert workings is not None
    optional = [
        ("substitute_flow", stated.substitute_flow_nm3_per_h, "Nm3/h, where no balance is possible"),
        ("unabated_n2o", stated.unabated_n2o_mg_nm3, "mg/Nm3: the least substitute with abatement out"),
    ]
    settings = [
        ("oxygen_in_air", OXYGEN_IN_DRY_AIR, "Volume fraction of O2 in dry air"),
        ("substitute_sds", 2, "Standard deviations added to the mean for a missing concentration"),
        *(
            (f"{name}_estimate", flow, "Nm3/h, where not measured")
            for name, flow in calculation.air_estimates.items()
        ),
        *((name, value, meaning) for name, value, meaning in optional if value is not None),
        *common.hours_constants(calculation),
    ]
    return [
        _result(calculation),
        common.settings_sheet(settings),
        _substitutes(calculation, workings),
        _gaps(calculation),
        eu_ets_hours_sheet(calculation, workings),
    ]


def _over(formula: str, spans: list[slice]) -> list[str]:
    """In the formula, a reference that ends in @ covers each span's hours in turn."""
    return [formula.replace("@]", f"{rows_of(span)}]") for span in spans]


def _result(calculation: EuEtsCalculation) -> Sheet:
    years = calculation.result.years
    spans = [calculation.timeline.years[year.year] for year in years]

    def column(key: str, heading: str, formula: str, number_format: str = FINE) -> SheetColumn:
        return SheetColumn(key, heading, each(years, key), _over(formula, spans), number_format, 15)

    has_figure = 'OR(COUNT([Hours.n2o_t@])>0,COUNTIF([Hours.fate@],"missing")=0)'
    counted = "SUM(IF(ISNUMBER([Hours.n2o_t@]),[Hours.operating@],0))"
    both = "ISNUMBER([Hours.n2o_t@])*ISNUMBER([Hours.acid_production@])"
    per_tonne = (
        f"1000*SUM(IF({both},[Hours.n2o_t@],0))/SUM(IF({both},[Hours.acid_production@]*[Hours.operating@],0))"
    )
    volume = "{=SUM(IF(ISNUMBER([Hours.n2o_t@]),[Hours.flow_used@]*[Hours.operating@],0))}"
    unrounded_t = [
        None
        if year.n2o_t is None
        else calculation.tonnes.totals(*map(calculation.plant.new_year_s, (year.year, year.year + 1))).n2o_t
        for year in years
    ]
    total = _over(f'=IF({has_figure},SUM([Hours.n2o_t@]),"n/a")', spans)
    columns = [
        SheetColumn("year", "Year", each(years, "year")),
        column("n2o_t", "N2O (t)", or_na("ROUND([unrounded_t],3)"), TONNES),
        SheetColumn("gwp", "GWP", each(years, "gwp")),
        column("tco2e", "Emissions (tCO2e)", _CO2E, WHOLE),
        column("operating_hours", "Operating hours", "=SUM([Hours.operating@])"),
        column("substituted_hours", "Substituted hours", '=COUNTIF([Hours.fate@],"substituted")', WHOLE),
        column(
            "substituted_n2o_t",
            "Substituted (t N2O)",
            '=SUMIF([Hours.fate@],"substituted",[Hours.n2o_t@])',
            TONNES,
        ),
        column("mean_kg_per_h", "Mean (kg/h)", or_na(f"1000*[unrounded_t]/{counted}", array=True), TONNES),
        column("kg_per_t_acid", "kg per t acid", or_na(per_tonne, array=True), TONNES),
        _standing(years),
        column("flue_gas_nm3", "Flue gas (Nm3)", volume, WHOLE),
        column("mean_flow_nm3_per_h", "Mean flow (Nm3/h)", or_na(f"[flue_gas_nm3]/{counted}", array=True)),
        column("mean_n2o_mg_nm3", "Mean N2O (mg/Nm3)", or_na("[unrounded_t]*1E+9/[flue_gas_nm3]")),
        SheetColumn("unrounded_t", "N2O before rounding (t)", unrounded_t, total, common.SMALL, 15),
    ]
    if calculation.timeline.hours.short_period_ratio is not None:
        added = '=IF(COUNT([Hours.short_t@])>0,SUM([Hours.short_t@]),"n/a")'
        columns.append(column("short_periods_add_n2o_t", "Shorter periods add (t)", added, TONNES))
    return Sheet("Result", common.result_notes(calculation), columns)


def _substitutes(calculation: EuEtsCalculation, workings: IntermediateValues) -> Sheet:
    bases, stated, timeline = workings.bases, eu_settings(calculation.plant), calculation.timeline
    drawn = each(bases, "drawn_from")
    columns = [
        SheetColumn("year", "Year", each(bases, "year")),
        SheetColumn("from", "Serves from", [timeline.time(basis.serves.start) for basis in bases], width=21),
        SheetColumn(
            "drawn",
            "Drawn from",
            ["agreed period" if basis.agreed else "the year" for basis in bases],
            width=15,
        ),
    ]
    kinds = [
        ("n2o", "n2o", "N2O (mg/Nm3)", ""),
        ("unabated", "n2o", "N2O, abatement out", "*[Hours.abatement_out@]"),
    ]
    for key, name, label, also in kinds + [("o2", "o2", "O2 (%)", "")] * (stated.flow == "air"):
        cells = f"[Hours.{measured_key(calculation, name)}@]"
        values = f"IF(([Hours.operating@]>0)*ISNUMBER({cells}){also},{cells})"
        mean, sd = (
            [
                formula if span.start < span.stop else None
                for formula, span in zip(
                    _over(or_na(f"{function}({values})", array=True), drawn), drawn, strict=True
                )
            ]
            for function in ("AVERAGE", "STDEV")
        )
        value = or_na(f"[{key}_mean]+substitute_sds*[{key}_sd]")
        if key == "unabated" and stated.unabated_n2o_mg_nm3:
            value = "=IFERROR(MAX([unabated_mean]+substitute_sds*[unabated_sd],unabated_n2o),unabated_n2o)"
        columns += [
            SheetColumn(f"{key}_mean", f"{label}: mean", each(bases, f"{key}.mean_mg_nm3"), mean, FINE),
            SheetColumn(f"{key}_sd", "Its s", each(bases, f"{key}.sd_mg_nm3"), sd, FINE),
            SheetColumn(f"{key}_value", "Substitute", each(bases, f"{key}.value_mg_nm3"), value, FINE),
        ]
    both = "ISNUMBER([Hours.measured_flow@])*ISNUMBER([Hours.ammonia_flow@])*([Hours.ammonia_flow@]>0)"
    total = f"SUM(IF({both},[Hours.{{}}@]*[Hours.operating@],0))"
    ratio = or_na(f"{total.format('measured_flow')}/{total.format('ammonia_flow')}", array=True)
    ratios = [workings.flow_nm3_per_t_ammonia[basis.year] for basis in bases]
    formulas = _over(ratio, [timeline.years[basis.year] for basis in bases])
    columns.append(SheetColumn("per_ammonia", "Flue gas per ammonia (Nm3/t)", ratios, formulas, FINE, 15))
    return Sheet("Substitutes", ["Substitute values"], columns)


def _gaps(calculation: EuEtsCalculation) -> Sheet:
    gaps, timeline = calculation.result.gaps, calculation.timeline
    spans = [timeline.between(epoch_seconds(gap.start), epoch_seconds(gap.end)) for gap in gaps]
    sums = [
        None if gap.substituted_n2o_t is None else f"=SUM([Hours.n2o_t{rows_of(span)}])"
        for gap, span in zip(gaps, spans, strict=True)
    ]
    columns = [
        SheetColumn("missing", "Missing", each(gaps, "missing")),
        SheetColumn("start", "From", each(gaps, "start"), width=21),
        SheetColumn("end", "Until", each(gaps, "end"), width=21),
        SheetColumn("hours", "Hours", each(gaps, "hours")),
        SheetColumn("n2o_t", "Substituted (t N2O)", each(gaps, "substituted_n2o_t"), sums, TONNES),
        SheetColumn("reason", "Reason", each(gaps, "reason"), width=50),
        SheetColumn("surrogate", "Surrogate", each(gaps, "surrogate"), width=50),
        SheetColumn(
            "error", "Balance against regular hours (%)", each(gaps, "balance_error_percent"), None, FINE
        ),
    ]
    return Sheet("Gaps", ["Gaps, as the program found them"], columns)
