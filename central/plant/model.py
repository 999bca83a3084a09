"""The tables of the plant file, as types. `central.plant.file.load_plant` reads and checks a file.

In a loaded `Plant`, every time has a time zone, periods are [start, end), and campaigns are in order of time.
"""

import math
from collections.abc import Collection
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, field

from central.arrays import quick_quantile
from central.methodologies import FOLDERS, methodology
from central.plant.cross_checks import CrossChecks
from central.plant.names import UNITS, Floats, Gauze
from central.plant.value_types import (
    DateRange,
    MethodSettings,
    Name,
    NotNegative,
    Percent,
    PlantTable,
    Positive,
)
from config.times import time_zone
from config.units import Conversion, conversion, share_factor

S = TypeVar("S", bound=MethodSettings)
Role = Literal["historical", "baseline", "project"]
_IDLE_SHARE = 0.05  # of the ammonia flow at full load
_MIN_IDLE_T_PER_H = 0.05
_MAX_AMMONIA_T_PER_H = 100.0  # a higher reading is not plausible


class Campaign(DateRange, frozen=True, kw_only=True):
    """A campaign: the period in which one set of primary gauzes is in use."""

    name: Name
    role: Role
    gauze: Gauze | None = None
    abnormal: bool = False  # such a historical campaign may be left out of the permitted ranges
    gauze_justification: str = ""  # why the composition of the gauzes was changed


class NdfMeasurement(DateRange, frozen=True, kw_only=True):
    """The period in which a secondary catalyst's N2O decomposition factor (NDF) was measured, for AM0051.

    An uncertainty that is not stated is taken as `n2o_uncertainty_percent` of the mean.
    """

    end: datetime
    n2o_uncertainty_mg_nm3: NotNegative | None = None
    n2o_primary_uncertainty_mg_nm3: NotNegative | None = None
    channel: Name | None = None  # the tail gas probe's channel or column, if it is not that of `n2o`

    @property
    def tail_gas_name(self) -> str:
        """Central's name for the concentration in the tail gas."""
        return "n2o_ndf" if self.channel else "n2o"


class SecondaryCampaign(DateRange, frozen=True, kw_only=True):
    """The period in which one filling of secondary catalyst is in use."""

    name: Name
    ndf: Annotated[float, Meta(gt=0, le=1)] | NdfMeasurement  # the factor, or when it was measured


class Regulation(PlantTable, frozen=True, kw_only=True):
    """A legal limit on N2O, in exactly one of three forms."""

    start: datetime
    limit_t_per_t: Annotated[float, Meta(ge=0, lt=0.1)] | None = None  # t N2O per t of acid
    limit_t_per_year: NotNegative | None = None
    limit_mg_nm3: NotNegative | None = None


class StatedRange(PlantTable, frozen=True, kw_only=True):
    """The limits of one operating condition, as given under `[permitted]` or `[specification]`."""

    min: float | None = None
    max: float | None = None
    unit: str | None = None  # None once loaded: the bounds are then in central's unit


class ColumnSource(PlantTable, frozen=True, kw_only=True):
    """Where a quantity is found in the data. Example: `[column.n2o]`, `name = "AI-101"`, `unit = "ppm"`."""

    name: Name | None = None  # a file's column, or a gateway's channel
    unit: str | None = None
    basis: Literal["dry", "wet"] = "dry"  # loaders leave wet values alone; the calculation dries them


class PlantDetails(PlantTable, frozen=True, kw_only=True):
    """The `[plant]` table: the settings that all methodologies share."""

    name: Name
    gwp: Annotated[float, Meta(gt=0, lt=10_000)] | None = None  # global warming potential, tCO2e per t N2O
    design_capacity_t: Positive | None = None  # t of acid a year
    time_zone: str = "UTC"
    synthetic: bool = False  # the data are generated, and reports say so
    invalidating_flags: tuple[str, ...] = ()  # gateway flags that make an hour's concentrations missing
    idle_ammonia_t_per_h: NotNegative | None = None  # the most that the ammonia meter reads in a stop
    abatement_out: tuple[DateRange, ...] = ()  # the periods in which abatement was out of service
    # Year -> the acid made in the hours for which the data show no production. It uses up design capacity.
    acid_outside_data_t: dict[str, NotNegative] = field(default_factory=dict)
    # Percentage points by which a metal's share may differ in the same alloy, if no wider tolerance is stated.
    gauze_tolerance_percent: Annotated[float, Meta(ge=0, le=5)] = 0.0
    conditions_hold_hours: Annotated[int, Meta(ge=1, le=24)] = 1  # the longest that a logged condition holds
    invoice_tolerance_percent: Percent = 5.0  # by which invoices and production may differ without a warning


class Project(PlantTable, frozen=True, kw_only=True):
    """The `[project]` table: what a monitoring report under AM0034 or AM0051 says about the project."""

    title: str = ""
    reference: str = ""  # its number in the registry
    participant: str = ""
    crediting_period: DateRange | None = None
    ex_ante_tco2e_per_year: Positive | None = None  # the reductions that the design document estimates


class StatedAnswer(DateRange, frozen=True, kw_only=True):
    """An `[[answer]]` to a warning about hours from files, which have no corrections log."""

    finding: Name  # as the warning's action gives it
    instrument: Name | None = None
    who: Name
    why: Annotated[str, Meta(min_length=1)]


def _method_field(method: str) -> tuple[str, Any, Any]:
    """Return the name, type and default of the field that holds a methodology's table.

    If the file omits the table, the field is None where the table has required keys, and else its defaults.
    """
    settings_type = methodology(method).settings
    if any(key.required for key in msgspec.structs.fields(settings_type)):
        return FOLDERS[method], settings_type | None, None
    return FOLDERS[method], settings_type, field(default_factory=settings_type)


# A base class with one field for each methodology. It is built at run time, so that none is named here.
if TYPE_CHECKING:
    _MethodTables = PlantTable
else:
    _MethodTables = msgspec.defstruct(
        "_MethodTables", [*map(_method_field, FOLDERS)], bases=(PlantTable,), frozen=True, kw_only=True
    )


class PlantTables(_MethodTables, frozen=True, kw_only=True):
    """The tables that a plant file may contain. `Plant` adds the fields that the loader fills in."""

    general: PlantDetails = field(name="plant")
    campaigns: tuple[Campaign, ...] = field(name="campaign", default=())
    secondary_campaigns: tuple[SecondaryCampaign, ...] = field(name="secondary_campaign", default=())
    regulations: tuple[Regulation, ...] = field(name="regulation", default=())
    permitted: dict[str, StatedRange] = field(default_factory=dict)
    specification: dict[str, StatedRange] = field(default_factory=dict)
    columns: dict[str, ColumnSource] = field(name="column", default_factory=dict)
    cross_checks: CrossChecks = field(default_factory=CrossChecks)
    project: Project = field(default_factory=Project)
    answers: tuple[StatedAnswer, ...] = field(name="answer", default=())


class Plant(PlantTables, frozen=True, kw_only=True):
    """A plant file that has been loaded and checked, with its path and SHA-256."""

    path: str = "plant file"
    sha256: str = ""
    stated_methods: tuple[str, ...] = ()  # the methodologies that have a table in the file
    # By gateway ID: the settings of each emission source that has a [source.ID] table.
    sources: "dict[str, Plant]" = field(default_factory=dict)

    def for_source(self, gateway: str) -> "Plant":
        """Return the settings for one gateway: with its `[source.ID]` table applied, if it has one."""
        return self.sources.get(gateway, self)

    @property
    def abatement_out(self) -> list[DateRange]:
        """The periods without abatement, from `[plant]` and from the methodologies' tables."""
        periods = list(self.general.abatement_out)
        for settings in self.method_settings().values():
            periods += settings.without_abatement()
        return periods

    def idle_ammonia_t_per_h(self, readings: Floats) -> float:
        """Return the most that the ammonia meter reads in a stop: as stated, or else from `readings`."""
        if self.general.idle_ammonia_t_per_h is not None:
            return self.general.idle_ammonia_t_per_h
        return usual_idle_ammonia_t_per_h(readings)

    @property
    def zone(self) -> tzinfo:
        """The time zone for calendar years, for times written without an offset, and for display."""
        return time_zone(self.general.time_zone)

    def new_year_s(self, year: int) -> float:
        """Return the start of a calendar year at the plant, in UTC seconds."""
        return datetime(year, 1, 1, tzinfo=self.zone).timestamp()

    def method_settings(self) -> dict[str, MethodSettings]:
        """Return the settings of each methodology that has any, by its name on the command line."""
        tables = {method: getattr(self, key) for method, key in FOLDERS.items()}
        return {method: table for method, table in tables.items() if table}

    def stated_air_nm3_per_h(self) -> dict[str, float]:
        """Return the air streams for which a methodology's table states an estimate."""
        tables = self.method_settings().values()
        return {name: flow for table in tables for name, flow in table.stated_air_nm3_per_h().items()}

    def settings(self, kind: type[S]) -> S | None:
        """Return the methodology's table that has the type `kind`, or None if the plant has none."""
        return next((table for table in self.method_settings().values() if isinstance(table, kind)), None)

    def campaigns_as(self, role: Role) -> list[Campaign]:
        """Return the campaigns that have one role, in order of time."""
        return [campaign for campaign in self.campaigns if campaign.role == role]

    def source_name(self, name: str) -> str:
        """Return the name of the column or channel that holds a quantity (or "time")."""
        return self.columns.get(name, ColumnSource()).name or name

    def without_columns(self, names: Collection[str]) -> "Plant":
        """Return the plant as it would be without the `[column]` tables of these names."""
        columns = {name: source for name, source in self.columns.items() if name not in names}
        return msgspec.structs.replace(self, columns=columns)

    def conversion(self, name: str, own_unit: str | None = None) -> Conversion:
        """Return the conversion of a quantity to central's unit.

        `own_unit` is the unit that the data file or the channel declares; the plant file may state one too.
        Raises ValueError, with a message for users, if a unit is unknown or the two disagree.
        """
        stated_unit = self.columns.get(name, ColumnSource()).unit
        central_unit = UNITS[name]
        if stated_unit is None:
            return _unit_conversion(own_unit or central_unit, central_unit)
        from_stated = _unit_conversion(stated_unit, central_unit)
        try:
            from_declared = _unit_conversion(own_unit or stated_unit, central_unit)
        except ValueError:
            return from_stated  # the declared unit is not recognised, so the plant file decides
        # Two ways of writing one unit may give factors that differ in the last bit.
        if not all(map(math.isclose, from_declared, from_stated)):
            raise ValueError(
                f'its unit is "{own_unit}", but column.{name} says "{stated_unit}"; correct one of them'
            )
        return from_stated


def usual_idle_ammonia_t_per_h(readings: Floats) -> float:
    """Return the default idle level: 5 % of full load, which is the upper quartile of the readings."""
    flowing = readings[(readings > _MIN_IDLE_T_PER_H) & (readings < _MAX_AMMONIA_T_PER_H)]
    full_load = quick_quantile(flowing, 0.75) if len(flowing) else 0.0
    return max(_MIN_IDLE_T_PER_H, _IDLE_SHARE * full_load)


def _unit_conversion(from_unit: str, to_unit: str) -> Conversion:
    """Return the conversion between two units. An empty `to_unit` means a share of the hour, 0 to 1."""
    if to_unit:
        return conversion(from_unit, to_unit)
    if (factor := share_factor(from_unit)) is None:
        raise ValueError(f'unit "{from_unit}" is not a share of the hour; give no unit, or "%"')
    return Conversion(factor)
