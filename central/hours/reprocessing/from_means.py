"""Applies changes to a record's means. That is often exact, and it is the only way without the raw block."""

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
_PROPORTIONAL = {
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

    def between(self, factor: float, offset: float) -> "LinearChange":
        """Return the same change for values in another unit, which `factor` and `offset` convert to."""
        return self._replace(offset=self.offset * factor + offset * (1 - self.factor))

    def at(self, value: float | None) -> float | None:
        """Return the changed value; None if it is missing or invalid."""
        return None if value is None or self.lost else value * self.factor + self.offset


def from_means(
    record: HourlyContent,
    wiring: ChannelDependencies,
    changes: Changes,
    used: set[str],
    new: set[str],
    calibrated: Set[str],
) -> tuple[dict[str, ChannelContent], set[str]]:
    """Return the record's channels with the `used` ones changed, and those whose result is not exact.

    `new` are the channels with changes other than the QAL2 function that the record was sealed with.
    `calibrated` are those that now have a function.
    """
    channels, inexact = dict(record.channels), set()
    for name in used:
        sealed, sources, line = channels[name], wiring.sources(name, record), LinearChange()
        is_calibrated = not sources.isdisjoint(calibrated)
        # A lower bound is sealed uncalibrated, so it needs even an unchanged function.
        if sources & new or sealed.capped or (is_calibrated and has_bound(sealed)):
            line = _line_of(name, record, wiring, changes)
            channels[name] = _changed_figures(line, sealed, is_calibrated)
        holds_capped = sealed.capped and channels[name].count
        may_hold_capped = sealed.stopped and sealed.stopped.at_least_count and sealed.stopped.count
        if not line.is_exact or (not line.lost and (holds_capped or may_hold_capped)):
            inexact.add(name)
    return channels, inexact


def has_bound(figures: ChannelContent) -> bool:
    """Return whether a channel has a lower bound of its mean, because samples were above the range."""
    return bool(figures.at_least_count or (figures.stopped and figures.stopped.at_least_count))


def _line_of(
    channel: str, record: HourlyContent, dependencies: ChannelDependencies, changes: Changes
) -> LinearChange:
    """Return all of a channel's changes as one: those of its inputs first."""
    inputs = {
        name: _line_of(name, record, dependencies, changes) for name in dependencies.inputs(channel, record)
    }
    line = _through(dependencies.steps[channel], inputs, record) if inputs else LinearChange()
    start_ms, end_ms = record.span_ms
    for change in changes.get(channel, ()):
        if change.start_ms > start_ms or change.end_ms < end_ms:  # the means cannot be taken apart
            line = LinearChange(lost=change.lost or "corrected in part", is_exact=False)
        elif change.lost:
            return LinearChange(lost=change.lost)
        else:
            line = line.then(change.factor, change.offset)
    return line


def _changed_figures(line: LinearChange, figures: ChannelContent, is_calibrated: bool) -> ChannelContent:
    """Apply a change. Capped samples leave the count, but only the raw block takes them out of the mean."""
    if line.lost:
        return ChannelContent(
            figures.unit, None, 0, figures.expected, {line.lost: figures.expected}, figures.basis
        )

    def changed_bound(bound: float | None) -> float | None:
        return line.at(bound) if line.factor > 0 else None  # a negative factor would make it an upper bound

    capped = figures.capped or {}
    count, mean = figures.count - sum(capped.values()), line.at(figures.mean)
    ends = [end for end in (line.at(figures.min), line.at(figures.max)) if end is not None]
    if stopped := figures.stopped:
        stopped = SampleSubset(
            line.at(stopped.mean),
            stopped.count,
            at_least=changed_bound(stopped.at_least),
            at_least_count=stopped.at_least_count,
        )
    return replace(
        figures,
        mean=mean,
        count=max(count, 0),
        excluded=figures.excluded | {why: n + figures.excluded.get(why, 0) for why, n in capped.items()},
        calibrated_mean=mean if is_calibrated else UNSET,
        min=min(ends, default=None),
        max=max(ends, default=None),
        sd=figures.sd and figures.sd * abs(line.factor),
        at_least=changed_bound(figures.at_least),
        stopped=stopped,
    )


def with_bounds(record: HourlyContent, wiring: ChannelDependencies) -> HourlyContent:
    """Return a record of the first averaging rules with the lower bounds that its counts and means imply."""
    channels = dict(record.channels)
    for name in sorted(channels, key=lambda name: len(wiring.sources(name))):  # inputs first
        figures = channels[name]
        if not figures.at_least_count and (bound := _implied_bound(name, channels, wiring)) is not None:
            count = figures.count + figures.excluded.get("over_range", 0)
            channels[name] = replace(figures, at_least=bound, at_least_count=count)
    return replace(record, channels=channels)


def _implied_bound(
    name: str, channels: dict[str, ChannelContent], dependencies: ChannelDependencies
) -> float | None:
    """Return a channel's mean with the samples above the range taken at its limit, if that is known."""
    figures, site = channels[name], dependencies.site
    if over := figures.excluded.get("over_range", 0):
        if site and name in site.channel:
            top = Scaling(site.channel[name]).top
            return ((figures.mean or 0) * figures.count + top * over) / (figures.count + over)
        step = dependencies.steps.get(name)
        if step and step.formula not in ("totaliser_rate", "dual_range"):
            with contextlib.suppress(ArithmeticError, ValueError, KeyError):
                return step.result.apply(EQUATIONS[step.formula](*_arguments(step, channels, "at_least")))
    if figures.capped and figures.capped.get("over_range"):
        return figures.mean
    return None


def _arguments(step: DerivationStep, channels: dict[str, ChannelContent], first: str = "mean") -> list[float]:
    """Return a formula's arguments from its inputs' means. Of the first input, take the member `first`."""
    values = []
    for position, argument in enumerate(step.arguments):
        if isinstance(argument, tuple):
            name, conversion = argument
            member = first if position == 0 else "mean"
            values.append(conversion.apply(_known(getattr(channels[name], member))))
        else:
            values.append(argument)
    return values


def _through(step: DerivationStep, inputs: dict[str, LinearChange], record: HourlyContent) -> LinearChange:
    """Return the change that a derived channel inherits from its inputs."""
    is_dual = step.formula == "dual_range"
    if invalid := [change for change in inputs.values() if change.lost]:
        surest = max(invalid, key=lambda change: change.is_exact)
        return surest._replace(is_exact=surest.is_exact and not is_dual)  # the other range may still be valid
    changed = {
        position: inputs[argument[0]].between(*argument[1])
        for position, argument in enumerate(step.arguments)
        if isinstance(argument, tuple) and inputs.get(argument[0], LinearChange()) != LinearChange()
    }
    if not changed:
        return LinearChange()
    line = LinearChange(is_exact=all(change.is_exact for change in changed.values()))
    first = next(iter(changed.values()))
    if is_dual and len(inputs) == 1:
        line = first
    elif step.formula == "ppm_to_mg_nm3":
        line = first.between(EQUATIONS[step.formula](1.0), 0.0)
    elif step.formula == "totaliser_rate" and first.factor > 0:
        line = line.then(first.factor)
    elif _only_scales(step, changed):
        line = line.then(math.prod(change.factor for change in changed.values()))
    elif (ratio := _ratio_of_means(step, changed, record)) is None:
        return LinearChange(lost="no raw block to correct", is_exact=False)
    else:
        line = LinearChange(ratio, is_exact=False)
    return line.between(*step.result)


def _only_scales(step: DerivationStep, changed: dict[int, LinearChange]) -> bool:
    """Return whether each change is a plain factor on an input to which the result is proportional."""
    proportional = _PROPORTIONAL.get(step.formula, ())
    return all(position in proportional and not change.offset for position, change in changed.items())


def _ratio_of_means(
    step: DerivationStep, changed: dict[int, LinearChange], record: HourlyContent
) -> float | None:
    """Return the formula's result from the changed means, divided by that from the sealed means."""
    try:
        if step.formula == "dual_range":
            figures = record.channels[step.name]
            high = figures.high_range or SampleSubset(0.0, 0)
            high_sum = _unconverted(step, high.mean) * high.count
            sums = [_unconverted(step, figures.mean) * figures.count - high_sum, high_sum]
            lines = [changed.get(place, LinearChange()) for place in (0, 1)]
            parts = zip(sums, lines, (figures.count - high.count, high.count), strict=True)
            return sum(total * line.factor + line.offset * count for total, line, count in parts) / sum(sums)
        means = _arguments(step, record.channels)
        corrected = [_known(changed.get(place, LinearChange()).at(mean)) for place, mean in enumerate(means)]
        return EQUATIONS[step.formula](*corrected) / EQUATIONS[step.formula](*means)
    except (ArithmeticError, ValueError, KeyError):
        return None


def _unconverted(step: DerivationStep, mean: float | None) -> float:
    return (_known(mean) - step.result.offset) / step.result.factor


def _known(mean: float | None) -> float:
    if mean is None:
        raise ValueError("there is no mean")
    return mean
