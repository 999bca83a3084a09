"""A gateway's journalled settings: each channel's unit, basis, identity and meaning, and a frame's layout."""

from typing import Any, NamedTuple

import numpy as np

from central.recalculation.formulas import FORMULAS, INPUT_DEFAULTS
from central.recalculation.units import AMMONIA_KG_PER_NM3, factor_and_offset, spelt

Json = dict[str, Any]
NEVER_MEASURED = (-999, -9999, -99_999, -999_999, -(2**15), -(2**31))
_TYPES = {"bit": "u1", "bcd16": "uint16", "bcd32": "uint32"}  # the others have NumPy's names
_READING = ("table", "register", "type", "order", "bit", "exponent_register", "scale", "offset", "loop_range")


class FormulaInput(NamedTuple):
    """A channel × factor + offset; or, with no channel, just the offset."""

    channel: str | None
    factor: float
    offset: float


class DerivedChannel(NamedTuple):
    formula: str
    inputs: list[FormulaInput]
    to_unit: tuple[float, float]


class Site:
    def __init__(self, table: Json) -> None:
        self.table = table
        self.measured: dict[str, Json] = table["channel"]
        self.channels: dict[str, Json] = self.measured | table.get("derived", {})
        self.types = [
            np.dtype(_TYPES.get(c["type"], c["type"])).newbyteorder(">") for c in self.measured.values()
        ]
        self.units = {name: channel["unit"] for name, channel in self.measured.items()}
        self.bases = {name: channel.get("basis") for name, channel in self.measured.items()}
        self.ids = {name: channel.get("id", name) for name, channel in self.channels.items()}
        self.meanings: dict[str, object] = {
            name: [spelt(c["unit"]), table["device"][c["device"]]["address"], *map(c.get, _READING)]
            for name, c in self.measured.items()
        }
        self.derived: dict[str, DerivedChannel] = {}  # each after its inputs
        for name in self.channels:
            self._derive(name)

    def sameness(self, name: str, rules: int) -> object:
        """A channel keeps its samples through a change of settings while this stays."""
        if rules == 1:
            return name, self.units[name], self.bases[name]
        return self.ids[name], self.meanings[name], self.bases[name]

    def no_values(self, name: str, rules: int) -> list[float]:
        own = self.measured[name]
        codes = [*own.get("no_value", ()), *NEVER_MEASURED * (rules > 1 and own.get("no_value") != [])]
        return list(np.array(codes, "float32" if own["type"] == "float32" else float).tolist())

    def least_coverage(self, name: str) -> float:
        return float(self.channels[name].get("min_coverage", self.table["gateway"]["min_coverage"]))

    def _derive(self, name: str) -> None:
        if name in self.units:
            return
        own = self.channels[name]
        formula, given = FORMULAS[own["formula"]], INPUT_DEFAULTS | own["inputs"]
        inputs = []
        for key, unit in formula.inputs.items():
            if not isinstance(source := given[key], str):
                inputs.append(FormulaInput(None, 0.0, source))
                continue
            self._derive(source)
            if key == "ammonia" and spelt(self.units[source]) == "Nm3/h":
                inputs.append(FormulaInput(source, AMMONIA_KG_PER_NM3 / 1000, 0.0))
            else:
                wanted = self.units[given["low"]] if key == "high" else unit or self.units[source]
                inputs.append(FormulaInput(source, *factor_and_offset(self.units[source], wanted)))
        first = inputs[0].channel or ""
        unit = formula.unit or self.units[first] + "/h" * (own["formula"] == "totaliser_rate")
        self.units[name] = own.get("unit") or unit
        basis = self.bases.get(first) if formula.basis == "same" else formula.basis
        self.bases[name] = basis or own.get("basis")
        stated = {
            k: (self.ids[v], self.meanings[v]) if isinstance(v, str) else v for k, v in own["inputs"].items()
        }
        self.meanings[name] = [spelt(self.units[name]), own["formula"], stated]
        self.derived[name] = DerivedChannel(own["formula"], inputs, factor_and_offset(unit, self.units[name]))


class SiteCache(dict[str, Site]):
    """By digest. Each is worked out when a block first names it."""

    def __init__(self, tables: dict[str, Json]) -> None:
        self._tables = tables

    def __missing__(self, digest: str) -> Site:
        if digest not in self._tables:
            raise ValueError(f"its settings ({digest[:12]}) are not in the journal")
        return self.setdefault(digest, Site(self._tables[digest]))
