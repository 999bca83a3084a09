"""Adds up the air that enters the plant, from which the flue gas flow is calculated (Annex IV 16 B.3).

There are three streams: primary, secondary and seal air. An estimate from the plant file counts as a
measurement only for streams that together are under 2.5 % of the year's air.
"""

from dataclasses import dataclass

import numpy as np

from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.eu_ets.definition import EuEtsSettings
from central.methods.eu_ets.equations import MAX_ESTIMATED_AIR_SHARE
from central.plant.names import Floats, Mask

AIR_STREAMS = ("air_primary", "air_secondary", "air_seal")


@dataclass(frozen=True)
class AirFlows:
    """Each hour's total air flow, and how much of it is estimated."""

    estimates: dict[str, float]  # by stream, in Nm3/h
    allowed: dict[str, Mask]  # by stream: the hours in which its estimate counts as a measurement
    total_nm3_per_h: Floats  # an unmeasured stream counts with its estimate, import or lower bound
    estimated_nm3_per_h: Floats
    complete: Mask  # each stream is measured, or has an allowed estimate
    findings: list[Finding]


def total_air_flows(settings: EuEtsSettings, timeline: PreparedHours) -> AirFlows:
    """Return the total air flow of each hour, and the hours in which estimates are allowed."""
    estimates, findings = _estimates(settings, timeline)
    total, estimated = np.zeros((2, len(timeline)))
    for name in AIR_STREAMS:
        values, bound = timeline.column(name), timeline.bound(name)
        substitute = np.fmax(np.where(np.isnan(values), estimates.get(name, np.nan), values), bound)
        total += np.where(timeline.gap(name), substitute, values)
        estimated += np.isnan(values) * estimates.get(name, 0.0)
    allowed = {name: np.zeros(len(timeline), dtype=bool) for name in estimates}
    for span in timeline.years.values():
        for name in _small_streams(timeline, span, estimates, total[span]):
            allowed[name][span] = np.isnan(timeline.column(name)[span]) & np.isnan(timeline.bound(name)[span])
    complete = np.all([~timeline.gap(name) | allowed.get(name, False) for name in AIR_STREAMS], axis=0)
    return AirFlows(estimates, allowed, total, estimated, complete, findings)


def _estimates(settings: EuEtsSettings, timeline: PreparedHours) -> tuple[dict[str, float], list[Finding]]:
    """Return each stream's estimate in Nm3/h. A stream with no column or estimate is 0, with a warning."""
    if settings.flow != "air":
        return {}, []
    estimates = {str(name): flow for name, flow in settings.air_estimates_nm3_per_h.items()}
    findings = []
    for name in AIR_STREAMS[1:]:
        if name not in timeline.values and name not in estimates:
            estimates[name] = 0.0
            message = f"There is no {name}, so it is taken as zero."
            action = "Give its column, or an estimate (0 if the plant has none) in air_estimates_nm3_per_h."
            findings.append(Finding("warning", "air_stream_absent", message).advising(action))
    return estimates, findings


def _small_streams(
    timeline: PreparedHours, year: slice, estimates: dict[str, float], total: Floats
) -> list[str]:
    """Return the streams whose estimates are allowed in a year: the smallest that total under 2.5 %.

    A stream's size is the higher of its estimate and its measured mean, so a low estimate does not make it
    small. A stream that was measured in every operating hour does not count towards the limit.
    """
    running = timeline.running[year]
    sizes = {}
    for name, estimate in estimates.items():
        stream = timeline.column(name)[year][running]
        measured = stream[~np.isnan(stream)]
        if len(measured) < len(stream):
            measured_mean = float(measured.mean()) if len(measured) else 0.0
            sizes[name] = max(estimate, measured_mean)
    known_totals = total[running & ~np.isnan(total)]
    limit = MAX_ESTIMATED_AIR_SHARE * float(known_totals.mean()) if len(known_totals) else np.inf
    smallest_first = sorted(sizes, key=sizes.__getitem__)
    cumulative_sizes = np.cumsum([sizes[name] for name in smallest_first])
    small = [
        name for name, size in zip(smallest_first, cumulative_sizes, strict=True) if size < limit or not size
    ]
    always_measured = estimates.keys() - sizes.keys()
    return [*small, *always_measured]
