"""Defines the plant file's table [am0051], and the hourly columns that AM0051 needs."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from central.methodologies import Methodology
from central.plant.value_types import CONDITIONS, DateRange, HourCount, MethodSettings, Percent, PlantTable

LEAST_COVERAGE = 8 / 60  # 8 minutes of data an hour (parameters P13 and P15)
_CONCENTRATIONS = ("n2o", "n2o_primary", "n2o_ndf")


class SamplingTest(PlantTable, frozen=True, kw_only=True):
    """The result of `n2ogw estimate sampling`: whether part-time sampling gives the same mean as full-time."""

    coverage_percent: Annotated[float, Meta(gt=0, le=100)]  # the reduced share of the time
    cycles: Annotated[int, Meta(ge=2)]  # the number of sampling cycles that were compared
    difference_percent: float  # of the part-time mean from the full-time mean
    p_value: Annotated[float, Meta(ge=0, le=1)]  # of the paired t-test
    sha256: str = ""  # of the measurement campaign's file


class PartTimeSampling(PlantTable, frozen=True, kw_only=True):
    """A table [am0051.part_time.NAME]: why a concentration is not sampled all the time (P13 and P15)."""

    justification: str = ""
    test: SamplingTest | None = None


class Am0051Settings(MethodSettings, frozen=True, kw_only=True):
    """The table [am0051] of the plant file."""

    flow_uncertainty_percent: Percent
    n2o_uncertainty_percent: Percent
    start_up_hours: HourCount = 0  # excluded after each stop
    shut_down_hours: HourCount = 0  # excluded before each stop
    exclude: tuple[DateRange, ...] = ()  # further periods that earn nothing
    part_time: dict[Literal["n2o", "n2o_primary"], PartTimeSampling] = field(default_factory=dict)

    def periods(self) -> Iterator[tuple[str, DateRange]]:
        """Return each excluded period with its key in the plant file."""
        return (("am0051.exclude", period) for period in self.exclude)


def _columns(plant: Any) -> tuple[list[str], list[str]]:
    """Return the required columns and the optional ones. The NDF's own probe is read only if it is named."""
    optional = [*CONDITIONS, *(plant.columns.keys() & {"n2o_ndf"})]
    return ["n2o", "n2o_primary", "acid_production", "reactor_gas_flow"], optional


METHODOLOGY = Methodology(
    settings=Am0051Settings,
    credits=True,
    columns=_columns,
    multiplied=lambda plant: ("n2o", "n2o_primary", "reactor_gas_flow"),
    advice={"n2o_ndf": "correct ndf.channel of the [[secondary_campaign]]"},
    premises=("part_time",),
    stand_ins={"reactor_gas_flow": ("ammonia_flow", "ammonia_air_ratio")},  # equation 6
    part_time=_CONCENTRATIONS,
    least_coverage=dict.fromkeys(_CONCENTRATIONS, LEAST_COVERAGE),
    history_needs_ammonia=True,
)
