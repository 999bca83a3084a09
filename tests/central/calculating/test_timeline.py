import math

import msgspec
import numpy as np
import pytest
from pytest import approx

from central.calculating.calculate import calculate
from tests.central.plants import NAN, codes, fates, hours, message, plant, rows, troubled

USUAL = {"operating": 1, "n2o": 600, "stack_flow": 50_000}


def run(records, general=(), column=(), **more):
    return calculate(
        "eu-ets", plant(general, eu_ets={"flow": "stack"}, column=dict(column)), hours(records, **more)
    )


def test_without_operating_ammonia_decides_and_an_empty_cell_is_not_called_a_stop():
    calculation = run(rows(4, {"n2o": 600, "stack_flow": 50_000}, ammonia_flow=[4, 0, -0.01, NAN]))
    assert fates(calculation) == ["used", "stopped", "stopped", "missing"]
    assert calculation.result.years[0].operating_hours == 1
    assert "2009-01-01T03:00:00Z" in message(calculation.result, "operation_unknown")


def test_a_fault_code_is_not_averaged_but_noise_around_zero_is():
    calculation = run(rows(4, USUAL, n2o=[600, -0.5, -9999, math.inf]))
    assert fates(calculation) == ["used", "used", "substituted", "substituted"]
    assert calculation.result.gaps[0].reason == "n2o: impossible value"
    assert "2 hours" in message(calculation.result, "value_set_aside")


def test_wet_values_are_dried_so_that_the_product_is_on_one_basis():
    records, wet = rows(2, USUAL, h2o=[4, NAN]), {"basis": "wet"}
    calculation = run(records, column={"stack_flow": wet})
    assert calculation.hourly.n2o_t[0] == approx(0.03 * 0.96)
    assert fates(calculation)[1] == "missing"
    assert run(records, column={"stack_flow": wet, "n2o": wet}).hourly.n2o_t[0] == approx(0.03)


def test_flags_are_reported_and_can_invalidate_an_hour():
    flags = {"qal3_out_of_control": np.array([False, False, True])}
    reported = run(rows(3, USUAL), flags=flags)
    assert (fates(reported)[2], "flagged_hours" in codes(reported.result, "warning")) == ("used", True)
    assert fates(run(rows(3, USUAL), {"invalidating_flags": list(flags)}, flags=flags))[2] == "substituted"


def test_a_loaders_reason_reaches_the_gap_list():
    reasons = {"n2o": np.array(["", "", "coverage"], dtype=object)}
    records = [None, *rows(3, USUAL, n2o=[600, 600, NAN])]
    records[0], records[1] = records[1], None
    assert run(records, missing_reasons=reasons).result.gaps[1].reason == "n2o: coverage"


def test_a_fraction_given_for_a_percentage_is_questioned():
    assert "o2 is typically 0.03 %" in message(run(rows(3, USUAL, o2=0.03)).result, "unusual_values")


def test_production_in_a_stopped_hour_is_questioned():
    assert "stopped_but_producing" in codes(run(rows(2, USUAL, operating=[1, 0], acid_production=14)).result)


def numbers(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from numbers(item)
    elif isinstance(value, float):
        yield value


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["am0034", "am0051", "eu-ets"])
def test_however_thin_the_data_every_hour_has_a_status_and_no_value_is_nan(method):
    whole = troubled(method)
    full, noise = whole.timeline.hours, np.random.default_rng(1)
    for _ in range(60):
        start, end = sorted(noise.choice(full.starts, 2))
        part = full.between(start, noise.choice([start, start + 3600, end, np.inf, np.inf]))
        for column in part.columns.values():
            column[noise.random(len(column)) < noise.choice([0, 0, 0, 0.5, 1])] = noise.choice([NAN, 0])
        calculation = calculate(method, whole.plant, part)
        assert sum(calculation.result.fates.values()) == len(calculation.timeline)
        assert all(map(math.isfinite, numbers(msgspec.to_builtins(calculation.result))))
