"""What hindsight does to a channel's samples, and how its channels hang together."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from central.collecting.contents import Hourly
from config.formulas import Derivation, Step
from config.site import Site


class Change(NamedTuple):
    """Samples within [start, end) become value × factor + offset, or are lost."""

    factor: float = 1.0
    offset: float = 0.0
    lost: str = ""  # why
    start_ms: float = -math.inf
    end_ms: float = math.inf


Changes = Mapping[str, list[Change]]  # by channel, in the order in which they apply


class ChannelDependencies:
    """Of one set of settings. Where those have not come, no channel is known to depend on another."""

    def __init__(self, site: Site | None) -> None:
        self.site = site

    @cached_property
    def steps(self) -> dict[str, Step]:
        return {step.name: step for step in Derivation(self.site).steps} if self.site else {}

    def inputs(self, channel: str, record: Hourly | None = None) -> list[str]:
        """With a `record`, a dual range has only the ranges that it may have taken in it."""
        if not (step := self.steps.get(channel)):
            return []
        names = [argument[0] for argument in step.arguments if isinstance(argument, tuple)]
        figures = record and step.formula == "dual_range" and record.channels.get(channel)
        if not figures or figures.stopped or figures.at_least_count:
            return names
        on_high = figures.high_range.count if figures.high_range else 0
        return names[:1] if not on_high else names[1:] if on_high == figures.count else names

    def sources(self, channel: str, record: Hourly | None = None) -> set[str]:
        """The channel, and all that it is derived from."""
        return {channel}.union(*(self.sources(name, record) for name in self.inputs(channel, record)))

    def twins(self, channel: str) -> list[str]:
        """Those that read the same register, as when one analyser serves two streams."""
        measured = self.site.channel if self.site else {}
        places = {name: (own.device, own.table, own.register) for name, own in measured.items()}
        return [name for name in places if places[name] == places.get(channel)] or [channel]
