"""The QAL3 control charts of one point (zero or span): CUSUM for precision and drift, Shewhart and EWMA.

The charts follow the difference between the measured value and the reference, from check to check. Their
limits are multiples of s_AMS, the standard deviation that is expected of the measuring system (EN 14181).
"""

import math
from typing import Literal

from msgspec import Struct

from config.site import ChartConstants

Verdict = Literal["ok", "precision", "drift_positive", "drift_negative"]
# The largest change between two checks that is noise, in s_AMS: three standard deviations of a difference.
_NOISE_STEP = 3 * math.sqrt(2)


class ChartPoint(Struct, frozen=True, kw_only=True):
    """The state of the charts after one check. The defaults apply at the start and after an adjustment."""

    difference: float = 0.0  # measured − reference
    precision_sum: float = 0.0
    positive_sum: float = 0.0  # the CUSUM of upward drift
    negative_sum: float = 0.0
    positive_checks: int = 0  # the number of checks since `positive_sum` was last 0
    negative_checks: int = 0
    verdict: Verdict = "ok"  # of the CUSUM charts
    adjustment: float | None = None  # the estimated drift, if a drift chart signals
    shewhart: Literal["ok", "warning", "alarm"] = "ok"
    ewma: float = 0.0
    ewma_signal: bool = False
    # The difference, if one lasting step and not scatter made the precision chart signal.
    offset: float | None = None

    @property
    def signals(self) -> list[str]:
        """The names of the charts that are out of control."""
        names: list[str] = []
        if self.verdict != "ok":
            names.append(self.verdict)
        if self.shewhart == "alarm":
            names.append("shewhart")
        if self.ewma_signal:
            names.append("ewma")
        return names


def ewma_limit(s_ams: float, constants: ChartConstants) -> float:
    """Return the asymptotic control limit of the EWMA chart: K · s_AMS · √(λ / (2 − λ))."""
    return constants.ewma_k * s_ams * math.sqrt(constants.ewma_lambda / (2 - constants.ewma_lambda))


def next_chart_point(
    last: ChartPoint, difference: float, s_ams: float, constants: ChartConstants
) -> ChartPoint:
    """Return the charts after one more check, in which measured − reference was `difference`."""
    allowance = constants.drift_k * s_ams  # the k of a CUSUM chart
    step = difference - last.difference
    precision = max(0.0, last.precision_sum + step * step / 2 - constants.precision_k * s_ams * s_ams)
    positive = max(0.0, last.positive_sum + difference - allowance)
    negative = max(0.0, last.negative_sum - difference - allowance)
    positive_checks = last.positive_checks + 1 if positive else 0
    negative_checks = last.negative_checks + 1 if negative else 0

    verdict: Verdict = "ok"
    adjustment = None
    # Precision comes first, because the drift of an analyser that scatters cannot be estimated.
    if precision > constants.precision_h * s_ams * s_ams:
        verdict = "precision"
    elif positive > constants.drift_h * s_ams:
        verdict = "drift_positive"
        adjustment = constants.adjustment_share * (allowance + positive / positive_checks)
    elif negative > constants.drift_h * s_ams:
        verdict = "drift_negative"
        adjustment = -constants.adjustment_share * (allowance + negative / negative_checks)

    ewma = constants.ewma_lambda * difference + (1 - constants.ewma_lambda) * last.ewma

    is_beyond_warning = abs(difference) > constants.shewhart_warning * s_ams
    shewhart: Literal["ok", "warning", "alarm"] = "ok"
    if abs(difference) > constants.shewhart_alarm * s_ams:
        shewhart = "alarm"
    elif is_beyond_warning:
        shewhart = "warning"

    # A sudden lasting offset also raises the precision sum, but it needs an adjustment and not a service.
    is_first_step = last.precision_sum <= constants.precision_h * s_ams * s_ams / 2
    has_stayed = last.offset is not None and abs(step) <= max(_NOISE_STEP * s_ams, abs(difference) / 5)
    offset = None
    if verdict == "precision" and is_beyond_warning and (is_first_step or has_stayed):
        offset = difference

    return ChartPoint(
        difference=difference,
        precision_sum=precision,
        positive_sum=positive,
        negative_sum=negative,
        positive_checks=positive_checks,
        negative_checks=negative_checks,
        verdict=verdict,
        adjustment=adjustment,
        shewhart=shewhart,
        ewma=ewma,
        ewma_signal=abs(ewma) > ewma_limit(s_ams, constants),
        offset=offset,
    )
