"""The EU ETS table in the plant file, and what the calculation needs of the hours."""

from collections.abc import Iterator
from typing import Any, Literal

from msgspec import field

from central.methodologies import Methodology
from central.plant.kinds import MethodSettings, NotNegative, Percent, Period, Positive, Table
from central.plant.names import UNITS


class EuUncertainty(Table, frozen=True, kw_only=True):
    n2o_percent: Percent
    flow_percent: Percent  # of the total air, or of the stack flow where that is chosen
    o2_percent_by_volume: Percent | None = None  # absolute


class EuEtsSettings(MethodSettings, frozen=True, kw_only=True):
    flow: Literal["air", "stack"] = "air"
    air_estimates_nm3_per_h: dict[Literal["air_secondary", "air_seal"], NotNegative] = field(
        default_factory=dict
    )
    substitute_flow_nm3_per_h: Positive | None = None
    abatement_out: tuple[Period, ...] = ()
    unabated_n2o_mg_nm3: Positive | None = None
    gwp_by_year: bool = False  # even where [plant] states one for the crediting methods
    uncertainty: EuUncertainty | None = None
    required_tier: Literal[1, 2, 3] | None = None

    def periods(self) -> Iterator[tuple[str, Period]]:
        return (("eu_ets.abatement_out", period) for period in self.abatement_out)

    def mistakes(self) -> Iterator[str]:
        if self.uncertainty and self.uncertainty.o2_percent_by_volume is None and self.flow == "air":
            yield 'eu_ets.uncertainty: the flow depends on O2; give "o2_percent_by_volume"'


def eu_settings(plant: Any) -> EuEtsSettings:
    """`plant` is a Plant, whose type is built from this module."""
    settings: EuEtsSettings = plant.eu_ets
    return settings


def _columns(plant: Any) -> tuple[list[str], list[str]]:
    optional = ["ammonia_flow", "acid_production"]
    if eu_settings(plant).flow == "air":
        return ["n2o", "air_primary", "o2"], [*optional, "air_secondary", "air_seal"]
    return ["n2o", "stack_flow"], optional


METHODOLOGY = Methodology(
    settings=EuEtsSettings,
    credits=False,
    columns=_columns,
    multiplied=lambda plant: () if eu_settings(plant).flow == "air" else ("n2o", "stack_flow"),
    advice={"air_primary": 'choose flow = "stack" under [eu_ets]'},
    least_coverage=dict.fromkeys(UNITS, 0.8),  # Regulation 2018/2066, Article 44
)
