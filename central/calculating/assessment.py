"""The one assessment of a gateway: its whole history, prepared and cross-checked.

Every command, page and alarm reads an assessment, and only cuts it to its own period. So none of them can
learn the plant from other hours than the rest.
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


@dataclass(frozen=True)
class InstrumentFault:
    """The anomalies of one instrument that follow each other with no recovery between them."""

    anomalies: list[Anomaly]
    is_answered: bool  # corrections or explanations cover every one of them
    is_recovered: bool

    @property
    def instrument(self) -> str:
        return self.anomalies[0].instrument

    @property
    def start_s(self) -> int:
        return self.anomalies[0].start_s

    @property
    def latest(self) -> Anomaly:
        return max(self.anomalies, key=lambda anomaly: anomaly.end_s)

    @property
    def is_active(self) -> bool:
        """A fault lasts until the instrument recovers or somebody answers it, however old it is."""
        return not (self.is_recovered or self.is_answered)


@dataclass(frozen=True)
class Assessment:
    """A plant's prepared hours with their anomalies. `assess` makes it."""

    plant: Plant
    table: PreparedHours

    @cached_property
    def before_corrections(self) -> "Assessment | None":
        """The same with no correction applied; None where there is no correction."""
        before = self.table.hours.before_corrections
        return None if before is None else assess(self.plant, before)

    def answers(self, anomaly: Anomaly) -> list[Correction]:
        """Return the corrections and explanations that together cover an anomaly, or none."""
        return self.table.hours.answers(anomaly.instrument, anomaly.start_s, anomaly.end_s)

    def faults(self, present_s: float = math.inf) -> list[InstrumentFault]:
        """Return the anomalies grouped into faults, in the order in which those began.

        Hours after `present_s` come from a wrong clock, so they neither begin a fault nor end one.
        """

        def has_recovered(group: list[Anomaly]) -> bool:
            recovered_s = max(group, key=lambda anomaly: anomaly.end_s).recovered_s
            return recovered_s is not None and recovered_s <= present_s

        groups: list[list[Anomaly]] = []
        latest: dict[str, list[Anomaly]] = {}
        for anomaly in filter(
            None, (anomaly.between(-math.inf, present_s) for anomaly in self.table.anomalies)
        ):
            if anomaly.instrument not in latest or has_recovered(latest[anomaly.instrument]):
                latest[anomaly.instrument] = []
                groups.append(latest[anomaly.instrument])
            latest[anomaly.instrument].append(anomaly)
        return [
            InstrumentFault(group, all(map(self.answers, group)), has_recovered(group)) for group in groups
        ]


def assess(plant: Plant, hours: Hours | PreparedHours) -> Assessment:
    """Prepare the hours, if they are not prepared yet, and cross-check all of them."""
    table = prepare_hours(plant, hours)
    return Assessment(plant, replace(table, spells=cross_check(table, plant)))
