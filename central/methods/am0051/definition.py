"""Defines the plant file's table [am0051], and the hourly columns that AM0051 needs."""

from collections.abc import Iterator

from central.methodologies import Methodology
from central.plant.value_types import CONDITIONS, DateRange, HourCount, MethodSettings, Percent


class Am0051Settings(MethodSettings, frozen=True, kw_only=True):
    """The table [am0051] of the plant file."""

    flow_uncertainty_percent: Percent
    n2o_uncertainty_percent: Percent
    start_up_hours: HourCount = 0  # excluded after each stop
    shut_down_hours: HourCount = 0  # excluded before each stop
    exclude: tuple[DateRange, ...] = ()  # further periods that earn nothing

    def periods(self) -> Iterator[tuple[str, DateRange]]:
        """Return each excluded period with its key in the plant file."""
        return (("am0051.exclude", period) for period in self.exclude)


METHODOLOGY = Methodology(
    settings=Am0051Settings,
    credits=True,
    columns=lambda plant: (["n2o", "n2o_primary", "acid_production", "reactor_gas_flow"], [*CONDITIONS]),
    multiplied=lambda plant: ("n2o", "n2o_primary", "reactor_gas_flow"),
    stand_ins={"reactor_gas_flow": ("ammonia_flow", "ammonia_air_ratio")},  # equation 6
    least_coverage={"n2o": 8 / 60, "n2o_primary": 8 / 60},  # 8 minutes an hour (parameters P13 and P15)
    history_needs_ammonia=True,
)
