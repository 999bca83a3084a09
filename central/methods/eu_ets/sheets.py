"""Builds the EU ETS workbook, in which a verifier can follow the calculation from hours to yearly tonnes.

Each calculated cell has the program's value and a formula that repeats the calculation. The sheet Hours takes
its substitute values from the sheet Substitutes, and the sheet Result adds up each year. The notation of the
formulas is explained in `central.reports.sheets`.
"""

import dataclasses

from central.calculating.result import CombinedCalculation
from central.methods.eu_ets.annual_report import particulars
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.columns import IntermediateValues
from central.methods.eu_ets.definition import eu_settings
from central.methods.eu_ets.hours_sheet import eu_ets_hours_sheet, measured_key
from central.methods.eu_ets.results import EuEtsResult, EuEtsYear
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, TONNES, WHOLE, attribute_values, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of, suffixed
from config.times import epoch_seconds
from config.units import OXYGEN_IN_DRY_AIR

_CO2E_FORMULA = or_na("ROUND([n2o_t]*[gwp],0)")


def eu_ets_sheets(calculation: EuEtsCalculation) -> list[Sheet]:
    """Return the sheets of the workbook for one emission source, in order."""
    result, *others = _source_sheets(calculation)
    return [result, common.notes_sheet(calculation), _report_sheet(calculation.result), *others]


def eu_ets_combined_sheets(combined: CombinedCalculation) -> list[Sheet]:
    """Return the sheets of the workbook for several sources: the totals, and then each source's sheets.

    From the second source on, the names of the sheets end in the source's number.
    """
    result = combined.result
    assert isinstance(result, EuEtsResult)
    sheets = []
    # By year: a reference to each source's row, with {0} in place of the column's key.
    source_cells: dict[int, list[str]] = {year.year: [] for year in result.years}
    for number, (name, calculation) in enumerate(combined.sources.items(), 1):
        assert isinstance(calculation, EuEtsCalculation)
        suffix = f"_{number}" if number > 1 else ""
        result_sheet, *others = _source_sheets(calculation)
        source_sheet = dataclasses.replace(result_sheet, name="Source", notes=["Emissions"])
        titled = [
            dataclasses.replace(sheet, notes=[f"{name}: {sheet.notes[0]}", *sheet.notes[1:]])
            for sheet in (source_sheet, *others)
        ]
        sheets += suffixed(titled, suffix)
        for row, year in enumerate(calculation.result.years):
            source_cells[year.year].append(f"[Source{suffix}.{{0}}@{row}]")

    def total_column(
        key: str, heading: str, number_format: str, formula: str = "=SUM({})", source_key: str = ""
    ) -> SheetColumn:
        formulas = [
            formula.format(",".join(cells).format(source_key or key)) for cells in source_cells.values()
        ]
        return SheetColumn(key, heading, attribute_values(result.years, key), formulas, number_format, 15)

    columns = [
        SheetColumn("year", "Year", attribute_values(result.years, "year")),
        total_column("n2o_t", "N2O (t)", TONNES, '=IF(COUNT({0})>0,ROUND(SUM({0}),3),"n/a")', "unrounded_t"),
        SheetColumn("gwp", "GWP", attribute_values(result.years, "gwp")),
        SheetColumn(
            "tco2e", "Emissions (tCO2e)", attribute_values(result.years, "tco2e"), _CO2E_FORMULA, WHOLE, 15
        ),
        total_column("operating_hours", "Operating hours", FINE),
        total_column("substituted_hours", "Substituted hours", WHOLE),
        total_column("substituted_n2o_t", "Substituted (t N2O)", TONNES),
        total_column("flue_gas_nm3", "Flue gas (Nm3)", WHOLE),
        _completeness_column(result.years),
    ]
    total = Sheet("Result", common.result_notes(combined), columns)
    return [total, common.notes_sheet(combined), _report_sheet(result), *sheets]


def _completeness_column(years: list[EuEtsYear]) -> SheetColumn:
    return SheetColumn("complete", "Data", ["complete" if year.complete else "INCOMPLETE" for year in years])


def _report_sheet(result: EuEtsResult) -> Sheet:
    return common.table_sheet("Report", "Particulars of the annual report (Annex X)", particulars(result))


def _source_sheets(calculation: EuEtsCalculation) -> list[Sheet]:
    """Return the sheets that belong to one source, with its sheet Result first."""
    stated = eu_settings(calculation.plant)
    intermediate = calculation.workings
    assert intermediate is not None
    optional = [
        ("substitute_flow", stated.substitute_flow_nm3_per_h, "Nm3/h, where no balance is possible"),
        (
            "unabated_n2o",
            stated.unabated_n2o_mg_nm3,
            "mg/Nm3: the lowest substitute value with abatement out",
        ),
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
        _result_sheet(calculation),
        common.settings_sheet(settings),
        _substitutes_sheet(calculation, intermediate),
        _gaps_sheet(calculation),
        eu_ets_hours_sheet(calculation, intermediate),
    ]


def _for_each_span(formula: str, spans: list[slice]) -> list[str]:
    """Return the formula once for each span, with each reference that ends in @ set to the span's rows."""
    return [formula.replace("@]", f"{rows_of(span)}]") for span in spans]


def _unrounded_n2o_t(calculation: EuEtsCalculation, year: EuEtsYear) -> float | None:
    if year.n2o_t is None:
        return None
    plant = calculation.plant
    return calculation.tonnes.totals(plant.new_year_s(year.year), plant.new_year_s(year.year + 1)).n2o_t


def _result_sheet(calculation: EuEtsCalculation) -> Sheet:
    years = calculation.result.years
    spans = [calculation.timeline.years[year.year] for year in years]

    def column(key: str, heading: str, formula: str, number_format: str = FINE) -> SheetColumn:
        return SheetColumn(
            key, heading, attribute_values(years, key), _for_each_span(formula, spans), number_format, 15
        )

    has_result = 'OR(COUNT([Hours.n2o_t@])>0,COUNTIF([Hours.fate@],"missing")=0)'
    counted_hours = "SUM(IF(ISNUMBER([Hours.n2o_t@]),[Hours.operating@],0))"
    both = "ISNUMBER([Hours.n2o_t@])*ISNUMBER([Hours.acid_production@])"
    per_tonne = (
        f"1000*SUM(IF({both},[Hours.n2o_t@],0))/SUM(IF({both},[Hours.acid_production@]*[Hours.operating@],0))"
    )
    volume = "{=SUM(IF(ISNUMBER([Hours.n2o_t@]),[Hours.flow_used@]*[Hours.operating@],0))}"
    unrounded_t = [_unrounded_n2o_t(calculation, year) for year in years]
    total = _for_each_span(f'=IF({has_result},SUM([Hours.n2o_t@]),"n/a")', spans)
    columns = [
        SheetColumn("year", "Year", attribute_values(years, "year")),
        column("n2o_t", "N2O (t)", or_na("ROUND([unrounded_t],3)"), TONNES),
        SheetColumn("gwp", "GWP", attribute_values(years, "gwp")),
        column("tco2e", "Emissions (tCO2e)", _CO2E_FORMULA, WHOLE),
        column("operating_hours", "Operating hours", "=SUM([Hours.operating@])"),
        column("substituted_hours", "Substituted hours", '=COUNTIF([Hours.fate@],"substituted")', WHOLE),
        column(
            "substituted_n2o_t",
            "Substituted (t N2O)",
            '=SUMIF([Hours.fate@],"substituted",[Hours.n2o_t@])',
            TONNES,
        ),
        column(
            "mean_kg_per_h", "Mean (kg/h)", or_na(f"1000*[unrounded_t]/{counted_hours}", array=True), TONNES
        ),
        column("kg_per_t_acid", "kg per t acid", or_na(per_tonne, array=True), TONNES),
        _completeness_column(years),
        column("flue_gas_nm3", "Flue gas (Nm3)", volume, WHOLE),
        column(
            "mean_flow_nm3_per_h", "Mean flow (Nm3/h)", or_na(f"[flue_gas_nm3]/{counted_hours}", array=True)
        ),
        column("mean_n2o_mg_nm3", "Mean N2O (mg/Nm3)", or_na("[unrounded_t]*1E+9/[flue_gas_nm3]")),
        SheetColumn("unrounded_t", "N2O before rounding (t)", unrounded_t, total, common.SMALL, 15),
    ]
    if calculation.timeline.hours.short_period_ratio is not None:
        added = '=IF(COUNT([Hours.short_t@])>0,SUM([Hours.short_t@]),"n/a")'
        columns.append(column("short_periods_add_n2o_t", "Shorter periods add (t)", added, TONNES))
    return Sheet("Result", common.result_notes(calculation), columns)


def _substitutes_sheet(calculation: EuEtsCalculation, intermediate: IntermediateValues) -> Sheet:
    """Return the sheet Substitutes, with a row for each set of substitute values."""
    substitute_sets = intermediate.bases
    stated, timeline = eu_settings(calculation.plant), calculation.timeline
    source_spans = attribute_values(substitute_sets, "drawn_from")

    def statistic(function: str, values: str) -> list[str | None]:
        formulas: list[str | None] = [None] * len(source_spans)
        for row, formula in enumerate(
            _for_each_span(or_na(f"{function}({values})", array=True), source_spans)
        ):
            if source_spans[row].start < source_spans[row].stop:
                formulas[row] = formula
        return formulas

    def concentration_columns(
        key: str, instrument: str, label: str, extra_test: str = ""
    ) -> list[SheetColumn]:
        cells = f"[Hours.{measured_key(calculation, instrument)}@]"
        values = f"IF(([Hours.operating@]>0)*ISNUMBER({cells}){extra_test},{cells})"
        mean, sd = statistic("AVERAGE", values), statistic("STDEV", values)
        value = or_na(f"[{key}_mean]+substitute_sds*[{key}_sd]")
        if key == "unabated" and stated.unabated_n2o_mg_nm3:
            value = "=IFERROR(MAX([unabated_mean]+substitute_sds*[unabated_sd],unabated_n2o),unabated_n2o)"
        substitutes = attribute_values(substitute_sets, key)
        return [
            SheetColumn(
                f"{key}_mean", f"{label}: mean", attribute_values(substitutes, "mean_mg_nm3"), mean, FINE
            ),
            SheetColumn(f"{key}_sd", "Its s", attribute_values(substitutes, "sd_mg_nm3"), sd, FINE),
            SheetColumn(
                f"{key}_value", "Substitute", attribute_values(substitutes, "value_mg_nm3"), value, FINE
            ),
        ]

    starts = [timeline.time(span.start) for span in attribute_values(substitute_sets, "serves")]
    origins = [
        "agreed period" if agreed else "the year" for agreed in attribute_values(substitute_sets, "agreed")
    ]
    like_conditions = "*(1-[Hours.abatement_out@])" if stated.substitute_from == "like_conditions" else ""
    columns = [
        SheetColumn("year", "Year", attribute_values(substitute_sets, "year")),
        SheetColumn("from", "Serves from", starts, width=21),
        SheetColumn("drawn", "Drawn from", origins, width=15),
        *concentration_columns("n2o", "n2o", "N2O (mg/Nm3)", like_conditions),
        *concentration_columns("unabated", "n2o", "N2O, abatement out", "*[Hours.abatement_out@]"),
    ]
    if stated.flow == "air":
        columns += concentration_columns("o2", "o2", "O2 (%)")
    columns.append(_flow_per_ammonia_column(calculation, intermediate))
    return Sheet("Substitutes", ["Substitute values"], columns)


def _flow_per_ammonia_column(calculation: EuEtsCalculation, intermediate: IntermediateValues) -> SheetColumn:
    """Return the column with the ratio of the ammonia balance, which always comes from the whole year."""
    years = attribute_values(intermediate.bases, "year")
    both = "ISNUMBER([Hours.measured_flow@])*ISNUMBER([Hours.ammonia_flow@])*([Hours.ammonia_flow@]>0)"
    flue_gas = f"SUM(IF({both},[Hours.measured_flow@]*[Hours.operating@],0))"
    ammonia = f"SUM(IF({both},[Hours.ammonia_flow@]*[Hours.operating@],0))"
    ratio = or_na(f"{flue_gas}/{ammonia}", array=True)
    formulas = _for_each_span(ratio, [calculation.timeline.years[year] for year in years])
    ratios = [intermediate.flow_nm3_per_t_ammonia[year] for year in years]
    return SheetColumn("per_ammonia", "Flue gas per ammonia (Nm3/t)", ratios, formulas, FINE, 15)


def _gaps_sheet(calculation: EuEtsCalculation) -> Sheet:
    gaps, timeline = calculation.result.gaps, calculation.timeline
    sums: list[str | None] = [None] * len(gaps)
    for row, gap in enumerate(gaps):
        if gap.substituted_n2o_t is not None:
            span = timeline.between(epoch_seconds(gap.start), epoch_seconds(gap.end))
            sums[row] = f"=SUM([Hours.n2o_t{rows_of(span)}])"
    columns = [
        SheetColumn("missing", "Missing", attribute_values(gaps, "missing")),
        SheetColumn("start", "From", attribute_values(gaps, "start"), width=21),
        SheetColumn("end", "Until", attribute_values(gaps, "end"), width=21),
        SheetColumn("hours", "Hours", attribute_values(gaps, "hours")),
        SheetColumn(
            "n2o_t", "Substituted (t N2O)", attribute_values(gaps, "substituted_n2o_t"), sums, TONNES
        ),
        SheetColumn("reason", "Reason", attribute_values(gaps, "reason"), width=62),
        SheetColumn("surrogate", "Surrogate", attribute_values(gaps, "surrogate"), width=50),
        SheetColumn(
            "error",
            "Balance against regular hours (%)",
            attribute_values(gaps, "balance_error_percent"),
            None,
            FINE,
        ),
    ]
    return Sheet("Gaps", ["Gaps, as the program found them"], columns)
