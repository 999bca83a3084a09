"""AM0034's figures, as `--json` prints them. Factors are in t N2O per t HNO3; None is "cannot be given"."""

from msgspec import Struct, field

from central.calculating.ranges import HistoricalCampaign, PermittedRange
from central.calculating.result import Result


class Screening(Struct, frozen=True):
    hours: int
    mean: float | None
    sd: float | None
    kept_hours: int


class Measurement(Struct, frozen=True):
    """A campaign's N2O. A baseline has one for each length that it is cut to."""

    campaign: str
    length_limit_t: float | None
    flow: Screening
    n2o: Screening
    flow_nm3_per_h: float | None
    n2o_mg_nm3: float | None
    operating_hours: float
    acid_t: float
    n2o_t: float | None
    ef: float | None  # a baseline's is less the uncertainty


class MeanTest(Struct, frozen=True):
    name: str
    baseline_mean: float
    historical_mean: float
    p_value: float
    differs: bool


class Baseline(Struct, frozen=True, kw_only=True):
    name: str | None = None
    n2o_t: float | None = None
    ef: float | None = None
    valid: bool = False
    tested: bool = False  # whether every condition had a range and a mean to compare with
    gauze_default: bool = False
    out_of_range_share: float | None = None
    mean_tests: list[MeanTest] = []
    measurement: Measurement | None = None
    fates: dict[str, int] = {}


class Credit(Struct, frozen=True):
    """A part of a project campaign in which the same regulations hold."""

    start: str
    end: str
    credited_acid_t: float
    ef_regulation: float | None
    ef_baseline: float
    reductions_tco2e: float


class ProjectCampaign(Struct, frozen=True, kw_only=True):
    name: str
    n2o_t: float | None
    acid_t: float | None
    ef: float | None
    ef_floored: float | None = None
    ef_moving_average: float | None = None
    ef_applied: float | None = None
    ef_baseline_unregulated: float | None = None
    ef_baseline: float | None = None  # weighted by tonnes where a regulation starts within the campaign
    credited_acid_t: float | None = None
    reductions_tco2e: float | None = None
    gauze_default: bool = False
    measurement: Measurement
    baseline_measurements: list[Measurement] = []
    credits: list[Credit] = []
    fates: dict[str, int]


class Am0034Year(Struct, frozen=True, kw_only=True):
    """A calendar year's part of the period reported on."""

    year: int
    start: str
    end: str
    credited_acid_t: float
    baseline_tco2e: float
    project_tco2e: float  # by the factors applied
    reductions_tco2e: float


class Am0034Result(Result, frozen=True, kw_only=True):
    edition: str
    gwp: float
    uncertainty_percent: float
    reductions_tco2e: float | None
    permitted: dict[str, PermittedRange]
    history: list[HistoricalCampaign]
    normal_campaign_length_t: float | None
    baseline: Baseline  # the lowest, where the baseline was repeated
    baselines: list[Baseline]
    campaigns: list[ProjectCampaign]
    years: list[Am0034Year] = field(default_factory=list)
