"""Writes a synthetic plant for trying the calculations. Every value is generated; none was measured.

The plant runs steadily with random noise, and changes its gauzes every quarter. The project campaigns include
some gaps and out-of-range hours. The seed is fixed, so the files are the same each time. tests/release checks
their hash, so neither the plant file's values nor the order of the random draws may change.
"""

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
_SEED = 2  # with this seed the baseline passes its four tests of means; about one seed in five fails
_GAUZE_CHANGE_HOURS = 30  # the stop at the start of each campaign
_SEAL_AIR_NM3_PER_H = 500
_FIRST_PROJECT_QUARTER = 6
# The gaps in each project campaign: (first hour, number of hours, the columns that have no value).
_GAPS = ((400, 6, ("n2o",)), (900, 3, ("stack_flow", "o2")), (1500, 2, ("n2o_primary",)))
# One campaign also has a gap that is long enough to be notified, and too long to be filled.
_LONG_GAP_QUARTER = 9
_LONG_GAP = (1100, 130, ("n2o",))
_HOT_HOURS = range(1800, 1830)  # in each project campaign, the gauzes are then above their permitted range

_SETTINGS_TEMPLATE = """\
# SYNTHETIC: written by `n2ogw example`. No real plant stands behind these figures.

[plant]
name = "Example plant (synthetic)"
synthetic = true
gwp = 310  # for AM0034 and AM0051 up to 2012
design_capacity_t = 127750

[am0034]
edition = "5.1.1"
uncertainty_percent = {{ analyser = 1.2, flow_meter = 0.8 }}

[am0051]
flow_uncertainty_percent = 2.0
n2o_uncertainty_percent = 3.0
start_up_hours = 2

[eu_ets]
gwp_by_year = true  # the GWP that the EU ETS prescribes for each year, in place of the one above
air_estimates_nm3_per_h = {{ air_seal = {seal_air} }}
uncertainty = {{ n2o_percent = 3.0, flow_percent = 2.0, o2_percent_by_volume = 0.2 }}
required_tier = 3
abatement_out = [{{ start = {no_catalyst_from}, end = {no_catalyst_until} }}]

[specification]
oxidation_temperature = {{ min = 840, max = 920 }}
oxidation_pressure = {{ min = 3.5, max = 4.8, unit = "bar" }}
ammonia_flow = {{ max = 4.6 }}
ammonia_air_ratio = {{ max = 11.7 }}

[[secondary_campaign]]
name = "S1"
start = {project_from}
end = {no_catalyst_from}
ndf = {{ start = {first_ndf_from}, end = {project_from} }}

[[secondary_campaign]]
name = "S2"
start = {no_catalyst_until}
end = {end}
ndf = {{ start = {no_catalyst_from}, end = {no_catalyst_until} }}
"""
_CAMPAIGN_TEMPLATE = """
[[campaign]]
name = "{name}"
role = "{role}"
start = {start}
end = {end}
gauze = {{ supplier = "A", composition = "Pt 93, Rh 7" }}
"""


def _without_catalyst_s(quarter_starts_s: list[int]) -> range:
    """Return the period in which the secondary catalyst is removed to measure the second NDF."""
    return range(quarter_starts_s[10], quarter_starts_s[10] + 80 * HOUR_S)


def write_example(folder: Path, years: int = 3, first_year: int = 2010) -> tuple[Path, Path]:
    """Write plant.toml and hours.csv into the folder, and return their paths. `years` must be at least 3.

    Each quarter is one campaign: five historical campaigns, one baseline, and then the project campaigns.
    """
    months = range(0, 12 * years + 1, 3)
    quarter_starts_s = [
        int(datetime(first_year + month // 12, month % 12 + 1, 1, tzinfo=UTC).timestamp()) for month in months
    ]
    folder.mkdir(parents=True, exist_ok=True)
    plant_path, hours_path = folder / "plant.toml", folder / "hours.csv"
    plant_path.write_text(_plant_text(quarter_starts_s), encoding="utf-8")
    with hours_path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *COLUMNS])
        writer.writerows(_hourly_rows(quarter_starts_s))
    return plant_path, hours_path


def _plant_text(quarter_starts_s: list[int]) -> str:
    project_s = quarter_starts_s[_FIRST_PROJECT_QUARTER]
    no_catalyst_s = _without_catalyst_s(quarter_starts_s)
    text = _SETTINGS_TEMPLATE.format(
        seal_air=_SEAL_AIR_NM3_PER_H,
        first_ndf_from=iso_utc(project_s - 48 * HOUR_S),
        project_from=iso_utc(project_s),
        no_catalyst_from=iso_utc(no_catalyst_s.start),
        no_catalyst_until=iso_utc(no_catalyst_s.stop),
        end=iso_utc(quarter_starts_s[-1]),
    )
    campaigns = [*((f"H{n}", "historical") for n in range(1, 6)), ("B1", "baseline")]
    campaigns += [(f"P{n}", "project") for n in range(1, len(quarter_starts_s) - _FIRST_PROJECT_QUARTER)]
    for quarter, (name, role) in enumerate(campaigns):
        start, end = iso_utc(quarter_starts_s[quarter]), iso_utc(quarter_starts_s[quarter + 1])
        text += _CAMPAIGN_TEMPLATE.format(name=name, role=role, start=start, end=end)
    return text


def _hourly_rows(quarter_starts_s: list[int]) -> Iterator[list[str]]:
    noise = random.Random(_SEED)
    no_catalyst_s = _without_catalyst_s(quarter_starts_s)
    for quarter in range(len(quarter_starts_s) - 1):
        in_project = quarter >= _FIRST_PROJECT_QUARTER
        abated_slip = 0.14 + 0.015 * ((quarter - _FIRST_PROJECT_QUARTER) % 4)
        for hour, start_s in enumerate(
            range(quarter_starts_s[quarter], quarter_starts_s[quarter + 1], HOUR_S)
        ):
            if hour < _GAUZE_CHANGE_HOURS:
                values = {"operating": 0.0, "ammonia_flow": 0.0, "acid_production": 0.0}
            else:
                is_abated = in_project and start_s not in no_catalyst_s
                slip = abated_slip if is_abated else 1.0
                values = _running_hour(noise, hour, slip)
                if in_project:
                    _add_faults(values, quarter, hour)
            cells = {name: f"{value:.6g}" for name, value in values.items()}
            yield [iso_utc(start_s), *(cells.get(name, "") for name in COLUMNS)]


def _running_hour(noise: random.Random, hour: int, slip: float) -> dict[str, float]:
    """Return the values of one operating hour, in central's units.

    `hour` counts from the start of the campaign. `slip` is the share of the N2O that is not destroyed.
    """

    def with_noise(value: float, relative_sd: float) -> float:
        return value * noise.gauss(1, relative_sd)

    ammonia = with_noise(3.95, 0.012) * (1 + 0.006 * math.sin(2 * math.pi * hour / 24))
    ammonia_air_ratio = with_noise(10.6, 0.006)
    o2 = with_noise(3.0, 0.04)
    ammonia_nm3_per_h = ammonia * 1000 / AMMONIA_KG_PER_NM3
    primary_air = ammonia_nm3_per_h * 100 / ammonia_air_ratio
    secondary_air = with_noise(0.16 * primary_air, 0.02)
    total_air = primary_air + secondary_air + _SEAL_AIR_NM3_PER_H
    n2o_primary = with_noise(2700 + 0.2 * hour, 0.02)  # gauzes make more N2O as they age
    spike = 1.35 if noise.random() < 0.002 else 1.0
    operating = 0.5 if hour == _GAUZE_CHANGE_HOURS else 1.0
    return {
        "operating": operating,
        "n2o": with_noise(0.985 * slip * n2o_primary, 0.02) * spike,
        "n2o_primary": n2o_primary,
        "stack_flow": with_noise(total_air * (1 - OXYGEN_IN_DRY_AIR) / (1 - o2 / 100), 0.01),
        "reactor_gas_flow": with_noise(ammonia_nm3_per_h + primary_air, 0.005),
        "air_primary": primary_air,
        "air_secondary": secondary_air,
        "o2": o2,
        "oxidation_temperature": with_noise(885, 0.004),
        "oxidation_pressure": with_noise(420_000, 0.01),
        "ammonia_flow": ammonia,
        "ammonia_air_ratio": ammonia_air_ratio,
        "acid_production": with_noise(3.52 * ammonia, 0.005),
    }


def _add_faults(values: dict[str, float], quarter: int, hour: int) -> None:
    """Change a project hour's values in place, if it is a hot hour or lies in a gap."""
    if hour in _HOT_HOURS:
        values["oxidation_temperature"] += 18
    gaps = list(_GAPS)
    if quarter == _LONG_GAP_QUARTER:
        gaps.append(_LONG_GAP)
    for first_hour, hour_count, names in gaps:
        if first_hour <= hour < first_hour + hour_count:
            for name in names:
                del values[name]
