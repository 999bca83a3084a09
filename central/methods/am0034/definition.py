"""AM0034's table in the plant file, and what it needs of the hours."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta

from central.methodologies import Methodology
from central.plant.value_types import (
    CONDITIONS,
    MethodSettings,
    Percent,
    Positive,
)


class Am0034Settings(MethodSettings, frozen=True, kw_only=True):
    edition: Literal["5.1.1", "2"]
    uncertainty_percent: Percent | dict[str, Percent]  # overall, or by device
    flow_average: Literal["mean", "median"] = "mean"
    project_out_of_range: Literal["keep", "drop"] = "keep"
    normal_campaign_length_t: Positive | None = None
    factor_decimals: Annotated[int, Meta(ge=3, le=12)] | None = None

    @property
    def overall_uncertainty_percent(self) -> float:
        stated = self.uncertainty_percent
        return math.fsum(stated.values()) if isinstance(stated, dict) else stated

    def mistakes(self) -> Iterator[str]:
        if self.uncertainty_percent == {} or self.overall_uncertainty_percent >= 100:
            yield "am0034.uncertainty_percent: list at least one device, and under 100 in all"


METHODOLOGY = Methodology(
    settings=Am0034Settings,
    credits=True,
    columns=lambda plant: (["n2o", "stack_flow", "acid_production"], [*CONDITIONS]),
    multiplied=lambda plant: ("n2o", "stack_flow"),
    capped_conditions=("ammonia_flow", "ammonia_air_ratio"),
)
