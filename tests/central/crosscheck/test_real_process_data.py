"""The cross-checks on public hourly data from a coal plant and a gas turbine, whose NOx stands in for N2O."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from central.calculating.calculate import calculate
from central.hours.from_file import load_hours
from config.times import epoch_seconds
from tests.central.plants import plant

DATA = Path(__file__).parents[4] / "shared" / "data"
PLANT = plant({"gwp": None}, eu_ets={"flow": "stack"})
# The instrument, the days, and the factor; None freezes the reading.
FAULTS = [("stack_flow", 14, 0.7), ("n2o", 30, 0.5), ("n2o", 21, None)]

pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="the real process data are not here"),
    pytest.mark.parametrize("name", ["coal_plant", "gas_turbine"]),
]


@cache
def real_hours(name):
    return load_hours(DATA / f"{name}_hours.csv", PLANT, "eu-ets")


def warnings(hours):
    findings = calculate("eu-ets", PLANT, hours).result.findings
    return [finding for finding in findings if finding.severity != "note" and finding.start]


def named_hours(findings, starts):
    named = np.zeros(len(starts), dtype=bool)
    for finding in findings:
        named |= (starts >= epoch_seconds(finding.start)) & (starts < epoch_seconds(finding.end))
    return named


def caught(hours, fault, seeds):
    """Count the trials in which warnings on the right instrument cover most of the fault's operating hours."""
    instrument, days, factor = fault
    count = 0
    for seed in seeds:
        first = np.random.default_rng(seed).integers(len(hours) - 24 * days)
        rows = slice(first, first + 24 * days)
        values = hours.columns[instrument].copy()
        values[rows] = values[first] if factor is None else values[rows] * factor
        findings = warnings(replace(hours, columns=hours.columns | {instrument: values}))
        named = named_hours(
            [finding for finding in findings if finding.instrument == instrument], hours.starts
        )
        count += named[rows][hours.columns["operating"][rows] > 0].mean() > 0.5
    return count


def test_at_most_six_warnings_a_year_on_a_twentieth_of_the_hours(name):
    hours = real_hours(name)
    findings = warnings(hours)
    assert len(findings) <= 6 * len(hours) / 8760
    assert named_hours(findings, hours.starts).mean() <= 0.05


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(name, fault):
    assert caught(real_hours(name), fault, range(10)) >= 9


@pytest.mark.soak
@pytest.mark.parametrize("fault", [*FAULTS, ("acid_production", 14, 0.7), ("n2o", 30, 2), ("n2o", 14, 0.7)])
def test_how_often_a_planted_fault_is_caught(name, fault):
    count = caught(real_hours(name), fault, range(100_000, 100_200))
    print(f"\n{name}, {fault}: {count} of 200")
    assert count >= 180 or fault == ("n2o", 14, 0.7)  # that one is near the limit, and is only measured
