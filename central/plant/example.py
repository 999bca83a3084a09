"""A synthetic plant to try the calculations on. Every figure is generated; none was measured."""

import csv
import math
import random
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from central.plant.names import HOUR_S
from config.times import iso_utc
from config.units import AMMONIA_KG_PER_NM3, OXYGEN_IN_DRY_AIR

COLUMNS = (
    "operating", "n2o", "n2o_primary", "stack_flow", "reactor_gas_flow", "air_primary", "air_secondary", "o2",
    "oxidation_temperature", "oxidation_pressure", "ammonia_flow", "ammonia_air_ratio", "acid_production",
)  # fmt: skip
_SEED = 2  # one with which the baseline passes its four tests of means; about one in five does not
_GAUZE_CHANGE_HOURS = 30
_SEAL_AIR_NM3_PER_H = 500
_FIRST_PROJECT_QUARTER = 6
# Within each project campaign: (first hour, hours, the columns that have no value).
_FAULTS = ((400, 6, ("n2o",)), (900, 3, ("stack_flow", "o2")), (1500, 2, ("n2o_primary",)))
_LONG_FAULT = (9, 1100, 130)  # quarter, first hour, hours: long enough to be notified, too long to fill
_HOT_HOURS = range(1800, 1830)

_SETTINGS = """\
# SYNTHETIC: written by `n2ogw example`. No real plant stands behind these figures.

[plant]
name = "Example plant (synthetic)"
synthetic = true
gwp = 310
design_capacity_t = 127750

[am0034]
edition = "5.1.1"
uncertainty_percent = {{ analyser = 1.2, flow_meter = 0.8 }}

[am0051]
flow_uncertainty_percent = 2.0
n2o_uncertainty_percent = 3.0
start_up_hours = 2

[eu_ets]
air_estimates_nm3_per_h = {{ air_seal = {seal_air} }}
uncertainty = {{ n2o_percent = 3.0, flow_percent = 2.0, o2_percent_by_volume = 0.2 }}
required_tier = 3
abatement_out = [{{ start = {bare_from}, end = {bare_until} }}]

[specification]
oxidation_temperature = {{ min = 840, max = 920 }}
oxidation_pressure = {{ min = 3.5, max = 4.8, unit = "bar" }}
ammonia_flow = {{ max = 4.6 }}
ammonia_air_ratio = {{ max = 11.7 }}

[[secondary_campaign]]
name = "S1"
start = {project_from}
end = {bare_from}
ndf = {{ start = {first_ndf_from}, end = {project_from} }}

[[secondary_campaign]]
name = "S2"
start = {bare_until}
end = {end}
ndf = {{ start = {bare_from}, end = {bare_until} }}
"""
_CAMPAIGN = """
[[campaign]]
name = "{name}"
role = "{role}"
start = {start}
end = {end}
gauze = {{ supplier = "A", composition = "Pt 93, Rh 7" }}
"""


def _without_catalyst_s(edges_s: list[int]) -> range:
    """The secondary catalyst is out while the second NDF is measured."""
    return range(edges_s[10], edges_s[10] + 80 * HOUR_S)


def write_example(folder: Path, years: int = 3, first_year: int = 2010) -> tuple[Path, Path]:
    """Writes plant.toml and hours.csv, for three years or more.

    There is a campaign a quarter: five of history, a baseline, and then the project.
    """
    months = range(0, 12 * years + 1, 3)
    edges_s = [int(datetime(first_year + n // 12, n % 12 + 1, 1, tzinfo=UTC).timestamp()) for n in months]
    folder.mkdir(parents=True, exist_ok=True)
    plant_path, hours_path = folder / "plant.toml", folder / "hours.csv"
    plant_path.write_text(_plant_text(edges_s), encoding="utf-8")
    with hours_path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *COLUMNS])
        writer.writerows(_rows(edges_s))
    return plant_path, hours_path


def _plant_text(edges_s: list[int]) -> str:
    project_s, bare_s = edges_s[_FIRST_PROJECT_QUARTER], _without_catalyst_s(edges_s)
    text = _SETTINGS.format(
        seal_air=_SEAL_AIR_NM3_PER_H,
        first_ndf_from=iso_utc(project_s - 48 * HOUR_S),
        project_from=iso_utc(project_s),
        bare_from=iso_utc(bare_s.start),
        bare_until=iso_utc(bare_s.stop),
        end=iso_utc(edges_s[-1]),
    )
    names = [*((f"H{n}", "historical") for n in range(1, 6)), ("B1", "baseline")]
    names += [(f"P{n}", "project") for n in range(1, len(edges_s) - _FIRST_PROJECT_QUARTER)]
    for quarter, (name, role) in enumerate(names):
        start, end = iso_utc(edges_s[quarter]), iso_utc(edges_s[quarter + 1])
        text += _CAMPAIGN.format(name=name, role=role, start=start, end=end)
    return text


def _rows(edges_s: list[int]) -> Iterator[list[str]]:
    noise, bare_s = random.Random(_SEED), _without_catalyst_s(edges_s)
    for quarter in range(len(edges_s) - 1):
        in_project = quarter >= _FIRST_PROJECT_QUARTER
        slip = 0.14 + 0.015 * ((quarter - _FIRST_PROJECT_QUARTER) % 4)
        for hour, start_s in enumerate(range(edges_s[quarter], edges_s[quarter + 1], HOUR_S)):
            if hour < _GAUZE_CHANGE_HOURS:
                values = {"operating": 0.0, "ammonia_flow": 0.0, "acid_production": 0.0}
            else:
                abated = in_project and start_s not in bare_s
                values = _running_hour(noise, hour, slip if abated else 1.0)
                if in_project:
                    _add_trouble(values, quarter, hour)
            yield [iso_utc(start_s), *(f"{values[name]:.6g}" if name in values else "" for name in COLUMNS)]


def _running_hour(noise: random.Random, hour: int, slip: float) -> dict[str, float]:
    def about(value: float, share: float) -> float:
        return value * noise.gauss(1, share)

    ammonia = about(3.95, 0.012) * (1 + 0.006 * math.sin(2 * math.pi * hour / 24))
    ratio, o2 = about(10.6, 0.006), about(3.0, 0.04)
    ammonia_nm3_per_h = ammonia * 1000 / AMMONIA_KG_PER_NM3
    primary_air = ammonia_nm3_per_h * 100 / ratio
    secondary_air = about(0.16 * primary_air, 0.02)
    air = primary_air + secondary_air + _SEAL_AIR_NM3_PER_H
    n2o_primary = about(2700 + 0.2 * hour, 0.02)  # ageing gauzes make more
    spike = 1.35 if noise.random() < 0.002 else 1.0
    return {
        "operating": 0.5 if hour == _GAUZE_CHANGE_HOURS else 1.0,
        "n2o": about(0.985 * slip * n2o_primary, 0.02) * spike,
        "n2o_primary": n2o_primary,
        "stack_flow": about(air * (1 - OXYGEN_IN_DRY_AIR) / (1 - o2 / 100), 0.01),
        "reactor_gas_flow": about(ammonia_nm3_per_h + primary_air, 0.005),
        "air_primary": primary_air,
        "air_secondary": secondary_air,
        "o2": o2,
        "oxidation_temperature": about(885, 0.004),
        "oxidation_pressure": about(420_000, 0.01),
        "ammonia_flow": ammonia,
        "ammonia_air_ratio": ratio,
        "acid_production": about(3.52 * ammonia, 0.005),
    }


def _add_trouble(values: dict[str, float], quarter: int, hour: int) -> None:
    if hour in _HOT_HOURS:
        values["oxidation_temperature"] += 18
    faults = (*_FAULTS, (*_LONG_FAULT[1:], ("n2o",))) if quarter == _LONG_FAULT[0] else _FAULTS
    for first, hours, names in faults:
        if first <= hour < first + hours:
            for name in names:
                del values[name]
