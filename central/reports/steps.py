"""The types in which a methodology supplies its section of the HTML page.

The step on campaigns and permitted ranges is here too, because AM0034 and AM0051 share it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from central.calculating.gauzes import gauze_of
from central.calculating.hour_status import HourStatuses
from central.calculating.ranges import HistoricalRanges
from central.hours.prepared import PreparedHours
from central.plant.model import Campaign, Plant
from central.plant.names import Floats
from central.reports.tables import WHOLE, TableField, TextTable, table
from config.times import local_text


class ReportStep(NamedTuple):
    """One step of a calculation on the page: an explanation, with its equations and tables."""

    title: str
    text: str
    equations: Sequence[str]  # in "X_ab", the "ab" is printed as a subscript
    tables: Sequence[TextTable]


class PlotSeries(NamedTuple):
    """The hourly values of one quantity, for the page's plots."""

    title: str
    unit: str
    measured: Floats  # for the plot of availability
    used: Floats  # including substitute values
    fates: HourStatuses | None = None  # this quantity's hour statuses, if they differ from the result's


@dataclass(frozen=True)
class MethodSection:
    """Everything that a methodology shows on the page for one emission source."""

    steps: list[ReportStep]
    series: list[PlotSeries]
    # The bar chart of emission factors: its title, the name of each group of bars (such as a campaign or a
    # year), and for each series in the legend one factor per group, in t N2O per t HNO3.
    factors_title: str
    factor_names: Sequence[str]
    factors: Mapping[str, Sequence[float | None]]
    gaps: TextTable
    # The rows of the table of hour statuses: a label, and the number of hours with each status.
    fates: Sequence[tuple[str, Mapping[str, int]]]
    shows_gaps: bool = True  # False if the front of the report lists them already


def ranges_step(
    plant: Plant, timeline: PreparedHours, history: HistoricalRanges, equations: Sequence[str]
) -> ReportStep:
    """Return the step that lists the campaigns and the permitted operating ranges."""
    text = (
        "Ranges come from the operating hours of the last five historical campaigns, unless they are stated. "
        "A value that equals a bound is in range."
    )
    tables = [_campaigns_table(plant, timeline, history), _ranges_table(plant, history)]
    return ReportStep("Campaigns and permitted ranges", text, equations, tables)


def _campaigns_table(plant: Plant, timeline: PreparedHours, history: HistoricalRanges) -> TextTable:
    why_left_out = {campaign.name: campaign.left_out for campaign in history.campaigns}

    def role_text(campaign: Campaign) -> str:
        if reason := why_left_out.get(campaign.name):
            return f"{campaign.role}, left out: {reason}"
        return campaign.role

    def end_text(campaign: Campaign) -> str:
        return local_text(campaign.end_s, plant.zone) if campaign.end else "open"

    def construction_text(campaign: Campaign) -> str | None:
        return gauze_of(campaign, timeline.hours).construction() or None

    construction_fields = []
    if any(map(construction_text, plant.campaigns)):
        construction_fields.append(TableField("Construction", construction_text))
    return table(
        plant.campaigns,
        TableField("Campaign", "name"),
        TableField("Role", role_text),
        TableField("Start", lambda campaign: local_text(campaign.start_s, plant.zone)),
        TableField("End", end_text),
        TableField(
            "Acid (t)", lambda campaign: timeline.acid_t[timeline.span(campaign)].sum() or None, WHOLE
        ),
        TableField("Gauzes", lambda campaign: gauze_of(campaign, timeline.hours).composition or None),
        TableField("Supplier", lambda campaign: gauze_of(campaign, timeline.hours).supplier or None),
        *construction_fields,
    )


def _ranges_table(plant: Plant, history: HistoricalRanges) -> TextTable:
    permitted = history.permitted

    def specification_text(name: str) -> str:
        stated = plant.specification.get(name)
        if not stated:
            return "not given"
        if stated.min is None:
            return f"up to {_bound_text(stated.max)}"
        return f"{_bound_text(stated.min)} to {_bound_text(stated.max)}"

    return table(
        permitted.keys(),
        TableField("Condition", lambda name: name),
        TableField("Lowest", lambda name: _bound_text(permitted[name].min), "s"),
        TableField("Highest", lambda name: _bound_text(permitted[name].max), "s"),
        TableField("Unit", lambda name: permitted[name].unit),
        TableField("From", lambda name: permitted[name].source),
        TableField("Hours", lambda name: permitted[name].hours or None, WHOLE),
        TableField("Specification", specification_text),
    )


def _bound_text(bound: float | None) -> str:
    return "none" if bound is None else f"{bound:,.7g}"
