"""From the unit that a column states to the one that a command needs; or the reason why that cannot be done."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from config.units import Conversion, WrittenUnit, gas_state, share_factor, size_conversion
from drivers.tables.column import quoted
from drivers.tables.heading_parser import ParsedHeading, read_statement
from drivers.tables.names import key
from drivers.tables.read_report import Said

_FRACTIONS = ("ppm", "ppb", "%")


@dataclass(frozen=True)
class Target:
    """What a command looks for."""

    name: str
    column: str  # the heading or tag to find
    unit: str | None = None  # empty for a share of the time; None takes any unit as it stands
    given_unit: str | None = None  # what the user says that the column is in
    unit_advice: str = ""  # how to say that
    basis: str = ""
    basis_is: Said = "assumed"  # a file may overrule one that is only assumed
    refused_words: tuple[str, ...] = ()  # of a Statement
    is_n2o: bool = True  # else ppm cannot become mg/Nm3
    kg_per_nm3: float | None = None  # of a pure gas
    gas_state: "tuple[Target, Target] | None" = None  # its temperature in °C and absolute pressure in Pa
    usual_unit: str = ""  # of a column that states none, where that is not `unit`
    no_values: frozenset[float] = frozenset()  # besides those of the options
    no_values_are_given: bool = False  # else each that turns up is warned of


class UnitMatch(NamedTuple):
    conversion: Conversion
    unit: str
    unit_is: Said
    gas_power: int = 0  # for actual volumes: multiply by (normal volume / actual volume) to this power
    doubt: str = ""


class _UnclearError(ValueError):
    """The user may settle it by giving the unit."""


def fit(statement: ParsedHeading, target: Target, has_gas_state: bool = False) -> UnitMatch:
    """Raises ValueError, with a message for users."""
    if target.unit is None:
        return UnitMatch(
            Conversion(1.0), " or ".join(dict.fromkeys(unit.written for unit in statement.units)), "stated"
        )
    said = read_statement(target.given_unit or "", is_unit=True)
    given = _stated_fit(said, target, has_gas_state) if said.units else None
    try:
        own = _stated_fit(statement, target, has_gas_state and (not given or "actual" in statement.words))
    except _UnclearError as error:
        if given is None:
            raise ValueError(f"{error}; {target.unit_advice}" if target.unit_advice else str(error)) from None
        sizes = [_size(unit, target.unit) for unit in statement.units if unit.state]
        if not any(size and not _same(size, _size(said.units[0], target.unit)) for size in sizes):
            return given._replace(unit_is="given")
        own = None
    if (
        given
        and statement.units
        and not (own and _same(own.conversion, given.conversion) and own[3] == given[3])
    ):
        raise ValueError(
            f'its unit is {quoted(statement.units[0].written)}, but "{target.given_unit}" was given for '
            "it; mend one of them"
        )
    if own is None or (given and not statement.units):
        assert given
        return given._replace(unit_is="given")
    return own


def can_be_meant(unit: WrittenUnit, target: Target) -> bool:
    """For a unit that the file states once, for whichever columns it suits. O2 is not given in ppm, nor N2O in %."""
    if not target.unit or (unit.name == "%") != (target.unit == "%"):
        return False
    return _size(unit, target.unit) is not None


def _stated_fit(statement: ParsedHeading, target: Target, has_gas_state: bool) -> UnitMatch:
    for obstacle in statement.obstacles:
        if "scaled" in obstacle:
            raise _UnclearError(f"{obstacle} by a factor that could work either way")
        raise ValueError(f"{obstacle}, which is not undone here; export the values as measured")
    for word in statement.words.intersection(target.refused_words):
        raise _UnclearError(f"it is stated to be {word.replace('_', ' ')}, which {target.name} cannot be")
    if "as made" in target.refused_words and statement.acid_percent not in (None, 100):
        raise ValueError(
            f"it is acid of {statement.acid_percent:g} %, where 100 % HNO3 is needed; "
            "import it as `solution`, with its strength"
        )
    if not statement.units:
        if "actual" in statement.words and _unit_of(target.unit or "").state == "normal":
            raise _UnclearError(
                "it is stated to be at actual conditions, with no unit; add the unit to its heading"
            )
        return UnitMatch(Conversion(1.0), target.unit or "", "assumed")
    first, *others = [_unit_fit(unit, statement, target, has_gas_state) for unit in statement.units]
    for other in others:
        if not _same(first.conversion, other.conversion):
            raise _UnclearError(f"it states two units, {quoted(first.unit)} and {quoted(other.unit)}")
    return first


def _unit_fit(unit: WrittenUnit, statement: ParsedHeading, target: Target, has_gas_state: bool) -> UnitMatch:
    wanted, named = _unit_of(target.unit or ""), f"unit {quoted(unit.written)}"
    if not target.unit and (share := share_factor(unit.name or unit.written)):
        return UnitMatch(Conversion(share), unit.written, "stated")
    if key(unit.written) == key(wanted.written) and not (unit.state and statement.to_normal):
        return UnitMatch(Conversion(1.0), unit.written, "stated")
    if target.unit and not wanted.name:
        doubt = (
            f'is in {unit.written}, which cannot be compared with "{target.unit}"; it is taken as it stands'
        )
        return UnitMatch(Conversion(1.0), unit.written, "stated", doubt=doubt)
    if not target.unit:
        raise _UnclearError(f'{named} is not a share of the time; give no unit, or "%"')
    if not unit.name:
        raise _UnclearError(f"{named} is not understood")

    as_mass = target.kg_per_nm3 if unit.name == "Nm3/h" else None
    size = _size(unit._replace(name="kg/h", factor=unit.factor * as_mass) if as_mass else unit, target.unit)
    if size is None or (not target.is_n2o and (unit.name in _FRACTIONS) != (wanted.name in _FRACTIONS)):
        needs = "" if size is None else ", as that takes the gas's molar mass"
        raise ValueError(
            f"{named} cannot be converted to {target.unit}{needs}; export the column in {target.unit}"
        )
    state, power = gas_state(unit, statement.words), 1 if unit.name == "Nm3/h" else -1
    needed = "open" if wanted.state == "actual" else wanted.state or "normal"
    if needed == "normal" and unit.state and statement.to_normal:
        return UnitMatch(Conversion(size.factor * statement.to_normal**power), unit.written, "stated")
    if needed == "open" and not (
        state or unit.name in _FRACTIONS or statement.words & {"normal", "standard"}
    ):
        state = "actual"  # litres, which have no letter for it
    if (state or "normal") == needed or (state, needed) == ("actual", "open"):
        return UnitMatch(size, unit.written, "stated")
    if needed != "normal":
        raise ValueError(
            f"{named} is not for the same state of the gas as {target.unit}; export the column in {target.unit}"
        )
    if state == "standard":
        raise _UnclearError(
            f'{named} does not say its reference temperature; add that to the heading, as in "{unit.written} @ 20 °C"'
        )
    # Stack reports write mg/m3 for mg/Nm3 as often as not, so only a flow is taken as actual unasked.
    if has_gas_state and (state == "actual" or power == 1):
        doubt = (
            f"{named} is taken to be at actual conditions; if it is at normal ones, write Nm3 in its heading"
        )
        return UnitMatch(size, unit.written, "stated", power, doubt * (state == "open"))
    if state == "open":
        columns = " and ".join(quoted(own.column) for own in target.gas_state or ()) if power == 1 else ""
        hint = f" (if actual, add the columns {columns})" if columns else ""
        raise _UnclearError(f"{named} does not say whether it is at normal or at actual conditions{hint}")
    columns = (
        " and ".join(quoted(own.column) for own in target.gas_state or ()) or "its temperature and pressure"
    )
    raise ValueError(
        f"{named} is at actual conditions, and converting it takes {columns}; add them, or export it in {target.unit}"
    )


def _unit_of(text: str) -> WrittenUnit:
    statement = read_statement(text, is_unit=True)
    return (
        statement.units[0]._replace(state=gas_state(statement.units[0], statement.words))
        if statement.units
        else WrittenUnit("")
    )


def _size(unit: WrittenUnit, target: str) -> Conversion | None:
    return size_conversion(unit, _unit_of(target))


def _same(one: Conversion, other: Conversion | None) -> bool:
    return other is not None and all(map(math.isclose, one, other))
