"""What the plant file's tables are made of."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import msgspec
from msgspec import Meta

Name = Annotated[str, Meta(min_length=1, max_length=200)]
Positive = Annotated[float, Meta(gt=0, lt=1e12)]
NotNegative = Annotated[float, Meta(ge=0, lt=1e12)]
Percent = Annotated[float, Meta(ge=0, lt=100)]
HourCount = Annotated[int, Meta(ge=0, le=168)]

# The operating conditions that have a permitted range.
CONDITIONS = ("oxidation_temperature", "oxidation_pressure", "ammonia_flow", "ammonia_air_ratio")


class PlantTable(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class DateRange(PlantTable, frozen=True, kw_only=True):
    start: datetime
    end: datetime | None = None  # left out while it lasts

    @property
    def start_s(self) -> float:
        return self.start.timestamp()

    @property
    def end_s(self) -> float:
        return self.end.timestamp() if self.end else math.inf


class MethodSettings(PlantTable, frozen=True, kw_only=True):
    """A methodology's table."""

    def periods(self) -> Iterator[tuple[str, DateRange]]:
        """Each with its key, to be checked like every other period."""
        return iter(())

    def without_abatement(self) -> tuple[DateRange, ...]:
        return ()

    def mistakes(self) -> Iterator[str]:
        return iter(())
