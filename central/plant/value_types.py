"""The base classes and the range-checked value types from which the plant file's tables are built."""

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
    """The base class of every table in the plant file. Unknown keys are refused."""


class DateRange(PlantTable, frozen=True, kw_only=True):
    """The period [start, end)."""

    start: datetime
    end: datetime | None = None  # None while the period is still going on

    @property
    def start_s(self) -> float:
        """The start in UTC seconds."""
        return self.start.timestamp()

    @property
    def end_s(self) -> float:
        """The end in UTC seconds, or infinity if the period has not ended."""
        return self.end.timestamp() if self.end else math.inf


class MethodSettings(PlantTable, frozen=True, kw_only=True):
    """The base class of a methodology's table. Shared code uses the table through these methods."""

    def periods(self) -> Iterator[tuple[str, DateRange]]:
        """Yield each period in the table with its key, so that the loader can check its dates."""
        return iter(())

    def without_abatement(self) -> tuple[DateRange, ...]:
        """Return the periods in which the table declares that abatement was out of service."""
        return ()

    def stated_air_nm3_per_h(self) -> dict[str, float]:
        """Return the air streams for which the table states an estimate."""
        return {}

    def mistakes(self) -> Iterator[str]:
        """Yield an error message for each setting that is invalid or contradicts another."""
        return iter(())
