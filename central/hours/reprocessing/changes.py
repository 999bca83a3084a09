"""Changes to a channel's samples, and the channels to which such a change carries over."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from central.collecting.contents import HourlyContent
from config.formulas import Derivation, DerivationStep
from config.site import Site


class Change(NamedTuple):
    """A change to the samples within [start, end): they become value × factor + offset, or invalid."""

    factor: float = 1.0
    offset: float = 0.0
    lost: str = ""  # why the samples are invalid; empty if they stay valid
    start_ms: float = -math.inf
    end_ms: float = math.inf


Changes = Mapping[str, list[Change]]  # by channel, in the order in which they apply


class ChannelDependencies:
    """Which channels are derived from which, under one version of a gateway's settings.

    `site` is None if those settings have not arrived. Then no channel is known to depend on another.
    """

    def __init__(self, site: Site | None) -> None:
        self.site = site

    @cached_property
    def steps(self) -> dict[str, DerivationStep]:
        """The formula and arguments of each derived channel."""
        return {step.name: step for step in Derivation(self.site).steps} if self.site else {}

    def inputs(self, channel: str, record: HourlyContent | None = None) -> list[str]:
        """Return the channels that a derived channel's formula reads.

        With a `record`, a dual-range channel gives only the ranges that it may have used in that record.
        """
        if not (step := self.steps.get(channel)):
            return []
        names = [argument[0] for argument in step.arguments if isinstance(argument, tuple)]
        figures = record and step.formula == "dual_range" and record.channels.get(channel)
        if not figures or figures.stopped or figures.at_least_count:
            return names
        if not figures.high_range or not figures.high_range.count:
            return names[:1]
        if figures.high_range.count == figures.count:
            return names[1:]
        return names

    def sources(self, channel: str, record: HourlyContent | None = None) -> set[str]:
        """Return the channel and every channel that it is derived from, directly or not."""
        return {channel}.union(*(self.sources(name, record) for name in self.inputs(channel, record)))

    def twins(self, channel: str) -> list[str]:
        """Return the channels that read this channel's register, as when one analyser serves two streams."""
        measured = self.site.channel if self.site else {}
        places = {
            name: (settings.device, settings.table, settings.register) for name, settings in measured.items()
        }
        return [name for name in places if places[name] == places.get(channel)] or [channel]
