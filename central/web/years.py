"""Calculates one gateway's calendar year by the EU ETS rules, and keeps only what the pages show."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from central.arrays import runs
from central.calculating.calculate import calculate_period, with_finding
from central.calculating.hour_status import HourStatus
from central.calculating.steps import CabinetAction, Closing
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.hours.provenance import Provenance
from central.methodologies import DAILY_METHOD
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.definition import eu_settings
from central.plant.names import HOUR_S, Floats, Integers, Mask
from central.reports.reconciliation import WaterfallRow, waterfall
from central.store.database import StoreError
from central.summary.calendar import year_span
from central.summary.periods import ResultsByPeriod, results_by_period
from central.summary.plants import STACK_FLOW_ASSUMED, STACK_FLOW_WARNING, names_behind_tonnes
from central.summary.stored import StoredGateway
from config.errors import InputError
from config.times import epoch_seconds

# The kinds of mark. Each is the label of a lane below the trend chart.
STOPPED = "Stopped"
EXCLUDED = "Excluded"
OUT_OF_RANGE = "Out of range"
SUBSTITUTED = "Substituted"
CORRECTED = "Corrected"
SUSPECT = "Suspect"

# Used like one of central's names, for the flow behind the tonnes: measured, or from the air balance.
FLOW = "(flow)"


class ChartMark(NamedTuple):
    """A period that is marked below the trend chart. `lane` is the kind of mark, and `text` the reason."""

    lane: str
    start_s: float
    end_s: float
    text: str = ""
    name: str | None = None  # one of central's names or a channel; None for all


@dataclass(frozen=True)
class YearView:
    """The results of one calendar year. If `fault` says why there are none, the fields after it are empty."""

    number: int
    fault: str | None = None
    days: ResultsByPeriod | None = None
    months: ResultsByPeriod | None = None
    starts: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    # The values that the calculation used in each hour of `starts`, by name and including substitute values.
    # There are also the columns FLOW, "operating" and "n2o_t".
    used: dict[str, Floats] = field(default_factory=dict)
    marks: list[ChartMark] = field(default_factory=list)
    waterfall: list[WaterfallRow] = field(default_factory=list)  # the reconciliation
    cabinet: list[CabinetAction] = field(default_factory=list)
    closings: list[Closing] = field(default_factory=list)
    imported: dict[str, Mask] = field(default_factory=dict)  # by name: the hours of imported history
    at_least: dict[str, Floats] = field(default_factory=dict)  # by name: the lower bounds above the range

    @property
    def findings(self) -> list[Finding]:
        return self.days.findings if self.days else []


def calculate_year(gateway: StoredGateway, number: int) -> EuEtsCalculation:
    """Return the full EU ETS calculation of a gateway's calendar year."""
    assessment = gateway.assessment(*gateway.span_needed_for_year(number))
    calculation = calculate_period(DAILY_METHOD, assessment, year_span(number, gateway.plant.zone))
    # A plant has a hash only if it comes from a plant file, which should then state the flow method.
    if gateway.plant.sha256 and STACK_FLOW_ASSUMED in gateway.assumed:
        calculation = with_finding(calculation, STACK_FLOW_WARNING)
    return cast(EuEtsCalculation, calculation)


def calculate_year_view(gateway: StoredGateway, number: int) -> YearView:
    """Calculate a year for the pages. An error in the input becomes its `fault`; a StoreError is raised."""
    try:
        calculation = calculate_year(gateway, number)
    except StoreError:
        raise
    except InputError as error:
        return YearView(number, str(error))
    timeline, hourly = calculation.timeline, calculation.hourly
    span_s = year_span(number, gateway.plant.zone)
    used = timeline.values | {"n2o": hourly.n2o_mg_nm3, FLOW: hourly.flow_nm3_per_h}
    if eu_settings(gateway.plant).flow == "stack":
        used["stack_flow"] = used[FLOW]
    used |= {"operating": timeline.operating, "n2o_t": calculation.tonnes.n2o_t}
    rows = timeline.between(*span_s)
    return YearView(
        number,
        days=results_by_period(calculation, "day"),
        months=results_by_period(calculation, "month"),
        starts=timeline.starts[rows],
        used={name: column[rows] for name, column in used.items()},
        imported={name: _imported_history(timeline, name)[rows] for name in timeline.values},
        at_least={name: bounds[rows] for name, bounds in timeline.at_least.items()},
        marks=[mark for mark in _marks(calculation) if mark.start_s < span_s[1] and mark.end_s > span_s[0]],
        waterfall=waterfall(calculation.result.reconciliation),
        cabinet=calculation.result.cabinet,
        closings=calculation.result.closings,
    )


def _imported_history(timeline: PreparedHours, name: str) -> Mask:
    """Return the hours whose value is imported, without those in which it fills a gap of the gateway's."""
    is_imported = np.zeros(len(timeline), dtype=bool)
    is_imported[timeline.rows] = timeline.hours.has_provenance(Provenance.IMPORTED, name)
    return is_imported & ~timeline.gap(name)


def _marks(calculation: EuEtsCalculation) -> Iterator[ChartMark]:
    timeline = calculation.timeline
    for start_s, end_s in _periods(timeline, timeline.stopped):
        yield ChartMark(STOPPED, start_s, end_s, "the plant was stopped")
    yield from _excluded_marks(timeline)
    yield from _substituted_marks(calculation)
    yield from _correction_marks(timeline)
    for finding in calculation.result.findings:
        if finding.code == "cross_check" and finding.start and finding.end:
            times = epoch_seconds(finding.start), epoch_seconds(finding.end)
            yield ChartMark(SUSPECT, *times, finding.problem, finding.instrument)


def _excluded_marks(timeline: PreparedHours) -> Iterator[ChartMark]:
    """Mark, with the reason, the hours outside stops in which an instrument gave no valid value."""
    for name in timeline.values:
        missing = timeline.gap(name) & ~timeline.stopped
        if not missing.any():
            continue
        reasons = np.where(timeline.imported(name), "an imported value is used", timeline.reasons(name))
        for reason in set(reasons[missing]):
            for start_s, end_s in _periods(timeline, missing & (reasons == reason)):
                yield ChartMark(EXCLUDED, start_s, end_s, reason or "no record", name)


def _substituted_marks(calculation: EuEtsCalculation) -> Iterator[ChartMark]:
    timeline = calculation.timeline
    gaps = {name: timeline.gap(name) for name in names_behind_tonnes(calculation.plant, timeline.values)}
    gaps[FLOW] = np.isnan(calculation.hourly.measured_flow_nm3_per_h)
    for name, gap in gaps.items():
        for start_s, end_s in _periods(timeline, gap & (calculation.fates == HourStatus.SUBSTITUTED)):
            yield ChartMark(SUBSTITUTED, start_s, end_s, "the tonnes are based on a substitute value", name)


def _correction_marks(timeline: PreparedHours) -> Iterator[ChartMark]:
    """Mark the period of each correction. A period that only has an explanation is marked as suspect."""
    for entry in timeline.hours.corrections:
        lane = SUSPECT if entry.kind == "explain" else CORRECTED
        text = f"number {entry.number}: {entry.what} ({entry.who}: {entry.why})"
        if entry.finding and not entry.channel:  # it is about the result, and not about these hours
            continue
        if entry.channel:
            for name in {entry.channel, *entry.names}:
                yield ChartMark(lane, entry.start_s, entry.end_s, text, name)
        else:
            yield ChartMark(lane, entry.start_s, entry.end_s, text)


def _periods(timeline: PreparedHours, mask: Mask) -> Iterator[tuple[int, int]]:
    """Yield the start and end, in UTC seconds, of each unbroken sequence of hours in `mask`."""
    for start, end in zip(*runs(mask), strict=True):
        yield int(timeline.starts[start]), int(timeline.starts[end - 1]) + HOUR_S
