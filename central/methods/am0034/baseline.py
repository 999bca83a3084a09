"""Checks whether an AM0034 baseline campaign is valid.

A baseline is invalid if more than half of its operating time is outside the permitted ranges, or if the mean
of an operating condition differs from its historical mean (Welch's t-test at 95 %).
"""

from collections.abc import Iterator

import numpy as np

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T, TIE_TOLERANCE
from central.calculating.hour_status import count_statuses
from central.calculating.ranges import HistoricalRanges, conditions
from central.findings import Finding
from central.methods.am0034.equations import SIGNIFICANCE, welch_p_value
from central.methods.am0034.measurement import CampaignMeasurer, MeasuredCampaign
from central.methods.am0034.results import Baseline, MeanTest
from central.plant.names import UNITS
from central.plant.value_types import CONDITIONS
from config.numbers import format_number

MAX_OUT_OF_RANGE_SHARE = 0.5  # the largest share of a valid baseline's operating time


def with_gauze_default(ef: float | None, applies: bool) -> float | None:
    """Return a baseline factor, capped at the IPCC default of 0.0045 t N2O per t of acid if `applies`.

    The cap applies after an unjustified change of gauze composition. It never raises a factor.
    """
    if applies and ef is not None:
        return min(ef, IPCC_DEFAULT_T_PER_T)
    return ef


def evaluate_baseline(
    measurer: CampaignMeasurer, history: HistoricalRanges, measured: MeasuredCampaign, gauze_default: bool
) -> Baseline:
    """Return a measured baseline campaign's result, with the outcome of the validity tests."""
    operating_share = measurer.timeline.share[measured.span]
    outside_share = None
    if operating_share.any():
        outside_h = operating_share[measurer.outside[measured.span]].sum()
        outside_share = float(outside_h / operating_share.sum())
    tests = list(_mean_tests(measurer, history, measured.span))
    return Baseline(
        name=measured.campaign.name,
        n2o_t=measured.figures.n2o_t,
        ef=with_gauze_default(measured.figures.ef, gauze_default),
        valid=measured.figures.ef is not None
        and not _mostly_outside(outside_share)
        and not any(test.differs for test in tests),
        tested=len(tests) == len(CONDITIONS),
        gauze_default=gauze_default,
        out_of_range_share=outside_share,
        mean_tests=tests,
        measurement=measured.figures,
        fates=count_statuses(measured.fates),
    )


def _mostly_outside(share: float | None) -> bool:
    return share is not None and share > MAX_OUT_OF_RANGE_SHARE + TIE_TOLERANCE


def _mean_tests(measurer: CampaignMeasurer, history: HistoricalRanges, span: slice) -> Iterator[MeanTest]:
    """Compare each condition's mean with history, where both have at least two operating hours."""
    for name, column in conditions(measurer.timeline).items():
        present = ~np.isnan(column)
        baseline = column[span][(measurer.timeline.running & present)[span]]
        historical = column[history.hours & present]
        if min(len(baseline), len(historical)) > 1:
            p_value = welch_p_value(baseline, historical)
            means = float(baseline.mean()), float(historical.mean())
            yield MeanTest(name, *means, p_value, p_value < SIGNIFICANCE)


def validity_findings(baseline: Baseline) -> Iterator[Finding]:
    """Yield an error for each test that a baseline failed, and a warning if a test could not be made."""
    prefix = f"Baseline {baseline.name} is INVALID and must be repeated:"
    if _mostly_outside(baseline.out_of_range_share):
        percent = format_number(100 * (baseline.out_of_range_share or 0), 1)
        message = f"{prefix} {percent}% of its operating time was out of range; half is allowed."
        yield Finding("error", "baseline_invalid", message)
    for test in baseline.mean_tests:
        if test.differs:
            message = (
                f"{prefix} its mean {test.name}, {test.baseline_mean:.6g} {UNITS[test.name]}, differs from "
                f"the historical {test.historical_mean:.6g} (Welch's test, p = {test.p_value:.2g})."
            )
            yield Finding("error", "baseline_invalid", message)
    tested = {test.name for test in baseline.mean_tests}
    if untested := [name for name in CONDITIONS if name not in tested]:
        message = (
            f"Baseline {baseline.name}: too few values to compare the mean of {', '.join(untested)} with "
            "history."
        )
        yield Finding("warning", "baseline_untested", message)
