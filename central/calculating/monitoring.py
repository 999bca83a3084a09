"""The facts about a project and its instruments that a monitoring report needs, besides the reductions."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from central.calculating.period_scope import names_used
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methodologies import Method
from central.plant.model import Plant, Project
from central.plant.names import HOUR_S, UNITS
from config.times import iso_utc

_YEAR_S = 365 * 24 * HOUR_S


class InstrumentUsed(Struct, frozen=True):
    """One measured quantity of a monitoring period."""

    name: str
    read_from: str  # the channel or column
    unit: str
    availability: float | None  # the share of the operating time that has a valid value


class Monitoring(Struct, frozen=True, kw_only=True):
    """A project's monitoring period: the project hours within the reported period. Times are in UTC."""

    project: Project
    start: str | None = None  # None if it has no hours
    end: str | None = None
    ex_ante_tco2e: float | None = None  # the design document's estimate, in proportion to the period's length
    instruments: list[InstrumentUsed] = []


def crediting_period_findings(
    plant: Plant, timeline: PreparedHours, tonnes: HourlyTonnes
) -> Iterator[Finding]:
    """Yield an error for the hours that earn reductions outside the project's crediting period."""
    if crediting := plant.project.crediting_period:
        is_credited = timeline.reported & (np.nan_to_num(tonnes.tco2e) > 0)
        yield from timeline.findings(
            "error",
            "outside_crediting_period",
            "Reductions are counted outside the crediting period in",
            is_credited & ~timeline.within(crediting),
            tonnes=tonnes.tco2e / (plant.general.gwp or 1),
            action="Keep --from and --to within it.",
        )


def monitoring_of(method: Method, plant: Plant, timeline: PreparedHours) -> Monitoring:
    """Return the monitoring period of a crediting methodology's result."""
    project = plant.project
    is_monitored = timeline.reported & timeline.within(*plant.campaigns_as("project"))
    starts = timeline.starts[is_monitored]
    if not len(starts):
        return Monitoring(project=project)
    start_s, end_s = int(starts[0]), int(starts[-1]) + HOUR_S
    yearly_tco2e = project.ex_ante_tco2e_per_year
    # An hour with no record counts as running, or a dead gateway would look perfect.
    running = np.nan_to_num(timeline.operating, nan=1.0) * is_monitored
    instruments = []
    for name in names_used(method, plant):
        if name in timeline.values:
            availability = (
                float(running[~timeline.gap(name)].sum() / running.sum()) if running.any() else None
            )
            instruments.append(InstrumentUsed(name, plant.source_name(name), UNITS[name], availability))
    return Monitoring(
        project=project,
        start=iso_utc(start_s),
        end=iso_utc(end_s),
        ex_ante_tco2e=yearly_tco2e and yearly_tco2e * (end_s - start_s) / _YEAR_S,
        instruments=instruments,
    )
