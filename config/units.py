"""Units of measurement, and conversions between them: the one table for headings, settings, options and records.

A *listed* unit stands in `_QUANTITIES`. Any other, such as lb/h or m³/h i.N., is put together from the masses,
volumes and times of `config.unit_spellings`, and comes to a multiple of a listed one.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from config import unit_spellings as spellings

N2O_MG_NM3_PER_PPM = 44 / 22.4
STANDARD_PRESSURE_PA = 101_325.0
STANDARD_TEMPERATURE_K = 273.15
AMMONIA_KG_PER_NM3 = 17.031 / 22.4
OXYGEN_IN_DRY_AIR = 0.2095


class Conversion(NamedTuple):
    factor: float
    offset: float = 0.0

    def apply(self, value: float) -> float:
        return value * self.factor + self.offset


class WrittenUnit(NamedTuple):
    """A unit as it was written, and its size."""

    written: str
    name: str = ""  # a listed unit; empty where it is not understood
    factor: float = 1.0  # to that one
    # Of the gas in its volume: "normal", "actual", "standard" (at a temperature still to be stated), or "open".
    state: str = ""


def _scaled(factors: dict[str, float]) -> dict[str, Conversion]:
    return {unit: Conversion(factor) for unit, factor in factors.items()}


# Each quantity's units, as conversions to one of them. A mass concentration is always one of N2O.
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
# Case is forgiven except in MPa, which mPa must not be taken for.
_BY_FOLDED = {u.casefold(): u for units in _QUANTITIES for u in units if u != "MPa"} | _SPELLINGS
_LISTED = {unit: units for units in _QUANTITIES for unit in units}
# A share of the time, such as `operating`, has no unit or one of these.
_SHARES = {"": 1.0, "1": 1.0, "h": 1.0, "01": 1.0, "0/1": 1.0, "1/0": 1.0, "0..1": 1.0, "%": 0.01}
# Qualifiers that no factor can stand for, and what to do about each.
_BEYOND_A_FACTOR = {
    "wet": 'it says wet; give the unit without that, and basis = "wet" beside it',
    "gauge": 'it says gauge; give the unit without that, and for a channel basis = "gauge" beside it',
    "by_mass": "it says by mass; if that is what is needed here, give the unit without that",
}
# Why a volume of gas in this state cannot become a normal one.
_NOT_NORMAL = {
    "standard": 'it does not say its reference temperature; add that, as in "Sm3/h @ 20 °C"',
    "open": "it does not say whether it is at normal or at actual conditions; if at normal ones, write Nm3",
    "actual": "it is at actual conditions, and converting it takes the temperature and pressure of the gas",
}


def canonical_unit(unit: str) -> str:
    """Return the table's spelling of a listed unit. Any other comes back as it is, even if it converts.

    This is part of a channel's meaning, by which sealed records were averaged. If two more spellings became the same
    here, an hour in which the settings changed from one to the other would no longer verify.
    """
    return _BY_FOLDED.get(unit.replace("³", "3").replace(" ", "").casefold(), unit)


def is_known(unit: str) -> bool:
    """Say whether a unit is understood, although it may take more knowledge to convert it."""
    return _is_listed(unit) or bool(_read_unit(unit)[0].name)


def conversion(source: str, target: str) -> Conversion:
    """Return the conversion between two units, or raise ValueError with a message for users."""
    source, target = canonical_unit(source), canonical_unit(target)
    if source == target:
        return Conversion(1.0)
    if source in _LISTED and target in _LISTED:
        found = _listed_conversion(source, target)
    else:
        found = _composed_conversion(source, target)
    if found is None:  # the nearest spelling is no help: "kg/h" is nearest to "kNm3/h"
        choices = ", ".join(_LISTED.get(target, [target]))
        raise ValueError(f'unit "{source}" cannot be converted to {target}; use one of {choices}')
    return found


def share_factor(unit: str) -> float | None:
    """Return the factor from a share of the time in this unit to one from 0 to 1, or None for any other unit."""
    bare = re.sub(r"[\s_-]", "", unit).casefold()
    if bare in _SHARES:
        return _SHARES[bare]
    return _SHARES["%"] if _read_unit(unit)[0].name == "%" else None


def size_conversion(given: WrittenUnit, wanted: WrittenUnit) -> Conversion | None:
    """Return the conversion between two units whatever the state of the gas, or None for different quantities."""
    if found := _listed_conversion(canonical_unit(given.written), canonical_unit(wanted.written)):
        return found
    if found := _listed_conversion(given.name, wanted.name):
        return Conversion(found.factor * (given.factor / wanted.factor), found.offset)
    return None


def take_known_units(text: str) -> tuple[list[WrittenUnit], str]:
    """Return the units that are spelt out in a plain text, and the text with a NUL in the place of each."""
    found, rest = spellings.find_units(text)
    return [_unit_of(kind, match) for kind, match in found], rest


def whole_unit(text: str) -> WrittenUnit:
    """Read a text that can only be a unit, such as "t" in brackets, as a listed one."""
    return WrittenUnit(text, canonical_unit(text) if _is_listed(text) else "")


def gas_state(unit: WrittenUnit, qualifiers: Collection[str]) -> str:
    """Return the state of the gas. Words such as "i.N." settle it where the unit does not."""
    if unit.state in ("open", "standard"):
        return next((word for word in ("normal", "actual", "standard") if word in qualifiers), unit.state)
    return unit.state


def take_reference_conditions(text: str) -> tuple[float | None, str]:
    """Return the factor from a volume at conditions such as "@ 20 °C" to Nm3, and the text without them."""
    pattern = spellings.compiled(spellings.CONDITION_PATTERN)
    kelvin, pascal = None, STANDARD_PRESSURE_PA
    for number, unit in pattern.findall(text):
        value, letter = float(number.replace(",", ".")), unit[-1].upper()
        if letter in "CFK":
            kelvin = conversion({"C": "°C", "F": "°F", "K": "K"}[letter], "K").apply(value)
        else:
            pascal = conversion(unit, "Pa").apply(value)
    if kelvin is None or not (250 < kelvin < 310 and 9e4 < pascal < 1.1e5):
        return None, text
    factor = STANDARD_TEMPERATURE_K / kelvin * pascal / STANDARD_PRESSURE_PA
    # "273 K, 101.3 kPa" is the short way to write normal conditions.
    return 1.0 if abs(factor - 1) < 1e-3 else factor, pattern.sub(" ", text)


def _is_listed(unit: str) -> bool:
    return canonical_unit(unit) in _LISTED


def _listed_conversion(source: str, target: str) -> Conversion | None:
    units = _LISTED.get(target, {})
    if source not in units:
        return None
    given, wanted = units[source], units[target]
    return Conversion(given.factor / wanted.factor, (given.offset - wanted.offset) / wanted.factor)


def _composed_conversion(source: str, target: str) -> Conversion | None:
    """Return None for different quantities. Raise ValueError where a factor alone would be wrong."""
    (given, given_words), (wanted, wanted_words) = _read_unit(source), _read_unit(target)
    found = size_conversion(_by_state(given), _by_state(wanted))
    if found is None and size_conversion(given, wanted) is None:
        return None
    obstacles = [text for word, text in _BEYOND_A_FACTOR.items() if word in given_words | wanted_words]
    states = {given.state, wanted.state}
    if found is None or "standard" in states:
        obstacles += [text for state, text in _NOT_NORMAL.items() if state in states]
    if obstacles:
        raise ValueError(f'unit "{source}" cannot be converted to {target}: {obstacles[0]}')
    return found


def _read_unit(text: str) -> tuple[WrittenUnit, set[str]]:
    """Read a text that holds one unit and its qualifiers. With anything else in it, it is not understood."""
    rest, to_normal = spellings.plain(text).strip(), None
    if any(unit.state for unit in take_known_units(rest)[0]):
        to_normal, rest = take_reference_conditions(rest)
    units, left = take_known_units(rest)
    qualifiers, left = spellings.take_qualifiers(left)
    left = left.strip(" _-.,@()[]\0")
    if not units:  # such as "t" and "K", which are units only where they stand alone
        return whole_unit(left), qualifiers
    unit = units[0]
    is_normal_litres = unit.name.startswith("l/") and qualifiers & {
        "normal",
        "standard",
    }  # the listed are actual
    if len(units) > 1 or left or is_normal_litres:
        return WrittenUnit(text), set()
    if to_normal:
        power = 1 if unit.name == "Nm3/h" else -1  # a concentration has the volume below the line
        return WrittenUnit(text, unit.name, unit.factor * to_normal**power, "normal"), qualifiers
    state = gas_state(unit, qualifiers)
    # The letters of "m3/h i.N." are those of a listed unit, which it is not.
    return unit._replace(written=unit.written if state == unit.state else text, state=state), qualifiers


def _by_state(unit: WrittenUnit) -> WrittenUnit:
    """Make a flow that is not in Nm3 one of plain m3, and such a concentration a density."""
    if unit.state in ("", "normal"):
        return unit
    if unit.name == "Nm3/h":
        return WrittenUnit("", "m3/h", unit.factor)
    return WrittenUnit("", "kg/m3", unit.factor / 1e6)


def _unit_of(kind: str, match: re.Match[str]) -> WrittenUnit:
    """Return the size of a unit that one of the patterns has found."""
    written = match[0]
    parts = {name: (part or "").lower() for name, part in match.groupdict().items()}
    if "volume" in parts:
        state = spellings.GAS_STATES[parts["after"] or parts["before"]]
        m3 = (1e3 if parts["kilo"] else 1.0) * spellings.CUBIC_METRES[parts["volume"].replace("-", "")]
        if "mass" in parts:
            return WrittenUnit(
                written, "mg/Nm3", round(spellings.KILOGRAMS[parts["mass"]] * 1e6, 9) / m3, state
            )
        hours = spellings.HOURS.get(parts["time"], spellings.HOURS["min"])  # the m of cfm
        return WrittenUnit(written, "Nm3/h", _multiplier(parts) * m3 / hours, state)
    if kind == "mass flow" and not _is_listed(written):
        if match["mass"] == "Mg":  # a tonne, or a milligram with a capital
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
        if written in ("MPA", "Mpa", "mpa"):  # no plant measures millipascals, but "mPa" says so
            return WrittenUnit(written, "MPa")
        return whole_unit(re.sub("(?i)w[sc]", "H2O", written).removesuffix("s"))._replace(written=written)
    return whole_unit(written)


def _multiplier(parts: dict[str, str]) -> float:
    """Return the number before a flow's unit, as in "1000 Nm3/h", "10³ Nm3/h" or "万m3/h"."""
    digits = re.sub("[,.]", "", parts["times"])
    if parts["word"] == "万":
        return 1e4
    if parts["word"] or digits == "1000":
        return 1e3
    return 10.0 ** int(digits[-1:] or 0)
