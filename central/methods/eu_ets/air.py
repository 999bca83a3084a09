"""The air that enters the plant, and which of its streams may rest on an estimate."""

from dataclasses import dataclass

import numpy as np

from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.eu_ets.definition import EuEtsSettings
from central.methods.eu_ets.equations import MOST_ESTIMATED_AIR
from central.plant.names import Floats, Mask

AIR_STREAMS = ("air_primary", "air_secondary", "air_seal")


@dataclass(frozen=True)
class AirFlows:
    estimates: dict[str, float]
    allowed: dict[str, Mask]  # the hours in which a stream's estimate is as good as a measurement
    total_nm3_per_h: Floats  # with whatever stands in for a stream: an estimate, an import or a bound
    estimated_nm3_per_h: Floats
    complete: Mask  # each stream is measured, or has an allowed estimate
    findings: list[Finding]


def air_of(settings: EuEtsSettings, timeline: PreparedHours) -> AirFlows:
    estimates, findings = _estimates(settings, timeline)
    total, estimated = np.zeros((2, len(timeline)))
    for name in AIR_STREAMS:
        offered, bound = timeline.column(name), timeline.bound(name)
        stream = np.fmax(np.where(np.isnan(offered), estimates.get(name, np.nan), offered), bound)
        total += np.where(timeline.gap(name), stream, offered)
        estimated += np.isnan(offered) * estimates.get(name, 0.0)
    allowed = {name: np.zeros(len(timeline), dtype=bool) for name in estimates}
    for span in timeline.years.values():
        for name in _small_streams(timeline, span, estimates, total[span]):
            allowed[name][span] = np.isnan(timeline.column(name)[span]) & np.isnan(timeline.bound(name)[span])
    complete = np.all([~timeline.gap(name) | allowed.get(name, False) for name in AIR_STREAMS], axis=0)
    return AirFlows(estimates, allowed, total, estimated, complete, findings)


def _estimates(settings: EuEtsSettings, timeline: PreparedHours) -> tuple[dict[str, float], list[Finding]]:
    if settings.flow != "air":
        return {}, []
    estimates = {str(name): flow for name, flow in settings.air_estimates_nm3_per_h.items()}
    findings = []
    for name in AIR_STREAMS[1:]:
        if name not in timeline.values and name not in estimates:
            estimates[name] = 0.0
            message = (
                f"There is no {name}, so it is taken as zero. Give its column, or a figure (0 if the plant "
                "has none) in air_estimates_nm3_per_h."
            )
            findings.append(Finding("warning", "air_stream_absent", message))
    return estimates, findings


def _small_streams(
    timeline: PreparedHours, year: slice, estimates: dict[str, float], total: Floats
) -> list[str]:
    """The smallest streams that together stay under the limit. A low estimate does not make one small."""
    running = timeline.running[year]
    sizes = {}
    for name, estimate in estimates.items():
        stream = timeline.column(name)[year][running]
        if len(measured := stream[~np.isnan(stream)]) < len(stream):
            sizes[name] = max(estimate, float(measured.mean()) if len(measured) else 0.0)
    known = total[running & ~np.isnan(total)]
    limit = MOST_ESTIMATED_AIR * float(known.mean()) if len(known) else np.inf
    names = sorted(sizes, key=sizes.__getitem__)
    together = np.cumsum([sizes[name] for name in names])
    small = [name for name, size in zip(names, together, strict=True) if size < limit or not size]
    return [*small, *(estimates.keys() - sizes.keys())]
