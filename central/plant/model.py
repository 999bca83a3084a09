"""The plant file's types. `central.plant.file.load_plant` reads and checks one.

Every time has a zone once loaded, periods are [start, end), and campaigns are in order of time.
"""

import math
from datetime import datetime, tzinfo
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, field

from central.plant.names import UNITS, Gauze
from config.times import time_zone
from config.units import Conversion, conversion

Name = Annotated[str, Meta(min_length=1, max_length=200)]
Positive = Annotated[float, Meta(gt=0, lt=1e12)]
NotNegative = Annotated[float, Meta(ge=0, lt=1e12)]
Percent = Annotated[float, Meta(ge=0, lt=100)]
HourCount = Annotated[int, Meta(ge=0, le=168)]
Role = Literal["historical", "baseline", "project"]

# The operating conditions that have a permitted range.
CONDITIONS = ("oxidation_temperature", "oxidation_pressure", "ammonia_flow", "ammonia_air_ratio")


class _Table(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Period(_Table, frozen=True, kw_only=True):
    start: datetime
    end: datetime | None = None  # left out while it lasts

    @property
    def start_s(self) -> float:
        return self.start.timestamp()

    @property
    def end_s(self) -> float:
        return self.end.timestamp() if self.end else math.inf


class Campaign(Period, frozen=True, kw_only=True):
    """One set of gauzes."""

    name: Name
    role: Role
    gauze: Gauze | None = None
    abnormal: bool = False
    gauze_justification: str = ""


class NdfMeasurement(Period, frozen=True, kw_only=True):
    """Without stated uncertainties, `n2o_uncertainty_percent` of each mean is taken."""

    end: datetime
    n2o_uncertainty_mg_nm3: NotNegative | None = None
    n2o_primary_uncertainty_mg_nm3: NotNegative | None = None


class SecondaryCampaign(Period, frozen=True, kw_only=True):
    """One filling of secondary catalyst."""

    name: Name
    ndf: Annotated[float, Meta(gt=0, le=1)] | NdfMeasurement


class Regulation(_Table, frozen=True, kw_only=True):
    """A legal limit on N2O, in exactly one of three forms."""

    start: datetime
    limit_t_per_t: Annotated[float, Meta(ge=0, lt=0.1)] | None = None
    limit_t_per_year: NotNegative | None = None
    limit_mg_nm3: NotNegative | None = None


class StatedRange(_Table, frozen=True, kw_only=True):
    min: float | None = None
    max: float | None = None
    unit: str | None = None  # None once loaded: the bounds are then in central's unit


class ColumnSource(_Table, frozen=True, kw_only=True):
    """Where one of central's names is found: `[column.n2o]` with `name = "AI-101"`, `unit = "ppm"`."""

    name: Name | None = None  # a file's column, or a gateway's channel
    unit: str | None = None
    basis: Literal["dry", "wet"] = "dry"  # loaders leave wet values alone; the calculation dries them


class General(_Table, frozen=True, kw_only=True):
    name: Name
    gwp: Annotated[float, Meta(gt=0, lt=10_000)] | None = None
    design_capacity_t: Positive | None = None
    time_zone: str = "UTC"
    synthetic: bool = False  # reports then say so
    invalidating_flags: tuple[str, ...] = ()  # gateway flags that make an hour's concentrations missing


class Am0034Settings(_Table, frozen=True, kw_only=True):
    edition: Literal["5.1.1", "2"]
    uncertainty_percent: Percent | dict[str, Percent]  # overall, or by device
    flow_average: Literal["mean", "median"] = "mean"
    project_out_of_range: Literal["keep", "drop"] = "keep"
    normal_campaign_length_t: Positive | None = None
    factor_decimals: Annotated[int, Meta(ge=3, le=12)] | None = None

    @property
    def overall_uncertainty_percent(self) -> float:
        stated = self.uncertainty_percent
        return math.fsum(stated.values()) if isinstance(stated, dict) else stated


class Am0051Settings(_Table, frozen=True, kw_only=True):
    flow_uncertainty_percent: Percent
    n2o_uncertainty_percent: Percent
    start_up_hours: HourCount = 0
    shut_down_hours: HourCount = 0
    exclude: tuple[Period, ...] = ()


class EuUncertainty(_Table, frozen=True, kw_only=True):
    n2o_percent: Percent
    flow_percent: Percent  # of the total air, or of the stack flow where that is chosen
    o2_percent_by_volume: Percent | None = None  # absolute


class EuEtsSettings(_Table, frozen=True, kw_only=True):
    flow: Literal["air", "stack"] = "air"
    air_estimates_nm3_per_h: dict[Literal["air_secondary", "air_seal"], NotNegative] = {}
    substitute_flow_nm3_per_h: Positive | None = None
    abatement_out: tuple[Period, ...] = ()
    unabated_n2o_mg_nm3: Positive | None = None
    gwp_by_year: bool = False  # even where [plant] states one for the crediting methods
    uncertainty: EuUncertainty | None = None
    required_tier: Literal[1, 2, 3] | None = None


class PlantTables(_Table, frozen=True, kw_only=True):
    """Just what the file may hold."""

    general: General = field(name="plant")
    am0034: Am0034Settings | None = None
    am0051: Am0051Settings | None = None
    eu_ets: EuEtsSettings = field(default_factory=EuEtsSettings)
    campaigns: tuple[Campaign, ...] = field(name="campaign", default=())
    secondary_campaigns: tuple[SecondaryCampaign, ...] = field(name="secondary_campaign", default=())
    regulations: tuple[Regulation, ...] = field(name="regulation", default=())
    permitted: dict[str, StatedRange] = {}
    specification: dict[str, StatedRange] = {}
    columns: dict[str, ColumnSource] = field(name="column", default_factory=dict)


class Plant(PlantTables, frozen=True, kw_only=True):
    """A checked plant file."""

    path: str = "plant file"
    sha256: str = ""

    @property
    def zone(self) -> tzinfo:
        """For calendar years, for times written without an offset, and for display."""
        return time_zone(self.general.time_zone)

    def campaigns_as(self, role: Role) -> list[Campaign]:
        return [campaign for campaign in self.campaigns if campaign.role == role]

    def source_name(self, name: str) -> str:
        """The column or channel that holds one of central's names (or "time")."""
        return self.columns.get(name, ColumnSource()).name or name

    def conversion(self, name: str, own_unit: str | None = None) -> Conversion:
        """To central's unit, from the unit that the source gives itself or the plant file gives it.

        Raises ValueError, with a message for users, for an unknown unit or where the two disagree.
        """
        stated, target = self.columns.get(name, ColumnSource()).unit, UNITS[name]
        if stated is None:
            return _conversion(own_unit or target, target)
        wanted = _conversion(stated, target)
        try:
            own = _conversion(own_unit or stated, target)
        except ValueError:
            return wanted  # the plant file explains a spelling that is not known
        if own != wanted:
            raise ValueError(f'its unit is "{own_unit}", but column.{name} says "{stated}"; mend one of them')
        return wanted


def _conversion(source: str, target: str) -> Conversion:
    if target:
        return conversion(source, target)
    if source not in ("", "-", "1", "h", "%"):
        raise ValueError(f'unit "{source}" is not a share of the hour; give no unit, or "%"')
    return Conversion(0.01 if source == "%" else 1.0)
