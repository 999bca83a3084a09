"""Applies changes to a record's means, without reading its raw block.

A linear change to all of a period's samples changes their mean in the same way, so the result is exact. A
derived channel inherits the changes of its inputs, and that is exact too where its formula is linear in them.
In the other cases the result is an estimate, or is missing. It is then marked as inexact, and the caller
averages the raw block again if it has the block.
"""

import contextlib
import math
from collections.abc import Set
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from central.collecting.contents import ChannelContent, HourlyContent, SampleSubset
from central.hours.reprocessing.changes import Changes, ChannelDependencies
from config.formulas import DerivationStep
from gateway.averaging.equations import EQUATIONS
from gateway.averaging.samples import Scaling

# The inputs, by position, to which a formula's result is proportional.
_PROPORTIONAL_INPUTS = {
    "standard_flow": (0, 2),
    "dry_concentration": (0,),
    "dry_flow": (0,),
    "ammonia_air_ratio": (0,),
    "n2o_mass_flow": (0, 1),
    "acid_100_percent": (0, 1, 2),
}


class LinearChange(NamedTuple):
    """The change from a channel's sealed, uncalibrated values to the new ones: value × factor + offset.

    `lost` says why the values are invalid, if they are. Unless `is_exact`, the change is only an estimate.
    """

    factor: float = 1.0
    offset: float = 0.0
    lost: str = ""
    is_exact: bool = True

    def then(self, factor: float, offset: float = 0.0) -> "LinearChange":
        """Return this change followed by another."""
        return self._replace(factor=self.factor * factor, offset=self.offset * factor + offset)

    def in_other_unit(self, factor: float, offset: float) -> "LinearChange":
        """Return the same change for values that are converted to another unit by `factor` and `offset`."""
        return self._replace(offset=self.offset * factor + offset * (1 - self.factor))

    def apply_to(self, value: float | None) -> float | None:
        """Return the changed value; None if it is missing or invalid."""
        if value is None or self.lost:
            return None
        return value * self.factor + self.offset


def from_means(
    record: HourlyContent,
    wiring: ChannelDependencies,
    changes: Changes,
    used: set[str],
    new: set[str],
    calibrated: Set[str],
) -> tuple[dict[str, ChannelContent], set[str]]:
    """Return the record's channels with the `used` ones changed, and the names of the inexact results.

    `wiring` says which channels are derived from which. `new` are the channels with changes other than the
    QAL2 function that the record was sealed with. `calibrated` are the channels that now have a function.
    """
    channels = dict(record.channels)
    inexact = set()
    for name in used:
        sealed = channels[name]
        sources = wiring.sources(name, record)
        is_calibrated = not sources.isdisjoint(calibrated)
        change = LinearChange()
        # A lower bound is sealed uncalibrated, so even an unchanged function must be applied to it.
        if sources & new or sealed.capped or (is_calibrated and has_bound(sealed)):
            change = _combined_change(name, record, wiring, changes)
            channels[name] = _apply_change(change, sealed, is_calibrated)
        # Only the raw block can take capped samples out of a mean.
        mean_has_capped = sealed.capped and channels[name].count
        stop_may_have_capped = sealed.stopped and sealed.stopped.at_least_count and sealed.stopped.count
        if not change.is_exact or (not change.lost and (mean_has_capped or stop_may_have_capped)):
            inexact.add(name)
    return channels, inexact


def has_bound(figures: ChannelContent) -> bool:
    """Return whether a channel has a lower bound of its mean, because samples were above the range."""
    return bool(figures.at_least_count or (figures.stopped and figures.stopped.at_least_count))


def _combined_change(
    channel: str, record: HourlyContent, dependencies: ChannelDependencies, changes: Changes
) -> LinearChange:
    """Combine all of a channel's changes into one. The changes inherited from its inputs come first."""
    inputs = {
        name: _combined_change(name, record, dependencies, changes)
        for name in dependencies.inputs(channel, record)
    }
    combined = LinearChange()
    if inputs:
        combined = _inherited_change(dependencies.steps[channel], inputs, record)
    start_ms, end_ms = record.span_ms
    for change in changes.get(channel, ()):
        if change.start_ms > start_ms or change.end_ms < end_ms:  # a mean cannot be split in time
            combined = LinearChange(lost=change.lost or "corrected in part", is_exact=False)
        elif change.lost:
            return LinearChange(lost=change.lost)
        else:
            combined = combined.then(change.factor, change.offset)
    return combined


def _apply_change(change: LinearChange, content: ChannelContent, is_calibrated: bool) -> ChannelContent:
    """Return a channel's content with a change applied.

    Capped samples are removed from the count, but they stay in the mean: removing them needs the raw block.
    """
    if change.lost:
        return ChannelContent(
            content.unit, None, 0, content.expected, {change.lost: content.expected}, content.basis
        )

    def changed_bound(bound: float | None) -> float | None:
        # A negative factor would make it an upper bound.
        return change.apply_to(bound) if change.factor > 0 else None

    capped = content.capped or {}
    count = content.count - sum(capped.values())
    excluded = dict(content.excluded)
    for reason, capped_count in capped.items():
        excluded[reason] = capped_count + content.excluded.get(reason, 0)
    mean = change.apply_to(content.mean)
    calibrated_mean = mean if is_calibrated else UNSET
    extremes = [
        value for value in (change.apply_to(content.min), change.apply_to(content.max)) if value is not None
    ]
    stopped = content.stopped
    if stopped:
        stopped = SampleSubset(
            change.apply_to(stopped.mean),
            stopped.count,
            at_least=changed_bound(stopped.at_least),
            at_least_count=stopped.at_least_count,
        )
    return replace(
        content,
        mean=mean,
        count=max(count, 0),
        excluded=excluded,
        calibrated_mean=calibrated_mean,
        min=min(extremes, default=None),
        max=max(extremes, default=None),
        sd=content.sd and content.sd * abs(change.factor),
        at_least=changed_bound(content.at_least),
        stopped=stopped,
    )


def with_bounds(record: HourlyContent, wiring: ChannelDependencies) -> HourlyContent:
    """Return a record of averaging rules 1 with the lower bounds that its counts and means imply."""
    channels = dict(record.channels)
    for name in sorted(channels, key=lambda name: len(wiring.sources(name))):  # inputs first
        content = channels[name]
        if content.at_least_count:
            continue
        bound = _implied_bound(name, channels, wiring)
        if bound is not None:
            count = content.count + content.excluded.get("over_range", 0)
            channels[name] = replace(content, at_least=bound, at_least_count=count)
    return replace(record, channels=channels)


def _implied_bound(
    name: str, channels: dict[str, ChannelContent], dependencies: ChannelDependencies
) -> float | None:
    """Return a channel's mean with the samples above the range taken at its limit, if that is known."""
    content = channels[name]
    site = dependencies.site
    if over_range_count := content.excluded.get("over_range", 0):
        if site and name in site.channel:
            range_top = Scaling(site.channel[name]).top
            total = (content.mean or 0) * content.count + range_top * over_range_count
            return total / (content.count + over_range_count)
        step = dependencies.steps.get(name)
        if step and step.formula not in ("totaliser_rate", "dual_range"):
            with contextlib.suppress(ArithmeticError, ValueError, KeyError):
                return step.result.apply(
                    EQUATIONS[step.formula](*_formula_arguments(step, channels, "at_least"))
                )
    if content.capped and content.capped.get("over_range"):
        return content.mean
    return None


def _formula_arguments(
    step: DerivationStep, channels: dict[str, ChannelContent], first_field: str = "mean"
) -> list[float]:
    """Return a formula's arguments from its inputs' means, but use `first_field` of the first input."""
    values = []
    for position, argument in enumerate(step.arguments):
        if isinstance(argument, tuple):
            name, conversion = argument
            field = first_field if position == 0 else "mean"
            values.append(conversion.apply(_require_mean(getattr(channels[name], field))))
        else:
            values.append(argument)
    return values


def _inherited_change(
    step: DerivationStep, inputs: dict[str, LinearChange], record: HourlyContent
) -> LinearChange:
    """Return the change that a derived channel inherits from the changes of its inputs."""
    is_dual = step.formula == "dual_range"
    if invalid := [change for change in inputs.values() if change.lost]:
        surest = max(invalid, key=lambda change: change.is_exact)
        return surest._replace(is_exact=surest.is_exact and not is_dual)  # the other range may still be valid
    changed = _changed_arguments(step, inputs)
    if not changed:
        return LinearChange()
    inherited = LinearChange(is_exact=all(change.is_exact for change in changed.values()))
    first = next(iter(changed.values()))
    if is_dual and len(inputs) == 1:
        inherited = first
    elif step.formula == "ppm_to_mg_nm3":
        inherited = first.in_other_unit(EQUATIONS[step.formula](1.0), 0.0)
    elif step.formula == "totaliser_rate" and first.factor > 0:
        inherited = inherited.then(first.factor)
    elif _only_scales(step, changed):
        inherited = inherited.then(math.prod(change.factor for change in changed.values()))
    else:
        # The formula is not linear in these changes, so the means give only an estimate.
        ratio = _ratio_of_means(step, changed, record)
        if ratio is None:
            return LinearChange(lost="no raw block to correct", is_exact=False)
        inherited = LinearChange(ratio, is_exact=False)
    return inherited.in_other_unit(*step.result)


def _changed_arguments(step: DerivationStep, inputs: dict[str, LinearChange]) -> dict[int, LinearChange]:
    """Return the change of each argument that has one, by its position and in the formula's unit."""
    changed = {}
    for position, argument in enumerate(step.arguments):
        if isinstance(argument, tuple):
            name, conversion = argument
            if inputs.get(name, LinearChange()) != LinearChange():
                changed[position] = inputs[name].in_other_unit(*conversion)
    return changed


def _only_scales(step: DerivationStep, changed: dict[int, LinearChange]) -> bool:
    """Return whether each change is a plain factor on an input to which the result is proportional."""
    proportional = _PROPORTIONAL_INPUTS.get(step.formula, ())
    return all(position in proportional and not change.offset for position, change in changed.items())


def _ratio_of_means(
    step: DerivationStep, changed: dict[int, LinearChange], record: HourlyContent
) -> float | None:
    """Return the formula's result from the changed means, divided by its result from the sealed means.

    Return None if a mean is missing or the formula cannot be evaluated.
    """
    try:
        if step.formula == "dual_range":
            return _dual_range_ratio(step, changed, record.channels[step.name])
        means = _formula_arguments(step, record.channels)
        corrected = [
            _require_mean(changed.get(position, LinearChange()).apply_to(mean))
            for position, mean in enumerate(means)
        ]
        return EQUATIONS[step.formula](*corrected) / EQUATIONS[step.formula](*means)
    except (ArithmeticError, ValueError, KeyError):
        return None


def _dual_range_ratio(
    step: DerivationStep, changed: dict[int, LinearChange], content: ChannelContent
) -> float:
    """Return the changed sum of a dual-range channel's samples, divided by the sealed sum.

    Each range's change is applied to the sum of the samples that were taken in that range.
    """
    high = content.high_range or SampleSubset(0.0, 0)
    high_sum = _in_formula_unit(step, high.mean) * high.count
    low_sum = _in_formula_unit(step, content.mean) * content.count - high_sum
    low_change, high_change = changed.get(0, LinearChange()), changed.get(1, LinearChange())
    changed_low_sum = low_sum * low_change.factor + low_change.offset * (content.count - high.count)
    changed_high_sum = high_sum * high_change.factor + high_change.offset * high.count
    return (changed_low_sum + changed_high_sum) / (low_sum + high_sum)


def _in_formula_unit(step: DerivationStep, mean: float | None) -> float:
    """Convert a derived channel's mean back to the unit in which its formula gives the result."""
    return (_require_mean(mean) - step.result.offset) / step.result.factor


def _require_mean(mean: float | None) -> float:
    if mean is None:
        raise ValueError("there is no mean")
    return mean
