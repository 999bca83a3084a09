"""Builds the sheets Baselines and Means of the AM0034 workbook, which check that each baseline is valid.

The formulas repeat the tests of `baseline`. Their notation is explained in `central.reports.sheets`.
"""

from collections.abc import Callable

import numpy as np

from central.methods.am0034.baseline import MAX_OUT_OF_RANGE_SHARE
from central.methods.am0034.calculation import Am0034Calculation
from central.plant.names import Floats
from central.reports.common_sheets import FACTOR, TONNES, attribute_values, history_rows, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of

# Column key, function and formula. In the formula, {0} selects the hours and {1} is the range of values.
_STATISTICS: list[tuple[str, Callable[[Floats], float], str]] = [
    ("n", len, "SUM({0})"),
    ("mean", np.mean, "AVERAGE(IF({0},{1}))"),
    ("variance", lambda values: float(values.var(ddof=1)), "VAR(IF({0},{1}))"),
]
# Welch's t-test: the variance of the difference of the means, and its degrees of freedom.
_VARIANCE = "([baseline_variance]/[baseline_n]+[history_variance]/[history_n])"
_DEGREES = (
    f"({_VARIANCE}^2/(([baseline_variance]/[baseline_n])^2/([baseline_n]-1)"
    "+([history_variance]/[history_n])^2/([history_n]-1)))"
)
_DIFFERENCE = "ABS([baseline_mean]-[history_mean])"
# TDIST truncates the degrees of freedom to a whole number. BETADIST gives the same distribution exactly.
_P_VALUE = (
    f"=IF({_DIFFERENCE}<=tie_margin*ABS([history_mean]),1,IF({_VARIANCE}=0,0,"
    f"BETADIST({_DEGREES}/({_DEGREES}+{_DIFFERENCE}^2/{_VARIANCE}),{_DEGREES}/2,0.5)))"
)


def validity_sheets(calculation: Am0034Calculation) -> list[Sheet]:
    """Return the sheets Baselines and Means."""
    return [_baselines_sheet(calculation), _means_sheet(calculation)]


def _baselines_sheet(calculation: Am0034Calculation) -> Sheet:
    baselines = calculation.result.baselines
    n2o_formulas, factor_formulas, share_formulas, validity_formulas = [], [], [], []
    first_test = 0  # the baseline's first row on the sheet Means
    # The baselines are the first rows of the sheet Measurements.
    for row, (baseline, measured) in enumerate(zip(baselines, calculation.measured.values(), strict=False)):
        n2o_formulas.append(f"=[Measurements.n2o_t@{row}]")

        ef = f"[Measurements.ef@{row}]"
        capped = f"MIN({ef},default_factor)" if baseline.gauze_default else f"MIN({ef})"
        factor_formulas.append(f'=IF(ISNUMBER({ef}),{capped},"n/a")')

        rows = rows_of(measured.span)
        share = f"SUMIF([Hours.in_range{rows}],0,[Hours.operating{rows}])/SUM([Hours.operating{rows}])"
        share_formula = or_na(share) if measured.span.start < measured.span.stop else None
        share_formulas.append(share_formula)

        requirements = f"ISNUMBER([ef]),N([share])<={MAX_OUT_OF_RANGE_SHARE}+tie_margin"
        if baseline.mean_tests:
            requirements += f",SUM([Means.differs@{first_test}:{first_test + len(baseline.mean_tests)}])=0"
        first_test += len(baseline.mean_tests)
        validity_formulas.append(f'=IF(AND({requirements}),"valid","INVALID")')
    validity = ["valid" if baseline.valid else "INVALID" for baseline in baselines]
    columns = [
        SheetColumn("name", "Baseline", attribute_values(baselines, "name")),
        SheetColumn("n2o_t", "BE, eq. 1 (t N2O)", attribute_values(baselines, "n2o_t"), n2o_formulas, TONNES),
        SheetColumn(
            "ef", "EF at the normal length (t/t)", attribute_values(baselines, "ef"), factor_formulas, FACTOR
        ),
        SheetColumn(
            "share",
            "Operating time out of range",
            attribute_values(baselines, "out_of_range_share"),
            share_formulas,
            "0.0%",
        ),
        SheetColumn("valid", "Standing", validity, validity_formulas),
    ]
    return Sheet("Baselines", ["Baseline campaigns"], columns)


def _means_sheet(calculation: Am0034Calculation) -> Sheet:
    """Return the sheet Means: a row with Welch's t-test for each baseline and operating condition."""
    timeline, history = calculation.timeline, calculation.history
    pairs = [
        (baseline.name or "", test)
        for baseline in calculation.result.baselines
        for test in baseline.mean_tests
    ]
    # For each side of each test: its values, the expression that selects their hours, and their cells.
    samples: dict[str, list[tuple[Floats, str, str]]] = {"baseline": [], "history": []}
    for campaign, test in pairs:
        span, column = calculation.measured[campaign].span, timeline.column(test.name)
        for side, values, rows, selector in (
            ("baseline", column[span][timeline.running[span]], rows_of(span), "operating"),
            ("history", column[history.hours], history_rows(timeline, history.used), "history"),
        ):
            cells = f"[Hours.{test.name}{rows}]"
            samples[side].append(
                (values[~np.isnan(values)], f"([Hours.{selector}{rows}]>0)*ISNUMBER({cells})", cells)
            )
    tests = [test for _, test in pairs]
    columns = [
        SheetColumn("campaign", "Baseline", [campaign for campaign, _ in pairs]),
        SheetColumn("name", "Condition", attribute_values(tests, "name"), width=24),
    ]
    for side, entries in samples.items():
        for key, statistic, formula in _STATISTICS:
            results = [float(statistic(values)) for values, _, _ in entries]
            formulas = ["{=" + formula.format(selector, cells) + "}" for _, selector, cells in entries]
            columns.append(SheetColumn(f"{side}_{key}", f"{side.capitalize()}: {key}", results, formulas))
    columns += [
        SheetColumn("p", "p, by Welch's test", attribute_values(tests, "p_value"), _P_VALUE, "0.0000"),
        SheetColumn("differs", "Differs", attribute_values(tests, "differs"), "=IF([p]<significance,1,0)"),
    ]
    return Sheet("Means", ["The baseline's operating conditions against history"], columns)
