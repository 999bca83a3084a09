"""Estimates how many tonnes of a result depend on some hours, or on one instrument in them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import interpolate_gaps
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.plant.names import Floats, Mask
from config.numbers import format_tonnes
from config.times import epoch_seconds


@dataclass(frozen=True)
class Sensitivities:
    """Linear sensitivity of the result to each instrument's hourly value, in t N2O per unit.

    Used to estimate the tonnes that a finding affects. The fields are for a whole hour of operation. An hour
    with no result is interpolated from those on either side.
    """

    timeline: PreparedHours
    weight: Floats  # how often an hour's tonnes count in the result: 0 outside it, and mostly 1
    hour_t: Floats  # t N2O emitted or credited
    slopes: Mapping[str, Floats]  # by instrument; above 0 where a higher reading favours the operator
    deciding: Mapping[str, Mask]  # instruments with no slope, and the hours whose status they decide
    is_product: bool = False  # an hour's tonnes are its N2O times its flow, so faults in both multiply

    @cached_property
    def _operating_weight(self) -> Floats:
        """The weight times the operating share. A stopped hour counts in full, as the stop may be false."""
        return self.weight * np.where(self.timeline.running, self.timeline.share, 1)

    @cached_property
    def _weighted_hour_t(self) -> Floats:
        return interpolate_gaps(np.where(self.hour_t > 0, self.hour_t, np.nan)) * self._operating_weight

    @cached_property
    def _weighted_slopes(self) -> dict[str, Floats]:
        return {
            name: interpolate_gaps(np.where((slope != 0) & self.timeline.running, slope, np.nan))
            * self._operating_weight
            for name, slope in self.slopes.items()
        }

    def dependent_t(self, name: str | None, span: slice) -> Floats:
        """Return each hour's tonnes that depend on an instrument, or all its tonnes if `name` is None."""
        if name and name in self.deciding:
            return self._weighted_hour_t[span] * self.deciding[name][span]
        dependent_share = 1.0 if name in (None, "operating", *self.slopes) else 0.0
        return self._weighted_hour_t[span] * dependent_share

    def gained_t(self, name: str, span: slice, reads: Floats, truth: Floats) -> Floats:
        """Return the tonnes that the operator gains in each hour if `reads` is used in place of `truth`."""
        if name in self.slopes:
            return self._weighted_slopes[name][span] * (reads - truth)
        return np.where(np.isnan(truth), np.nan, self.dependent_t(name, span))

    def with_affected_tonnes(self, finding: Finding, most_t: float = math.inf) -> Finding:
        """Add the affected tonnes, up to `most_t`, to a finding that names hours: as a field and as text."""
        if finding.start is None or finding.end is None:
            return finding
        tonnes = finding.n2o_t_at_stake
        if tonnes is None:
            # A note gets no estimate, and none is possible if no hour has a result.
            if finding.severity == "note" or not self._weighted_hour_t.any():
                return finding
            span = self.timeline.between(epoch_seconds(finding.start), epoch_seconds(finding.end))
            tonnes = self._estimated_t(finding, span)
        if most_t:
            tonnes = min(tonnes, most_t)
        return replace(finding.extended(f"Affected: {format_tonnes(tonnes)} t N2O."), n2o_t_at_stake=tonnes)

    def _estimated_t(self, finding: Finding, span: slice) -> float:
        """Return the finding's number of hours times the mean tonnes of an hour in its span."""
        hourly_t = self.dependent_t(finding.instrument, span)
        not_stopped: Mask = ~self.timeline.stopped[span]
        if not_stopped.any():
            hourly_t = hourly_t[not_stopped]
        if not len(hourly_t):
            return 0.0
        return float(hourly_t.mean()) * (finding.hours or len(hourly_t))
