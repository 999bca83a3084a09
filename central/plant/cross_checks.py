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
    """A declared change to the plant. The cross-checks fit every relation again from its `start`."""

    start: datetime
    why: Name


class CrossChecks(PlantTable, frozen=True, kw_only=True):
    """The limits that the cross-checks apply, and the instruments that they leave out."""

    # The smallest departure from the expected value that counts as a fault.
    flow_percent: Tolerance = 10.0  # for ammonia, acid, the main gas flows and the gauze temperature
    other_percent: Tolerance = 20.0  # for N2O, O2 and all other instruments
    # The limit for an instrument that varies more, in standard deviations of its own variation.
    sigmas: Annotated[float, Meta(ge=0, le=100)] = 5.0
    # The fastest change that is accepted as ageing, and not taken for a step.
    ageing_percent_a_day: Annotated[float, Meta(ge=0, le=100)] = 3.0
    settle_hours: HourCount = 6  # the hours after a start that are not checked
    stuck_hours: Annotated[int, Meta(ge=2, le=100_000)] = 6  # the hours at one value that count as stuck
    # A warning that affects less of the result becomes a note.
    materiality_percent: Annotated[float, Meta(ge=0, le=100)] = 0.1
    ignore: tuple[str, ...] = ()  # instruments that are neither checked nor used to check others
    changes: tuple[PlantChange, ...] = field(name="change", default=())

    def mistakes(self) -> Iterator[str]:
        """Yield an error message for each unknown name in `ignore`."""
        for name in self.ignore:
            if name not in UNITS:
                hint = suggest(name, UNITS)
                yield f'cross_checks.ignore: "{name}" is not a name that central understands; {hint}'
