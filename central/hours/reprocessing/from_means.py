"""Applies changes to a record's own figures. Often that is exact, and it is all there is without the block."""

import contextlib
import math
from collections.abc import Set
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from central.collecting.contents import ChannelFigures, Hourly, Part
from central.hours.reprocessing.changes import Changes, ChannelDependencies
from config.formulas import Step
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
    """From a channel's sealed, uncalibrated values to those in hindsight."""

    factor: float = 1.0
    offset: float = 0.0
    lost: str = ""
    is_exact: bool = True

    def then(self, factor: float, offset: float = 0.0) -> "LinearChange":
        return self._replace(factor=self.factor * factor, offset=self.offset * factor + offset)

    def between(self, factor: float, offset: float) -> "LinearChange":
        """The same change, for values that have been converted so."""
        return self._replace(offset=self.offset * factor + offset * (1 - self.factor))

    def at(self, value: float | None) -> float | None:
        return None if value is None or self.lost else value * self.factor + self.offset


def from_means(
    record: Hourly,
    wiring: ChannelDependencies,
    changes: Changes,
    used: set[str],
    new: set[str],
    calibrated: Set[str],
) -> tuple[dict[str, ChannelFigures], set[str]]:
    """The record's channels with the `used` ones mended, and those of them that only the block gives exactly.

    `new`: the channels whose changes are not just the functions that the record was sealed with.
    """
    channels, inexact = dict(record.channels), set()
    for name in used:
        own, sources, line = channels[name], wiring.sources(name, record), LinearChange()
        is_calibrated = not sources.isdisjoint(calibrated)
        if (
            sources & new or own.capped or (is_calibrated and has_bound(own))
        ):  # a bound is sealed uncalibrated
            line = _line_of(name, record, wiring, changes)
            channels[name] = _along(line, own, is_calibrated)
        holds_capped = own.capped and channels[name].count
        may_hold_capped = own.stopped and own.stopped.at_least_count and own.stopped.count
        if not line.is_exact or (not line.lost and (holds_capped or may_hold_capped)):
            inexact.add(name)
    return channels, inexact


def has_bound(figures: ChannelFigures) -> bool:
    return bool(figures.at_least_count or (figures.stopped and figures.stopped.at_least_count))


def _line_of(channel: str, record: Hourly, wiring: ChannelDependencies, changes: Changes) -> LinearChange:
    inputs = {name: _line_of(name, record, wiring, changes) for name in wiring.inputs(channel, record)}
    line = _through(wiring.steps[channel], inputs, record) if inputs else LinearChange()
    start_ms, end_ms = record.span_ms
    for change in changes.get(channel, ()):
        if change.start_ms > start_ms or change.end_ms < end_ms:  # the means cannot be taken apart
            line = LinearChange(lost=change.lost or "corrected in part", is_exact=False)
        elif change.lost:
            return LinearChange(lost=change.lost)
        else:
            line = line.then(change.factor, change.offset)
    return line


def _along(line: LinearChange, figures: ChannelFigures, is_calibrated: bool) -> ChannelFigures:
    """Capped samples leave the count. Only the block can take them out of the mean."""
    if line.lost:
        return ChannelFigures(
            figures.unit, None, 0, figures.expected, {line.lost: figures.expected}, figures.basis
        )
    capped = figures.capped or {}
    count, mean = figures.count - sum(capped.values()), line.at(figures.mean)
    ends = [end for end in (line.at(figures.min), line.at(figures.max)) if end is not None]
    rises, stopped = line.factor > 0, figures.stopped
    return replace(
        figures,
        mean=mean,
        count=max(count, 0),
        excluded=figures.excluded | {why: n + figures.excluded.get(why, 0) for why, n in capped.items()},
        calibrated_mean=mean if is_calibrated else UNSET,
        min=min(ends, default=None),
        max=max(ends, default=None),
        sd=figures.sd and figures.sd * abs(line.factor),
        at_least=line.at(figures.at_least) if rises else None,
        stopped=stopped
        and Part(
            line.at(stopped.mean),
            stopped.count,
            at_least=line.at(stopped.at_least) if rises else None,
            at_least_count=stopped.at_least_count,
        ),
    )


def with_bounds(record: Hourly, wiring: ChannelDependencies) -> Hourly:
    """Gives a record of the first rules the `at_least` that its counts and means imply."""
    channels = dict(record.channels)
    for name in sorted(channels, key=lambda name: len(wiring.sources(name))):
        own = channels[name]
        if own.at_least_count:
            continue
        over, capped = own.excluded.get("over_range", 0), (own.capped or {}).get("over_range", 0)
        bound = own.mean if capped else None
        if over and wiring.site and name in wiring.site.channel:
            top = Scaling(wiring.site.channel[name]).top
            bound = ((own.mean or 0) * own.count + top * over) / (own.count + over)
        elif (
            over and (step := wiring.steps.get(name)) and step.formula not in ("totaliser_rate", "dual_range")
        ):
            with contextlib.suppress(ArithmeticError, ValueError, KeyError):
                bound = step.result.apply(EQUATIONS[step.formula](*_arguments(step, channels, "at_least")))
        if bound is not None:
            channels[name] = replace(own, at_least=bound, at_least_count=own.count + over)
    return replace(record, channels=channels)


def _arguments(step: Step, channels: dict[str, ChannelFigures], first: str = "mean") -> list[float]:
    """The inputs' means; of the first input, that member."""
    return [
        own[1].apply(_known(getattr(channels[own[0]], "mean" if place else first)))
        if isinstance(own, tuple)
        else own
        for place, own in enumerate(step.arguments)
    ]


def _through(step: Step, inputs: dict[str, LinearChange], record: Hourly) -> LinearChange:
    """The line that a derived channel has from its inputs."""
    is_dual = step.formula == "dual_range"
    if lost := sorted((own for own in inputs.values() if own.lost), key=lambda own: not own.is_exact):
        return lost[0]._replace(is_exact=lost[0].is_exact and not is_dual)  # the other range may stand in
    changed = {
        position: inputs[argument[0]].between(*argument[1])
        for position, argument in enumerate(step.arguments)
        if isinstance(argument, tuple) and inputs.get(argument[0], LinearChange()) != LinearChange()
    }
    if not changed:
        return LinearChange()
    line = LinearChange(is_exact=all(own.is_exact for own in changed.values()))
    first = next(iter(changed.values()))
    if is_dual and len(inputs) == 1:
        line = first
    elif step.formula == "ppm_to_mg_nm3":
        line = first.between(EQUATIONS[step.formula](1.0), 0.0)
    elif step.formula == "totaliser_rate" and first.factor > 0:
        line = line.then(first.factor)
    elif all(
        place in _PROPORTIONAL.get(step.formula, ()) and not own.offset for place, own in changed.items()
    ):
        line = line.then(math.prod(own.factor for own in changed.values()))
    elif (ratio := _ratio_of_means(step, changed, record)) is None:
        return LinearChange(lost="no raw block to correct", is_exact=False)
    else:
        line = LinearChange(ratio, is_exact=False)
    return line.between(*step.result)


def _ratio_of_means(step: Step, changed: dict[int, LinearChange], record: Hourly) -> float | None:
    """The formula of the changed means, over that of the sealed ones."""
    try:
        if step.formula == "dual_range":
            own = record.channels[step.name]
            high = own.high_range or Part(0.0, 0)
            high_sum = _unconverted(step, high.mean) * high.count
            sums = [_unconverted(step, own.mean) * own.count - high_sum, high_sum]
            lines = [changed.get(place, LinearChange()) for place in (0, 1)]
            parts = zip(sums, lines, (own.count - high.count, high.count), strict=True)
            return sum(total * line.factor + line.offset * count for total, line, count in parts) / sum(sums)
        means = _arguments(step, record.channels)
        mended = [_known(changed.get(place, LinearChange()).at(mean)) for place, mean in enumerate(means)]
        return EQUATIONS[step.formula](*mended) / EQUATIONS[step.formula](*means)
    except (ArithmeticError, ValueError, KeyError):
        return None


def _unconverted(step: Step, mean: float | None) -> float:
    return (_known(mean) - step.result.offset) / step.result.factor


def _known(mean: float | None) -> float:
    if mean is None:
        raise ValueError("there is no mean")
    return mean
