"""How many tonnes of a result ride on some hours, or on one instrument in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import bridged
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.plant.names import Floats, Mask
from config.numbers import format_tonnes
from config.times import epoch_seconds


@dataclass(frozen=True)
class Sensitivities:
    """A methodology's result as a straight line through each hour's values. Tonnes are of N2O, for a whole
    hour of running. Where an hour has no figure, those on either side of it stand in.
    """

    timeline: PreparedHours
    weight: Floats  # how often an hour's tonnes count in the result: 0 outside it, and mostly 1
    hour_t: Floats  # emitted or credited
    slopes: Mapping[str, Floats]  # by name, for each of its units; above 0 where more favours the operator
    deciding: Mapping[str, Mask]  # other names, and the hours that they decide about

    @cached_property
    def _counted(self) -> Floats:
        """An hour that is in doubt may have run although it counts as stopped."""
        return self.weight * np.where(self.timeline.running, self.timeline.share, 1)

    @cached_property
    def _resting_t(self) -> Floats:
        return bridged(np.where(self.hour_t > 0, self.hour_t, np.nan)) * self._counted

    @cached_property
    def _slopes(self) -> dict[str, Floats]:
        return {
            name: bridged(np.where((slope != 0) & self.timeline.running, slope, np.nan)) * self._counted
            for name, slope in self.slopes.items()
        }

    def resting_t(self, name: str | None, span: slice) -> Floats:
        """For each hour, what rests on the instrument, or with none named on the hour itself."""
        if name and name in self.deciding:
            return self._resting_t[span] * self.deciding[name][span]
        return self._resting_t[span] * (name in (None, "operating", *self.slopes))

    def gained_t(self, name: str, span: slice, reads: Floats, truth: Floats) -> Floats:
        """For each hour, what the operator gains by a reading in place of the truth."""
        if name in self.slopes:
            return self._slopes[name][span] * (reads - truth)
        return np.where(np.isnan(truth), np.nan, self.resting_t(name, span))

    def weighed(self, finding: Finding) -> Finding:
        """A warning or error about hours, with its tonnes in its message too."""
        tonnes = finding.n2o_t_at_stake
        if finding.start is None or finding.end is None or (tonnes is None and finding.severity == "note"):
            return finding
        if tonnes is None and not self._resting_t.any():  # no hour has a figure to go by
            return finding
        if tonnes is None:
            span = self.timeline.between(epoch_seconds(finding.start), epoch_seconds(finding.end))
            resting_t = self.resting_t(finding.instrument, span)
            due: Mask = ~self.timeline.stopped[span]
            resting_t = resting_t[due] if due.any() else resting_t
            tonnes = float(resting_t.mean()) * (finding.hours or len(resting_t)) if len(resting_t) else 0.0
        return replace(
            finding,
            message=f"{finding.message} Affected: {format_tonnes(tonnes)} t N2O.",
            n2o_t_at_stake=tonnes,
        )
