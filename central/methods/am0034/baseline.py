"""Checks whether an AM0034 baseline campaign is valid, and which repeat replaces an invalid one.

A baseline is valid if at least half of its operating time is shown to be within the permitted ranges, and if
no operating condition's mean differs from its historical mean at 95 %.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T, TIE_TOLERANCE
from central.calculating.hour_status import count_statuses
from central.calculating.ranges import HistoricalRanges, conditions
from central.findings import Finding
from central.methods.am0034.equations import SIGNIFICANCE, welch_p_value
from central.methods.am0034.mean_test import batch_means_p_value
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
    measurer: CampaignMeasurer,
    history: HistoricalRanges,
    measured: MeasuredCampaign,
    gauze_default: bool = False,
) -> Baseline:
    """Return a measured baseline campaign's result, with the outcome of the validity tests."""
    operating_share = measurer.timeline.share[measured.span]
    outside_share = inside_share = None
    if operating_h := operating_share.sum():
        outside_share = float(operating_share[measurer.outside[measured.span]].sum() / operating_h)
        inside_share = float(operating_share[measured.eligible].sum() / operating_h)
    tests = list(_mean_tests(measurer, history, measured.span))
    return Baseline(
        name=measured.campaign.name,
        n2o_t=measured.figures.n2o_t,
        ef=with_gauze_default(measured.figures.ef, gauze_default),
        valid=measured.figures.ef is not None
        and not _too_little_in_range(inside_share)
        and not any(test.differs for test in tests),
        tested=len(tests) == len(CONDITIONS),
        gauze_default=gauze_default,
        out_of_range_share=outside_share,
        in_range_share=inside_share,
        mean_tests=tests,
        measurement=measured.figures,
        fates=count_statuses(measured.fates),
    )


def with_replacements(baselines: Sequence[Baseline]) -> Iterator[Baseline]:
    """Yield the baselines, given in order of time, with each invalid one replaced by the next valid one."""
    for index, baseline in enumerate(baselines):
        repeat = next((later for later in baselines[index + 1 :] if later.valid), None)
        if repeat and not baseline.valid:
            yield replace(baseline, replaced_by=repeat.name)
        else:
            yield baseline


def _too_little_in_range(in_range_share: float | None) -> bool:
    return in_range_share is not None and in_range_share < 1 - MAX_OUT_OF_RANGE_SHARE - TIE_TOLERANCE


def _mean_tests(measurer: CampaignMeasurer, history: HistoricalRanges, span: slice) -> Iterator[MeanTest]:
    """Compare each condition's mean with history, where both have at least two operating hours."""
    p_value_of = welch_p_value if measurer.settings.mean_test == "hourly" else batch_means_p_value
    for name, column in conditions(measurer.timeline).items():
        present = ~np.isnan(column)
        baseline = column[span][(measurer.timeline.running & present)[span]]
        historical = column[history.hours & present]
        if min(len(baseline), len(historical)) > 1:
            p_value = p_value_of(baseline, historical)
            means = float(baseline.mean()), float(historical.mean())
            yield MeanTest(name, *means, p_value, p_value < SIGNIFICANCE)


def validity_findings(baseline: Baseline) -> Iterator[Finding]:
    """Yield an error for each test that a baseline failed, and a warning if a test could not be made.

    A baseline that was replaced gets only a note, because no result depends on it.
    """
    failures = list(_failures(baseline))
    if baseline.replaced_by:
        reasons = " ".join(failures) or "its hours give no factor."
        message = f"Baseline {baseline.name} is invalid, and {baseline.replaced_by} replaces it: {reasons}"
        yield Finding("note", "baseline_replaced", message)
        return
    for failure in failures:
        message = f"Baseline {baseline.name} is INVALID and must be repeated: {failure}"
        if failure is failures[0] and _lacks_conditions(baseline):
            message += " If the conditions are logged less often than hourly, set conditions_hold_hours under [plant]."
        yield Finding("error", "baseline_invalid", message)
    tested = {test.name for test in baseline.mean_tests}
    if untested := [name for name in CONDITIONS if name not in tested]:
        message = (
            f"Baseline {baseline.name}: too few values to compare the mean of {', '.join(untested)} with "
            "history."
        )
        yield Finding("warning", "baseline_untested", message)


def _lacks_conditions(baseline: Baseline) -> bool:
    """Return whether too little time is in range only because some hours lack a condition's value."""
    not_outside_share = 1 - (baseline.out_of_range_share or 0)
    return _too_little_in_range(baseline.in_range_share) and not _too_little_in_range(not_outside_share)


def _failures(baseline: Baseline) -> Iterator[str]:
    """Yield a sentence for each test of validity that a baseline failed."""
    outside_percent = format_number(100 * (baseline.out_of_range_share or 0), 1)
    if _lacks_conditions(baseline):
        inside_percent = format_number(100 * (baseline.in_range_share or 0), 1)
        yield (
            f"only {inside_percent}% of its operating time is shown to be in range, and half is needed; "
            f"{outside_percent}% was out of range, and the rest lacks a condition's value."
        )
    elif _too_little_in_range(baseline.in_range_share):
        yield f"{outside_percent}% of its operating time was out of range; half is allowed."
    for test in baseline.mean_tests:
        if test.differs:
            yield (
                f"its mean {test.name}, {test.baseline_mean:.6g} {UNITS[test.name]}, differs from "
                f"the historical {test.historical_mean:.6g} (p = {test.p_value:.2g})."
            )
