"""Describes a change to a channel's samples, and finds the derived channels that the change also affects."""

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
        if not self.site:
            return {}
        return {step.name: step for step in Derivation(self.site).steps}

    def inputs(self, channel: str, record: HourlyContent | None = None) -> list[str]:
        """Return the channels that a derived channel's formula reads.

        With a `record`, a dual-range channel gives only the ranges that it may have used in that record.
        """
        step = self.steps.get(channel)
        if not step:
            return []
        names = [argument[0] for argument in step.arguments if isinstance(argument, tuple)]
        if not record or step.formula != "dual_range":
            return names
        content = record.channels.get(channel)
        if not content or content.stopped or content.at_least_count:
            return names
        if not content.high_range or not content.high_range.count:
            return names[:1]  # only the low range was used
        if content.high_range.count == content.count:
            return names[1:]  # only the high range was used
        return names

    def sources(self, channel: str, record: HourlyContent | None = None) -> set[str]:
        """Return the channel and every channel that it is derived from, directly or not."""
        return {channel}.union(*(self.sources(name, record) for name in self.inputs(channel, record)))

    def on_same_register(self, channel: str) -> list[str]:
        """Return the channels that read this channel's register, as when one analyser serves two streams."""
        measured = self.site.channel if self.site else {}
        registers = {
            name: (settings.device, settings.table, settings.register) for name, settings in measured.items()
        }
        if channel not in registers:
            return [channel]
        return [name for name, register in registers.items() if register == registers[channel]]
