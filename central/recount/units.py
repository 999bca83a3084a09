"""Units. Each is a factor to the first of its quantity."""

MG_NM3_PER_PPM = 44 / 22.4
AMMONIA_KG_PER_NM3 = 17.031 / 22.4
ZERO_CELSIUS_K, STANDARD_PA = 273.15, 101_325.0
QUANTITIES: list[dict[str, float]] = [
    {"ppm": 1, "ppb": 1e-3, "%": 1e4, "mg/Nm3": 1 / MG_NM3_PER_PPM, "g/Nm3": 1e3 / MG_NM3_PER_PPM},
    {"Pa": 1, "hPa": 100, "mbar": 100, "kPa": 1e3, "bar": 1e5, "MPa": 1e6, "atm": STANDARD_PA}
    | {"mmH2O": 9.80665, "inH2O": 249.08891, "mmHg": 133.322387415, "psi": 6894.757293168},
    {"°C": 1, "K": 1, "°F": 5 / 9},
    {"Nm3/h": 1, "kNm3/h": 1e3, "Nm3/min": 60, "Nm3/s": 3600},
    {"m3/h": 1, "m3/s": 3600, "l/h": 1e-3, "l/min": 0.06},
    {"kg/h": 1, "t/h": 1e3, "kg/s": 3600, "t/d": 1e3 / 24},
    {"kg": 1, "t": 1e3},
    {"kg/m3": 1, "kg/l": 1e3, "g/cm3": 1e3, "t/m3": 1e3},
]
_OFFSETS_C = {"K": -ZERO_CELSIUS_K, "°F": -32 * 5 / 9}
SPELLINGS = {unit.casefold(): unit for units in QUANTITIES for unit in units if unit != "MPa"} | {
    "ppmv": "ppm", "ppbv": "ppb", "vol%": "%", "%vol": "%", "%v/v": "%", "%byvolume": "%", "vol-%": "%",
    "degc": "°C", "c": "°C", "℃": "°C", "ºc": "°C", "degf": "°F", "kg/hr": "kg/h", "nm3/hr": "Nm3/h",
}  # fmt: skip


def spelt(unit: str) -> str:
    return SPELLINGS.get(unit.replace("³", "3").replace(" ", "").casefold(), unit)


def factor_and_offset(source: str, target: str) -> tuple[float, float]:
    source, target = spelt(source), spelt(target)
    if source == target:
        return 1.0, 0.0
    for units in QUANTITIES:
        if source in units and target in units:
            offset = _OFFSETS_C.get(source, 0) - _OFFSETS_C.get(target, 0)
            return units[source] / units[target], offset / units[target]
    raise ValueError(f'"{source}" cannot be converted to "{target}"')
