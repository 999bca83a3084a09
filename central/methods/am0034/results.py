"""The results of AM0034, as `--json` prints them.

Emission factors (`ef`) are in t N2O per t HNO3, and times in UTC. None means that the data cannot give a
value. Each `fates` field has the number of hours with each hour status.
"""

from msgspec import Struct, field

from central.calculating.ranges import HistoricalCampaign, PermittedRange
from central.calculating.result import Result


class Screening(Struct, frozen=True):
    """The outlier screening of one series: its hours, mean and standard deviation before, and hours after."""

    hours: int
    mean: float | None
    sd: float | None
    kept_hours: int


class Measurement(Struct, frozen=True):
    """A campaign's averages, N2O and factor. A baseline has one for each length that it is cut to."""

    campaign: str
    length_limit_t: float | None  # concentrations count until this much acid is made; None: no limit
    flow: Screening
    n2o: Screening
    flow_nm3_per_h: float | None  # VSG, after screening
    n2o_mg_nm3: float | None  # NCSG, after screening
    operating_hours: float
    acid_t: float
    n2o_t: float | None
    ef: float | None  # for a baseline, with the uncertainty deducted


class MeanTest(Struct, frozen=True):
    """The t-test of one operating condition: its mean in the baseline against its historical mean."""

    name: str
    baseline_mean: float
    historical_mean: float
    p_value: float
    differs: bool


class Baseline(Struct, frozen=True, kw_only=True):
    """A baseline campaign's emission factor at the normal campaign length, and its validity."""

    name: str | None = None
    n2o_t: float | None = None
    ef: float | None = None
    valid: bool = False
    tested: bool = False  # whether every condition had a range and a mean to compare with
    gauze_default: bool = False  # an unjustified change of gauzes caps the baseline factor at 0.0045
    out_of_range_share: float | None = None  # of the operating time
    mean_tests: list[MeanTest] = []
    measurement: Measurement | None = None
    fates: dict[str, int] = {}
    in_range_share: float | None = None  # of the operating time; an hour that lacks a condition is neither
    replaced_by: str | None = None  # for an invalid baseline: its valid repeat, which is used instead


class Credit(Struct, frozen=True):
    """The reductions of a part of a project campaign in which the same regulations apply."""

    start: str
    end: str
    credited_acid_t: float
    ef_regulation: float | None  # the strictest limit; None if no regulation applies
    ef_baseline: float
    reductions_tco2e: float


class ProjectCampaign(Struct, frozen=True, kw_only=True):
    """A project campaign's emission factors, from measured to applied, and its reductions."""

    name: str
    n2o_t: float | None
    acid_t: float | None
    ef: float | None
    ef_floored: float | None = None  # from the eleventh campaign, at least the lowest of the first ten
    ef_moving_average: float | None = None
    ef_applied: float | None = None  # the higher of `ef_floored` and `ef_moving_average`
    ef_baseline_unregulated: float | None = None
    ef_baseline: float | None = None  # weighted by tonnes where a regulation starts within the campaign
    credited_acid_t: float | None = None
    reductions_tco2e: float | None = None
    gauze_default: bool = False  # an unjustified change of gauzes caps the baseline factor at 0.0045
    measurement: Measurement
    baseline_measurements: list[Measurement] = []  # the baselines, as cut for this campaign
    credits: list[Credit] = []
    fates: dict[str, int]


class Am0034Year(Struct, frozen=True, kw_only=True):
    """The totals of the part of a calendar year that is within the reporting period."""

    year: int
    start: str
    end: str
    credited_acid_t: float
    baseline_tco2e: float
    project_tco2e: float  # by the factors applied
    reductions_tco2e: float


class Am0034Result(Result, frozen=True, kw_only=True):
    """The whole result of an AM0034 calculation."""

    edition: str
    gwp: float
    uncertainty_percent: float
    reductions_tco2e: float | None
    permitted: dict[str, PermittedRange]
    history: list[HistoricalCampaign]
    normal_campaign_length_t: float | None
    baseline: Baseline  # the lowest of those that were not replaced
    baselines: list[Baseline]
    campaigns: list[ProjectCampaign]
    years: list[Am0034Year] = field(default_factory=list)
