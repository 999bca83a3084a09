"""The inputs and results of the formulas for derived channels, and the order in which they are calculated.

`FORMULAS` gives the unit and basis (wet or dry; gauge or absolute) of each input and result. `Derivation`
checks a site's derived channels against it, and finds the unit conversions. The equations themselves are in
`gateway.averaging.equations`.
"""

from collections.abc import Iterator
from typing import NamedTuple

from config.errors import suggest
from config.site import Derived, Site
from config.units import AMMONIA_KG_PER_NM3, STANDARD_PRESSURE_PA, Conversion, canonical_unit, conversion


class FormulaInput(NamedTuple):
    """The requirements for one input of a formula."""

    unit: str | None  # None: any unit, which is not converted
    default: float | None = None  # None: the input is required
    basis: str | None = None  # a channel that states a different basis is refused


class Formula(NamedTuple):
    """A formula's inputs by name, and the unit and basis of its result."""

    inputs: dict[str, FormulaInput]
    unit: str | None  # None: follows from the first input
    basis: str | None = None  # "same": that of the first input


_NUMBER = FormulaInput(None)
_GAS_CONDITIONS = {"temperature": FormulaInput("°C"), "pressure": FormulaInput("Pa", basis="absolute")}
_REACTOR_FEED = {"ammonia": FormulaInput("t/h"), "air": FormulaInput("Nm3/h")}
FORMULAS = {
    "ppm_to_mg_nm3": Formula({"concentration": FormulaInput("ppm")}, "mg/Nm3", "same"),
    "pitot_flow": Formula(
        {
            "dp": FormulaInput("Pa"),
            **_GAS_CONDITIONS,
            "molar_mass_g_mol": _NUMBER,
            "k": _NUMBER,
            "area_m2": _NUMBER,
        },
        "m3/h",
        "wet",
    ),
    "standard_flow": Formula({"flow": FormulaInput("m3/h"), **_GAS_CONDITIONS}, "Nm3/h", "same"),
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
    "ammonia_air_ratio": Formula(_REACTOR_FEED, "%"),
    "reactor_gas_flow": Formula(_REACTOR_FEED, "Nm3/h"),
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
    "mean": Formula({}, None, "same"),  # of any number of inputs, which the site file names
}


_Argument = tuple[str, Conversion] | float


class DerivationStep(NamedTuple):
    """A derived channel with its inputs resolved, ready to be calculated."""

    name: str
    formula: str
    # In the order of the formula's inputs: (channel name, conversion to the input's unit), or a constant.
    arguments: list[_Argument]
    result: Conversion  # from the formula's unit to the channel's unit


class Derivation:
    """The plan for calculating a site's derived channels.

    `steps` lists them so that each comes after its inputs. `units` and `bases` cover the measured and the
    derived channels. `mistakes` has a message for each error in the `[derived]` tables.
    """

    def __init__(self, site: Site) -> None:
        self.units = {name: channel.unit for name, channel in site.channel.items()}
        self.bases: dict[str, str | None] = {name: channel.basis for name, channel in site.channel.items()}
        self.steps: list[DerivationStep] = []
        self.mistakes: list[str] = []
        self._channel_names = list(site.all_channels)
        self._measured = site.channel
        waiting = dict(site.derived)
        while ready := _ready_channels(waiting):
            for name in ready:
                self.mistakes += [
                    f"derived.{name}: {text}" for text in self._add_step(name, waiting.pop(name))
                ]
        self.mistakes += [
            f"derived.{name}: its inputs depend on each other in a circle; change one" for name in waiting
        ]

    def _add_step(self, name: str, derived: Derived) -> Iterator[str]:
        """Resolve one derived channel's inputs and result, add its step, and yield its mistakes."""
        formula = FORMULAS.get(derived.formula)
        if formula is None:
            yield f'unknown formula "{derived.formula}"; {suggest(derived.formula, FORMULAS)}'
            return
        if derived.formula == "mean":
            if mistakes := list(self._mean_mistakes(derived)):
                yield from mistakes
                return
            formula = self._mean_formula(derived, formula)
        arguments, mistakes = self._resolve_arguments(derived, formula)
        yield from mistakes
        if len(arguments) < len(formula.inputs):
            return

        sources = [_source_channel(argument) for argument in arguments]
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

        unit = self._result_unit(derived.formula, sources[0])
        self.units[name] = derived.unit or unit
        yield from self._set_basis(name, derived, sources[0])
        try:
            self.steps.append(
                DerivationStep(name, derived.formula, arguments, conversion(unit, self.units[name]))
            )
        except ValueError:
            yield f'the formula gives {unit}, which cannot be converted to "{derived.unit}"; remove "unit"'

    def _mean_mistakes(self, derived: Derived) -> Iterator[str]:
        channels = {source for source in derived.inputs.values() if isinstance(source, str)}
        if len(channels) < max(2, len(derived.inputs)):
            yield 'give two or more different channels, as in inputs = { a = "t1", b = "t2", c = "t3" }'
        if len({self.bases[channel] for channel in channels if channel in self.bases}) > 1:
            yield "its inputs must state the same basis; set or convert it"

    def _mean_formula(self, derived: Derived, formula: Formula) -> Formula:
        """Return the formula with this channel's inputs, in order of their keys and in the first one's unit."""
        keys = sorted(derived.inputs)
        unit = self.units.get(str(derived.inputs[keys[0]]))
        return formula._replace(inputs=dict.fromkeys(keys, FormulaInput(unit)))

    def _resolve_arguments(self, derived: Derived, formula: Formula) -> tuple[list[_Argument], list[str]]:
        """Return the arguments that could be resolved, and the mistakes in the inputs."""
        mistakes = [
            f'unknown input "{key}"; {suggest(key, formula.inputs)}'
            for key in derived.inputs
            if key not in formula.inputs
        ]
        arguments = []
        for key, wanted in formula.inputs.items():
            try:
                arguments.append(self._resolve_argument(key, wanted, derived.inputs.get(key, wanted.default)))
            except ValueError as error:
                mistakes.append(f'input "{key}": {error}')
            except KeyError:
                pass  # the input is a derived channel whose mistake has already been reported
        return arguments, mistakes

    def _result_unit(self, formula_name: str, first_source: str) -> str:
        if unit := FORMULAS[formula_name].unit:
            return unit
        if formula_name == "totaliser_rate":
            return self.units[first_source] + "/h"
        return self.units[first_source]

    def _set_basis(self, name: str, derived: Derived, first_source: str) -> Iterator[str]:
        """Record the basis of a derived channel, and yield a mistake if its settings state another."""
        basis = FORMULAS[derived.formula].basis
        if basis == "same":
            basis = self.bases.get(first_source)
        if basis and derived.basis not in (None, basis):
            yield f'the formula gives a {basis} value; remove basis = "{derived.basis}"'
        self.bases[name] = basis or derived.basis

    def _high_to_low(self, low: str, high: str) -> Conversion:
        """Check a dual-range analyser's two channels, and return the conversion to the low range's unit."""
        if low == high or not {low, high} <= self._measured.keys():
            raise ValueError('"low" and "high" must be two measured channels, one for each range')
        low_range = self._measured[low].measuring_range or self._measured[low].loop_range
        if not low_range:
            raise ValueError(f'"{low}" needs a measuring_range, which says when the high range takes over')
        if self.bases[low] != self.bases[high]:
            raise ValueError('"low" and "high" must state the same basis; set it')
        to_low = conversion(self.units[high], self.units[low])
        high_range = self._measured[high].measuring_range or self._measured[high].loop_range
        if high_range and to_low.apply(max(high_range)) < max(low_range):
            raise ValueError(f'"{high}" has the lower range of the two; swap "low" and "high"')
        return to_low

    def _resolve_argument(self, key: str, wanted: FormulaInput, given: str | float | None) -> _Argument:
        """Return a constant, or a channel with its conversion. Raise ValueError with a message for users."""
        if given is None:
            raise ValueError("is missing; give a channel's name or a number")
        if not isinstance(given, str):
            return given
        if given not in self._channel_names:
            raise ValueError(f'unknown channel "{given}"; {suggest(given, self._channel_names)}')
        unit, basis = self.units[given], self.bases[given]
        if wanted.basis and basis not in (None, wanted.basis):
            raise ValueError(f'must be {wanted.basis}, and "{given}" is {basis}; convert it first')
        if key == "ammonia" and wanted.unit == "t/h" and canonical_unit(unit) == "Nm3/h":
            return given, Conversion(AMMONIA_KG_PER_NM3 / 1000)
        return given, conversion(unit, wanted.unit or unit)


def _ready_channels(waiting: dict[str, Derived]) -> list[str]:
    """Return the waiting channels that have no waiting channel among their inputs."""
    return [name for name, derived in waiting.items() if waiting.keys().isdisjoint(derived.inputs.values())]


def _source_channel(argument: _Argument) -> str:
    """Return the name of the channel behind an argument, or "" for a constant."""
    return argument[0] if isinstance(argument, tuple) else ""
