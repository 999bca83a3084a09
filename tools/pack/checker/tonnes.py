"""Calculates each hour's tonnes of N2O by the rules of the EU ETS (Regulation 2018/2066, Articles 43 to 45).

An operating hour emits concentration × flue gas flow × operating time. A missing concentration is replaced by
the year's mean plus two standard deviations, and a missing flow by the year's flow per tonne of ammonia. This
code is written separately from central's, so that the two check each other.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from decimal import ROUND_HALF_UP, Decimal
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.site import Json
from tools.pack.checker.plant_file import PlantFile

_O2_IN_DRY_AIR = 0.2095
_AIR_STREAMS = ("air_primary", "air_secondary", "air_seal")
_MOST_ESTIMATED_AIR = 0.025  # of the year's air (Annex IV 16 B.3)
# A value outside these limits is a fault code.
_POSSIBLE = dict.fromkeys(("stack_flow", *_AIR_STREAMS), (0.0, 1e8)) | {
    "n2o": (-10.0, 2e6),
    "o2": (0.0, 25.0),
    "h2o": (0.0, 99.0),
    "ammonia_flow": (0.0, 1e5),
}


class HourlyInputs(NamedTuple):
    """The hourly values of one gateway. Every array has one item for each hour, and NaN means no value."""

    starts_ms: Array
    values: dict[tuple[str, str], Array]  # by name and kind, as in `Hour`
    # "abatement_bypass", and for each name "over_range:NAME", "imported:NAME" and "named_system:NAME".
    flags: defaultdict[str, Array]

    def column(self, name: str, kind: str = "") -> Array:
        return self.values.get((name, kind), np.full(len(self.starts_ms), np.nan))


class Decisions(NamedTuple):
    """What central decided from the whole history of the instruments. This script does not repeat that."""

    operating: Array  # the share of each hour in which the plant ran
    excluded: dict[str, Array]  # by name: the hours whose reading is a fault
    held_ammonia: Array | None = None  # where the plant file lets a logged value hold
    short_period_ratio: Array | None = (
        None  # N2O summed over shorter periods, over that from the hour's means
    )


class Emissions:
    """The N2O of one gateway. With `plant_keys`, the plant file's optional keys apply, and otherwise none."""

    def __init__(
        self, inputs: HourlyInputs, decisions: Decisions, plant: PlantFile, plant_keys: bool
    ) -> None:
        self._inputs, self._decisions, self._plant = inputs, decisions, plant
        self._settings: Json = plant.eu_ets if plant_keys else {}
        self._wet_names = [name for name in _POSSIBLE if plant_keys and plant.basis_of(name) == "wet"]
        self._running = decisions.operating > 0
        self._abatement_out = inputs.flags["abatement_bypass"].copy()
        for period in (*plant.general.get("abatement_out", ()), *plant.eu_ets.get("abatement_out", ())):
            self._abatement_out |= self._within(period) & plant_keys
        self.years = np.array([plant.year_of(start_ms) for start_ms in inputs.starts_ms.tolist()], dtype=int)

    def measured_n2o_t(self) -> Array:
        """Return each hour's tonnes from its N2O and stack flow, with no substitute values."""
        return np.asarray(self.used("n2o") * self.used("stack_flow") * self._decisions.operating * 1e-9)

    def n2o_t(self) -> Array:
        """Return each hour's tonnes under the EU ETS; NaN where the plant did not run or nothing can be given."""
        flow, is_measured = self._flue_gas_nm3_per_h()
        tonnes = self._concentration("n2o") * flow * self._decisions.operating * 1e-9
        ratio = self._decisions.short_period_ratio
        if self._settings.get("short_periods") and ratio is not None:
            tonnes *= np.where(is_measured & ~self._is_gap("n2o") & ~np.isnan(ratio), ratio, 1)
        return np.asarray(np.where(self._running, tonnes, np.nan))

    def used(self, name: str) -> Array:
        """Return a value as the calculation uses it: dry, and without the readings that are faults."""
        inputs = self._inputs
        values, while_stopped = inputs.column(name), inputs.column(name, "while stopped")
        # Where central overruled a stop, the mean includes the samples of that stop.
        share = np.nan_to_num(inputs.column("operating"))
        whole_hour = np.where(np.isnan(while_stopped), values, values * share + while_stopped * (1 - share))
        whole_hour = np.where(np.isnan(values) & (share <= 0.2 - 1e-12), while_stopped, whole_hour)
        values = np.where(self._decisions.operating > share, whole_hour, values)
        low, high = _POSSIBLE[name]
        values = np.where(
            (values < low) | (values > high) | self._decisions.excluded.get(name, False), np.nan, values
        )
        if name == "ammonia_flow" and self._decisions.held_ammonia is not None:
            values = np.where(np.isnan(values), self._decisions.held_ammonia, values)
        return np.asarray(values * self._drying_factor(name))

    def _drying_factor(self, name: str) -> Array | float:
        if name not in self._wet_names:
            return 1.0
        dry_share = 1 - self.used("h2o") / 100
        return dry_share if name.endswith("_flow") else 1 / dry_share

    def _bound(self, name: str) -> Array:
        """Return the lower bound of each mean with samples above the measuring range."""
        factor = self._drying_factor(name)
        return np.asarray(
            self._inputs.column(name, "at least") * (factor if name.endswith("_flow") else np.fmax(factor, 1))
        )

    def _is_imported(self, name: str) -> Array:
        """Return the hours in which an import fills a gap in the gateway's values."""
        return np.asarray(self._inputs.flags[f"imported:{name}"] & ~np.isnan(self.used(name)))

    def _is_unnamed_import(self, name: str) -> Array:
        return np.asarray(self._is_imported(name) & ~self._inputs.flags[f"named_system:{name}"])

    def _is_gap(self, name: str) -> Array:
        return np.asarray(np.isnan(self.used(name)) | self._is_imported(name))

    def _is_over_range(self, name: str) -> Array:
        return np.asarray(self._inputs.flags[f"over_range:{name}"] | ~np.isnan(self._bound(name)))

    def _within(self, period: Json) -> Array:
        start_ms, end_ms = self._plant.span_ms(period)
        return np.asarray((self._inputs.starts_ms >= start_ms) & (self._inputs.starts_ms < end_ms))

    def _substitute_hours(self) -> Iterator[tuple[Array, Array]]:
        """Yield sets of hours, each with the hours that give its substitutes: its year, or an agreed period."""
        for year in np.unique(self.years):
            yield self.years == year, self.years == year
        for period in self._settings.get("agreed_period", ()):
            since_start = self._within({"start": period["start"]})
            yield (self.years == period["year"]) & since_start, self._within(period)

    def _substitutes(self, name: str, eligible: Array) -> Array:
        """Return each hour's substitute: the mean plus two standard deviations of the `eligible` valid hours."""
        values, is_valid = self.used(name), self._running & eligible & ~self._is_gap(name)
        substitutes = np.full(len(values), np.nan)
        for served, source in self._substitute_hours():
            valid = values[source & is_valid]
            substitutes[served] = valid.mean() + 2 * valid.std(ddof=1) if len(valid) > 1 else np.nan
        return substitutes

    def _concentration(self, name: str) -> Array:
        """Return N2O or O2 with its gaps filled. An import that names its measuring system is used as it is."""
        is_like = name == "n2o" and self._settings.get("substitute_from") == "like_conditions"
        substitute = self._substitutes(name, ~(self._abatement_out & is_like))
        if name == "n2o":
            unabated = self._substitutes(name, self._abatement_out)
            unabated = np.fmax(unabated, self._settings.get("unabated_n2o_mg_nm3", np.nan))
            has_failed = self._is_over_range(name) & ~(self._bound(name) <= substitute)
            substitute = np.where(has_failed, np.fmax(substitute, unabated), substitute)
            substitute = np.where(self._abatement_out & ~np.isnan(unabated), unabated, substitute)
        values = self.used(name)
        is_named = self._is_imported(name) & ~self._is_unnamed_import(name)
        filled = np.fmax(np.where(is_named, values, np.fmax(values, substitute)), self._bound(name))
        return np.where(self._is_gap(name), filled, values)

    def _flue_gas_nm3_per_h(self) -> tuple[Array, Array]:
        """Return the flue gas flow with its gaps filled, and the hours in which it was measured in full."""
        meters: tuple[str, ...] = ("stack_flow",)
        if self._plant.eu_ets.get("flow") == "stack":
            metered = self._metered_flow("stack_flow", np.nan)
            is_complete = is_measured = ~self._is_gap("stack_flow")
        else:
            meters = _AIR_STREAMS
            air, is_complete = self._air_nm3_per_h()
            metered = air * (1 - _O2_IN_DRY_AIR) / (1 - self._concentration("o2") / 100)
            is_measured = is_complete & ~self._is_gap("o2")
        is_imported = np.any([self._is_imported(name) for name in meters], axis=0)
        is_unnamed = np.any([self._is_unnamed_import(name) for name in meters], axis=0)
        is_bound = np.any([self._is_over_range(name) & self._is_gap(name) for name in meters], axis=0)

        balance = self._ammonia_balance(np.where(self._running & is_measured, metered, np.nan))
        entered = self._settings.get("substitute_flow_nm3_per_h", np.nan)
        substitute = np.where(np.isnan(balance), np.fmax(metered, entered), balance)
        substitute = np.where(is_unnamed | is_bound, np.fmax(substitute, metered), substitute)
        is_valid = (is_complete | (is_imported & ~is_unnamed)) & ~np.isnan(metered)
        return np.where(is_valid, metered, substitute), is_measured

    def _metered_flow(self, name: str, estimate: float) -> Array:
        """Return a flow. In a gap it is the import or the estimate, but at least the meter's lower bound."""
        values = self.used(name)
        in_gap = np.fmax(np.where(np.isnan(values), estimate, values), self._bound(name))
        return np.where(self._is_gap(name), in_gap, values)

    def _air_nm3_per_h(self) -> tuple[Array, Array]:
        """Return the total air, and the hours in which each stream is measured or small enough to estimate."""
        absent = [name for name in _AIR_STREAMS[1:] if (name, "") not in self._inputs.values]
        estimates = dict.fromkeys(absent, 0.0) | self._settings.get("air_estimates_nm3_per_h", {})
        air = np.sum([self._metered_flow(name, estimates.get(name, np.nan)) for name in _AIR_STREAMS], axis=0)
        is_covered = {name: ~self._is_gap(name) for name in _AIR_STREAMS}
        for year in np.unique(self.years):
            hours = (self.years == year) & self._running
            sizes = {}
            for name, estimate in estimates.items():
                if np.isnan(self.used(name)[hours]).any():
                    sizes[name] = max(estimate, _mean(self.used(name)[hours], 0.0))
            total = 0.0
            for name in sorted(sizes, key=sizes.__getitem__):
                total += sizes[name]
                if not total or total < _MOST_ESTIMATED_AIR * _mean(air[hours], math.inf):
                    is_covered[name] |= hours & np.isnan(self.used(name)) & np.isnan(self._bound(name))
        return air, np.all(list(is_covered.values()), axis=0)

    def _ammonia_balance(self, measured_flow: Array) -> Array:
        """Return each hour's flow as its ammonia times the year's measured flue gas per tonne of ammonia."""
        ammonia = self.used("ammonia_flow")
        ammonia = np.where(ammonia > 0, ammonia, np.nan)
        balance = np.full(len(ammonia), np.nan)
        for year in np.unique(self.years):
            both = (self.years == year) & ~np.isnan(measured_flow + ammonia)
            if both.any():
                shares = self._decisions.operating[both]
                ratio = (measured_flow[both] @ shares) / (ammonia[both] @ shares)
                balance = np.where(self.years == year, ammonia * ratio, balance)
        return balance


def _mean(values: Array, otherwise: float) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else otherwise


def gwp_of(year: int, plant: PlantFile | None = None) -> float:
    """Return the tCO2e of a tonne of N2O: the plant file's value if it applies, or else the scheme's."""
    if plant and "gwp" in plant.general and not plant.eu_ets.get("gwp_by_year"):
        return float(plant.general["gwp"])
    if year <= 2012:
        return 310.0
    return 298.0 if year <= 2020 else 265.0


def rounded(value: float, decimals: int) -> float:
    """Round as a spreadsheet does, with halves upwards (Annex IV 16 C)."""
    return float(Decimal(f"{value:.15g}").quantize(Decimal(1).scaleb(-decimals), ROUND_HALF_UP))
