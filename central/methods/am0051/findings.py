"""The errors, warnings and notes about an AM0051 result's campaigns, hours and years."""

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

_SHORTEST_STOP_H = 1 / 60  # a shorter stop is treated as a glitch of the operating signal


def stops(timeline: PreparedHours) -> tuple[Integers, Integers]:
    """Return the start and end rows (exclusive) of each sequence of hours with a stop of over a minute."""
    return runs(timeline.operating < 1 - _SHORTEST_STOP_H)


def campaign_findings(
    plant: Plant, timeline: PreparedHours, history: HistoricalRanges, paired: Mask
) -> Iterator[Finding]:
    """Yield the findings about the project campaigns. `paired` marks their hours in a secondary campaign."""
    projects = plant.campaigns_as("project")
    tolerance = plant.general.gauze_tolerance_percent
    if not projects:
        yield Finding("error", "no_project", 'No campaign has role = "project", so nothing is credited.')
    for campaign in filter(timeline.is_in_period, projects):
        yield from coverage_findings(timeline, campaign.name, campaign)
        yield from gauze_findings(campaign, history.used, timeline.hours, tolerance)
        if changed_composition(campaign, history.used, timeline.hours, tolerance):
            composition = gauze_of(campaign, timeline.hours).composition
            message = (
                f'Campaign {campaign.name}: the gauze composition, "{composition}", is not a historical one,'
            )
            yield Finding("error", "gauze_changed", message + " so none of its hours is in range.")
    uncovered = timeline.within(*projects) & ~paired & timeline.running
    yield from timeline.findings(
        "warning",
        "no_secondary_campaign",
        "No [[secondary_campaign]] covers",
        uncovered,
        "These project hours earn nothing.",
    )


def hour_findings(
    timeline: PreparedHours, filling: GapFilling, baseline_n2o_t: Floats, wanted: Mask
) -> Iterator[Finding]:
    """Yield the findings about filled gaps, and about hours that give no result.

    `wanted` marks the operating hours that would count if every parameter had a value.
    """
    for name, filled in filling.filled.items():
        yield from timeline.findings("note", "gaps_filled", f"{name} is filled in", filled, instrument=name)
        yield from timeline.findings(
            "warning",
            "long_gap",
            f"{name} has a long gap, filled in",
            timeline.long_gaps(filled),
            "The substitute value comes from the neighbouring hours, which may not be representative.",
            name,
        )
    unfilled_names = sorted({gap.name for gap in filling.gaps if gap.filled_hours < gap.hours})
    yield from timeline.findings(
        "warning",
        "gaps_unfilled",
        f"Gaps in {', '.join(unfilled_names)} cannot be filled in",
        wanted & ~filling.complete,
        "They earn nothing. Only one parameter is filled, for at most 24 hours, while the plant is shown to "
        "run correctly.",
    )
    yield from timeline.findings(
        "error",
        "no_hours_in_range",
        "Procedure B needs in-range hours of the same gauze and secondary campaign, and has none for",
        wanted & filling.complete & np.isnan(baseline_n2o_t),
        "They earn nothing.",
    )


def catalyst_findings(timeline: PreparedHours, earned_t: Floats, paired: Mask) -> Iterator[Finding]:
    """Warn of project hours with abatement out. `earned_t` is each hour's reductions in t N2O."""
    yield from timeline.findings(
        "warning",
        "catalyst_out",
        "Abatement was out within a secondary campaign in",
        timeline.abatement_out & timeline.running & paired,
        "They earn only fully measured reductions, which should be zero.",
        "n2o",
        np.maximum(earned_t, 0),
    )


def start_up_findings(timeline: PreparedHours, settings: Am0051Settings, counted: Mask) -> Iterator[Finding]:
    """Yield a note if the hour after a stop is credited, and no setting or signal excludes start-ups."""
    if settings.start_up_hours or timeline.flagged("start_up").any():
        return
    restarts = np.zeros(len(timeline) + 1, dtype=bool)
    _, stop_ends = stops(timeline)
    restarts[stop_ends] = True
    yield from timeline.findings(
        "note",
        "start_ups_counted",
        "AM0051 requires that start-up and shut-down be excluded, but start-ups are credited in",
        restarts[:-1] & counted,
        action="Set start_up_hours and shut_down_hours under [am0051].",
    )


def year_findings(
    plant: Plant, timeline: PreparedHours, years: list[Am0051Year], filling: GapFilling
) -> Iterator[Finding]:
    """Yield the findings about each year: no result, negative reductions, and production against capacity."""
    acid = filling.values["acid_production"]
    no_production = timeline.running & np.isnan(acid)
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
        opening = f"{year.year}: the production that is compared with design capacity leaves out"
        yield from timeline.findings(
            "warning", "missing_values", opening, no_production[span], offset=span.start
        )
        credited_t = (year.reductions_tco2e or 0) / (plant.general.gwp or 1)
        yield from capacity_findings(plant, timeline, acid, year.year, credited_t, whole_year=True)
