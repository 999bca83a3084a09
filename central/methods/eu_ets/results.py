"""The results of the EU ETS calculation, as `--json` prints them.

Times are in UTC. None means that the data cannot give a value.
"""

from msgspec import Struct, field

from central.calculating.result import Result
from central.methods.eu_ets.definition import AnnualReport


class Substitute(Struct, frozen=True):
    """A substitute concentration (mean + 2 s), with the statistics of the valid hours that it comes from."""

    hours: int
    mean_mg_nm3: float | None
    sd_mg_nm3: float | None
    value_mg_nm3: float | None


class EuEtsYear(Struct, frozen=True, kw_only=True):
    """One calendar year's emissions, for one source or for the whole installation."""

    year: int
    n2o_t: float | None  # rounded to three decimals
    tco2e: int | None
    gwp: float
    operating_hours: float
    substituted_hours: int
    substituted_n2o_t: float
    complete: bool  # every hour of the year is accounted for
    provisional: bool  # the data end before the year does
    unaccounted_hours: int  # with no record, or with no possible substitute value
    mean_kg_per_h: float | None
    acid_t: float | None
    kg_per_t_acid: float | None
    substitute: Substitute
    substitute_unabated: Substitute  # for the hours with abatement out
    flow_nm3_per_t_ammonia: float | None
    estimated_air_share: float | None
    mean_o2_percent: float | None
    uncertainty_percent: float | None
    tier: int | None  # 0 where none is met
    fates: dict[str, int]  # the number of hours with each status
    substitute_o2_percent: float | None = None
    measured_hours: float = 0  # the operating time with no substitute
    flue_gas_nm3: float = 0
    mean_flow_nm3_per_h: float | None = None  # total volume over operating hours (Annex VIII)
    mean_n2o_mg_nm3: float | None = None  # total mass over total volume
    short_periods_add_n2o_t: float | None = None  # their sum minus the hourly sum, whichever is used
    flow_method: str = ""  # "air" or "stack"; empty for the total of several sources
    source: str = ""  # the emission source, if there are several
    tier_applied: int | None = None  # as the monitoring plan states it


class DataGap(Struct, frozen=True, kw_only=True):
    """Consecutive hours of one year that lack the same values, as the annual report lists them (Annex X)."""

    year: int
    missing: str  # "n2o", "flow", "n2o and flow" or "record"
    reason: str
    start: str
    end: str
    hours: int
    substituted_n2o_t: float | None
    source: str = ""  # the emission source, if there are several
    surrogate: str = ""  # describes the substitute values that were used
    # How far the ammonia balance is from the measured flow, over as many regular hours (Article 45(4)).
    balance_error_percent: float | None = None


class EuEtsResult(Result, frozen=True, kw_only=True):
    """The whole result of an EU ETS calculation."""

    flow_method: str
    years: list[EuEtsYear]
    gaps: list[DataGap]
    report: AnnualReport = AnnualReport()
    sources: list[EuEtsYear] = field(default_factory=list)  # each source's years, if there are several
