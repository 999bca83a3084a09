"""One test for each numbered equation of CM-013-V01. Values are the Jinan design document's, or by hand."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from central.methods.am0034 import equations


def test_equation_1_baseline_n2o():
    assert equations.baseline_n2o_t(45_000, 2946.43, 4320) == approx(572.79, abs=0.005)


def test_equation_2_baseline_factor():
    assert equations.baseline_factor(572.79, 60_000, 2) == approx(0.00935557)


def test_equation_3_weights_the_baseline_concentration_by_flow():
    assert equations.baseline_n2o_mg_nm3(np.array([3000, 2000]), np.array([30_000, 10_000])) == 2750


def test_equation_4_regulation_only_lowers():
    assert equations.regulated_factor(0.009, 0.0025) == 0.0025
    assert equations.regulated_factor(0.002, 0.0025) == 0.002


def test_equation_5_project_n2o():
    assert equations.project_n2o_t(45_000, 589.29, 4320) == approx(114.56, abs=0.005)


def test_equation_6_weights_the_project_concentration_by_flow():
    assert equations.project_n2o_mg_nm3(np.array([500, 600]), np.array([10_000, 40_000])) == 580


def test_equation_7_project_factor():
    assert equations.project_factor(114.56, 60_000) == approx(0.00191, abs=5e-6)


def test_equation_8_moving_average_divides_by_n():
    assert equations.moving_average_factor([0.001, 0.002, 0.006]) == approx(0.003)


def test_equation_9_applies_the_higher_factor():
    assert equations.applied_factor(0.001, 0.002) == 0.002
    assert equations.applied_factor(0.003, 0.002) == 0.003


def test_equation_10_reductions():
    assert equations.reductions_tco2e(0.00936, 0.00191, 110_000, 310) == approx(254_045)


def test_capacity_splits_the_hour_in_which_it_is_reached():
    assert equations.tonnes_within_capacity(np.array([10.0, 0, 10, 10]), 14).tolist() == [10, 0, 4, 0]


@pytest.mark.parametrize(("count", "shift"), [(3, 4), (40, 0.5), (4000, 0.1)])
def test_welch_agrees_with_scipys_own_test(count, shift):
    noise = np.random.default_rng(1)
    one, other = noise.normal(880 + shift, 1, count), noise.normal(880, 4, 3 * count)
    assert equations.welch_p_value(one, other) == approx(stats.ttest_ind(one, other, equal_var=False).pvalue)


def test_welch_on_constant_values_is_not_decided_by_rounding():
    assert equations.welch_p_value(np.full(4320, 10.1), np.full(21_599, 10.1)) == 1
    assert equations.welch_p_value(np.full(5, 11.0), np.full(5, 10.0)) == 0
