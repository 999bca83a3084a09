"""The EU ETS workbook: from hours to substitutes and each year's tonnes."""

from typing import Any

from numpy.typing import NDArray

from central.methods.eu_ets.calculation import AIR_STREAMS, EuEtsCalculation
from central.methods.eu_ets.definition import eu_settings
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, SMALL, TONNES, WHOLE, each, or_na
from central.reports.sheets import Column, Sheet, by_span, rows_of
from config.times import epoch_seconds
from config.units import OXYGEN_IN_DRY_AIR


def eu_ets_sheets(calculation: EuEtsCalculation) -> list[Sheet]:
    stated = eu_settings(calculation.plant)
    optional = [
        ("substitute_flow", stated.substitute_flow_nm3_per_h, "Nm3/h, where no balance is possible"),
        ("unabated_n2o", stated.unabated_n2o_mg_nm3, "mg/Nm3, with abatement out and too few like hours"),
    ]
    settings = [
        ("oxygen_in_air", OXYGEN_IN_DRY_AIR, "Volume fraction of O2 in dry air"),
        ("substitute_sds", 2, "Standard deviations added to the mean for a missing concentration"),
        *(
            (f"{name}_estimate", flow, "Nm3/h, where not measured")
            for name, flow in calculation.air_estimates.items()
        ),
        *((name, value, meaning) for name, value, meaning in optional if value is not None),
    ]
    return [
        _result(calculation),
        common.notes_sheet(calculation),
        common.settings_sheet(settings),
        _substitutes(calculation),
        _gaps(calculation),
        _hours(calculation),
    ]


def _by_year(
    calculation: EuEtsCalculation, source: str, heading: str, formula: str, number_format: str = FINE
) -> Column:
    """In the formula, a reference that ends in @ covers that year's hours."""
    formulas = [formula.replace("@]", f"{rows_of(span)}]") for span in calculation.timeline.years.values()]
    values = each(calculation.result.years, source)
    return Column(source.replace(".", "_"), heading, values, formulas, number_format, 15)


def _result(calculation: EuEtsCalculation) -> Sheet:
    years = calculation.result.years
    has_figure = 'OR(COUNT([Hours.n2o_t@])>0,COUNTIF([Hours.fate@],"missing")=0)'
    counted = "SUMPRODUCT(ISNUMBER([Hours.n2o_t@])*[Hours.operating@])"
    both = "ISNUMBER([Hours.n2o_t@])*ISNUMBER([Hours.acid_production@])"
    per_tonne = (
        f"1000*SUM(IF({both},[Hours.n2o_t@],0))/SUM({both}*[Hours.acid_production@]*[Hours.operating@])"
    )
    columns = [
        Column("year", "Year", each(years, "year")),
        _by_year(
            calculation, "n2o_t", "N2O (t)", f'=IF({has_figure},ROUND(SUM([Hours.n2o_t@]),3),"n/a")', TONNES
        ),
        Column("gwp", "GWP", each(years, "gwp")),
        _by_year(calculation, "tco2e", "Emissions (tCO2e)", or_na("ROUND([n2o_t]*[gwp],0)"), WHOLE),
        _by_year(calculation, "operating_hours", "Operating hours", "=SUM([Hours.operating@])"),
        _by_year(
            calculation,
            "substituted_hours",
            "Substituted hours",
            '=COUNTIF([Hours.fate@],"substituted")',
            WHOLE,
        ),
        _by_year(
            calculation,
            "substituted_n2o_t",
            "Substituted (t N2O)",
            '=SUMIF([Hours.fate@],"substituted",[Hours.n2o_t@])',
            TONNES,
        ),
        _by_year(
            calculation, "mean_kg_per_h", "Mean (kg/h)", or_na(f"1000*SUM([Hours.n2o_t@])/{counted}"), TONNES
        ),
        _by_year(calculation, "kg_per_t_acid", "kg per t acid", or_na(per_tonne, array=True), TONNES),
        Column("complete", "Data", ["complete" if year.complete else "INCOMPLETE" for year in years]),
    ]
    return Sheet("Result", common.result_notes(calculation), columns)


def _substitutes(calculation: EuEtsCalculation) -> Sheet:
    valid = "([Hours.operating@]>0)*ISNUMBER([Hours.n2o@])"
    fallback = '"n/a"' if eu_settings(calculation.plant).unabated_n2o_mg_nm3 is None else "unabated_n2o"
    columns = [Column("year", "Year", each(calculation.result.years, "year"))]
    for key, label, picked, otherwise in (
        ("substitute", "Valid hours", valid, '"n/a"'),
        ("substitute_unabated", "With abatement out", f"{valid}*[Hours.abatement_out@]", fallback),
    ):
        value = f"=IFERROR([{key}_mean_mg_nm3]+substitute_sds*[{key}_sd_mg_nm3],{otherwise})"
        values = f"IF({picked},[Hours.n2o@])"
        columns += [
            _by_year(
                calculation,
                f"{key}.mean_mg_nm3",
                f"{label}: mean (mg/Nm3)",
                or_na(f"AVERAGE({values})", array=True),
            ),
            _by_year(calculation, f"{key}.sd_mg_nm3", "Its s", or_na(f"STDEV({values})", array=True)),
            _by_year(calculation, f"{key}.value_mg_nm3", "Substitute (mg/Nm3)", value),
        ]
    both = "ISNUMBER([Hours.measured_flow@])*([Hours.ammonia_flow@]>0)"
    total = f"SUM(IF({both},[Hours.{{}}@],0)*[Hours.operating@])"
    ratio = or_na(f"{total.format('measured_flow')}/{total.format('ammonia_flow')}", array=True)
    columns.append(_by_year(calculation, "flow_nm3_per_t_ammonia", "Flue gas per ammonia (Nm3/t)", ratio))
    return Sheet("Substitutes", ["Substitute values"], columns)


def _gaps(calculation: EuEtsCalculation) -> Sheet:
    gaps, timeline = calculation.result.gaps, calculation.timeline
    spans = [timeline.between(epoch_seconds(gap.start), epoch_seconds(gap.end)) for gap in gaps]
    sums = [
        None if gap.substituted_n2o_t is None else f"=SUM([Hours.n2o_t{rows_of(span)}])"
        for gap, span in zip(gaps, spans, strict=True)
    ]
    columns = [
        Column("missing", "Missing", each(gaps, "missing")),
        Column("start", "From", each(gaps, "start"), width=21),
        Column("end", "Until", each(gaps, "end"), width=21),
        Column("hours", "Hours", each(gaps, "hours")),
        Column("n2o_t", "Substituted (t N2O)", each(gaps, "substituted_n2o_t"), sums, TONNES),
        Column("reason", "Reason", each(gaps, "reason"), width=50),
    ]
    return Sheet("Gaps", ["Gaps, as the program found them"], columns)


def _hours(calculation: EuEtsCalculation) -> Sheet:
    timeline, hourly, stated = calculation.timeline, calculation.hourly, eu_settings(calculation.plant)

    def by_year(key: str, heading: str, values: NDArray[Any], formula: str) -> Column:
        parts = [
            (span, formula.replace("@]", f"@{row}]")) for row, span in enumerate(timeline.years.values())
        ]
        return Column(key, heading, values, by_span(len(timeline), parts), FINE)

    derived = [Column("abatement_out", "Abatement out", hourly.abatement_out)]
    if stated.flow == "air":
        inputs = [*AIR_STREAMS, "o2"]
        estimated = calculation.air_estimates
        metered = [f"[{name}]" for name in AIR_STREAMS if name not in estimated]
        streams = metered + [f"IF(ISNUMBER([{name}]),[{name}],{name}_estimate)" for name in estimated]
        air = f'=IF(COUNT({",".join(metered)})={len(metered)},{"+".join(streams)},"")'
        derived.append(Column("air", "Air (Nm3/h)", hourly.air_nm3_per_h, air, FINE))
        flow = '=IF(AND(N([operating])>0,COUNT([air],[o2])=2),[air]*(1-oxygen_in_air)/(1-[o2]/100),"")'
    else:
        inputs = ["stack_flow"]
        flow = '=IF(AND(N([operating])>0,ISNUMBER([stack_flow])),[stack_flow],"")'
    ratio = "[Substitutes.flow_nm3_per_t_ammonia@]"
    entered = '""' if stated.substitute_flow_nm3_per_h is None else "substitute_flow"
    balance = f"IF(AND(N([ammonia_flow])>0,ISNUMBER({ratio})),[ammonia_flow]*{ratio},{entered})"
    usual, unabated = (f"[Substitutes.{key}_value_mg_nm3@]" for key in ("substitute", "substitute_unabated"))
    stand_in = (
        f'IF([abatement_out]=1,IF(ISNUMBER({unabated}),{unabated},""),IF(ISNUMBER({usual}),{usual},""))'
    )
    used = '=IF(N([operating])>0,IF(ISNUMBER([{0}]),[{0}],{1}),"")'
    emitted = '=IF(COUNT([n2o_used],[flow_used])=2,[n2o_used]*[flow_used]*[operating]*1E-9,"")'
    derived += [
        Column("measured_flow", "Flue gas (Nm3/h)", hourly.measured_flow_nm3_per_h, flow, FINE),
        by_year(
            "flow_used",
            "Flue gas, or its substitute",
            hourly.flow_nm3_per_h,
            used.format("measured_flow", balance),
        ),
        by_year(
            "n2o_used", "N2O, or its substitute (mg/Nm3)", hourly.n2o_mg_nm3, used.format("n2o", stand_in)
        ),
        Column("n2o_t", "N2O (t)", hourly.n2o_t, emitted, SMALL),
    ]
    rules = [
        ("AND(ISNUMBER([operating]),[operating]=0)", "stopped"),
        ("NOT(ISNUMBER([n2o_t]))", "missing"),
        ("COUNT([n2o],[measured_flow])<2", "substituted"),
    ]
    inputs = ["n2o", *inputs, "ammonia_flow", "acid_production"]
    return common.hours_sheet(calculation, inputs, derived, common.fate_formula(rules))
