"""Writes the plant of the Jinan design document as an example. Every value is generated; none was measured.

Each campaign makes the document's 60,000 t of acid in 4,320 hours, at 45,000 Nm3/h. N2O is 1,500 ppm in the
baseline and 300 ppm afterwards. The stops leave 7,920 operating hours in 2009, and so its 110,000 t.

The values vary at random, but the second half of each run mirrors the first. So the averages are the
document's figures, also after screening.
"""

import csv
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta, timezone
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from config.units import N2O_MG_NM3_PER_PPM, STANDARD_PRESSURE_PA
from gateway.averaging.equations import dry_nm3_per_h, pitot_m3_per_h, standard_nm3_per_h

JINAN_FILES = ("site.toml", "plant.toml", "hours.csv", "stack.csv", "process.csv", "shifts.csv")
_SHIFT_HOURS = 8
_FIRST_HOUR = datetime(2005, 7, 5, tzinfo=timezone(timedelta(hours=8)))  # China has no summer time
_ACID_T_PER_H = 60_000 / 4320
_FLOW_NM3_PER_H = 45_000.0
_N2O_PPM = {"baseline": 1500.0, "project": 300.0}
# Each campaign's name, role, and its hours in turn running and stopped. The baseline begins with 2008, and the
# first project campaign on 1 July. Each campaign ends with the stop for new gauzes.
_CAMPAIGNS = (
    *((f"H{number}", "historical", (4320, 48)) for number in range(1, 6)),
    ("B1", "baseline", (1010, 6, 3310, 42)),
    ("P1", "project", (2000, 456, 1960, 0, 360, 384)),  # the run of 360 hours begins with 2009
    ("P2", "project", (1502, 12, 2818, 444)),
    ("P3", "project", (3240, 0, 1080, 0)),  # the run of 1,080 hours begins with 2010
)
_CONDITIONS = ("oxidation_temperature", "oxidation_pressure", "ammonia_flow", "ammonia_air_ratio")
_STACK = ("n2o_ppm", "stack_dp", "stack_temperature", "stack_gauge", "stack_flow")
_UNITS = {
    "n2o": "mg/Nm3", "n2o_ppm": "ppm", "stack_flow": "Nm3/h", "stack_dp": "Pa", "stack_temperature": "°C",
    "stack_gauge": "Pa", "oxidation_temperature": "°C", "oxidation_pressure": "Pa", "ammonia_flow": "t/h",
    "ammonia_air_ratio": "%", "acid_production": "t/h",
}  # fmt: skip
_STOPPED = dict.fromkeys(("operating", "ammonia_flow", "acid_production"), 0.0)
_COLD_STACK = dict.fromkeys(("n2o", *_STACK), 0.0) | {"stack_temperature": 20.0}
_CAMPAIGN_TEMPLATE = """
[[campaign]]
name = "{name}"
role = "{role}"
start = {start:%Y-%m-%dT%H:%M:%S}
end = {end:%Y-%m-%dT%H:%M:%S}
gauze = {{ supplier = "A", composition = "Pt: 93±0.2%, Rh: 7±0.2%" }}
"""


class _Hour(NamedTuple):
    start: datetime
    values: dict[str, float]


def write_jinan(folder: Path) -> None:
    """Write the example's `JINAN_FILES` into a folder."""
    examples = resources.files("config") / "examples"
    plant_text = (examples / "jinan-plant.toml").read_text(encoding="utf-8")
    noise = random.Random(2008)
    hours: list[_Hour] = []
    for name, role, lengths_h in _CAMPAIGNS:
        start = _FIRST_HOUR + timedelta(hours=len(hours))
        for index, values in enumerate(_campaign_values(noise, role, lengths_h)):
            hours.append(_Hour(start + timedelta(hours=index), values))
        end = start + timedelta(hours=sum(lengths_h))
        plant_text += _CAMPAIGN_TEMPLATE.format(name=name, role=role, start=start, end=end)

    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_bytes((examples / "jinan-site.toml").read_bytes())
    (folder / "plant.toml").write_text(plant_text, encoding="utf-8")
    _write_hours(
        folder / "hours.csv", hours, ("operating", "n2o", "stack_flow", "acid_production", *_CONDITIONS)
    )
    _write_hours(folder / "stack.csv", [hour for hour in hours if "n2o" in hour.values], _STACK)
    _write_hours(folder / "process.csv", hours, _CONDITIONS)
    _write_csv(folder / "shifts.csv", ["time", "acid (t)", "operating_hours"], _shift_rows(hours))


def _campaign_values(noise: random.Random, role: str, lengths_h: Sequence[int]) -> Iterator[dict[str, float]]:
    """Yield each hour's values. The stack was not measured in the historical campaigns."""
    n2o_ppm = _N2O_PPM.get(role)
    for running_h, stopped_h in zip(lengths_h[::2], lengths_h[1::2], strict=True):
        first_half = list(_departures(noise, running_h // 2))
        second_half = [[-departure for departure in hour] for hour in reversed(first_half)]
        for departures in first_half + second_half:
            yield _running_values(departures, n2o_ppm)
        yield from [_STOPPED | _COLD_STACK if n2o_ppm else _STOPPED] * stopped_h


def _departures(noise: random.Random, hour_count: int) -> Iterator[list[float]]:
    """Yield for each hour a slowly wandering load, and each instrument's noise, in standard deviations."""
    load = 0.0
    for hours_left in range(hour_count, 0, -1):
        load = 0.95 * load + 0.3 * noise.gauss()
        # The load returns to its mean before the mirror, so that it makes no step there.
        yield [load * min(1, hours_left / 24), *(noise.gauss() for _ in range(9))]


def _running_values(departures: list[float], n2o_ppm: float | None) -> dict[str, float]:
    wander, *noise = departures
    # From the baseline on, the operators hold the plant closer to its set points, and so within its ranges.
    scatter = 0.3 if n2o_ppm else 1.0
    load = 1 + 0.006 * wander * scatter
    values = {
        "operating": 1.0,
        "acid_production": _ACID_T_PER_H * (load + 0.004 * noise[0]),
        "ammonia_flow": 3.95 * (load + 0.004 * noise[1] * scatter),
        "ammonia_air_ratio": 10.6 + 0.05 * noise[2] * scatter,
        "oxidation_temperature": 885 + (1.5 * wander + 2 * noise[3]) * scatter,
        "oxidation_pressure": 420_000 + (1200 * wander + 2500 * noise[4]) * scatter,
    }
    if n2o_ppm is None:
        return values
    ppm = n2o_ppm * (1 + 0.015 * noise[5])
    flow_nm3_per_h = _FLOW_NM3_PER_H * (load + 0.006 * noise[6])
    celsius, gauge_pa = 120 + noise[7], 300 + 20 * noise[8]
    return values | {
        "n2o_ppm": ppm,
        "n2o": ppm * N2O_MG_NM3_PER_PPM,
        "stack_flow": flow_nm3_per_h,
        "stack_temperature": celsius,
        "stack_gauge": gauge_pa,
        "stack_dp": _differential_pa(flow_nm3_per_h, celsius, STANDARD_PRESSURE_PA + gauge_pa),
    }


def _differential_pa(flow_nm3_per_h: float, celsius: float, pressure_pa: float) -> float:
    """Return the pitot tube's reading at a dry flow, with the constants of the example's site file."""
    actual_at_1_pa = pitot_m3_per_h(1, celsius, pressure_pa, molar_mass_g_mol=28.2, k=0.84, area_m2=1.13)
    flow_at_1_pa = dry_nm3_per_h(standard_nm3_per_h(actual_at_1_pa, celsius, pressure_pa), h2o_percent=0.6)
    return (flow_nm3_per_h / flow_at_1_pa) ** 2


def _shift_rows(hours: list[_Hour]) -> Iterator[list[str]]:
    """Yield each shift's row. The running total is rounded, so that rounding errors do not add up."""
    made_t = written_t = 0.0
    for first in range(0, len(hours), _SHIFT_HOURS):
        shift = [hour.values for hour in hours[first : first + _SHIFT_HOURS]]
        made_t += math.fsum(values["acid_production"] for values in shift)
        acid_t = round(made_t - written_t, 2) + 0.0  # adding 0.0 turns -0.0 into 0.0
        written_t += acid_t
        hours_run = sum(values["operating"] for values in shift)
        yield [_time_text(hours[first]), f"{acid_t:.2f}", f"{hours_run:g}"]


def _time_text(hour: _Hour) -> str:
    return hour.start.isoformat(timespec="minutes")


def _write_hours(path: Path, hours: list[_Hour], names: Sequence[str]) -> None:
    def cell(hour: _Hour, name: str) -> str:
        return f"{hour.values[name]:.8g}" if name in hour.values else ""

    headings = [f"{name} ({_UNITS[name]})" if name in _UNITS else name for name in names]
    rows = ([_time_text(hour), *(cell(hour, name) for name in names)] for hour in hours)
    _write_csv(path, ["time", *headings], rows)


def _write_csv(path: Path, headings: list[str], rows: Iterable[list[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(headings)
        writer.writerows(rows)
