"""Units of measurement and the conversions between them, for headings, settings, options and records.

A *listed* unit is one in the table `_QUANTITIES`, and is converted directly. Any other unit, such as lb/h or
m³/h i.N., is parsed into the masses, volumes and times of `config.unit_spellings`, and expressed as a
multiple of a listed unit. A conversion that needs more than a factor, such as from actual to normal volume,
is refused.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from config import unit_spellings as spellings

N2O_MG_NM3_PER_PPM = 44 / 22.4  # molar mass in g/mol over the molar volume in l/mol
STANDARD_PRESSURE_PA = 101_325.0
STANDARD_TEMPERATURE_K = 273.15
AMMONIA_KG_PER_NM3 = 17.031 / 22.4
OXYGEN_IN_DRY_AIR = 0.2095  # fraction by volume


class Conversion(NamedTuple):
    """A linear conversion between two units: value * factor + offset."""

    factor: float
    offset: float = 0.0

    def apply(self, value: float) -> float:
        return value * self.factor + self.offset


class WrittenUnit(NamedTuple):
    """A unit as it was written, and its size as a multiple of a listed unit."""

    written: str
    name: str = ""  # the listed unit; empty if the text is not understood
    factor: float = 1.0  # converts a value to the listed unit
    # The conditions of a gas volume: "normal", "actual", "standard" (which still needs its reference
    # temperature) or "open" (not stated). It is empty for a unit that has no gas volume.
    state: str = ""


def _scaled(factors: dict[str, float]) -> dict[str, Conversion]:
    return {unit: Conversion(factor) for unit, factor in factors.items()}


# The units of each quantity, as conversions to its first unit. A mass concentration is always of N2O.
_QUANTITIES = (
    _scaled({"ppm": 1, "ppb": 1e-3, "%": 1e4, "mg/Nm3": 1 / N2O_MG_NM3_PER_PPM})
    | _scaled({"g/Nm3": 1e3 / N2O_MG_NM3_PER_PPM}),
    _scaled({"Pa": 1, "hPa": 100, "mbar": 100, "kPa": 1e3, "bar": 1e5, "MPa": 1e6})
    | _scaled({"mmH2O": 9.80665, "psi": 6894.757293168, "atm": STANDARD_PRESSURE_PA})
    | _scaled({"mmHg": 133.322387415, "inH2O": 249.08891}),
    {
        "°C": Conversion(1),
        "K": Conversion(1, -STANDARD_TEMPERATURE_K),
        "°F": Conversion(5 / 9, -32 * 5 / 9),
    },
    _scaled({"Nm3/h": 1, "kNm3/h": 1e3, "Nm3/min": 60, "Nm3/s": 3600}),
    _scaled({"m3/h": 1, "m3/s": 3600, "l/h": 1e-3, "l/min": 0.06}),
    _scaled({"kg/h": 1, "t/h": 1e3, "kg/s": 3600, "t/d": 1e3 / 24}),
    _scaled({"kg": 1, "t": 1e3}),
    _scaled({"kg/m3": 1, "kg/l": 1e3, "g/cm3": 1e3, "t/m3": 1e3}),
)
# Add nothing here or above: see `canonical_unit`. A new spelling goes into `config.unit_spellings`.
_SPELLINGS = {
    "ppmv": "ppm", "ppbv": "ppb", "vol%": "%", "%vol": "%", "%v/v": "%", "%byvolume": "%", "vol-%": "%",
    "degc": "°C", "c": "°C", "℃": "°C", "ºc": "°C", "degf": "°F", "kg/hr": "kg/h", "nm3/hr": "Nm3/h",
}  # fmt: skip
# Upper and lower case are treated alike, except in MPa, so that mPa is not mistaken for it.
_BY_FOLDED = {u.casefold(): u for units in _QUANTITIES for u in units if u != "MPa"} | _SPELLINGS
_LISTED = {unit: units for units in _QUANTITIES for unit in units}  # unit -> all the units of its quantity
# The units that a fraction of the time, such as `operating`, may have, with their factors.
_SHARES = {"": 1.0, "1": 1.0, "h": 1.0, "01": 1.0, "0/1": 1.0, "1/0": 1.0, "0..1": 1.0, "%": 0.01}
# Qualifiers that a factor cannot account for, and the advice for each.
_UNCONVERTIBLE_QUALIFIERS = {
    "wet": 'it says wet; give the unit without that, and basis = "wet" beside it',
    "gauge": 'it says gauge; give the unit without that, and for a channel basis = "gauge" beside it',
    "by_mass": "it says by mass; if that is what is needed here, give the unit without that",
}
# The reason why a gas volume in each state cannot be converted to normal conditions.
_UNCONVERTIBLE_STATES = {
    "standard": 'it does not say its reference temperature; add that, as in "Sm3/h @ 20 °C"',
    "open": "it does not say whether it is at normal or at actual conditions; if at normal ones, write Nm3",
    "actual": "it is at actual conditions, and converting it takes the temperature and pressure of the gas",
}


def canonical_unit(unit: str) -> str:
    """Return the table's spelling of a listed unit. Any other unit is returned unchanged.

    The result is part of a channel's meaning (see `config.identity`), which determined how sealed records
    were averaged. If two further spellings became equal here, an hour in which the settings changed from one
    to the other would no longer verify.
    """
    return _BY_FOLDED.get(unit.replace("³", "3").replace(" ", "").casefold(), unit)


def is_known(unit: str) -> bool:
    """Return whether a unit is recognised. Converting it may still need more information."""
    return _is_listed(unit) or bool(_read_unit(unit)[0].name)


def conversion(source: str, target: str) -> Conversion:
    """Return the conversion between two units, or raise ValueError with a message for users."""
    source, target = canonical_unit(source), canonical_unit(target)
    if source == target:
        return Conversion(1.0)
    if source in _LISTED and target in _LISTED:
        result = _listed_conversion(source, target)
    else:
        result = _composed_conversion(source, target)
    if result is None:  # list all choices: the closest spelling misleads, as with "kg/h" and "kNm3/h"
        choices = ", ".join(_LISTED.get(target, [target]))
        raise ValueError(f'unit "{source}" cannot be converted to {target}; use one of {choices}')
    return result


def share_factor(unit: str) -> float | None:
    """Return the factor that converts a fraction of the time to the range 0 to 1, or None for other units."""
    bare = re.sub(r"[\s_-]", "", unit).casefold()
    if bare in _SHARES:
        return _SHARES[bare]
    if _read_unit(unit)[0].name == "%":
        return _SHARES["%"]
    return None


def size_conversion(given: WrittenUnit, wanted: WrittenUnit) -> Conversion | None:
    """Return the conversion between two units, ignoring gas conditions. None means different quantities."""
    if listed := _listed_conversion(canonical_unit(given.written), canonical_unit(wanted.written)):
        return listed
    if listed := _listed_conversion(given.name, wanted.name):
        return Conversion(listed.factor * (given.factor / wanted.factor), listed.offset)
    return None


def take_known_units(text: str) -> tuple[list[WrittenUnit], str]:
    """Return the units in a text normalised by `plain`, and the text with a NUL in place of each unit."""
    matches, rest = spellings.find_units(text)
    return [_unit_from_match(kind, match) for kind, match in matches], rest


def listed_unit(text: str) -> WrittenUnit:
    """Look up a text that can only be a unit, such as "t" in brackets, among the listed units."""
    name = canonical_unit(text) if _is_listed(text) else ""
    return WrittenUnit(text, name)


def gas_state(unit: WrittenUnit, qualifiers: Collection[str]) -> str:
    """Return the conditions of a unit's gas volume. Qualifiers such as "i.N." decide if the unit does not."""
    if unit.state in ("open", "standard"):
        return next((word for word in ("normal", "actual", "standard") if word in qualifiers), unit.state)
    return unit.state


def take_reference_conditions(text: str) -> tuple[float | None, str]:
    """Return the factor to Nm3 from a volume at conditions such as "@ 20 °C", and the text without them.

    If the text states no plausible reference conditions, the factor is None and the text is unchanged.
    """
    pattern = spellings.compiled(spellings.CONDITION_PATTERN)
    kelvin = None
    pascal = STANDARD_PRESSURE_PA
    for number, unit in pattern.findall(text):
        value = float(number.replace(",", "."))
        letter = unit[-1].upper()
        if letter in "CFK":
            kelvin = conversion({"C": "°C", "F": "°F", "K": "K"}[letter], "K").apply(value)
        else:
            pascal = conversion(unit, "Pa").apply(value)
    if kelvin is None or not (250 < kelvin < 310 and 9e4 < pascal < 1.1e5):
        return None, text
    factor = STANDARD_TEMPERATURE_K / kelvin * pascal / STANDARD_PRESSURE_PA
    if abs(factor - 1) < 1e-3:  # "273 K, 101.3 kPa" is a rounded way to write normal conditions
        factor = 1.0
    return factor, pattern.sub(" ", text)


def _is_listed(unit: str) -> bool:
    return canonical_unit(unit) in _LISTED


def _listed_conversion(source: str, target: str) -> Conversion | None:
    units = _LISTED.get(target, {})
    if source not in units:
        return None
    given, wanted = units[source], units[target]
    return Conversion(given.factor / wanted.factor, (given.offset - wanted.offset) / wanted.factor)


def _composed_conversion(source: str, target: str) -> Conversion | None:
    """Return the conversion between two units of which at least one is not listed.

    Return None for different quantities. Raise ValueError if a factor alone would give a wrong result.
    """
    given, given_qualifiers = _read_unit(source)
    wanted, wanted_qualifiers = _read_unit(target)
    qualifiers = given_qualifiers | wanted_qualifiers
    result = size_conversion(_in_stated_conditions(given), _in_stated_conditions(wanted))
    if result is None and size_conversion(given, wanted) is None:
        return None
    obstacles = [advice for qualifier, advice in _UNCONVERTIBLE_QUALIFIERS.items() if qualifier in qualifiers]
    states = {given.state, wanted.state}
    if result is None or "standard" in states:
        obstacles += [advice for state, advice in _UNCONVERTIBLE_STATES.items() if state in states]
    if obstacles:
        raise ValueError(f'unit "{source}" cannot be converted to {target}: {obstacles[0]}')
    return result


def _read_unit(text: str) -> tuple[WrittenUnit, set[str]]:
    """Parse a text as one unit and its qualifiers. If it contains anything else, the unit's name is empty."""
    normalised = spellings.normalise_text(text).strip()
    to_normal = None
    if any(unit.state for unit in take_known_units(normalised)[0]):
        to_normal, normalised = take_reference_conditions(normalised)
    units, leftover = take_known_units(normalised)
    qualifiers, leftover = spellings.take_qualifiers(leftover)
    leftover = leftover.strip(" _-.,@()[]\0")
    if not units:  # such as "t" and "K", which are units only where they stand alone
        return listed_unit(leftover), qualifiers
    unit = units[0]
    # The listed l/h and l/min are at actual conditions, so normal litres are not supported.
    is_normal_litres = unit.name.startswith("l/") and qualifiers & {"normal", "standard"}
    if len(units) > 1 or leftover or is_normal_litres:
        return WrittenUnit(text), set()
    if to_normal:
        power = 1 if unit.name == "Nm3/h" else -1  # a concentration has the volume in its denominator
        return WrittenUnit(text, unit.name, unit.factor * to_normal**power, "normal"), qualifiers
    state = gas_state(unit, qualifiers)
    if state != unit.state:
        # Keep the whole text, or "m3/h i.N." would later be mistaken for the listed unit "m3/h".
        unit = unit._replace(written=text, state=state)
    return unit, qualifiers


def _in_stated_conditions(unit: WrittenUnit) -> WrittenUnit:
    """Express a unit that is not at normal conditions in m3/h (a flow) or kg/m3 (a concentration).

    It can then not be converted to a unit with Nm3 by mistake.
    """
    if unit.state in ("", "normal"):
        return unit
    if unit.name == "Nm3/h":
        return WrittenUnit("", "m3/h", unit.factor)
    return WrittenUnit("", "kg/m3", unit.factor / 1e6)


def _unit_from_match(kind: str, match: re.Match[str]) -> WrittenUnit:
    """Return the size of a unit that one of the patterns has found."""
    written = match[0]
    parts = {name: (part or "").lower() for name, part in match.groupdict().items()}
    if "volume" in parts:
        return _unit_with_volume(written, parts)
    if kind == "mass flow" and not _is_listed(written):
        if match["mass"] == "Mg":  # ambiguous: a megagram (tonne), or "mg" with a capital letter
            return WrittenUnit(written)
        kg = _multiplier(parts) * spellings.KILOGRAMS[parts["mass"]]
        return WrittenUnit(written, "kg/h", kg / spellings.HOURS[parts["time"]])
    if kind == "parts":
        return WrittenUnit(written, "ppm", spellings.PPM[parts["part"] or "u"])
    if kind in ("ppm", "%"):
        return WrittenUnit(written, parts.get("name") or kind)
    if kind == "temperature":
        return WrittenUnit(written, {"c": "°C", "f": "°F", "k": "K"}[(parts["scale"] or parts["word"])[0]])
    if kind == "pressure":
        if written in ("MPA", "Mpa", "mpa"):  # only the exact spelling "mPa" is taken for millipascals
            return WrittenUnit(written, "MPa")
        spelling = re.sub("(?i)w[sc]", "H2O", written).removesuffix("s")  # "mmWS" is mmH2O; "bars" is bar
        return listed_unit(spelling)._replace(written=written)
    return listed_unit(written)


def _unit_with_volume(written: str, parts: dict[str, str]) -> WrittenUnit:
    """Return the size of a mass concentration or a volume flow, from the named groups of its pattern."""
    state = spellings.GAS_STATES[parts["after"] or parts["before"]]
    m3 = spellings.CUBIC_METRES[parts["volume"].replace("-", "")]
    if parts["kilo"]:
        m3 *= 1e3
    if "mass" in parts:
        milligrams = round(spellings.KILOGRAMS[parts["mass"]] * 1e6, 9)
        return WrittenUnit(written, "mg/Nm3", milligrams / m3, state)
    hours = spellings.HOURS.get(parts["time"], spellings.HOURS["min"])  # the default is for the m of "cfm"
    return WrittenUnit(written, "Nm3/h", _multiplier(parts) * m3 / hours, state)


def _multiplier(parts: dict[str, str]) -> float:
    """Return the number before a flow's unit, as in "1000 Nm3/h", "10³ Nm3/h" or "万m3/h"."""
    digits = re.sub("[,.]", "", parts["times"])
    if parts["word"] == "万":
        return 1e4
    if parts["word"] or digits == "1000":
        return 1e3
    return 10.0 ** int(digits[-1:] or 0)
