"""Defines the plant file's table [am0034], and the hourly columns that AM0034 needs."""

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
    """The table [am0034] of the plant file."""

    edition: Literal["5.1.1", "2"]
    uncertainty_percent: Percent | dict[str, Percent]  # UNC of the monitoring system, or of each device
    flow_average: Literal["mean", "median"] = "mean"  # of a campaign's screened flows
    project_out_of_range: Literal["keep", "drop"] = "keep"  # a project's hours outside the permitted ranges
    normal_campaign_length_t: Positive | None = None  # CL_normal, in t of acid; None: from history
    factor_decimals: Annotated[int, Meta(ge=3, le=12)] | None = None  # None: factors are not rounded
    mean_test: Literal["batch_means", "hourly"] = "batch_means"  # "hourly" takes the hours as independent

    @property
    def overall_uncertainty_percent(self) -> float:
        """UNC of equation 2. Uncertainties that are listed by device are added up."""
        stated = self.uncertainty_percent
        return math.fsum(stated.values()) if isinstance(stated, dict) else stated

    def mistakes(self) -> Iterator[str]:
        """Yield a message for each setting that is not valid."""
        if self.uncertainty_percent == {} or self.overall_uncertainty_percent >= 100:
            yield "am0034.uncertainty_percent: list at least one device, and keep the total under 100 %"


METHODOLOGY = Methodology(
    settings=Am0034Settings,
    credits=True,
    averages_campaigns=True,
    columns=lambda plant: (["n2o", "stack_flow", "acid_production"], [*CONDITIONS]),
    multiplied=lambda plant: ("n2o", "stack_flow"),
    capped_conditions=("ammonia_flow", "ammonia_air_ratio"),
)
