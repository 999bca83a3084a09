"""Reads a gateway's settings, as its journal recorded them, for use in the recalculation.

Besides its name, a channel has an identity and a meaning. The identity stays the same when the channel is
renamed. The meaning is everything that decides what its numbers are: unit, register, scale and so on.
"""

from typing import Any, NamedTuple

import numpy as np

from central.recalculation.formulas import FORMULAS, INPUT_DEFAULTS
from central.recalculation.units import AMMONIA_KG_PER_NM3, factor_and_offset, standard_spelling

Json = dict[str, Any]
# Raw values that instruments send in place of a measurement.
NEVER_MEASURED = (-999, -9999, -99_999, -999_999, -(2**15), -(2**31))
_NUMPY_TYPES = {"bit": "u1", "bcd16": "uint16", "bcd32": "uint32"}  # the other types have NumPy's names
# The settings that belong to a measured channel's meaning, besides its unit and its device's address.
_MEANING_KEYS = (
    "table", "register", "type", "order", "bit", "exponent_register", "scale", "offset", "loop_range",
)  # fmt: skip


class FormulaInput(NamedTuple):
    """One input of a formula: channel × factor + offset. With no channel, it is the constant `offset`."""

    channel: str | None
    factor: float
    offset: float


class DerivedChannel(NamedTuple):
    """How a derived channel is calculated."""

    formula: str  # a key of FORMULAS
    inputs: list[FormulaInput]
    to_unit: tuple[float, float]  # the factor and offset from the formula's unit to the channel's


class Site:
    """One version of a gateway's settings. `table` is the content of a `settings` event in the journal.

    Without `counts_readings`, a sample above the range counts as the top of the range, as in packs of format 1.
    """

    def __init__(self, table: Json, counts_readings: bool = True) -> None:
        self.table = table
        self.counts_readings = counts_readings
        self.measured: dict[str, Json] = table["channel"]
        self.channels: dict[str, Json] = self.measured | table.get("derived", {})
        # The type of each raw value in a frame.
        self.types = [
            np.dtype(_NUMPY_TYPES.get(channel["type"], channel["type"])).newbyteorder(">")
            for channel in self.measured.values()
        ]
        self.units = {name: channel["unit"] for name, channel in self.measured.items()}
        # Wet or dry for a gas, gauge or absolute for a pressure, or None.
        self.bases = {name: channel.get("basis") for name, channel in self.measured.items()}
        self.ids = {name: channel.get("id", name) for name, channel in self.channels.items()}
        self.meanings: dict[str, object] = {}
        for name, channel in self.measured.items():
            unit = standard_spelling(channel["unit"])
            address = table["device"][channel["device"]]["address"]
            self.meanings[name] = [unit, address, *map(channel.get, _MEANING_KEYS)]
        self.derived: dict[str, DerivedChannel] = {}  # each channel comes after its inputs
        for name in self.channels:
            self._add_derived(name)

    def continuity_key(self, name: str, rules: int) -> object:
        """Return what must stay equal for a channel to keep its samples through a change of settings."""
        if rules == 1:
            return name, self.units[name], self.bases[name]
        return self.ids[name], self.meanings[name], self.bases[name]

    def no_value_codes(self, name: str, rules: int) -> list[float]:
        """Return the raw values by which a channel's instrument says that it has no measurement."""
        channel = self.measured[name]
        codes = list(channel.get("no_value", ()))
        if rules > 1 and channel.get("no_value") != []:
            codes += NEVER_MEASURED
        precision = "float32" if channel["type"] == "float32" else "float64"
        return list(np.array(codes, precision).tolist())

    def min_coverage_of(self, name: str) -> float:
        """Return the share of the expected samples that a channel needs for a valid mean."""
        return float(self.channels[name].get("min_coverage", self.table["gateway"]["min_coverage"]))

    def _add_derived(self, name: str) -> None:
        """Add a derived channel after the channels that it depends on. Do nothing if it is known already."""
        if name in self.units:
            return
        channel = self.channels[name]
        formula = FORMULAS[channel["formula"]]
        sources = INPUT_DEFAULTS | channel["inputs"]
        input_units = formula.inputs
        if channel["formula"] == "mean":
            keys = sorted(channel["inputs"])
            self._add_derived(sources[keys[0]])
            input_units = dict.fromkeys(keys, self.units[sources[keys[0]]])
        inputs = [self._formula_input(key, unit, sources) for key, unit in input_units.items()]
        first_input = inputs[0].channel or ""
        result_unit = formula.unit or self.units[first_input]
        if channel["formula"] == "totaliser_rate":
            result_unit += "/h"
        self.units[name] = channel.get("unit") or result_unit
        basis = self.bases.get(first_input) if formula.basis == "same" else formula.basis
        self.bases[name] = basis or channel.get("basis")
        input_meanings = {}
        for key, source in channel["inputs"].items():
            is_channel = isinstance(source, str)
            input_meanings[key] = (self.ids[source], self.meanings[source]) if is_channel else source
        self.meanings[name] = [standard_spelling(self.units[name]), channel["formula"], input_meanings]
        to_unit = factor_and_offset(result_unit, self.units[name])
        self.derived[name] = DerivedChannel(channel["formula"], inputs, to_unit)

    def _formula_input(self, key: str, unit: str, sources: Json) -> FormulaInput:
        """Return the input `key`, converted to `unit`. `sources` gives each input's channel or constant."""
        source = sources[key]
        if not isinstance(source, str):
            return FormulaInput(None, 0.0, source)
        self._add_derived(source)
        if key == "ammonia" and unit == "t/h" and standard_spelling(self.units[source]) == "Nm3/h":
            return FormulaInput(source, AMMONIA_KG_PER_NM3 / 1000, 0.0)
        if (
            key == "high" and not unit
        ):  # the high range of a dual-range analyser takes the unit of the low range
            unit = self.units[sources["low"]]
        elif not unit:
            unit = self.units[source]
        return FormulaInput(source, *factor_and_offset(self.units[source], unit))


class SiteCache(dict[str, Site]):
    """All versions of a gateway's settings, by digest. Each `Site` is built when it is first needed."""

    def __init__(self, tables: dict[str, Json], counts_readings: bool = True) -> None:
        self._tables = tables
        self._counts_readings = counts_readings

    def __missing__(self, digest: str) -> Site:
        if digest not in self._tables:
            raise ValueError(f"its settings ({digest[:12]}) are not in the journal")
        return self.setdefault(digest, Site(self._tables[digest], self._counts_readings))
