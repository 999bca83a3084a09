"""The assessment of a gateway: its whole history of hours, prepared and cross-checked.

Every command, page and alarm reads an assessment and cuts it to its own period. The cross-checks are
therefore always fitted to the same hours, and all outputs report the same anomalies.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from central.anomalies import Anomaly
from central.corrections.entries import Correction
from central.crosscheck.check import cross_check
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.plant.model import Plant

_WEEK_S = 7 * 86_400


@dataclass(frozen=True)
class InstrumentFault:
    """The anomalies of one instrument that follow each other with no recovery between them."""

    anomalies: list[Anomaly]
    is_answered: bool  # corrections or explanations cover every one of them
    is_recovered: bool  # the instrument has since agreed with the others again

    @property
    def instrument(self) -> str:
        return self.anomalies[0].instrument

    @property
    def start_s(self) -> int:
        return self.anomalies[0].start_s

    @property
    def latest(self) -> Anomaly:
        """The anomaly that ends last."""
        return max(self.anomalies, key=lambda anomaly: anomaly.end_s)

    @property
    def further_anomalies(self) -> list[Anomaly]:
        """The anomalies that began when the fault had already lasted a week, and so are news of their own."""
        return [anomaly for anomaly in self.anomalies if anomaly.start_s > self.start_s + _WEEK_S]

    @property
    def is_active(self) -> bool:
        """Whether the fault still lasts. Recovery, a correction or an explanation ends it; age does not."""
        return not (self.is_recovered or self.is_answered)


@dataclass(frozen=True)
class Assessment:
    """A plant's prepared hours with their anomalies. `assess` makes it."""

    plant: Plant
    table: PreparedHours

    @cached_property
    def before_corrections(self) -> "Assessment | None":
        """The assessment with no correction applied, or None if there is no correction."""
        uncorrected = self.table.hours.before_corrections
        if uncorrected is None:
            return None
        return assess(self.plant, uncorrected)

    def answers(self, anomaly: Anomaly) -> list[Correction]:
        """Return the corrections and explanations that together cover an anomaly, or an empty list."""
        return self.table.hours.answers(anomaly.instrument, anomaly.start_s, anomaly.end_s)

    def faults(self, present_s: float = math.inf) -> list[InstrumentFault]:
        """Return the anomalies grouped into faults, in the order in which the faults began.

        Hours after `present_s` come from a wrong clock, so they neither begin a fault nor end one.
        """

        def has_recovered(group: list[Anomaly]) -> bool:
            recovered_s = max(group, key=lambda anomaly: anomaly.end_s).recovered_s
            return recovered_s is not None and recovered_s <= present_s

        groups: list[list[Anomaly]] = []
        current_groups: dict[str, list[Anomaly]] = {}  # by instrument
        for whole_anomaly in self.table.anomalies:
            anomaly = whole_anomaly.between(-math.inf, present_s)
            if anomaly is None:
                continue
            name = anomaly.instrument
            if name not in current_groups or has_recovered(current_groups[name]):
                current_groups[name] = []
                groups.append(current_groups[name])
            current_groups[name].append(anomaly)
        return [
            InstrumentFault(group, all(map(self.answers, group)), has_recovered(group)) for group in groups
        ]


def assess(plant: Plant, hours: Hours | PreparedHours) -> Assessment:
    """Prepare the hours, if they are not prepared yet, and cross-check all of them."""
    table = prepare_hours(plant, hours)
    return Assessment(plant, replace(table, spells=cross_check(table, plant)))
