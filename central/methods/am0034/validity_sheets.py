"""Builds the sheets Baselines, Means and Batches of the AM0034 workbook, which check that each baseline is valid.

The formulas repeat the tests of `baseline` and `mean_test`. Their notation is explained in
`central.reports.sheets`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from central.methods.am0034.baseline import MAX_OUT_OF_RANGE_SHARE
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.mean_test import MOST_OVER_HISTORY, batch_counts, batches, variance_of_mean
from central.methods.am0034.results import Baseline, MeanTest
from central.plant.names import Floats, Integers
from central.reports.common_sheets import FACTOR, TONNES, attribute_values, history_rows, or_na
from central.reports.sheets import Sheet, SheetColumn, rows_of

_AVERAGE = "AVERAGE(IF({0},{1}))"
# Column key, function and formula. In the formula, {0} selects the hours and {1} is the range of values.
_STATISTICS: list[tuple[str, Callable[[Floats], float], str]] = [
    ("n", len, "SUM({0})"),
    ("mean", np.mean, _AVERAGE),
    ("variance", lambda values: float(values.var(ddof=1)), "VAR(IF({0},{1}))"),
]
# For each test: the variance of the difference of the means, and its degrees of freedom.
_WELCH_VARIANCE = "([baseline_variance]/[baseline_n]+[history_variance]/[history_n])"
_WELCH_DEGREES = (
    f"({_WELCH_VARIANCE}^2/(([baseline_variance]/[baseline_n])^2/([baseline_n]-1)"
    "+([history_variance]/[history_n])^2/([history_n]-1)))"
)
_FROM_HISTORY = "[history_v]*[history_n]/[baseline_n]"
_BATCH_VARIANCE = (
    f"(MAX({_FROM_HISTORY},MIN([baseline_v],{MOST_OVER_HISTORY}*{_FROM_HISTORY}),"
    "[baseline_variance]/[baseline_n])+[history_v])"
)
_BATCH_DEGREES = "(MIN([baseline_batches],[history_batches])-1)"
_DIFFERENCE = "ABS([baseline_mean]-[history_mean])"
_SIDES = ("baseline", "history")


class _Sample(NamedTuple):
    """One side of a test: a condition's values in the baseline, or in history."""

    name: str  # of the condition
    values: Floats
    rows: Integers  # of each value, on the sheet Hours
    selector: str  # the column that is above 0 in the hours that count

    def formula(self, statistic: str, rows: str) -> str:
        """Return the array formula for one of `_STATISTICS`, over some rows of the sheet Hours."""
        cells = f"[Hours.{self.name}{rows}]"
        return "{=" + statistic.format(f"([Hours.{self.selector}{rows}]>0)*ISNUMBER({cells})", cells) + "}"


class _Test(NamedTuple):
    """A row of the sheet Means."""

    baseline: str
    result: MeanTest
    samples: dict[str, _Sample]  # by side
    rows: dict[str, str]  # by side: the rows of its campaigns on the sheet Hours


def _if_passed(baseline: Baseline) -> str:
    return "valid" if baseline.tested else "not fully tested"


def validity_sheets(calculation: Am0034Calculation) -> list[Sheet]:
    """Return the sheets Baselines and Means, and Batches unless the hours are taken as independent."""
    tests = list(_tests_with_samples(calculation))
    columns = _statistics_columns(tests)
    p_values = [test.result.p_value for test in tests]
    more_sheets = []
    if calculation.measurer.settings.mean_test == "hourly":
        formula = _p_value_formula(_WELCH_VARIANCE, _WELCH_DEGREES)
        columns.append(SheetColumn("p", "p, by Welch's test", p_values, formula, "0.0000"))
    else:
        batches_sheet, batch_columns = _batches(calculation, tests)
        more_sheets.append(batches_sheet)
        formula = _p_value_formula(_BATCH_VARIANCE, _BATCH_DEGREES)
        columns += [*batch_columns, SheetColumn("p", "p, by batch means", p_values, formula, "0.0000")]
    differs = [test.result.differs for test in tests]
    columns.append(SheetColumn("differs", "Differs", differs, "=IF([p]<significance,1,0)"))
    means_sheet = Sheet("Means", ["The baseline's operating conditions against history"], columns)
    return [_baselines_sheet(calculation), means_sheet, *more_sheets]


def _baselines_sheet(calculation: Am0034Calculation) -> Sheet:
    baselines = calculation.result.baselines
    n2o_formulas, factor_formulas, validity_formulas = [], [], []
    first_test = 0  # the baseline's first row on the sheet Means
    # The baselines are the first rows of the sheet Measurements.
    for row, baseline in enumerate(baselines):
        n2o_formulas.append(f"=[Measurements.n2o_t@{row}]")

        ef = f"[Measurements.ef@{row}]"
        capped = f"MIN({ef},default_factor)" if baseline.gauze_default else f"MIN({ef})"
        factor_formulas.append(f'=IF(ISNUMBER({ef}),{capped},"n/a")')

        requirements = f"ISNUMBER([ef]),N([inside])>={1 - MAX_OUT_OF_RANGE_SHARE}-tie_margin"
        if baseline.mean_tests:
            requirements += f",SUM([Means.differs@{first_test}:{first_test + len(baseline.mean_tests)}])=0"
        first_test += len(baseline.mean_tests)
        validity_formulas.append(f'=IF(AND({requirements}),"{_if_passed(baseline)}","INVALID")')

    def share_formulas(in_range: int) -> list[str | None]:
        formulas: list[str | None] = []
        for baseline in baselines:
            span = calculation.measured[baseline.name or ""].span
            flags, operating = (f"[Hours.{key}{rows_of(span)}]" for key in ("in_range", "operating"))
            share = or_na(f"SUMIF({flags},{in_range},{operating})/SUM({operating})")
            formulas.append(share if span.start < span.stop else None)
        return formulas

    validity = [_if_passed(baseline) if baseline.valid else "INVALID" for baseline in baselines]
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
            share_formulas(0),
            "0.0%",
        ),
        SheetColumn("valid", "Standing", validity, validity_formulas),
        SheetColumn(
            "inside",
            "Shown to be in range",
            attribute_values(baselines, "in_range_share"),
            share_formulas(1),
            "0.0%",
        ),
        SheetColumn("replaced_by", "Replaced by", [baseline.replaced_by or "" for baseline in baselines]),
    ]
    return Sheet("Baselines", ["Baseline campaigns"], columns)


def _p_value_formula(variance: str, degrees: str) -> str:
    # TDIST truncates the degrees of freedom to a whole number. BETADIST gives the same distribution exactly.
    return (
        f"=IF({_DIFFERENCE}<=tie_margin*ABS([history_mean]),1,IF({variance}=0,0,"
        f"BETADIST({degrees}/({degrees}+{_DIFFERENCE}^2/{variance}),{degrees}/2,0.5)))"
    )


def _tests_with_samples(calculation: Am0034Calculation) -> Iterator[_Test]:
    """Yield the test of each baseline and operating condition, with the values that it compared."""
    timeline, history = calculation.timeline, calculation.history
    for baseline in calculation.result.baselines:
        measured = calculation.measured[baseline.name or ""]
        in_baseline = timeline.within(measured.campaign) & timeline.running
        for test in baseline.mean_tests:
            column = timeline.column(test.name)
            samples = {}
            for side, hours, selector in (
                ("baseline", in_baseline, "operating"),
                ("history", history.hours, "history"),
            ):
                value_rows = np.flatnonzero(hours & ~np.isnan(column))
                samples[side] = _Sample(test.name, column[value_rows], value_rows, selector)
            rows = {"baseline": rows_of(measured.span), "history": history_rows(timeline, history.used)}
            yield _Test(measured.campaign.name, test, samples, rows)


def _statistics_columns(tests: list[_Test]) -> list[SheetColumn]:
    """Return the first columns of the sheet Means: each side's number of hours, mean and variance."""
    columns = [
        SheetColumn("campaign", "Baseline", attribute_values(tests, "baseline")),
        SheetColumn("name", "Condition", attribute_values(tests, "result.name"), width=24),
    ]
    for side in _SIDES:
        for key, statistic, formula in _STATISTICS:
            results = [float(statistic(test.samples[side].values)) for test in tests]
            formulas = [test.samples[side].formula(formula, test.rows[side]) for test in tests]
            columns.append(SheetColumn(f"{side}_{key}", f"{side.capitalize()}: {key}", results, formulas))
    return columns


def _batches(calculation: Am0034Calculation, tests: list[_Test]) -> tuple[Sheet, list[SheetColumn]]:
    """Return the sheet Batches, and the columns of the sheet Means that summarise it."""
    labels: list[tuple[str, str, str, str]] = []
    means: list[float] = []
    mean_formulas, summary_columns = [], []
    for index, side in enumerate(_SIDES):
        counts, variances, variance_formulas = [], [], []
        for test in tests:
            sample = test.samples[side]
            count = batch_counts(*(len(test.samples[other].values) for other in _SIDES))[index]
            cells = f"[Batches.mean@{len(means)}:{len(means) + count}]"
            counts.append(count)
            variances.append(variance_of_mean(sample.values, count))
            variance_formulas.append(f"=MAX(VAR({cells})/[{side}_batches],[{side}_variance]/[{side}_n])")
            for batch in batches(len(sample.values), count):
                first, last = sample.rows[batch][[0, -1]].tolist()
                labels.append((test.baseline, sample.name, side, calculation.timeline.time(first)))
                means.append(float(sample.values[batch].mean()))
                mean_formulas.append(sample.formula(_AVERAGE, rows_of(slice(first, last + 1))))
        summary_columns += [
            SheetColumn(f"{side}_batches", f"{side.capitalize()}: batches", counts),
            SheetColumn(
                f"{side}_v", f"{side.capitalize()}: variance of the mean", variances, variance_formulas
            ),
        ]
    columns = [
        SheetColumn(f"label_{index}", heading, [label[index] for label in labels], width=22)
        for index, heading in enumerate(("Baseline", "Condition", "Batch of", "First hour (UTC)"))
    ]
    columns.append(SheetColumn("mean", "Mean", means, mean_formulas))
    return Sheet("Batches", ["The batches of hours for the test of means"], columns), summary_columns
