"""The plant file's `[cross_checks]` table. docs/reference/cross-checks.md says what each setting does."""

from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

from msgspec import Meta, field

from central.plant.names import UNITS
from central.plant.value_types import HourCount, Name, PlantTable
from config.errors import suggest

Tolerance = Annotated[float, Meta(ge=1, le=1000)]


class PlantChange(PlantTable, frozen=True, kw_only=True):
    """A change to the plant, from which every relation is learnt afresh."""

    start: datetime
    why: Name


class CrossChecks(PlantTable, frozen=True, kw_only=True):
    flow_percent: Tolerance = 10.0  # ammonia, acid, the main gas flows and the gauze temperature
    other_percent: Tolerance = 20.0  # N2O, O2 and the rest
    sigmas: Annotated[float, Meta(ge=0, le=100)] = 5.0
    ageing_percent_a_day: Annotated[float, Meta(ge=0, le=100)] = 3.0
    settle_hours: HourCount = 6
    stuck_hours: Annotated[int, Meta(ge=2, le=100_000)] = 6
    ignore: tuple[str, ...] = ()
    changes: tuple[PlantChange, ...] = field(name="change", default=())

    def mistakes(self) -> Iterator[str]:
        for name in self.ignore:
            if name not in UNITS:
                yield f'cross_checks.ignore: "{name}" is not a name that central understands; {suggest(name, UNITS)}'
