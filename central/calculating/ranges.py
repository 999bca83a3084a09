"""The permitted operating ranges and the normal campaign length, as AM0034 and AM0051 define them.

Both come from the last five historical campaigns. A range is the 2.5th to 97.5th percentile of a condition's
hourly values, or ends at their maximum where the methodology says so. The plant file may state a range
instead.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE_TOLERANCE
from central.calculating.data_findings import coverage_findings
from central.calculating.hour_status import HourStatus, HourStatuses, first_that_applies
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methodologies import methodology
from central.plant.model import Campaign, Plant
from central.plant.names import UNITS, Floats, Mask
from central.plant.value_types import CONDITIONS

HISTORICAL_CAMPAIGNS = 5
MAX_ABNORMAL_CAMPAIGNS = 2  # at most this many abnormal campaigns are left out
TRIMMED_SHARE = 0.025  # the share of the hourly values that is cut from each end of a range


class PermittedRange(msgspec.Struct, frozen=True):
    """The permitted range of one operating condition. It includes its bounds, and None means no bound."""

    min: float | None
    max: float | None
    unit: str
    source: Literal["percentiles", "maximum", "stated"]
    hours: int = 0  # the number of historical hours that it was derived from

    @property
    def text(self) -> str:
        """The range as text: "from 880 to 900 °C"."""
        limits = []
        if self.min is not None:
            limits.append(f"from {self.min:.6g}")
        if self.max is not None:
            limits.append(f"to {self.max:.6g}")
        return f"{' '.join(limits)} {self.unit}"


class HistoricalCampaign(msgspec.Struct, frozen=True):
    """A historical campaign's production, and the reason if it is left out of the ranges."""

    name: str
    acid_t: float | None
    left_out: str | None


@dataclass(frozen=True)
class HistoricalRanges:
    """The permitted ranges and the normal campaign length (t of acid), from the historical campaigns."""

    campaigns: list[HistoricalCampaign]
    used: list[Campaign]  # the campaigns that are not left out
    hours: Mask  # the hours that the ranges are derived from
    permitted: dict[str, PermittedRange]
    normal_length_t: float | None
    findings: list[Finding]


def trimmed_range(values: Floats) -> tuple[float, float]:
    """Return the 2.5th and 97.5th percentiles, interpolated linearly."""
    low, high = np.quantile(values, [TRIMMED_SHARE, 1 - TRIMMED_SHARE])
    return float(low), float(high)


def out_of_range_and_incomplete(
    permitted: Mapping[str, PermittedRange], values: Mapping[str, Floats]
) -> tuple[Mask, Mask]:
    """Return the hours with a condition out of range, and the other hours that lack a condition's value."""
    outside = np.zeros(len(values[CONDITIONS[0]]), dtype=bool)
    lacking = outside.copy()
    for name, bounds in permitted.items():
        lacking |= np.isnan(values[name])
        if bounds.min is not None:
            outside |= values[name] < bounds.min - TIE_TOLERANCE * abs(bounds.min)
        if bounds.max is not None:
            outside |= values[name] > bounds.max + TIE_TOLERANCE * abs(bounds.max)
    return outside, lacking & ~outside


def conditions(timeline: PreparedHours) -> dict[str, Floats]:
    """Return the hourly values of each operating condition that can have a permitted range."""
    return {name: timeline.column(name) for name in CONDITIONS}


def derive_history(plant: Plant, timeline: PreparedHours, method: str) -> HistoricalRanges:
    """Derive the permitted ranges and the normal campaign length from the last five historical campaigns.

    Up to two abnormal campaigns are left out. A range in the plant file replaces the derived one.
    """
    # 1. Choose the campaigns.
    historical = plant.campaigns_as("historical")
    made_t = {campaign.name: float(timeline.acid_t[timeline.span(campaign)].sum()) for campaign in historical}
    latest = historical[-HISTORICAL_CAMPAIGNS:]
    abnormal = [campaign for campaign in latest if campaign.abnormal]
    abnormal.sort(key=lambda campaign: made_t[campaign.name])
    left_out = {campaign.name: "older than the last five" for campaign in historical[:-HISTORICAL_CAMPAIGNS]}
    left_out |= {campaign.name: "abnormal" for campaign in abnormal[:MAX_ABNORMAL_CAMPAIGNS]}
    used = [campaign for campaign in latest if campaign.name not in left_out]
    # 2. Take the ranges from their operating hours.
    hours = timeline.within(*used) & timeline.running
    if methodology(method).history_needs_ammonia:
        hours &= timeline.column("ammonia_flow") != 0
    derived = dict(_derived_ranges(timeline, hours, method))
    stated = {
        name: PermittedRange(limits.min, limits.max, UNITS[name], "stated")
        for name, limits in plant.permitted.items()
    }
    ranges = derived | stated
    permitted = {name: ranges[name] for name in CONDITIONS if name in ranges}
    # 3. Take the normal length from their production.
    normal_length_t = _mean_length_t([made_t[campaign.name] for campaign in used])
    findings = [
        *_range_findings(plant, permitted),
        *_specification_findings(plant, permitted),
        *_stated_range_findings(stated, derived),
        *_campaign_findings(timeline, used, abnormal[MAX_ABNORMAL_CAMPAIGNS:], len(latest)),
    ]
    listed = [HistoricalCampaign(name, made or None, left_out.get(name)) for name, made in made_t.items()]
    return HistoricalRanges(listed, used, hours, permitted, normal_length_t, findings)


def statuses_of_history(plant: Plant, timeline: PreparedHours, history: HistoricalRanges) -> HourStatuses:
    """Return the hour statuses of the historical campaigns. All other hours get `OUTSIDE`."""
    return first_that_applies(
        (history.hours, HourStatus.HISTORY),
        (~timeline.within(*plant.campaigns_as("historical")), HourStatus.OUTSIDE),
        (timeline.unknown, HourStatus.MISSING),
        (timeline.stopped, HourStatus.STOPPED),
        otherwise=HourStatus.EXCLUDED,
    )


def _mean_length_t(lengths_t: list[float]) -> float | None:
    """Return the mean production of the campaigns that have data, or None if none has."""
    known_lengths_t = [length_t for length_t in lengths_t if length_t > 0]
    return float(np.mean(known_lengths_t)) if known_lengths_t else None


def _derived_ranges(
    timeline: PreparedHours, hours: Mask, method: str
) -> Iterator[tuple[str, PermittedRange]]:
    for name, column in conditions(timeline).items():
        values = column[hours & ~np.isnan(column)]
        if not len(values):
            continue
        if name in methodology(method).capped_conditions:
            yield name, PermittedRange(None, float(values.max()), UNITS[name], "maximum", len(values))
        else:
            yield name, PermittedRange(*trimmed_range(values), UNITS[name], "percentiles", len(values))


def _campaign_findings(
    timeline: PreparedHours, used: list[Campaign], abnormal_kept: list[Campaign], count: int
) -> Iterator[Finding]:
    for campaign in used:
        for finding in coverage_findings(timeline, campaign.name, campaign):
            yield replace(finding, severity="warning", code="history_incomplete")
    for campaign in abnormal_kept:
        message = (
            f"Campaign {campaign.name} is abnormal but is still used: only the two abnormal campaigns "
            "with the lowest production are left out."
        )
        yield Finding("note", "abnormal_kept", message)
    if 0 < count < HISTORICAL_CAMPAIGNS:
        message = f"There are {count} historical campaigns; five are required unless the plant has run fewer."
        yield Finding("note", "short_history", message)


def _stated_range_findings(
    stated: Mapping[str, PermittedRange], derived: Mapping[str, PermittedRange]
) -> Iterator[Finding]:
    differences = [
        f"{name} is stated {stated[name].text}, and history gives {bounds.text}"
        for name, bounds in derived.items()
        if name in stated and stated[name].text != bounds.text
    ]
    if differences:
        message = (
            f"The ranges under [permitted] are used although there is history: {'; '.join(differences)}."
        )
        yield Finding("warning", "ranges_stated", message).advising(
            "Remove them, or justify them to the verifier."
        )


def _range_findings(plant: Plant, permitted: Mapping[str, PermittedRange]) -> Iterator[Finding]:
    if without_range := [name for name in CONDITIONS if name not in permitted]:
        message = (
            f"There is no permitted range for {', '.join(without_range)}, so no hour is checked against one."
        )
        action = "Give historical campaigns with these values, or state the ranges under [permitted]."
        yield Finding("error", "no_permitted_range", message).advising(action)
    for name, bounds in permitted.items():
        if bounds.source != "stated" and bounds.hours < 1 / TRIMMED_SHARE:
            yield Finding(
                "warning", "thin_history", f"The range of {name} is based on only {bounds.hours} hours."
            )
    if without_specification := [name for name in permitted if name not in plant.specification]:
        names = ", ".join(without_specification)
        message = f"No [specification] is given for {names}, so the ranges are not compared with one."
        yield Finding("note", "no_specification", message)


def _specification_findings(plant: Plant, permitted: Mapping[str, PermittedRange]) -> Iterator[Finding]:
    """Yield an error for each bound of a permitted range that is outside the plant's specification."""
    for name, bounds in permitted.items():
        specified = plant.specification.get(name)
        if specified is None:
            continue
        for bound in (bounds.min, bounds.max):
            for limit, outwards in ((specified.min, -1), (specified.max, 1)):
                if (
                    bound is not None
                    and limit is not None
                    and outwards * (bound - limit) > TIE_TOLERANCE * abs(limit)
                ):
                    message = (
                        f"The permitted range of {name} reaches {bound:.6g} {bounds.unit}, beyond the "
                        f"plant's specification of {limit:.6g} {bounds.unit}. The baseline must be reassessed."
                    )
                    yield Finding("error", "beyond_specification", message)
