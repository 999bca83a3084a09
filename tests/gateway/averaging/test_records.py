"""Expected values are calculated by hand, or with `statistics`."""

import math
import random
import statistics
import struct

import pytest

from buffer.frames import FrameSettings
from config.loader import load_site
from drivers.quality import Quality
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import Calibration, SampleEvaluator
from tests.support.rig import site_text, write_site

OPERATING = '[operating]\nchannel = "flow"\nabove = 100'


@pytest.fixture
def record(tmp_path):
    def of(rows, calibrations=None, **parts):
        """Each row is (n2o, flow); None is a time-out."""
        period = PeriodAccumulator(
            0, 3_600_000, FrameSettings.of(load_site(write_site(tmp_path, site_text(**parts)))), calibrations
        )
        for index, row in enumerate(rows):
            period.add(
                2000 * index,
                [value or 0 for value in row],
                [Quality.TIMEOUT * (value is None) for value in row],
                0,
            )
        return period.record()

    return of


def test_the_statistics(record):
    noise = random.Random(0)
    values = [noise.gauss(1e6, 2) for _ in range(1700)]
    channel = record([(value, 1) for value in values] + [(None, 1)] * 60)["channels"]["n2o"]
    assert channel == {
        "unit": "ppm",
        "mean": pytest.approx(statistics.fmean(values), rel=1e-14),
        "min": min(values),
        "max": max(values),
        "sd": pytest.approx(statistics.stdev(values), rel=1e-9),
        "count": 1700,
        "expected": 1800,
        "valid": True,
        "in_range": None,
        "excluded": {"timeout": 60, "missing": 40},
    }


@pytest.mark.parametrize(
    ("count", "n2o_settings", "valid"),
    [(1440, "", True), (1439, "", False), (252, "min_coverage = 0.14", True), (0, "min_coverage = 0", False)],
)
def test_coverage(record, count, n2o_settings, valid):
    channel = record([(5, 1)] * count, n2o=n2o_settings)["channels"]["n2o"]
    assert (channel["valid"], channel["mean"]) == (valid, 5 if count else None)


def test_a_stopped_plant_is_neither_averaged_nor_expected_and_an_unknown_one_is_operating(record):
    hour = record([(300, 500)] * 800 + [(300, None)] * 100 + [(9, 100)] * 900, more=OPERATING)
    channel = hour["channels"]["n2o"]
    assert (hour["operating"], channel["mean"], channel["count"], channel["expected"]) == (0.5, 300, 900, 900)
    stopped = record([(9, 0)] * 1800, more=OPERATING)
    assert (stopped["operating"], stopped["channels"]["n2o"]["valid"]) == (0, False)


@pytest.mark.parametrize(
    ("row", "expected"),
    [((350, 10), True), ((350.001, 10), False), ((None, 10), None), ((None, 9), False), ((0, 10), True)],
)
def test_in_range(record, row, expected):
    hour = record([row] * 1800, n2o="permitted = { min = 0, max = 350 }", more="permitted = { min = 10 }")
    assert hour["in_range"] is expected


def test_a_scaled_value_on_the_bound_is_inside(record):
    assert record([(3, 1)] * 1800, n2o="scale = 0.1\npermitted = { max = 0.3 }")["in_range"] is True


def test_the_measuring_range_has_the_namur_margin(record):
    rows = [(value, 1) for value in (-5.01, -5, 412.5, 412.51, 500, math.nan, math.inf)]
    channel = record(rows, n2o="measuring_range = [0, 400]")["channels"]["n2o"]
    assert (channel["min"], channel["max"], channel["count"]) == (-5, 412.5, 2)
    assert channel["excluded"] == {"under_range": 1, "over_range": 2, "not_a_number": 2, "missing": 1793}
    capped = record(rows, n2o='measuring_range = [0, 400]\nbeyond_range = "cap"')["channels"]["n2o"]
    assert (capped["mean"], capped["capped"]) == (
        pytest.approx((-10 + 3 * 412.5) / 5),
        {"under_range": 1, "over_range": 2},
    )


@pytest.mark.parametrize(
    ("current_ma", "value", "quality"),
    [
        (0, -100, "LOOP_FAILURE"),
        (3.6, -10, "LOOP_FAILURE"),
        (3.7, -7.5, "UNDER_RANGE"),
        (3.8, -5, "GOOD"),
        (12, 200, "GOOD"),
        (20.5, 412.5, "GOOD"),
        (20.9, 422.5, "OVER_RANGE"),
        (21, 425, "LOOP_FAILURE"),
    ],
)
def test_a_current_loop(tmp_path, current_ma, value, quality):
    [as_float32] = struct.unpack("f", struct.pack("f", current_ma))
    site = load_site(write_site(tmp_path, site_text(n2o="loop_range = [0, 400]")))
    sample = SampleEvaluator(site).evaluate(0, [as_float32, 0], [0, 0])
    assert (sample.values[0], Quality(sample.qualities[0]).name) == (pytest.approx(value, abs=1e-4), quality)


@pytest.mark.parametrize(
    ("formula", "inputs", "expected"),
    [
        ("ppm_to_mg_nm3", 'concentration = "n2o"', 2946.4286),
        # Air at 15 °C is 1.2250 kg/m3, and 61.25 Pa is its dynamic pressure at 10 m/s.
        (
            "pitot_flow",
            "dp = 61.25, temperature = 15, pressure = 101325, molar_mass_g_mol = 28.9647, k = 0.5, area_m2 = 2",
            36_000,
        ),
        ("standard_flow", "flow = 1000, temperature = 273.15, pressure = 405300", 2000),
        ("dry_concentration", 'concentration = "n2o", h2o = 25', 2000),
        ("dry_flow", 'flow = "flow", h2o = 10', 40_500),
        ("absolute_pressure", "gauge = -325", 101_000),
        ("ammonia_air_ratio", "ammonia = 1.7031, air = 22400", 10),
        ("reactor_gas_flow", "ammonia = 1.7031, air = 22400", 24_640),
        ("flue_gas_flow", 'air_primary = "flow", air_secondary = 9000, air_seal = 500, o2 = 3', 44_414.69),
        ("n2o_mass_flow", 'concentration = "n2o", flow = 45000', 132.5893),
        ("acid_100_percent", "flow = 10, density = 1370, strength = 60", 8.22),
    ],
)
def test_derived_channels(record, formula, inputs, expected):
    basis = 'basis = "dry"' * (formula == "n2o_mass_flow")
    hour = record(
        [(1500, 45_000)], n2o=basis, more=f'[derived.x]\nformula = "{formula}"\ninputs = {{ {inputs} }}'
    )
    assert hour["channels"]["x"]["mean"] == pytest.approx(expected, rel=2e-5)


MASS_FLOW = {
    "n2o": 'basis = "dry"',
    "more": 'basis = "dry"\n[derived.kg]\nformula = "n2o_mass_flow"\ninputs = { concentration = "mg", flow = "flow" }\n'
    '[derived.mg]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "n2o" }',
}


def test_a_product_is_taken_for_each_sample_with_the_worst_quality(record):
    channel = record([(224, 1000), (448, 3000), (224, None), (math.nan, 1000)], **MASS_FLOW)["channels"]["kg"]
    assert channel["mean"] == pytest.approx((0.44 + 2.64) / 2)
    assert channel["excluded"] == {"timeout": 1, "not_a_number": 1, "missing": 1796}


def test_a_calibration_is_applied_before_standardising_and_both_are_kept(record):
    hour = record([(90, 1000), (110, 1000)] * 900, {"n2o": Calibration(4, 2, 1.1, (0, 111))}, **MASS_FLOW)
    n2o, mg = hour["channels"]["n2o"], hour["channels"]["mg"]
    assert (n2o["mean"], n2o["calibrated_mean"], n2o["in_calibration_range"]) == (
        pytest.approx(100),
        pytest.approx(112),
        False,
    )
    assert mg["calibrated_mean"] == pytest.approx(220)
    assert "calibrated_mean" not in hour["channels"]["flow"]


def test_a_totaliser_through_roll_over_gap_and_reset(record):
    totals = [65_530, 65_534, 2, None, 10, 5_000, 0, 4]
    more = '[derived.rate]\nformula = "totaliser_rate"\ninputs = { total = "flow", rollover = 65536 }'
    channel = record([(1, total) for total in totals], more=more)["channels"]["rate"]
    assert (channel["min"], channel["max"], channel["count"]) == (7200, 4990 * 1800, 5)
    assert channel["excluded"] == {"reset": 1, "timeout": 1, "missing": 1793}


def test_a_period_rejects_outsiders(tmp_path):
    period = PeriodAccumulator(0, 3_600_000, FrameSettings.of(load_site(write_site(tmp_path, site_text()))))
    period.add(2000, [1, 1], [0, 0], 0)
    for time_ms in (2000, 0, 3_600_000):
        with pytest.raises(ValueError, match="outside its period or out of order"):
            period.add(time_ms, [1, 1], [0, 0], 0)
