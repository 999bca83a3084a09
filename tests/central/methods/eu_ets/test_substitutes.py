"""Substitute values for invalid hours. A fault-free hour emits 100 ppm in 50,000 Nm3/h: 9.82 kg."""

import pytest
from pytest import approx

from central.calculating.calculate import calculate
from tests.central.plants import NAN, codes, during, fates, hours, message, only, period, plant, rows

PPM = 44 / 22.4
STACK = {"operating": 1, "n2o": 100 * PPM, "stack_flow": 50_000, "ammonia_flow": 4}
AIR = {
    "operating": 1,
    "n2o": 600,
    "air_primary": 46_000,
    "air_secondary": 8000,
    "air_seal": 500,
    "o2": 3,
    "ammonia_flow": 4,
}
FLOW = 44_414.69


def run(records, settings=(), first=0, year=None, **more):
    flow = "stack" if "stack_flow" in records[0] else "air"
    described = plant(eu_ets={"flow": flow} | dict(settings))
    asked = [tuple(map(described.new_year_s, (year, year + 1)))] if year else []
    return calculate("eu-ets", described, hours(records, first, **more), *asked)


FAILURE = rows(12, STACK) + rows(12, STACK, n2o=NAN)
PROVED = {"n2o": during(24, 12, 24, 400 * PPM)}


@pytest.mark.parametrize("settings", [{}, {"abatement_out": [period(12, 24)]}])
def test_a_substitute_is_never_below_the_analysers_lower_bound(settings):
    result = run(FAILURE, settings, at_least=PROVED).result
    assert result.years[0].n2o_t == 0.589
    finding = only(result, "over_range")
    assert (finding.severity, finding.hours, finding.n2o_t_at_stake) == (
        "warning",
        12,
        approx(0.4714, abs=1e-4),
    )
    assert result.gaps[0].surrogate == "n2o: the least that the analyser proved"


@pytest.mark.parametrize(
    ("settings", "more"),
    [
        ({"abatement_out": [period(10, 24)]}, {}),  # the two valid hours of the ramp are much lower
        ({}, {"at_least": PROVED}),
        ({}, {"flags": {"over_range:n2o": during(24, 12, 24)}}),
        ({}, {"flags": {"abatement_bypass": during(24, 12, 24)}}),
    ],
)
def test_a_substitute_is_never_below_the_stated_unabated_level(settings, more):
    calculation = run(FAILURE, settings | {"unabated_n2o_mg_nm3": 1500 * PPM}, **more)
    assert calculation.hourly.n2o_mg_nm3[12:] == approx([1500 * PPM] * 12)


@pytest.mark.parametrize(
    ("usual", "name", "bound", "flow"),
    [
        (STACK, "stack_flow", 60_000, 60_000),
        (STACK, "stack_flow", 30_000, 50_000),
        (AIR, "air_primary", 100_500, 2 * FLOW),
    ],
)
def test_a_flow_is_never_below_its_meters_lower_bound(usual, name, bound, flow):
    calculation = run(rows(3, usual) + rows(1, usual | {name: NAN}), at_least={name: during(4, 3, 4, bound)})
    assert calculation.hourly.flow_nm3_per_h[3] == approx(flow)


def test_a_bypass_with_no_unabated_level_is_an_error_and_its_hours_are_not_left_out():
    result = run(FAILURE, flags={"abatement_bypass": during(24, 12, 24)}).result
    assert (result.years[0].n2o_t, only(result, "no_substitute").severity) == (0.236, "error")


def test_missing_o2_gets_the_mean_plus_two_s_and_the_measured_air_counts():
    calculation = run(rows(4, AIR, o2=[2.5, 3, 3.5, NAN], air_primary=[46_000] * 3 + [23_000]))
    assert calculation.hourly.flow_nm3_per_h[3] == approx(31_500 * 0.7905 / 0.96)
    gap = calculation.result.gaps[0]
    assert (fates(calculation)[3], gap.reason, gap.surrogate) == (
        "substituted",
        "o2: no value",
        "o2: mean + 2 s",
    )


@pytest.mark.parametrize("estimate", [8000, 1000])
def test_a_large_stream_with_an_estimate_is_a_gap_all_the_same(estimate):
    records = rows(200, AIR) + rows(60 * 24, AIR, air_secondary=NAN)
    result = run(records, {"air_estimates_nm3_per_h": {"air_secondary": estimate}}).result
    assert (result.years[0].substituted_hours, result.gaps[0].reason) == (1440, "air_secondary: no value")
    assert result.gaps[0].substituted_n2o_t == approx(1440 * 600 * FLOW * 1e-9)
    assert "air_secondary" in message(result, "notify_authority")


def test_a_small_stream_may_use_its_estimate_but_two_that_are_large_together_may_not():
    small = AIR | {"air_secondary": 1000}
    settings = {"air_estimates_nm3_per_h": {"air_secondary": 1000, "air_seal": 500}}
    records = rows(2, small) + rows(1, small, air_seal=NAN)
    assert fates(run(records, settings))[2] == "used"
    assert fates(run(records + rows(1, small, air_secondary=NAN), settings))[2:] == ["used", "substituted"]


@pytest.mark.parametrize(
    ("usual", "name"), [(STACK, "n2o"), (STACK, "stack_flow"), (AIR, "air_primary"), (AIR, "o2")]
)
def test_an_import_is_a_gap_and_is_used_below_the_substitute_only_with_a_measuring_system(usual, name):
    records, flags = rows(6, usual) + rows(6, usual | {name: 1}), {f"imported:{name}": during(12, 6, 12)}
    fault_free_t = run(rows(12, usual)).result.years[0].n2o_t
    result = run(records, flags=flags).result
    assert (result.years[0].n2o_t, result.years[0].substituted_hours, result.gaps[0].hours) == (
        fault_free_t,
        6,
        6,
    )
    assert only(result, "surrogate_too_low").severity == "error"
    named = run(records, flags=flags, systems={name: during(12, 6, 12, "the spare")}).result
    assert named.years[0].n2o_t < fault_free_t and not codes(named, "error")
    assert named.gaps[0].surrogate == f"{name}: imported, measured by the spare"


def test_an_import_above_the_substitute_is_used_and_feeds_no_other_substitute():
    calculation = run(rows(4, STACK, n2o=[200, 200, 900, NAN]), flags={"imported:n2o": during(4, 2, 3)})
    assert (calculation.hourly.n2o_mg_nm3.tolist(), codes(calculation.result, "error")) == (
        [200, 200, 900, 200],
        set(),
    )


def test_an_agreed_period_applies_from_its_start_and_may_reach_into_another_year():
    records = rows(8, STACK, n2o=[2000, 2000, NAN, 90, NAN, 100, 110, NAN])
    settings = {"agreed_period": [period(-2, 3, year=2008)]}
    every, alone = (run(records, settings, -5, year) for year in (None, 2008))
    assert every.hourly.n2o_mg_nm3[[2, 4, 7]] == approx([3568.81, 120, 119.14], abs=0.01)
    assert alone.result.years[0].n2o_t == every.result.years[0].n2o_t
    assert (len(alone.result.years), fates(alone)[5:]) == (1, ["outside"] * 3)


def test_a_balance_is_compared_with_as_many_regular_hours_as_its_gap_has():
    part_load = rows(10, STACK, ammonia_flow=2, stack_flow=35_000)
    result = run(rows(30, STACK) + part_load + rows(10, STACK, ammonia_flow=2, stack_flow=NAN)).result
    per_tonne = (30 * 50_000 + 10 * 35_000) / (30 * 4 + 10 * 2)
    assert result.gaps[0].balance_error_percent == approx(100 * (2 * per_tonne / 35_000 - 1))
    assert only(result, "balance_low").n2o_t_at_stake == approx(
        10 * (35_000 - 2 * per_tonne) * 100 * PPM * 1e-9
    )


def test_shorter_periods_are_compared_always_and_used_when_set():
    ratio = {"short_period_ratio": during(100, 0, 50, 1.1)}
    hourly, short = (run(rows(100, STACK), {"short_periods": on}, **ratio).result for on in (False, True))
    assert (hourly.years[0].n2o_t, short.years[0].n2o_t) == (0.982, 1.031)
    assert (
        hourly.years[0].short_periods_add_n2o_t
        == short.years[0].short_periods_add_n2o_t
        == approx(0.0491, abs=1e-4)
    )
    assert [only(result, "short_periods").severity for result in (hourly, short)] == ["warning", "note"]
    assert "no periods shorter" in message(
        run(rows(2, STACK), {"short_periods": True}).result, "short_periods"
    )


@pytest.mark.parametrize(("first", "severity"), [(-60, "note"), (-130, "warning"), (0, "warning")])
def test_the_five_days_are_counted_within_a_calendar_year(first, severity):
    result = run(rows(2, STACK) + rows(130, STACK, n2o=NAN) + rows(2, STACK), first=first).result
    assert only(result, "notify_authority").severity == severity


def test_annex_viii_weights_the_means_by_volume_and_time():
    (year,) = run(
        rows(2, STACK, n2o=[100, 400], stack_flow=[40_000, 20_000], operating=[1, 0.5])
    ).result.years
    assert (year.flue_gas_nm3, year.mean_n2o_mg_nm3, year.mean_flow_nm3_per_h) == approx(
        (50_000, 160, 50_000 / 1.5)
    )


def test_a_year_before_2013_says_which_rules_it_follows():
    assert "later_rules" in codes(run(rows(1, STACK)).result)
    assert "later_rules" not in codes(run(rows(1, STACK), first=1461 * 24).result)
