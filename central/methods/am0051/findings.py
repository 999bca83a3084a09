"""What there is to say of AM0051's campaigns, hours and years."""

from collections.abc import Iterator

import numpy as np

from central.arrays import runs
from central.calculating.capacity import capacity_findings
from central.calculating.data_findings import coverage_findings
from central.calculating.gauzes import changed_composition, gauze_findings, gauze_of
from central.calculating.ranges import HistoricalRanges
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0051.definition import Am0051Settings
from central.methods.am0051.gaps import GapFilling
from central.methods.am0051.results import Am0051Year
from central.plant.model import Plant
from central.plant.names import Floats, Integers, Mask
from config.numbers import format_number

_SHORTEST_STOP_H = 1 / 60  # less is a flicker of the signal


def stops(timeline: PreparedHours) -> tuple[Integers, Integers]:
    """The first and the end of each run of hours in which the plant did not run throughout."""
    return runs(timeline.operating < 1 - _SHORTEST_STOP_H)


def campaign_findings(
    plant: Plant, timeline: PreparedHours, history: HistoricalRanges, paired: Mask
) -> Iterator[Finding]:
    projects = plant.campaigns_as("project")
    if not projects:
        yield Finding("error", "no_project", 'No campaign has role = "project", so nothing is credited.')
    for campaign in projects:
        yield from coverage_findings(timeline, campaign.name, campaign)
        yield from gauze_findings(campaign, history.used, timeline.hours)
        if changed_composition(campaign, history.used, timeline.hours):
            composition = gauze_of(campaign, timeline.hours).composition
            message = (
                f'Campaign {campaign.name}: the gauze composition, "{composition}", is not a historical one,'
            )
            yield Finding("error", "gauze_changed", message + " so none of its hours is in range.")
    says, bare = "No [[secondary_campaign]] covers", timeline.within(*projects) & ~paired & timeline.running
    yield from timeline.findings(
        "warning", "no_secondary_campaign", says, bare, "These project hours earn nothing."
    )


def hour_findings(
    timeline: PreparedHours, filling: GapFilling, baseline_n2o_t: Floats, wanted: Mask
) -> Iterator[Finding]:
    for name, filled in filling.filled.items():
        yield from timeline.findings("note", "gaps_filled", f"{name} is filled in", filled, instrument=name)
        says, advice = (
            f"{name} has a long gap, filled in",
            "The hours beside it stand for them, and may differ.",
        )
        yield from timeline.findings("warning", "long_gap", says, timeline.long_gaps(filled), advice, name)
    names = sorted({gap.name for gap in filling.gaps if gap.filled_hours < gap.hours})
    advice = (
        "They earn nothing. Only one parameter is filled, for at most 24 hours, while the plant is shown to "
        "run correctly."
    )
    says = f"Gaps in {', '.join(names)} cannot be filled in"
    yield from timeline.findings("warning", "gaps_unfilled", says, wanted & ~filling.complete, advice)
    says, orphans = (
        "Procedure B has no in-range hours to draw on for",
        wanted & filling.complete & np.isnan(baseline_n2o_t),
    )
    yield from timeline.findings("error", "no_hours_in_range", says, orphans, "They earn nothing.")


def catalyst_findings(timeline: PreparedHours, earned_t: Floats, paired: Mask) -> Iterator[Finding]:
    says, out = (
        "Abatement was out within a secondary campaign in",
        timeline.abatement_out & timeline.running & paired,
    )
    advice = "They earn only what was measured in full, which should be nothing."
    yield from timeline.findings("warning", "catalyst_out", says, out, advice, "n2o", np.maximum(earned_t, 0))


def start_up_findings(timeline: PreparedHours, settings: Am0051Settings, counted: Mask) -> Iterator[Finding]:
    if settings.start_up_hours or timeline.flagged("start_up").any():
        return
    restarts = np.zeros(len(timeline) + 1, dtype=bool)
    restarts[stops(timeline)[1]] = True
    yield from timeline.findings(
        "note",
        "start_ups_counted",
        "The text asks that start-up and shut-down be excluded, but start-ups are credited in",
        restarts[:-1] & counted,
        "Set start_up_hours and shut_down_hours under [am0051].",
    )


def year_findings(
    plant: Plant, timeline: PreparedHours, years: list[Am0051Year], filling: GapFilling
) -> Iterator[Finding]:
    acid = filling.values["acid_production"]
    uncounted = timeline.running & np.isnan(acid)
    for year in years:
        span = timeline.years[year.year]
        if year.reductions_tco2e is None:
            yield Finding("error", "no_result", f"{year.year} has no hour that counts, and so no result.")
        elif year.reductions_tco2e < 0:
            yield Finding(
                "warning", "negative_reductions", f"{year.year}: project emissions exceed the baseline."
            )
        if year.capacity_share < 1:
            made_t = format_number(year.acid_t, 0)
            message = f"{year.year}: {made_t} t of acid exceed design capacity, so the reductions are"
            yield Finding(
                "warning", "beyond_capacity", f"{message} scaled by {format_number(year.capacity_share, 5)}."
            )
        says = f"{year.year}: the production held against capacity leaves out"
        yield from timeline.findings("warning", "missing_values", says, uncounted[span], offset=span.start)
        credited_t = (year.reductions_tco2e or 0) / (plant.general.gwp or 1)
        yield from capacity_findings(plant, timeline, acid, year.year, credited_t, whole_year=True)
