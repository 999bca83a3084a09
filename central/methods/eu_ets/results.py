"""The EU ETS figures, as `--json` prints them. None is "cannot be given"."""

from msgspec import Struct, field

from central.calculating.result import Result
from central.methods.eu_ets.definition import AnnualReport


class Substitute(Struct, frozen=True):
    """The valid hours that a missing concentration is drawn from, and the value drawn."""

    hours: int
    mean_mg_nm3: float | None
    sd_mg_nm3: float | None
    value_mg_nm3: float | None


class EuEtsYear(Struct, frozen=True, kw_only=True):
    year: int
    n2o_t: float | None
    tco2e: int | None
    gwp: float
    operating_hours: float
    substituted_hours: int
    substituted_n2o_t: float
    complete: bool  # every hour of the year is accounted for
    provisional: bool  # the data end before the year does
    unaccounted_hours: int
    mean_kg_per_h: float | None
    acid_t: float | None
    kg_per_t_acid: float | None
    substitute: Substitute
    substitute_unabated: Substitute
    flow_nm3_per_t_ammonia: float | None
    estimated_air_share: float | None
    mean_o2_percent: float | None
    uncertainty_percent: float | None
    tier: int | None  # 0 where none is met
    fates: dict[str, int]
    substitute_o2_percent: float | None = None
    measured_hours: float = 0  # the operating time with no substitute
    flue_gas_nm3: float = 0
    mean_flow_nm3_per_h: float | None = None  # total volume over operating hours (Annex VIII)
    mean_n2o_mg_nm3: float | None = None  # total mass over total volume
    short_periods_add_n2o_t: float | None = None  # their sum less the hourly one, whichever is used
    flow_method: str = ""
    source: str = ""  # where there are several


class DataGap(Struct, frozen=True, kw_only=True):
    year: int
    missing: str  # "n2o", "flow", "n2o and flow" or "record"
    reason: str
    start: str
    end: str
    hours: int
    substituted_n2o_t: float | None
    source: str = ""  # where there are several
    surrogate: str = ""  # what stands in
    # Over as many regular hours as the gap has, the balance against the measured flow (Article 45(4)).
    balance_error_percent: float | None = None


class EuEtsResult(Result, frozen=True, kw_only=True):
    flow_method: str
    years: list[EuEtsYear]
    gaps: list[DataGap]
    report: AnnualReport = AnnualReport()
    sources: list[EuEtsYear] = field(default_factory=list)  # where `years` adds up several
