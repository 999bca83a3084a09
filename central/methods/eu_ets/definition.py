"""The EU ETS table in the plant file, and what the calculation needs of the hours."""

from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from central.methodologies import Methodology
from central.plant.names import UNITS, Span
from central.plant.value_types import (
    DateRange,
    MethodSettings,
    Name,
    NotNegative,
    Percent,
    PlantTable,
    Positive,
)


class EuUncertainty(PlantTable, frozen=True, kw_only=True):
    n2o_percent: Percent
    flow_percent: Percent  # of the total air, or of the stack flow where that is chosen
    o2_percent_by_volume: Percent | None = None  # absolute


class AgreedPeriod(DateRange, frozen=True, kw_only=True):
    """The hours whose mean and s serve a year, as agreed after a technical change (Article 45(3))."""

    year: Annotated[int, Meta(ge=1900, le=2600)]


class MonitoringPlan(PlantTable, frozen=True, kw_only=True):
    reference: Name
    version: Name | int
    start: datetime


class ReportedChange(DateRange, frozen=True, kw_only=True):
    """A change in operation or tier, or with an end a temporary deviation from the monitoring plan."""

    what: str
    why: str = ""


class AnnualReport(PlantTable, frozen=True, kw_only=True):
    """What Annex X asks for that no measurement gives."""

    operator: str = ""
    address: str = ""
    contact: str = ""
    permit: str = ""
    verifier: str = ""
    verifier_address: str = ""
    monitoring_plans: tuple[MonitoringPlan, ...] = field(name="monitoring_plan", default=())
    changes: tuple[ReportedChange, ...] = field(name="change", default=())

    def lacking(self) -> list[str]:
        keys = ("operator", "address", "permit", "verifier", "verifier_address")
        return [key for key in keys if not getattr(self, key)] + ["monitoring_plan"] * (
            not self.monitoring_plans
        )


class EuEtsSettings(MethodSettings, frozen=True, kw_only=True):
    flow: Literal["air", "stack"] = "air"
    air_estimates_nm3_per_h: dict[Literal["air_secondary", "air_seal"], NotNegative] = field(
        default_factory=dict
    )
    substitute_flow_nm3_per_h: Positive | None = None
    abatement_out: tuple[DateRange, ...] = ()
    unabated_n2o_mg_nm3: Positive | None = None
    gwp_by_year: bool = False  # even where [plant] states one for the crediting methods
    uncertainty: EuUncertainty | None = None
    required_tier: Literal[1, 2, 3] | None = None
    agreed_periods: tuple[AgreedPeriod, ...] = field(name="agreed_period", default=())
    short_periods: bool = False
    report: AnnualReport = field(default_factory=AnnualReport)

    def periods(self) -> Iterator[tuple[str, DateRange]]:
        yield from (("eu_ets.abatement_out", period) for period in self.abatement_out)
        yield from (("eu_ets.agreed_period", period) for period in self.agreed_periods)
        yield from (("eu_ets.report.change", period) for period in self.report.changes)

    def without_abatement(self) -> tuple[DateRange, ...]:
        return self.abatement_out

    def mistakes(self) -> Iterator[str]:
        if self.uncertainty and self.uncertainty.o2_percent_by_volume is None and self.flow == "air":
            yield 'eu_ets.uncertainty: the flow depends on O2; give "o2_percent_by_volume"'
        if len({period.year for period in self.agreed_periods}) < len(self.agreed_periods):
            yield "eu_ets.agreed_period: a year has two; keep one"


def eu_settings(plant: Any) -> EuEtsSettings:
    """`plant` is a Plant, whose type is built from this module."""
    settings: EuEtsSettings = plant.eu_ets
    return settings


def _columns(plant: Any) -> tuple[list[str], list[str]]:
    optional = ["ammonia_flow", "acid_production"]
    if eu_settings(plant).flow == "air":
        return ["n2o", "air_primary", "o2"], [*optional, "air_secondary", "air_seal"]
    return ["n2o", "stack_flow"], optional


def _rests_on(plant: Any, period: Span) -> Span:
    """Widen a period to the agreed periods from which its substitutes are drawn."""
    agreed = [
        a for a in eu_settings(plant).agreed_periods if period[0] <= plant.new_year_s(a.year) < period[1]
    ]
    return min([period[0], *(a.start_s for a in agreed)]), max([period[1], *(a.end_s for a in agreed)])


METHODOLOGY = Methodology(
    settings=EuEtsSettings,
    credits=False,
    columns=_columns,
    multiplied=lambda plant: () if eu_settings(plant).flow == "air" else ("n2o", "stack_flow"),
    rests_on=_rests_on,
    advice={"air_primary": 'choose flow = "stack" under [eu_ets]'},
    least_coverage=dict.fromkeys(UNITS, 0.8),  # Regulation 2018/2066, Article 44
)
