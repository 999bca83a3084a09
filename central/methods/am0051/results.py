"""The results of AM0051, as `--json` prints them.

Times are in UTC. None means that the data cannot give a value. Each `fates` field has the number of hours
with each hour status.
"""

from msgspec import Struct, field

from central.calculating.ranges import HistoricalCampaign, PermittedRange
from central.calculating.result import Result
from central.methods.am0051.definition import SamplingTest


class Ndf(Struct, frozen=True, kw_only=True):
    """The N2O decomposition factor of one secondary campaign (equation 1).

    If the plant file states the factor, there are no hours or means.
    """

    name: str
    ndf: float | None
    ndf_in_force: float | None = None  # the lowest of this and all earlier campaigns
    hours: float | None = None
    n2o_mg_nm3: float | None = None  # the mean in the tail gas
    n2o_uncertainty_mg_nm3: float | None = None
    n2o_primary_mg_nm3: float | None = None  # the mean under the gauzes
    n2o_primary_uncertainty_mg_nm3: float | None = None
    channel: str | None = None  # of the tail gas probe, if that is not the probe of `n2o`


class Sampling(Struct, frozen=True, kw_only=True):
    """For how much of the time a concentration was sampled. Coverages are shares of the operating time."""

    name: str
    hours: int  # that count, and whose coverage is known
    coverage: float | None  # their mean
    part_time_hours: int  # with a coverage under 80 %
    part_time_coverage: float | None  # their median
    justification: str
    test: SamplingTest | None


class Pairing(Struct, frozen=True, kw_only=True):
    """One gauze campaign within one secondary campaign, with the totals of its in-range hours."""

    campaign: str
    secondary_campaign: str
    gauze_matches: bool  # the composition is a historical one; otherwise no hour is in range
    ndf: float | None
    primary_n2o_t: float
    secondary_n2o_t: float
    acid_t: float
    ef_plant: float | None  # t N2O per t of acid (equation 8)
    slip: float | None  # the fraction of the N2O that is not destroyed (equation 14)
    fates: dict[str, int]


class Am0051Gap(Struct, frozen=True, kw_only=True):
    """A gap in the parameter `name`. The means and the value are in that parameter's unit."""

    name: str
    start: str
    end: str
    hours: int
    reason: str
    filled_hours: int
    mean_before: float | None  # of the 12 hours before the gap
    mean_after: float | None  # of the 12 hours after it
    value: float | None  # the substitute value; None if no hour was filled


class Am0051Year(Struct, frozen=True, kw_only=True):
    """The totals of the part of a calendar year that is within the reporting period."""

    year: int
    baseline_tco2e: float | None
    project_tco2e: float | None
    reductions_tco2e: float | None
    acid_t: float  # of the whole calendar year
    capacity_share: float  # capacity / production, at most 1; scales the reductions (equation 16)
    procedure_a_hours: int
    procedure_b_hours: int
    regulated_hours: int  # in which a regulation lowered the baseline
    fates: dict[str, int]
    start: str = ""
    end: str = ""


class Am0051Result(Result, frozen=True, kw_only=True):
    """The whole result of an AM0051 calculation."""

    gwp: float
    reductions_tco2e: float | None
    years: list[Am0051Year]
    permitted: dict[str, PermittedRange]
    history: list[HistoricalCampaign]
    secondary_campaigns: list[Ndf]
    pairings: list[Pairing]
    gaps: list[Am0051Gap]
    sampling: list[Sampling] = field(default_factory=list)
    ndf_in_force: float | None = None  # at the end of the reporting period
