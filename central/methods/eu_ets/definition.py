"""Defines the plant file's table [eu_ets], and the hourly columns that the EU ETS calculation needs."""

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
    """The table [eu_ets.uncertainty]: the measurement uncertainties that decide which tier is met."""

    n2o_percent: Percent
    flow_percent: Percent  # of the total air, or of the stack flow where that is chosen
    o2_percent_by_volume: Percent | None = None  # absolute


class AgreedPeriod(DateRange, frozen=True, kw_only=True):
    """The hours from which the substitute values of `year` are calculated, in place of the whole year.

    The competent authority may agree such a period after a technical change (Article 45(3)).
    """

    year: Annotated[int, Meta(ge=1900, le=2600)]


class MonitoringPlan(PlantTable, frozen=True, kw_only=True):
    """A version of the approved monitoring plan, and the date from which it applies."""

    reference: Name
    version: Name | int
    start: datetime


class ReportedChange(DateRange, frozen=True, kw_only=True):
    """A change in operation or tier. One with an end is a temporary deviation from the monitoring plan."""

    what: str
    why: str = ""


class MemoItems(PlantTable, frozen=True, kw_only=True):
    """The table [eu_ets.report.memo]: the memo items of Annex X. They do not change the result."""

    biomass_tj: NotNegative | None = None
    biomass_co2_t: NotNegative | None = None
    transferred_co2_t: NotNegative | None = None
    inherent_co2_t: NotNegative | None = None
    transferred_n2o_t: NotNegative | None = None
    receiving_installation: str = ""


class AnnualReport(PlantTable, frozen=True, kw_only=True):
    """The table [eu_ets.report]: the details that Annex X requires and that are not measured."""

    operator: str = ""
    address: str = ""
    contact: str = ""
    permit: str = ""
    verifier: str = ""
    verifier_address: str = ""
    flow_homogeneity: str = ""  # the evidence that the flue gas flow is homogeneous (Annex IV 16 B.3)
    monitoring_plans: tuple[MonitoringPlan, ...] = field(name="monitoring_plan", default=())
    changes: tuple[ReportedChange, ...] = field(name="change", default=())
    other_changes: str = ""  # any other change that is relevant to the emissions
    memo: MemoItems = MemoItems()

    def lacking(self) -> list[str]:
        """Return the keys that the report requires and the plant file does not give."""
        required = ("operator", "address", "permit", "verifier", "verifier_address")
        missing = [key for key in required if not getattr(self, key)]
        if not self.monitoring_plans:
            missing.append("monitoring_plan")
        return missing


class EuEtsSettings(MethodSettings, frozen=True, kw_only=True):
    """The table [eu_ets] of the plant file."""

    flow: Literal["air", "stack"] = "air"  # the source of the flue gas flow: air balance or stack meter
    air_estimates_nm3_per_h: dict[Literal["air_secondary", "air_seal"], NotNegative] = field(
        default_factory=dict
    )
    substitute_flow_nm3_per_h: Positive | None = None  # used where no ammonia balance is possible
    abatement_out: tuple[DateRange, ...] = ()
    unabated_n2o_mg_nm3: Positive | None = None  # the lowest substitute value while abatement is out
    # The valid hours behind the usual N2O substitute: all of the year's, or only those with abatement working.
    substitute_from: Literal["year", "like_conditions"] = "year"
    gwp_by_year: bool = False  # use the scheme's GWP even if [plant] states one for the crediting methods
    uncertainty: EuUncertainty | None = None
    required_tier: Literal[1, 2, 3] | None = None
    agreed_periods: tuple[AgreedPeriod, ...] = field(name="agreed_period", default=())
    short_periods: bool = False  # sum over periods shorter than an hour (Article 44(1))
    report: AnnualReport = field(default_factory=AnnualReport)

    def periods(self) -> Iterator[tuple[str, DateRange]]:
        """Yield each period of this table with its key in the plant file."""
        yield from (("eu_ets.abatement_out", period) for period in self.abatement_out)
        yield from (("eu_ets.agreed_period", period) for period in self.agreed_periods)
        yield from (("eu_ets.report.change", period) for period in self.report.changes)

    def without_abatement(self) -> tuple[DateRange, ...]:
        """Return the periods in which abatement is declared to be out of operation."""
        return self.abatement_out

    def stated_air_nm3_per_h(self) -> dict[str, float]:
        """Return the estimates of the air streams."""
        return {str(name): flow for name, flow in self.air_estimates_nm3_per_h.items()}

    def mistakes(self) -> Iterator[str]:
        """Yield a message for each setting that is not valid."""
        if self.uncertainty and self.uncertainty.o2_percent_by_volume is None and self.flow == "air":
            yield 'eu_ets.uncertainty: the flow depends on O2; give "o2_percent_by_volume"'
        if len({period.year for period in self.agreed_periods}) < len(self.agreed_periods):
            yield "eu_ets.agreed_period: a year has more than one agreed period; keep one"


def eu_settings(plant: Any) -> EuEtsSettings:
    """Return the table [eu_ets] of a `Plant`.

    The parameter is not typed as `Plant`, because that class is built from this module.
    """
    settings: EuEtsSettings = plant.eu_ets
    return settings


def _columns(plant: Any) -> tuple[list[str], list[str]]:
    """Return the required columns and the optional ones, which depend on the flow method."""
    optional = ["ammonia_flow", "acid_production"]
    if eu_settings(plant).flow == "air":
        return ["n2o", "air_primary", "o2"], [*optional, "air_secondary", "air_seal"]
    return ["n2o", "stack_flow"], optional


def _multiplied_columns(plant: Any) -> tuple[str, ...]:
    """Return the columns whose product is the mass of N2O. The air balance has no such pair."""
    if eu_settings(plant).flow == "air":
        return ()
    return "n2o", "stack_flow"


def _period_needed(plant: Any, period: Span) -> Span:
    """Return a reporting period, widened to the agreed periods from which its substitute values come."""
    start_s, end_s = period
    for agreed in eu_settings(plant).agreed_periods:
        if period[0] <= plant.new_year_s(agreed.year) < period[1]:
            start_s = min(start_s, agreed.start_s)
            end_s = max(end_s, agreed.end_s)
    return start_s, end_s


METHODOLOGY = Methodology(
    settings=EuEtsSettings,
    credits=False,
    columns=_columns,
    multiplied=_multiplied_columns,
    premises=("flow", "uncertainty", "required_tier", "report"),
    rests_on=_period_needed,
    advice={"air_primary": 'choose flow = "stack" under [eu_ets]'},
    least_coverage=dict.fromkeys(UNITS, 0.8),  # Regulation 2018/2066, Article 44
)
