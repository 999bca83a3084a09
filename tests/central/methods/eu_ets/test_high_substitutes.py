"""Substitute values that hours of other conditions have raised. The flow is 50,000 Nm3/h throughout."""

import statistics

import pytest
from pytest import approx

from central.calculating.calculate import calculate
from tests.central.plants import NAN, codes, hours, only, period, plant, rows

COUNT = 8760
BYPASS = range(2400, 2472)


def year(level):
    """One hour a day is lost to calibration. Return the hours, their valid values and the lost hours."""
    n2o = [NAN if hour % 24 == 3 else level(hour) + hour % 2 for hour in range(COUNT)]
    records = rows(COUNT, {"operating": 1, "stack_flow": 50_000}, n2o=n2o)
    valid = {hour: value for hour, value in enumerate(n2o) if hour % 24 != 3}
    return hours(records), valid


def substitute(values):
    return statistics.mean(values) + 2 * statistics.stdev(values)


def result(given, **settings):
    return calculate("eu-ets", plant(eu_ets={"flow": "stack"} | settings), given).result


def test_a_bypass_raises_the_years_substitute_with_a_warning_unless_like_conditions_are_chosen():
    given, valid = year(lambda hour: 2200 if hour in BYPASS else 20)
    of_year = substitute(valid.values())
    of_like = substitute([value for hour, value in valid.items() if hour not in BYPASS])
    excess_t = 362 * (of_year - of_like) * 50_000e-9
    declared = {"abatement_out": [period(BYPASS.start, BYPASS.stop)]}

    default = result(given, **declared)
    finding = only(default, "substitute_high")
    assert default.years[0].substitute.value_mg_nm3 == approx(of_year)
    assert (finding.severity, finding.hours, finding.n2o_t_at_stake) == ("warning", 362, approx(excess_t))
    assert "like_conditions" in finding.message

    like = result(given, substitute_from="like_conditions", **declared)
    assert like.years[0].substitute.value_mg_nm3 == approx(of_like)
    assert like.years[0].n2o_t == approx(default.years[0].n2o_t - excess_t, abs=0.001)
    assert "substitute_high" not in codes(like)


@pytest.mark.parametrize(("before", "is_raised"), [(1400, True), (230, False)])
def test_a_new_catalyst_leaves_the_substitute_far_too_high(before, is_raised):
    given, _ = year(lambda hour: before if hour < 4000 else 200)
    findings = [finding for finding in result(given).findings if finding.code == "substitute_high"]
    assert ["agreed_period" in finding.message for finding in findings] == [True] * is_raised
