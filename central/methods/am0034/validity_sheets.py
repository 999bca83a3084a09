"""The sheets of AM0034's workbook that judge its baselines."""

from collections.abc import Callable

import numpy as np

from central.methods.am0034.baseline import MOST_OUT_OF_RANGE
from central.methods.am0034.calculation import Am0034Calculation
from central.plant.names import Floats
from central.reports.common_sheets import FACTOR, TONNES, each, history_rows, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of

_STATISTICS: list[tuple[str, Callable[[Floats], float], str]] = [
    ("n", len, "SUM({0})"),
    ("mean", np.mean, "AVERAGE(IF({0},{1}))"),
    ("variance", lambda values: float(values.var(ddof=1)), "VAR(IF({0},{1}))"),
]
_SPREAD = "([baseline_variance]/[baseline_n]+[history_variance]/[history_n])"
_FREEDOM = (
    f"({_SPREAD}^2/(([baseline_variance]/[baseline_n])^2/([baseline_n]-1)"
    "+([history_variance]/[history_n])^2/([history_n]-1)))"
)
_DIFFERENCE = "ABS([baseline_mean]-[history_mean])"
# TDIST would cut the degrees of freedom to a whole number; this is the same distribution without that.
_P_VALUE = (
    f"=IF({_DIFFERENCE}<=tie_margin*ABS([history_mean]),1,IF({_SPREAD}=0,0,"
    f"BETADIST({_FREEDOM}/({_FREEDOM}+{_DIFFERENCE}^2/{_SPREAD}),{_FREEDOM}/2,0.5)))"
)


def validity_sheets(calculation: Am0034Calculation) -> list[Sheet]:
    return [_baselines(calculation), _mean_tests(calculation)]


def _baselines(calculation: Am0034Calculation) -> Sheet:
    baselines = calculation.result.baselines
    n2o, factors, shares, verdicts = [], [], [], []
    first_test = 0
    # The baselines are the first rows of the sheet Measurements.
    for row, (baseline, measured) in enumerate(zip(baselines, calculation.measured.values(), strict=False)):
        ef, rows = f"[Measurements.ef@{row}]", rows_of(measured.span)
        n2o.append(f"=[Measurements.n2o_t@{row}]")
        factors.append(f'=IF(ISNUMBER({ef}),MIN({ef}{",default_factor" * baseline.gauze_default}),"n/a")')
        share = f"SUMIF([Hours.in_range{rows}],0,[Hours.operating{rows}])/SUM([Hours.operating{rows}])"
        shares.append(or_na(share) if measured.span.start < measured.span.stop else None)
        tests = f",SUM([Means.differs@{first_test}:{first_test + len(baseline.mean_tests)}])=0"
        first_test += len(baseline.mean_tests)
        stands = f"ISNUMBER([ef]),N([share])<={MOST_OUT_OF_RANGE}+tie_margin" + tests * bool(
            baseline.mean_tests
        )
        verdicts.append(f'=IF(AND({stands}),"valid","INVALID")')
    columns = [
        SheetColumn("name", "Baseline", each(baselines, "name")),
        SheetColumn("n2o_t", "BE, eq. 1 (t N2O)", each(baselines, "n2o_t"), n2o, TONNES),
        SheetColumn("ef", "EF at the normal length (t/t)", each(baselines, "ef"), factors, FACTOR),
        SheetColumn(
            "share", "Operating time out of range", each(baselines, "out_of_range_share"), shares, "0.0%"
        ),
        SheetColumn("valid", "Standing", ["valid" if b.valid else "INVALID" for b in baselines], verdicts),
    ]
    return Sheet("Baselines", ["Baseline campaigns"], columns)


def _mean_tests(calculation: Am0034Calculation) -> Sheet:
    timeline, history = calculation.timeline, calculation.history
    pairs = [(b.name or "", test) for b in calculation.result.baselines for test in b.mean_tests]
    # For each test: the values, and in formulas the condition that picks them and the cells they are in.
    samples: dict[str, list[tuple[Floats, str, str]]] = {"baseline": [], "history": []}
    for campaign, test in pairs:
        span, column = calculation.measured[campaign].span, timeline.column(test.name)
        for side, values, rows, picked in (
            ("baseline", column[span][timeline.running[span]], rows_of(span), "operating"),
            ("history", column[history.hours], history_rows(timeline, history.used), "history"),
        ):
            cells = f"[Hours.{test.name}{rows}]"
            samples[side].append(
                (values[~np.isnan(values)], f"([Hours.{picked}{rows}]>0)*ISNUMBER({cells})", cells)
            )
    tests = [test for _, test in pairs]
    columns = [
        SheetColumn("campaign", "Baseline", [campaign for campaign, _ in pairs]),
        SheetColumn("name", "Condition", each(tests, "name"), width=24),
    ]
    for side, entries in samples.items():
        for key, statistic, formula in _STATISTICS:
            figures = [float(statistic(values)) for values, _, _ in entries]
            formulas = ["{=" + formula.format(picked, cells) + "}" for _, picked, cells in entries]
            columns.append(SheetColumn(f"{side}_{key}", f"{side.capitalize()}: {key}", figures, formulas))
    columns += [
        SheetColumn("p", "p, by Welch's test", each(tests, "p_value"), _P_VALUE, "0.0000"),
        SheetColumn("differs", "Differs", each(tests, "differs"), "=IF([p]<significance,1,0)"),
    ]
    return Sheet("Means", ["The baseline's operating conditions against history"], columns)
