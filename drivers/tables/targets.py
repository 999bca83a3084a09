"""Describes the quantity that a command needs, and finds the conversion from a column's unit to it.

`fit` compares the unit that the file states, the unit that the user gave, and the target's unit. It returns a
conversion, or raises an error that says why there is none. Gas volumes need most care, because they may be at
normal conditions (Nm3), at actual conditions, at standard conditions whose temperature must be stated, or
"open", which means that the unit (plain m3) does not say.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from config.units import Conversion, WrittenUnit, gas_state, share_factor, size_conversion
from drivers.tables.column import quoted
from drivers.tables.heading_parser import ParsedHeading, parse_heading
from drivers.tables.names import key
from drivers.tables.read_report import UnitOrigin

_FRACTION_UNITS = ("ppm", "ppb", "%")


@dataclass(frozen=True)
class Target:
    """A quantity that a command looks for in a table, with the unit and basis that it needs."""

    name: str
    column: str  # the heading or tag to find
    unit: str | None = None  # empty for a share of the time; None accepts any unit without converting
    given_unit: str | None = None  # the column's unit according to the user
    unit_advice: str = ""  # tells the user how to give the unit; it is added to error messages
    basis: str = ""  # "wet", "dry", "gauge" or "absolute"; empty where none applies
    basis_is: UnitOrigin = "assumed"  # a file may override a basis that is only assumed
    refused_words: tuple[str, ...] = ()  # the `ParsedHeading.words` that this quantity cannot have
    is_n2o: bool = True  # only N2O can be converted between ppm and mg/Nm3
    kg_per_nm3: float | None = None  # the density of a pure gas, to convert its volume flow to a mass flow
    gas_state: "tuple[Target, Target] | None" = (
        None  # the gas's temperature in °C and absolute pressure in Pa
    )
    usual_unit: str = ""  # the unit of a column that states none, if that is not `unit`
    no_values: frozenset[float] = frozenset()  # placeholders, in addition to those in the options
    no_values_are_given: bool = False  # if False, each of them that occurs causes a warning


class UnitMatch(NamedTuple):
    """How to convert a column's values to the target's unit."""

    conversion: Conversion
    unit: str  # the column's unit, as it was written
    unit_is: UnitOrigin
    gas_power: int = 0  # for actual volumes: multiply by (normal volume / actual volume) to this power
    doubt: str = ""  # a warning for the user, if the match needed an assumption


class _UnclearUnitError(ValueError):
    """The file does not state the unit clearly. The user can resolve this by giving the unit."""


def match_unit(statement: ParsedHeading, target: Target, has_gas_state: bool = False) -> UnitMatch:
    """Return the conversion from a heading's unit to the target's. Raise ValueError with a message for users.

    `has_gas_state` says whether the table has the temperature and pressure that convert actual volumes.
    """
    if target.unit is None:
        written = " or ".join(dict.fromkeys(unit.written for unit in statement.units))
        return UnitMatch(Conversion(1.0), written, "stated")
    given = parse_heading(target.given_unit or "", is_unit=True)
    if given.units:
        return _match_with_given_unit(statement, given, target, has_gas_state)
    try:
        return _match_heading(statement, target, has_gas_state)
    except _UnclearUnitError as error:
        if target.unit_advice:
            raise ValueError(f"{error}; {target.unit_advice}") from None
        raise ValueError(str(error)) from None


def _match_with_given_unit(
    heading: ParsedHeading, given: ParsedHeading, target: Target, has_gas_state: bool
) -> UnitMatch:
    """Use the unit that the user gave. It resolves an unclear heading, but a clear one must agree."""
    given_match = _match_heading(given, target, has_gas_state)
    try:
        stated_match = _match_heading(heading, target, has_gas_state and "actual" in heading.words)
    except _UnclearUnitError:
        if _has_volume_of_other_size(heading, given.units[0], target.unit or ""):
            raise _contradiction(heading, target) from None
        return given_match._replace(unit_is="given")
    if not heading.units:
        return given_match._replace(unit_is="given")
    same_conversion = _is_same_conversion(stated_match.conversion, given_match.conversion)
    if not same_conversion or stated_match.gas_power != given_match.gas_power:
        raise _contradiction(heading, target)
    return stated_match


def _has_volume_of_other_size(heading: ParsedHeading, given_unit: WrittenUnit, target_unit: str) -> bool:
    """Return whether the heading's gas volume differs in size from the given one, as scfm from Nm3/h."""
    sizes = [_size_conversion(unit, target_unit) for unit in heading.units if unit.state]
    return any(
        size and not _is_same_conversion(size, _size_conversion(given_unit, target_unit)) for size in sizes
    )


def _contradiction(heading: ParsedHeading, target: Target) -> ValueError:
    return ValueError(
        f'its unit is {quoted(heading.units[0].written)}, but "{target.given_unit}" was given for '
        "it; correct one of them"
    )


def unit_suits_target(unit: WrittenUnit, target: Target) -> bool:
    """Return whether a unit that the file states once for several columns can apply to the target.

    Per cent and ppm are kept apart: O2 is not given in ppm, nor N2O in %.
    """
    if not target.unit or (unit.name == "%") != (target.unit == "%"):
        return False
    return _size_conversion(unit, target.unit) is not None


def _match_heading(statement: ParsedHeading, target: Target, has_gas_state: bool) -> UnitMatch:
    """Match all that a heading states. If it has several units, they must agree."""
    for obstacle in statement.obstacles:
        if "scaled" in obstacle:
            raise _UnclearUnitError(f"{obstacle} by a factor, but does not say whether to multiply or divide")
        raise ValueError(f"{obstacle}, which n2ogw cannot undo; export the values as measured")
    for word in statement.words.intersection(target.refused_words):
        raise _UnclearUnitError(f"it is stated to be {word.replace('_', ' ')}, which {target.name} cannot be")
    if "as made" in target.refused_words and statement.acid_percent not in (None, 100):
        raise ValueError(
            f"it is acid of {statement.acid_percent:g} %, where 100 % HNO3 is needed; "
            "import it as `solution`, with its strength"
        )
    if not statement.units:
        if "actual" in statement.words and _parse_unit(target.unit or "").state == "normal":
            raise _UnclearUnitError(
                "it is stated to be at actual conditions, with no unit; add the unit to its heading"
            )
        return UnitMatch(Conversion(1.0), target.unit or "", "assumed")
    first, *others = [_match_one_unit(unit, statement, target, has_gas_state) for unit in statement.units]
    for other in others:
        if not _is_same_conversion(first.conversion, other.conversion):
            raise _UnclearUnitError(f"it states two units, {quoted(first.unit)} and {quoted(other.unit)}")
    return first


def _match_one_unit(
    unit: WrittenUnit, heading: ParsedHeading, target: Target, has_gas_state: bool
) -> UnitMatch:
    """Match one unit of a heading: first its size, and then the conditions of its gas volume."""
    wanted = _parse_unit(target.unit or "")
    if not target.unit and (share := share_factor(unit.name or unit.written)):
        return UnitMatch(Conversion(share), unit.written, "stated")
    if key(unit.written) == key(wanted.written) and not (unit.state and heading.to_normal):
        return UnitMatch(Conversion(1.0), unit.written, "stated")
    if not target.unit:
        raise _UnclearUnitError(f'{_describe(unit)} is not a share of the time; give no unit, or "%"')
    if not wanted.name:
        warning = (
            f'is in {unit.written}, which cannot be compared with "{target.unit}"; '
            "its values are used unchanged"
        )
        return UnitMatch(Conversion(1.0), unit.written, "stated", doubt=warning)
    if not unit.name:
        raise _UnclearUnitError(f"{_describe(unit)} is not understood")

    size = _required_size(unit, wanted, target)
    needed_state = wanted.state or "normal"
    if needed_state == "normal":
        return _match_to_normal(unit, size, heading, target, has_gas_state)
    if not _is_in_state(unit, heading, needed_state):
        raise ValueError(
            f"{_describe(unit)} is not for the same state of the gas as {target.unit}; "
            f"export the column in {target.unit}"
        )
    return UnitMatch(size, unit.written, "stated")


def _required_size(unit: WrittenUnit, wanted: WrittenUnit, target: Target) -> Conversion:
    """Return the conversion between the units, ignoring gas conditions. Raise ValueError if none exists."""
    source = unit
    if unit.name == "Nm3/h" and target.kg_per_nm3:
        source = unit._replace(name="kg/h", factor=unit.factor * target.kg_per_nm3)
    size = size_conversion(source, wanted)
    problem = f"{_describe(unit)} cannot be converted to {target.unit}"
    advice = f"export the column in {target.unit}"
    if size is None:
        raise ValueError(f"{problem}; {advice}")
    if not target.is_n2o and (unit.name in _FRACTION_UNITS) != (wanted.name in _FRACTION_UNITS):
        raise ValueError(f"{problem}, as that takes the gas's molar mass; {advice}")
    return size


def _is_in_state(unit: WrittenUnit, heading: ParsedHeading, needed_state: str) -> bool:
    """Return whether a unit suits a target that is not at normal conditions. "Open" counts as actual."""
    state = gas_state(unit, heading.words)
    if needed_state not in ("actual", "open"):
        return state == needed_state
    if state:
        return state in ("actual", "open")
    # Litres have no letter for their state, so they are actual unless the heading says otherwise.
    return unit.name not in _FRACTION_UNITS and not heading.words & {"normal", "standard"}


def _match_to_normal(
    unit: WrittenUnit, size: Conversion, heading: ParsedHeading, target: Target, has_gas_state: bool
) -> UnitMatch:
    """Match a unit to a target that is at normal conditions, or that has no gas volume in its unit."""
    is_flow = unit.name == "Nm3/h"
    power = 1 if is_flow else -1  # a concentration has the volume in its denominator
    if unit.state and heading.to_normal:
        return UnitMatch(Conversion(size.factor * heading.to_normal**power), unit.written, "stated")
    state = gas_state(unit, heading.words) or "normal"
    if state == "normal":
        return UnitMatch(size, unit.written, "stated")
    if state == "standard":
        raise _UnclearUnitError(
            f"{_describe(unit)} does not say its reference temperature; "
            f'add that to the heading, as in "{unit.written} @ 20 °C"'
        )

    state_columns = " and ".join(quoted(quantity.column) for quantity in target.gas_state or ())
    if state == "actual":
        if has_gas_state:
            return UnitMatch(size, unit.written, "stated", power)
        needs = state_columns or "its temperature and pressure"
        raise ValueError(
            f"{_describe(unit)} is at actual conditions, and converting it takes {needs}; "
            f"add them, or export it in {target.unit}"
        )

    # The unit has plain m3. Reports often write mg/m3 for mg/Nm3, so only a flow is assumed to be actual.
    if is_flow and has_gas_state:
        warning = (
            f"{_describe(unit)} is taken to be at actual conditions; "
            "if it is at normal ones, write Nm3 in its heading"
        )
        return UnitMatch(size, unit.written, "stated", power, warning)
    problem = f"{_describe(unit)} does not say whether it is at normal or at actual conditions"
    if is_flow and state_columns:
        problem += f" (if actual, add the columns {state_columns})"
    raise _UnclearUnitError(problem)


def _describe(unit: WrittenUnit) -> str:
    return f"unit {quoted(unit.written)}"


def _parse_unit(text: str) -> WrittenUnit:
    """Return the first unit in a text, with the gas state that the rest of the text gives it."""
    parsed = parse_heading(text, is_unit=True)
    if not parsed.units:
        return WrittenUnit("")
    unit = parsed.units[0]
    return unit._replace(state=gas_state(unit, parsed.words))


def _size_conversion(unit: WrittenUnit, target_unit: str) -> Conversion | None:
    return size_conversion(unit, _parse_unit(target_unit))


def _is_same_conversion(one: Conversion, other: Conversion | None) -> bool:
    return other is not None and all(map(math.isclose, one, other))
