"""The plant file's types. `central.plant.file.load_plant` reads and checks one.

Every time has a zone once loaded, periods are [start, end), and campaigns are in order of time.
"""

import math
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, field

from central.arrays import quick_quantile
from central.methodologies import FOLDERS, methodology
from central.plant.cross_checks import CrossChecks
from central.plant.names import UNITS, Floats, Gauze
from central.plant.value_types import DateRange, MethodSettings, Name, NotNegative, PlantTable, Positive
from config.times import time_zone
from config.units import Conversion, conversion, share_factor

S = TypeVar("S", bound=MethodSettings)
Role = Literal["historical", "baseline", "project"]
_IDLE_SHARE, _LEAST_IDLE_T_PER_H, _MOST_AMMONIA_T_PER_H = 0.05, 0.05, 100.0


class Campaign(DateRange, frozen=True, kw_only=True):
    """One set of gauzes."""

    name: Name
    role: Role
    gauze: Gauze | None = None
    abnormal: bool = False
    gauze_justification: str = ""


class NdfMeasurement(DateRange, frozen=True, kw_only=True):
    """Without stated uncertainties, `n2o_uncertainty_percent` of each mean is taken."""

    end: datetime
    n2o_uncertainty_mg_nm3: NotNegative | None = None
    n2o_primary_uncertainty_mg_nm3: NotNegative | None = None


class SecondaryCampaign(DateRange, frozen=True, kw_only=True):
    """One filling of secondary catalyst."""

    name: Name
    ndf: Annotated[float, Meta(gt=0, le=1)] | NdfMeasurement


class Regulation(PlantTable, frozen=True, kw_only=True):
    """A legal limit on N2O, in exactly one of three forms."""

    start: datetime
    limit_t_per_t: Annotated[float, Meta(ge=0, lt=0.1)] | None = None
    limit_t_per_year: NotNegative | None = None
    limit_mg_nm3: NotNegative | None = None


class StatedRange(PlantTable, frozen=True, kw_only=True):
    min: float | None = None
    max: float | None = None
    unit: str | None = None  # None once loaded: the bounds are then in central's unit


class ColumnSource(PlantTable, frozen=True, kw_only=True):
    """Where one of central's names is found: `[column.n2o]` with `name = "AI-101"`, `unit = "ppm"`."""

    name: Name | None = None  # a file's column, or a gateway's channel
    unit: str | None = None
    basis: Literal["dry", "wet"] = "dry"  # loaders leave wet values alone; the calculation dries them


class PlantDetails(PlantTable, frozen=True, kw_only=True):
    name: Name
    gwp: Annotated[float, Meta(gt=0, lt=10_000)] | None = None
    design_capacity_t: Positive | None = None
    time_zone: str = "UTC"
    synthetic: bool = False  # reports then say so
    invalidating_flags: tuple[str, ...] = ()  # gateway flags that make an hour's concentrations missing
    idle_ammonia_t_per_h: NotNegative | None = None
    abatement_out: tuple[DateRange, ...] = ()
    # Year -> the acid made in those of its hours for which the data show none. It counts against capacity.
    acid_outside_data_t: dict[str, NotNegative] = field(default_factory=dict)


def _method_table(method: str) -> tuple[str, Any, Any]:
    """Left out of the file, it is None if it has keys that must be given, and else its defaults."""
    kind = methodology(method).settings
    if any(key.required for key in msgspec.structs.fields(kind)):
        return FOLDERS[method], kind | None, None
    return FOLDERS[method], kind, field(default_factory=kind)


if TYPE_CHECKING:
    _MethodTables = PlantTable
else:
    _MethodTables = msgspec.defstruct(
        "_MethodTables", [*map(_method_table, FOLDERS)], bases=(PlantTable,), frozen=True, kw_only=True
    )


class PlantTables(_MethodTables, frozen=True, kw_only=True):
    """Just what the file may hold."""

    general: PlantDetails = field(name="plant")
    campaigns: tuple[Campaign, ...] = field(name="campaign", default=())
    secondary_campaigns: tuple[SecondaryCampaign, ...] = field(name="secondary_campaign", default=())
    regulations: tuple[Regulation, ...] = field(name="regulation", default=())
    permitted: dict[str, StatedRange] = field(default_factory=dict)
    specification: dict[str, StatedRange] = field(default_factory=dict)
    columns: dict[str, ColumnSource] = field(name="column", default_factory=dict)
    cross_checks: CrossChecks = field(default_factory=CrossChecks)


class Plant(PlantTables, frozen=True, kw_only=True):
    """A checked plant file."""

    path: str = "plant file"
    sha256: str = ""
    stated_methods: tuple[str, ...] = ()  # the methodologies that have a table in the file
    sources: "dict[str, Plant]" = field(default_factory=dict)  # of the gateways with a [source.ID] table

    def for_source(self, gateway: str) -> "Plant":
        return self.sources.get(gateway, self)

    @property
    def abatement_out(self) -> list[DateRange]:
        """Wherever the file states them."""
        own = (period for table in self.method_settings().values() for period in table.without_abatement())
        return [*self.general.abatement_out, *own]

    def idle_ammonia_t_per_h(self, readings: Floats) -> float:
        """The most that the ammonia meter reads in a stop: as stated, or a share of its reading at full load."""
        if self.general.idle_ammonia_t_per_h is not None:
            return self.general.idle_ammonia_t_per_h
        return usual_idle_ammonia_t_per_h(readings)

    @property
    def zone(self) -> tzinfo:
        """For calendar years, for times written without an offset, and for display."""
        return time_zone(self.general.time_zone)

    def new_year_s(self, year: int) -> float:
        return datetime(year, 1, 1, tzinfo=self.zone).timestamp()

    def method_settings(self) -> dict[str, MethodSettings]:
        """By methodology."""
        return {method: own for method, key in FOLDERS.items() if (own := getattr(self, key))}

    def settings(self, kind: type[S]) -> S | None:
        return next((own for own in self.method_settings().values() if isinstance(own, kind)), None)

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
        if not all(map(math.isclose, own, wanted)):  # two spellings of one unit may differ in the last bit
            raise ValueError(f'its unit is "{own_unit}", but column.{name} says "{stated}"; mend one of them')
        return wanted


def usual_idle_ammonia_t_per_h(readings: Floats) -> float:
    """Return the idle level where the plant file states none: 5 % of full load, the readings' upper quartile."""
    flowing = readings[(readings > _LEAST_IDLE_T_PER_H) & (readings < _MOST_AMMONIA_T_PER_H)]
    full_load = quick_quantile(flowing, 0.75) if len(flowing) else 0.0
    return max(_LEAST_IDLE_T_PER_H, _IDLE_SHARE * full_load)


def _conversion(source: str, target: str) -> Conversion:
    if target:
        return conversion(source, target)
    if (factor := share_factor(source)) is None:
        raise ValueError(f'unit "{source}" is not a share of the hour; give no unit, or "%"')
    return Conversion(factor)
