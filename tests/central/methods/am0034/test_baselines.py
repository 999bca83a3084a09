"""Repeated and invalid baselines, gauzes and part load, mostly at the Jinan design document's figures.

Its campaign of 60,000 t earns 138,500 tCO2e. Here a campaign lasts 60 hours, and so earns 1/72 of that.
"""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter
from scipy.stats import ttest_ind

from central.methods.am0034.mean_test import batch_means_p_value
from central.reports.summary import summary_lines
from tests.central.methods.am0034.test_calculation import block, run
from tests.central.plants import NAN, NEW_GAUZE, codes, message, only

MG = 44 / 22.4
SCALE = 4320 / 60
HOT = [870, 890] * 18 + [880] * 24  # 60 % out of range, with the usual mean


def jinan(ppm, count=60, **columns):
    return block(count, **{"n2o": ppm * MG, "stack_flow": 45_000, "acid_production": 60_000 / 4320} | columns)


def run_jinan(settings=(), **more):
    blocks = {"H1": jinan(1500), "B1": jinan(1500), "P1": jinan(300)}
    return run(settings={"edition": "2", "uncertainty_percent": 2} | dict(settings), **blocks | more)


def tco2e(result):
    return round(result.reductions_tco2e * SCALE)


def test_a_valid_repeat_replaces_an_invalid_baseline():
    result = run_jinan(B1=jinan(1000, oxidation_temperature=HOT), B2=jinan(1500)).result
    assert (tco2e(result), result.baseline.name, codes(result, "error")) == (138_500, "B2", set())
    assert [baseline.replaced_by for baseline in result.baselines] == ["B2", None]
    assert "60.0% of its operating time was out of range" in only(result, "baseline_replaced").message
    assert "Baseline: valid (B2; B1 is replaced by B2)" in summary_lines(result)


def test_a_baseline_with_no_factor_is_replaced_too():
    result = run_jinan(B1=jinan(NAN), B2=jinan(1500)).result
    assert (tco2e(result), codes(result, "error")) == (138_500, set())


@pytest.mark.parametrize("first", [{}, {"oxidation_temperature": HOT}])
def test_an_invalid_baseline_that_nothing_repeats_stays_an_error(first):
    result = run_jinan(B1=jinan(1500, **first), B2=jinan(1000, oxidation_temperature=HOT)).result
    assert (tco2e(result), "Baseline B2 is INVALID" in message(result, "baseline_invalid")) == (80_495, True)


def test_a_repeat_of_an_invalid_baseline_does_not_make_an_unjustified_alloy_a_known_one():
    new = {name: {"gauze": NEW_GAUZE} for name in ("B1", "B2", "P1")}
    blocks = {"B1": jinan(1000, oxidation_temperature=HOT), "B2": jinan(1500)}
    assert tco2e(run_jinan(extras=new, **blocks).result) == 48_187
    new["B1"] |= {"gauze_justification": "common practice"}
    assert tco2e(run_jinan(extras=new, **blocks).result) == 138_500


def test_a_baseline_repeated_for_new_gauzes_gives_the_lower_factor_and_asks_for_the_reason():
    result = run_jinan(B2=jinan(1400), extras={"B2": {"gauze": NEW_GAUZE}, "P1": {"gauze": NEW_GAUZE}}).result
    assert (round(result.campaigns[0].ef_baseline, 6), tco2e(result)) == (0.008732, 126_899)
    warning = only(result, "gauze_changed")
    assert (warning.severity, warning.n2o_t_at_stake * 310 * SCALE) == (
        "warning",
        approx(126_899 - 48_187, abs=1),
    )


@pytest.mark.parametrize(
    ("composition", "general", "expected"),
    [
        ("Pt 93.1, Rh 6.9", {}, 138_500),
        ("Pt 92.8, Rh 7.2", {}, 138_500),
        ("Pt 93.3, Rh 6.7", {}, 48_187),
        ("Pt 93.3, Rh 6.7", {"gauze_tolerance_percent": 0.3}, 138_500),
        ("Pt 93, Rh 4, Pd 3", {"gauze_tolerance_percent": 0.3}, 48_187),
    ],
)
def test_a_stated_tolerance_counts_and_one_can_be_set(composition, general, expected):
    extras = {name: {"gauze": {"composition": "Pt: 93±0.2%, Rh: 7±0.2%"}} for name in ("H1", "B1")}
    extras["P1"] = {"gauze": {"composition": composition}}
    assert tco2e(run_jinan(extras=extras, general=general).result) == expected


def test_a_tolerance_wide_enough_to_hide_a_new_alloy_is_a_warning():
    result = run_jinan(extras={"P1": {"gauze": {"composition": "Pt 90 ± 5, Rh 10 ± 5"}}}).result
    assert only(result, "gauze_within_tolerance").severity == "warning"


@pytest.mark.parametrize(
    ("composition", "code"), [("Pt 90-95, Rh 5-10", "gauze_imprecise"), ("Pt/Rh 93,7", "gauze_not_read")]
)
def test_a_composition_that_cannot_be_compared_well_is_named(composition, code):
    assert composition in message(
        run_jinan(extras={"P1": {"gauze": {"composition": composition}}}).result, code
    )


def test_another_wire_or_form_is_noted():
    gauze = {"composition": "Pt 93, Rh 7", "wire_diameter_um": 76, "count": 7, "form": "flat"}
    extras = {"B1": {"gauze": gauze}, "P1": {"gauze": gauze | {"wire_diameter_um": 60, "form": "Flat"}}}
    assert only(run_jinan(extras=extras).result, "gauze_construction").message.endswith("ones: 60 µm wire.")


def every_second_hour(values):
    return [cell for value in values for cell in (value, NAN)]


@pytest.mark.parametrize(("hold_hours", "in_range", "outside"), [(1, 0.1, 0.4), (2, 0.2, 0.8)])
def test_a_baseline_must_be_shown_to_be_in_range(hold_hours, in_range, outside):
    logged = every_second_hour([870, 890] * 12 + [880] * 6)
    general = {"conditions_hold_hours": hold_hours}
    result = run_jinan(general=general, B1=jinan(1500, oxidation_temperature=logged)).result
    baseline = result.baseline
    assert (baseline.valid, baseline.in_range_share, baseline.out_of_range_share) == (
        False,
        in_range,
        outside,
    )
    assert ("only 10.0%" in message(result, "baseline_invalid")) is (hold_hours == 1)


def test_a_logged_value_holds_for_the_stated_time_but_not_across_a_stop():
    logged = [880, NAN, NAN, NAN, 880, NAN, NAN, 880]
    baseline = jinan(1500, 8, oxidation_temperature=logged, operating=[1, 1, 1, 1, 1, 0, 1, 1])
    calculation = run_jinan(general={"conditions_hold_hours": 3}, B1=baseline)
    held = calculation.timeline.column("oxidation_temperature")[60:68]
    assert np.flatnonzero(np.isnan(held)).tolist() == [3, 5, 6]


def test_held_ammonia_shows_that_the_plant_ran():
    baseline = jinan(1500, operating=NAN, ammonia_flow=every_second_hour([4] * 30))
    result = run_jinan(general={"conditions_hold_hours": 2}, B1=baseline).result
    assert (result.baseline.measurement.operating_hours, tco2e(result)) == (60, 138_500)


@pytest.mark.parametrize(
    ("edition", "hot_ppm", "warns"), [("2", 200, True), ("2", 400, False), ("5.1.1", 200, False)]
)
def test_out_of_range_project_hours_that_earn_more_are_a_warning_under_edition_2(edition, hot_ppm, warns):
    project = jinan(300, 30) + jinan(hot_ppm, 30, oxidation_temperature=900)
    result = run_jinan({"edition": edition}, P1=project).result
    assert ("out_of_range_kept" in codes(result, "warning")) is warns
    if warns:  # 50 ppm lower over 60 hours
        assert only(result, "out_of_range_kept").n2o_t_at_stake == approx(50 * MG * 45_000 * 60e-9)


def test_part_load_keeps_the_texts_figure_with_a_warning_of_the_tonnes():
    low = {"stack_flow": 27_000, "acid_production": 0.6 * 60_000 / 4320, "ammonia_flow": 2.4}
    campaign = jinan(1500, 51) + jinan(1500, 9, **low)
    result = run_jinan(H1=campaign, B1=campaign).result
    true_ef = 0.98 * 1500 * MG * 45_000e-9 * 4320 / 60_000
    assert result.baseline.ef == approx(true_ef / 0.94)
    warning = only(result, "load_screened_out")
    assert (warning.hours, warning.n2o_t_at_stake) == (9, approx(true_ef * (1 / 0.94 - 1) * 60_000 / SCALE))


def test_a_median_that_ignores_part_load_gives_the_same_warning():
    low = {"stack_flow": 27_000, "acid_production": 0.6 * 60_000 / 4320, "ammonia_flow": 2.4}
    campaign = jinan(1500, 40) + jinan(1500, 20, **low)
    result = run_jinan({"flow_average": "median"}, H1=campaign, B1=campaign).result
    true_ef = 0.98 * 1500 * MG * 45_000e-9 * 4320 / 60_000
    assert only(result, "load_screened_out").n2o_t_at_stake == approx(
        true_ef * (60 / 52 - 1) * 60_000 / SCALE
    )


def test_a_flow_that_is_screened_out_as_a_fault_gives_no_such_warning():
    result = run_jinan(B1=jinan(1500, 51) + jinan(1500, 9, stack_flow=27_000)).result
    assert (tco2e(result), "load_screened_out" in codes(result)) == (138_500, False)


def wandering(seed, shift_kelvin=0.0, hours=1440):
    """Five historical campaigns and a baseline, whose load wanders by 0.6 % over about four days."""
    chance = np.random.default_rng(seed)
    load = 0.006 * lfilter([0.141], [1, -0.99], chance.normal(size=6 * hours + 500))[500:]
    conditions = {
        "oxidation_temperature": 880 * (1 + 0.3 * load) + chance.normal(0, 2, len(load)),
        "oxidation_pressure": 400_000 * (1 + load) + chance.normal(0, 1500, len(load)),
        "ammonia_flow": 4 * (1 + load) + chance.normal(0, 0.01, len(load)),
        "ammonia_air_ratio": 10 + chance.normal(0, 0.05, len(load)),
    }
    conditions["oxidation_temperature"][-hours:] += shift_kelvin
    return [(values[-hours:], values[:-hours]) for values in conditions.values()]


def test_few_valid_baselines_fail_the_test_of_means_and_a_true_shift_always_does():
    def fails(p_value_of, *arguments):
        return any(p_value_of(*pair) < 0.05 for pair in wandering(*arguments))

    def hourly_p_value(baseline, history):
        return ttest_ind(baseline, history, equal_var=False).pvalue

    assert sum(fails(hourly_p_value, seed) for seed in range(50)) >= 40
    assert sum(fails(batch_means_p_value, seed) for seed in range(100)) < 10
    assert all(fails(batch_means_p_value, seed, 10) for seed in range(50))


def test_a_shift_in_a_part_of_the_baseline_does_not_hide_itself():
    baseline, history = wandering(1)[0]
    baseline[:600] += 25
    assert batch_means_p_value(baseline, history) < 0.001


def test_the_p_value_of_batch_means_worked_by_hand():
    # History's five batches have the variance 2.5, so t = 4.8087 / √(2.5 + 2.5 / 5) = 2.776, the tables' 5 %.
    history = np.repeat([1.0, 2, 3, 4, 5], 10)
    assert batch_means_p_value(np.full(10, 3 + 4.8087), history) == approx(0.05, abs=1e-4)


@pytest.mark.parametrize(("mean_test", "valid"), [("batch_means", True), ("hourly", False)])
def test_the_hourly_test_is_a_setting(mean_test, valid):
    history = jinan(1500, 300, ammonia_flow=np.repeat([3.9, 4.1, 4.0, 3.95, 4.05], 60).tolist())
    result = run_jinan({"mean_test": mean_test}, H1=history, B1=jinan(1500, ammonia_flow=4.05)).result
    assert result.baseline.valid is valid
