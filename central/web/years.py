"""One gateway's calendar year as the annual calculation sees it, cut down to what the pages show."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from central.arrays import runs
from central.calculating.calculate import calculate_period, with_finding
from central.calculating.hour_status import HourStatus
from central.findings import Finding
from central.methodologies import DAILY_METHOD
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.definition import eu_settings
from central.plant.names import HOUR_S, Floats, Integers, Mask
from central.store.database import StoreError
from central.summary.calendar import year_span
from central.summary.periods import ResultsByPeriod, results_by_period
from central.summary.plants import STACK_FLOW_ASSUMED, STACK_FLOW_WARNING, names_behind_tonnes
from central.summary.stored import StoredGateway
from config.errors import InputError
from config.times import epoch_seconds

STOPPED, EXCLUDED, OUT_OF_RANGE = "Stopped", "Excluded", "Out of range"
SUBSTITUTED, CORRECTED, IN_DOUBT = "Substituted", "Corrected", "In doubt"
FLOW = "(flow)"  # beside central's names: the flow that the tonnes rest on, measured or from the air balance


class ChartMark(NamedTuple):
    lane: str
    start_s: float
    end_s: float
    text: str = ""
    name: str | None = None  # one of central's names or a channel; None for all


@dataclass(frozen=True)
class YearView:
    """With a `fault`, all else is empty. Arrays are as long as `starts`."""

    number: int
    fault: str | None = None
    days: ResultsByPeriod | None = None
    months: ResultsByPeriod | None = None
    starts: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    used: dict[str, Floats] = field(
        default_factory=dict
    )  # by name, with substitutes; also `operating` and `n2o_t`
    marks: list[ChartMark] = field(default_factory=list)

    @property
    def findings(self) -> list[Finding]:
        return self.days.findings if self.days else []


def calculate_year(gateway: StoredGateway, number: int) -> EuEtsCalculation:
    assessment = gateway.assessment(*gateway.reach_of_year(number))
    calculation = calculate_period(DAILY_METHOD, assessment, year_span(number, gateway.plant.zone))
    if gateway.plant.sha256 and STACK_FLOW_ASSUMED in gateway.assumed:
        calculation = with_finding(calculation, STACK_FLOW_WARNING)
    return cast(EuEtsCalculation, calculation)


def work_out_year(gateway: StoredGateway, number: int) -> YearView:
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
        marks=[mark for mark in _marks(calculation) if mark.start_s < span_s[1] and mark.end_s > span_s[0]],
    )


def _marks(calculation: EuEtsCalculation) -> Iterator[ChartMark]:
    timeline = calculation.timeline

    def spells(mask: Mask) -> Iterator[tuple[int, int]]:
        for start, end in zip(*runs(mask), strict=True):
            yield int(timeline.starts[start]), int(timeline.starts[end - 1]) + HOUR_S

    yield from (ChartMark(STOPPED, *spell, "the plant was stopped") for spell in spells(timeline.stopped))
    for name in timeline.values:
        if (lost := timeline.gap(name) & ~timeline.stopped).any():
            reasons = np.where(timeline.imported(name), "an import stands in", timeline.reasons(name))
            for reason in set(reasons[lost]):
                yield from (
                    ChartMark(EXCLUDED, *s, reason or "no record", name)
                    for s in spells(lost & (reasons == reason))
                )
    gaps = {name: timeline.gap(name) for name in names_behind_tonnes(calculation.plant, timeline.values)}
    for name, gap in (gaps | {FLOW: np.isnan(calculation.hourly.measured_flow_nm3_per_h)}).items():
        substituted = spells(gap & (calculation.fates == HourStatus.SUBSTITUTED))
        yield from (
            ChartMark(SUBSTITUTED, *spell, "the tonnes rest on a substitute", name) for spell in substituted
        )
    for entry in timeline.hours.corrections:
        text = f"number {entry.number}: {entry.what} ({entry.who}: {entry.why})"
        for own in {entry.channel, *entry.names} if entry.channel else {None}:
            yield ChartMark(
                IN_DOUBT if entry.kind == "explain" else CORRECTED, entry.start_s, entry.end_s, text, own
            )
    for finding in calculation.result.findings:
        if finding.code == "cross_check" and finding.start and finding.end:
            times = epoch_seconds(finding.start), epoch_seconds(finding.end)
            yield ChartMark(IN_DOUBT, *times, finding.message, finding.instrument)
