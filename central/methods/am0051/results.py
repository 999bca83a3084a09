"""AM0051's figures, as `--json` prints them. None is "cannot be given"."""

from msgspec import Struct

from central.calculating.ranges import HistoricalCampaign, PermittedRange
from central.calculating.result import Result


class Ndf(Struct, frozen=True, kw_only=True):
    """The decomposition factor of one secondary campaign. A stated one has no hours or means."""

    name: str
    ndf: float | None
    ndf_in_force: float | None = None
    hours: float | None = None
    n2o_mg_nm3: float | None = None
    n2o_uncertainty_mg_nm3: float | None = None
    n2o_primary_mg_nm3: float | None = None
    n2o_primary_uncertainty_mg_nm3: float | None = None


class Pairing(Struct, frozen=True, kw_only=True):
    """One gauze campaign within one secondary campaign. Totals are of the hours in range."""

    campaign: str
    secondary_campaign: str
    gauze_matches: bool
    ndf: float | None
    primary_n2o_t: float
    secondary_n2o_t: float
    acid_t: float
    ef_plant: float | None
    slip: float | None
    fates: dict[str, int]


class Am0051Gap(Struct, frozen=True, kw_only=True):
    name: str
    start: str
    end: str
    hours: int
    reason: str
    filled_hours: int
    mean_before: float | None
    mean_after: float | None
    value: float | None


class Am0051Year(Struct, frozen=True, kw_only=True):
    year: int
    baseline_tco2e: float | None
    project_tco2e: float | None
    reductions_tco2e: float | None
    acid_t: float
    capacity_share: float
    procedure_a_hours: int
    procedure_b_hours: int
    regulated_hours: int
    fates: dict[str, int]
    start: str = ""  # of the year's part of the period reported on. `acid_t` is the whole year's.
    end: str = ""


class Am0051Result(Result, frozen=True, kw_only=True):
    gwp: float
    reductions_tco2e: float | None
    years: list[Am0051Year]
    permitted: dict[str, PermittedRange]
    history: list[HistoricalCampaign]
    secondary_campaigns: list[Ndf]
    pairings: list[Pairing]
    gaps: list[Am0051Gap]
