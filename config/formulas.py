"""What each derived channel's formula takes and gives, and in which order they can be worked out."""

from collections.abc import Iterator
from typing import NamedTuple

from config.errors import suggest
from config.site import Derived, Site
from config.units import AMMONIA_KG_PER_NM3, STANDARD_PRESSURE_PA, Conversion, canonical_unit, conversion


class FormulaInput(NamedTuple):
    unit: str | None  # None: any, taken as it comes
    default: float | None = None
    basis: str | None = None  # refused where the channel states another


class Formula(NamedTuple):
    inputs: dict[str, FormulaInput]
    unit: str | None  # None: follows from the first input
    basis: str | None = None  # "same": that of the first input


_NUMBER = FormulaInput(None)
_STATE = {"temperature": FormulaInput("°C"), "pressure": FormulaInput("Pa", basis="absolute")}
_FEED = {"ammonia": FormulaInput("t/h"), "air": FormulaInput("Nm3/h")}
FORMULAS = {
    "ppm_to_mg_nm3": Formula({"concentration": FormulaInput("ppm")}, "mg/Nm3", "same"),
    "pitot_flow": Formula(
        {"dp": FormulaInput("Pa"), **_STATE, "molar_mass_g_mol": _NUMBER, "k": _NUMBER, "area_m2": _NUMBER},
        "m3/h",
        "wet",
    ),
    "standard_flow": Formula({"flow": FormulaInput("m3/h"), **_STATE}, "Nm3/h", "same"),
    "dry_concentration": Formula(
        {"concentration": FormulaInput(None, basis="wet"), "h2o": FormulaInput("%")}, None, "dry"
    ),
    "dry_flow": Formula(
        {"flow": FormulaInput("Nm3/h", basis="wet"), "h2o": FormulaInput("%")}, "Nm3/h", "dry"
    ),
    "absolute_pressure": Formula(
        {
            "gauge": FormulaInput("Pa", basis="gauge"),
            "atmospheric": FormulaInput("Pa", STANDARD_PRESSURE_PA, "absolute"),
        },
        "Pa",
        "absolute",
    ),
    "ammonia_air_ratio": Formula(_FEED, "%"),
    "reactor_gas_flow": Formula(_FEED, "Nm3/h"),
    "flue_gas_flow": Formula(
        {
            "air_primary": FormulaInput("Nm3/h"),
            "air_secondary": FormulaInput("Nm3/h"),
            "air_seal": FormulaInput("Nm3/h"),
            "o2": FormulaInput("%", basis="dry"),
        },
        "Nm3/h",
        "dry",
    ),
    "n2o_mass_flow": Formula(
        {"concentration": FormulaInput("mg/Nm3"), "flow": FormulaInput("Nm3/h")}, "kg/h"
    ),
    "acid_100_percent": Formula(
        {"flow": FormulaInput("m3/h"), "density": FormulaInput("kg/m3"), "strength": FormulaInput("%")}, "t/h"
    ),
    "totaliser_rate": Formula({"total": FormulaInput(None), "rollover": FormulaInput(None, 0.0)}, None),
    "dual_range": Formula({"low": FormulaInput(None), "high": FormulaInput(None)}, None, "same"),
}


class DerivationStep(NamedTuple):
    """A derived channel, ready to be worked out."""

    name: str
    formula: str
    arguments: list[tuple[str, Conversion] | float]  # in the order of the formula's inputs
    result: Conversion


class Derivation:
    """Every channel's unit and basis, the derived ones in working order, and the mistakes among them."""

    def __init__(self, site: Site) -> None:
        self.units = {name: channel.unit for name, channel in site.channel.items()}
        self.bases: dict[str, str | None] = {name: channel.basis for name, channel in site.channel.items()}
        self.steps: list[DerivationStep] = []
        self.mistakes: list[str] = []
        self._names, self._measured = list(site.all_channels), site.channel
        waiting = dict(site.derived)
        while ready := [n for n, d in waiting.items() if not any(v in waiting for v in d.inputs.values())]:
            for name in ready:
                self.mistakes += [f"derived.{name}: {text}" for text in self._add(name, waiting.pop(name))]
        self.mistakes += [
            f"derived.{name}: its inputs lead round in a circle; change one" for name in waiting
        ]

    def _add(self, name: str, derived: Derived) -> Iterator[str]:
        formula = FORMULAS.get(derived.formula)
        if formula is None:
            yield f'unknown formula "{derived.formula}"; {suggest(derived.formula, FORMULAS)}'
            return
        for key in derived.inputs:
            if key not in formula.inputs:
                yield f'unknown input "{key}"; {suggest(key, formula.inputs)}'
        arguments = []
        for key, wanted in formula.inputs.items():
            try:
                arguments.append(self._argument(key, wanted, derived.inputs.get(key, wanted.default)))
            except ValueError as error:
                yield f'input "{key}": {error}'
            except KeyError:
                pass  # its input is itself mistaken, and has been reported
        if len(arguments) < len(formula.inputs):
            return
        sources = [argument[0] if isinstance(argument, tuple) else "" for argument in arguments]
        if derived.formula == "n2o_mass_flow":
            bases = {self.bases[source] for source in sources if source}
            if bases not in ({"wet"}, {"dry"}):
                yield 'concentration and flow must state the same basis, "wet" or "dry"; set or convert it'
        if formula.unit is None and not sources[0]:
            yield f'input "{next(iter(formula.inputs))}" must be a channel'
            return
        if derived.formula == "dual_range":
            try:
                arguments[1] = sources[1], self._high_to_low(*sources)
            except ValueError as error:
                yield str(error)
        unit = formula.unit or self.units[sources[0]] + ("/h" if derived.formula == "totaliser_rate" else "")
        self.units[name] = derived.unit or unit
        basis = self.bases.get(sources[0]) if formula.basis == "same" else formula.basis
        if basis and derived.basis not in (None, basis):
            yield f'the formula gives a {basis} value; remove basis = "{derived.basis}"'
        self.bases[name] = basis or derived.basis
        try:
            self.steps.append(
                DerivationStep(name, derived.formula, arguments, conversion(unit, self.units[name]))
            )
        except ValueError:
            yield f'the formula gives {unit}, which cannot be converted to "{derived.unit}"; remove "unit"'

    def _high_to_low(self, low: str, high: str) -> Conversion:
        if low == high or not {low, high} <= self._measured.keys():
            raise ValueError('"low" and "high" must be two measured channels, one for each range')
        if not (self._measured[low].measuring_range or self._measured[low].loop_range):
            raise ValueError(f'"{low}" needs a measuring_range, which says when the high range takes over')
        if self.bases[low] != self.bases[high]:
            raise ValueError('"low" and "high" must state the same basis; set it')
        to_low = conversion(self.units[high], self.units[low])
        ends = [
            self._measured[name].measuring_range or self._measured[name].loop_range for name in (low, high)
        ]
        if ends[0] and ends[1] and to_low.apply(max(ends[1])) < max(ends[0]):
            raise ValueError(f'"{high}" has the lower range of the two; swap "low" and "high"')
        return to_low

    def _argument(
        self, key: str, wanted: FormulaInput, given: str | float | None
    ) -> tuple[str, Conversion] | float:
        if given is None:
            raise ValueError("is missing; give a channel's name or a number")
        if not isinstance(given, str):
            return given
        if given not in self._names:
            raise ValueError(f'unknown channel "{given}"; {suggest(given, self._names)}')
        unit, basis = self.units[given], self.bases[given]
        if wanted.basis and basis not in (None, wanted.basis):
            raise ValueError(f'must be {wanted.basis}, and "{given}" is {basis}; convert it first')
        if key == "ammonia" and canonical_unit(unit) == "Nm3/h":
            return given, Conversion(AMMONIA_KG_PER_NM3 / 1000)
        return given, conversion(unit, wanted.unit or unit)
