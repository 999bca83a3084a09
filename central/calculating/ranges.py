"""Permitted operating conditions, from historical campaigns or as stated."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE
from central.calculating.data_findings import coverage_findings
from central.calculating.hour_status import HourStatus, HourStatuses, first_that_applies
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methodologies import methodology
from central.plant.model import Campaign, Plant
from central.plant.names import UNITS, Floats, Mask
from central.plant.value_types import CONDITIONS

HISTORICAL_CAMPAIGNS = 5
MOST_ABNORMAL = 2
TRIMMED_SHARE = 0.025


class PermittedRange(msgspec.Struct, frozen=True):
    """The permitted range of one operating condition, bounds included, from so many `hours` of history."""

    min: float | None
    max: float | None
    unit: str
    source: Literal["percentiles", "maximum", "stated"]
    hours: int = 0

    @property
    def text(self) -> str:
        """The range for people: "from 880 to 900 °C"."""
        limits = (
            f"{word} {limit:.6g}"
            for word, limit in (("from", self.min), ("to", self.max))
            if limit is not None
        )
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
    used: list[Campaign]
    hours: Mask  # those that the ranges come from
    permitted: dict[str, PermittedRange]
    normal_length_t: float | None
    findings: list[Finding]


def trimmed_range(values: Floats) -> tuple[float, float]:
    """Return the 2.5th and 97.5th percentiles, interpolated linearly."""
    low, high = np.quantile(values, [TRIMMED_SHARE, 1 - TRIMMED_SHARE])
    return float(low), float(high)


def outside_and_unproven(
    permitted: Mapping[str, PermittedRange], values: Mapping[str, Floats]
) -> tuple[Mask, Mask]:
    """Return the hours with a condition out of range, and the other hours that lack a condition's value."""
    outside = np.zeros(len(values[CONDITIONS[0]]), dtype=bool)
    lacking = outside.copy()
    for name, bounds in permitted.items():
        lacking |= np.isnan(values[name])
        if bounds.min is not None:
            outside |= values[name] < bounds.min - TIE * abs(bounds.min)
        if bounds.max is not None:
            outside |= values[name] > bounds.max + TIE * abs(bounds.max)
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
    made_t = {c.name: float(timeline.acid_t[timeline.span(c)].sum()) for c in historical}
    latest = historical[-HISTORICAL_CAMPAIGNS:]
    abnormal = sorted((c for c in latest if c.abnormal), key=lambda campaign: made_t[campaign.name])
    left_out = {c.name: "older than the last five" for c in historical[:-HISTORICAL_CAMPAIGNS]}
    left_out |= {c.name: "abnormal" for c in abnormal[:MOST_ABNORMAL]}
    used = [campaign for campaign in latest if campaign.name not in left_out]
    # 2. Take the ranges from their operating hours.
    hours = timeline.within(*used) & timeline.running
    if methodology(method).history_needs_ammonia:
        hours &= timeline.column("ammonia_flow") != 0
    derived = dict(_derived(timeline, hours, method))
    stated = {
        name: PermittedRange(limits.min, limits.max, UNITS[name], "stated")
        for name, limits in plant.permitted.items()
    }
    permitted = {name: bounds for name in CONDITIONS if (bounds := stated.get(name) or derived.get(name))}
    # 3. Take the normal length from their production.
    lengths_t = [made_t[campaign.name] for campaign in used if made_t[campaign.name] > 0]
    normal_length_t = float(np.mean(lengths_t)) if lengths_t else None
    findings = [
        *_range_findings(plant, permitted),
        *_specification_findings(plant, permitted),
        *_stated_findings(stated, derived),
        *_campaign_findings(timeline, used, abnormal[MOST_ABNORMAL:], len(latest)),
    ]
    listed = [HistoricalCampaign(name, made or None, left_out.get(name)) for name, made in made_t.items()]
    return HistoricalRanges(listed, used, hours, permitted, normal_length_t, findings)


def fates_of_history(plant: Plant, timeline: PreparedHours, history: HistoricalRanges) -> HourStatuses:
    """Return the status of every hour, before those of the baseline and the project are decided."""
    return first_that_applies(
        (history.hours, HourStatus.HISTORY),
        (~timeline.within(*plant.campaigns_as("historical")), HourStatus.OUTSIDE),
        (timeline.unknown, HourStatus.MISSING),
        (timeline.stopped, HourStatus.STOPPED),
        otherwise=HourStatus.EXCLUDED,
    )


def _derived(timeline: PreparedHours, hours: Mask, method: str) -> Iterator[tuple[str, PermittedRange]]:
    for name, column in conditions(timeline).items():
        values = column[hours & ~np.isnan(column)]
        if len(values) and name in methodology(method).capped_conditions:
            yield name, PermittedRange(None, float(values.max()), UNITS[name], "maximum", len(values))
        elif len(values):
            yield name, PermittedRange(*trimmed_range(values), UNITS[name], "percentiles", len(values))


def _campaign_findings(
    timeline: PreparedHours, used: list[Campaign], abnormal_kept: list[Campaign], count: int
) -> Iterator[Finding]:
    for campaign in used:
        for finding in coverage_findings(timeline, campaign.name, campaign):
            yield replace(finding, severity="warning", code="history_incomplete")
    for campaign in abnormal_kept:
        message = (
            f"Campaign {campaign.name} is abnormal but stays in: only the two that made least are left out."
        )
        yield Finding("note", "abnormal_kept", message)
    if 0 < count < HISTORICAL_CAMPAIGNS:
        message = f"There are {count} historical campaigns; five are due unless the plant has run fewer."
        yield Finding("note", "short_history", message)


def _stated_findings(
    stated: Mapping[str, PermittedRange], derived: Mapping[str, PermittedRange]
) -> Iterator[Finding]:
    both = [
        f"{name} is stated {stated[name].text}, and history gives {bounds.text}"
        for name, bounds in derived.items()
        if name in stated and stated[name].text != bounds.text
    ]
    if both:
        message = f"The ranges under [permitted] are used although there is history: {'; '.join(both)}."
        yield Finding("warning", "ranges_stated", message + " Remove them, or justify them to the verifier.")


def _range_findings(plant: Plant, permitted: Mapping[str, PermittedRange]) -> Iterator[Finding]:
    if unranged := [name for name in CONDITIONS if name not in permitted]:
        message = f"There is no permitted range for {', '.join(unranged)}, so no hour is checked against one."
        advice = " Give historical campaigns with these values, or state the ranges under [permitted]."
        yield Finding("error", "no_permitted_range", message + advice)
    for name, bounds in permitted.items():
        if bounds.source != "stated" and bounds.hours < 1 / TRIMMED_SHARE:
            yield Finding(
                "warning", "thin_history", f"The range of {name} rests on only {bounds.hours} hours."
            )
    if unchecked := [name for name in permitted if name not in plant.specification]:
        names = ", ".join(unchecked)
        message = f"No [specification] is given for {names}, so the ranges are not compared with one."
        yield Finding("note", "no_specification", message)


def _specification_findings(plant: Plant, permitted: Mapping[str, PermittedRange]) -> Iterator[Finding]:
    for name, bounds in permitted.items():
        if (specified := plant.specification.get(name)) is None:
            continue
        for bound in (bounds.min, bounds.max):
            for limit, sign in ((specified.min, -1), (specified.max, 1)):
                if bound is not None and limit is not None and sign * (bound - limit) > TIE * abs(limit):
                    message = (
                        f"The permitted range of {name} reaches {bound:.6g} {bounds.unit}, beyond the plant's"
                    )
                    message += f" specification of {limit:.6g}. The baseline must be reassessed."
                    yield Finding("error", "beyond_specification", message)
