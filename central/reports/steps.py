"""What a methodology contributes to the page, and the step that the crediting methods share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from central.calculating.gauzes import gauze_of
from central.calculating.hour_status import HourStatuses
from central.calculating.ranges import HistoricalRanges
from central.hours.prepared import PreparedHours
from central.plant.model import Plant
from central.plant.names import Floats
from central.reports.tables import WHOLE, TableField, TextTable, moment, table
from config.times import iso_utc


class ReportStep(NamedTuple):
    title: str
    text: str
    equations: Sequence[str]  # "X_ab" is set as a subscript
    tables: Sequence[TextTable]


class PlotSeries(NamedTuple):
    title: str
    unit: str
    measured: Floats
    used: Floats  # with substitutes
    fates: HourStatuses | None = None  # where they are not simply those of the hours


@dataclass(frozen=True)
class MethodSection:
    steps: list[ReportStep]
    series: list[PlotSeries]
    factors_title: str
    factor_names: Sequence[str]
    factors: Mapping[str, Sequence[float | None]]
    gaps: TextTable
    fates: Sequence[tuple[str, Mapping[str, int]]]


def ranges_step(
    plant: Plant, timeline: PreparedHours, history: HistoricalRanges, equations: Sequence[str]
) -> ReportStep:
    left_out = {campaign.name: campaign.left_out for campaign in history.campaigns}

    def bound(value: float | None) -> str:
        return "none" if value is None else f"{value:,.7g}"

    def specified(name: str) -> str:
        stated = plant.specification.get(name)
        return (
            f"{bound(stated.min)} to {bound(stated.max)}".replace("none to", "up to")
            if stated
            else "not given"
        )

    ranges = table(
        history.permitted.items(),
        TableField("Condition", lambda item: item[0]),
        TableField("Lowest", lambda item: bound(item[1].min), "s"),
        TableField("Highest", lambda item: bound(item[1].max), "s"),
        TableField("Unit", lambda item: item[1].unit),
        TableField("From", lambda item: item[1].source),
        TableField("Hours", lambda item: item[1].hours or None, WHOLE),
        TableField("Specification", lambda item: specified(item[0])),
    )
    campaigns = table(
        plant.campaigns,
        TableField("Campaign", "name"),
        TableField(
            "Role", lambda c: c.role + (f", left out: {left_out[c.name]}" if left_out.get(c.name) else "")
        ),
        TableField("Start (UTC)", lambda c: moment(iso_utc(c.start_s))),
        TableField("End (UTC)", lambda c: moment(iso_utc(c.end_s)) if c.end else "open"),
        TableField("Acid (t)", lambda c: timeline.acid_t[timeline.span(c)].sum() or None, WHOLE),
        TableField("Gauzes", lambda c: gauze_of(c, timeline.hours).composition or None),
        TableField("Supplier", lambda c: gauze_of(c, timeline.hours).supplier or None),
    )
    text = (
        "Ranges come from the operating hours of the last five historical campaigns, unless they are stated."
    )
    return ReportStep(
        "Campaigns and permitted ranges", text + " The bounds are inside.", equations, [campaigns, ranges]
    )
