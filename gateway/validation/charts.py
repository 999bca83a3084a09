"""QAL3 control charts for one point, zero or span: CUSUM for precision and drift, Shewhart and EWMA."""

import math
from typing import Literal

from msgspec import Struct

from config.site import ChartConstants

Verdict = Literal["ok", "precision", "drift_positive", "drift_negative"]
_NOISE_STEP = 3 * math.sqrt(2)  # between two checks, in s_AMS


class ChartPoint(Struct, frozen=True, kw_only=True):
    """The charts after one check. The default is their state at the start, and after an adjustment."""

    difference: float = 0.0
    precision_sum: float = 0.0
    positive_sum: float = 0.0
    negative_sum: float = 0.0
    positive_checks: int = 0  # since that sum was last 0
    negative_checks: int = 0
    verdict: Verdict = "ok"
    adjustment: float | None = None  # the estimated drift
    shewhart: Literal["ok", "warning", "alarm"] = "ok"
    ewma: float = 0.0
    ewma_signal: bool = False
    offset: float | None = None  # where one lasting step, and not scatter, made the precision chart signal

    @property
    def signals(self) -> list[str]:
        found = {
            self.verdict: self.verdict != "ok",
            "shewhart": self.shewhart == "alarm",
            "ewma": self.ewma_signal,
        }
        return [name for name, signalled in found.items() if signalled]


def ewma_limit(s_ams: float, constants: ChartConstants) -> float:
    return constants.ewma_k * s_ams * math.sqrt(constants.ewma_lambda / (2 - constants.ewma_lambda))


def next_point(last: ChartPoint, difference: float, s_ams: float, constants: ChartConstants) -> ChartPoint:
    """`difference` is measured − reference."""
    k = constants.drift_k * s_ams
    step = difference - last.difference
    precision = max(0.0, last.precision_sum + step * step / 2 - constants.precision_k * s_ams * s_ams)
    positive = max(0.0, last.positive_sum + difference - k)
    negative = max(0.0, last.negative_sum - difference - k)
    positive_checks = last.positive_checks + 1 if positive else 0
    negative_checks = last.negative_checks + 1 if negative else 0
    verdict: Verdict = "ok"
    adjustment = None
    # Precision first: the drift of an analyser that scatters cannot be estimated.
    if precision > constants.precision_h * s_ams * s_ams:
        verdict = "precision"
    elif positive > constants.drift_h * s_ams:
        verdict, adjustment = "drift_positive", constants.adjustment_share * (k + positive / positive_checks)
    elif negative > constants.drift_h * s_ams:
        verdict, adjustment = "drift_negative", -constants.adjustment_share * (k + negative / negative_checks)
    ewma = constants.ewma_lambda * difference + (1 - constants.ewma_lambda) * last.ewma
    alarm, warning = (
        abs(difference) > n * s_ams for n in (constants.shewhart_alarm, constants.shewhart_warning)
    )
    # The step into an offset fills the precision sum too, but its cure is an adjustment and not a service.
    is_first_step = last.precision_sum <= constants.precision_h * s_ams * s_ams / 2
    has_stayed = last.offset is not None and abs(step) <= max(_NOISE_STEP * s_ams, abs(difference) / 5)
    return ChartPoint(
        difference=difference,
        precision_sum=precision,
        positive_sum=positive,
        negative_sum=negative,
        positive_checks=positive_checks,
        negative_checks=negative_checks,
        verdict=verdict,
        adjustment=adjustment,
        shewhart="alarm" if alarm else "warning" if warning else "ok",
        ewma=ewma,
        ewma_signal=abs(ewma) > ewma_limit(s_ams, constants),
        offset=difference if verdict == "precision" and warning and (is_first_step or has_stayed) else None,
    )
