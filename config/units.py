"""Units of measurement, and conversions between them."""

from typing import NamedTuple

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
_SPELLINGS = {
    "ppmv": "ppm", "ppbv": "ppb", "vol%": "%", "%vol": "%", "%v/v": "%", "%byvolume": "%", "vol-%": "%",
    "degc": "°C", "c": "°C", "℃": "°C", "ºc": "°C", "degf": "°F", "kg/hr": "kg/h", "nm3/hr": "Nm3/h",
}  # fmt: skip
# Case is forgiven except in MPa, which mPa must not be taken for.
_BY_FOLDED = {u.casefold(): u for units in _QUANTITIES for u in units if u != "MPa"} | _SPELLINGS


def canonical_unit(unit: str) -> str:
    """The table's spelling of a unit; an unknown unit comes back as it is."""
    return _BY_FOLDED.get(unit.replace("³", "3").replace(" ", "").casefold(), unit)


def conversion(source: str, target: str) -> Conversion:
    """Raises ValueError, with a message for users, where `source` cannot be converted."""
    source, target = canonical_unit(source), canonical_unit(target)
    if source == target:
        return Conversion(1.0)
    units = next((units for units in _QUANTITIES if target in units), {target: Conversion(1)})
    if source not in units:  # the nearest spelling is no help: "kg/h" is nearest to "kNm3/h"
        raise ValueError(f'unit "{source}" cannot be converted to {target}; use one of {", ".join(units)}')
    given, wanted = units[source], units[target]
    return Conversion(given.factor / wanted.factor, (given.offset - wanted.offset) / wanted.factor)


def is_known(unit: str) -> bool:
    return any(canonical_unit(unit) in units for units in _QUANTITIES)
