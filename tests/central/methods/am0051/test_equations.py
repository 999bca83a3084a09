"""One test for each numbered equation of AM0051 version 02, with values calculated separately."""

import numpy as np
import pytest
from pytest import approx

from central.methods.am0051 import equations


def test_equation_1_ndf():
    assert equations.decomposition_factor(1480, 30, 1500, 30) == approx(0.94771, abs=5e-6)


@pytest.mark.parametrize(
    ("diameter_mm", "holes"), [(300, 5), (599, 5), (600, 5), (601, 6), (2400, 23), (2450, 24)]
)
def test_equation_2_holes(diameter_mm, holes):
    assert equations.probe_holes(diameter_mm) == holes


def test_equation_3_baseline_of_a_year():
    assert equations.baseline_tco2e(np.array([0.14, 0.06]), 310) == approx(62)


def test_equation_4_baseline_in_range():
    assert equations.baseline_in_range_t(0.148294, 1450 / 1530) == approx(0.140540, abs=1e-6)


def test_equation_5_n2o_under_the_gauzes():
    assert equations.primary_n2o_t(52_000, 3000, 1, 0.02, 0.03) == approx(0.148294, abs=5e-7)


def test_equation_6_reactor_gas():
    assert equations.reactor_gas_nm3_per_h(5200, 9) == 52_000


def test_equation_7_baseline_out_of_range():
    assert equations.baseline_out_of_range_t(np.array([14, 14]), np.array([0.01, 0.004])) == approx(
        [0.063, 0.056]
    )


def test_equation_8_plant_factor():
    factors = equations.plant_factor(np.array([0.9, 0.9]), np.array([10, 0]), np.array([1000, 0]))
    assert factors == approx([0.009, np.nan], nan_ok=True)


def test_equation_9_regulated_baseline():
    assert equations.regulated_baseline_t(0.0025, 14) == approx(0.035)


def test_equation_10_project_of_a_year():
    assert equations.project_tco2e(np.array([0.02, 0.01]), 310) == approx(9.3)


def test_equation_11_project_in_range():
    assert equations.project_in_range_t(0.026, 0.02, 0.03) == approx(0.026937, abs=5e-7)


def test_equation_12_n2o_after_the_catalyst():
    assert equations.secondary_n2o_t(52_000, 500, 0.5) == approx(0.013)


def test_equation_13_project_out_of_range():
    assert equations.project_out_of_range_t(0.063, 0.026 / 0.148294) == approx(0.011046, abs=5e-7)


def test_equation_14_is_the_share_that_is_not_destroyed():
    assert equations.slip_share(np.array([2.0]), np.array([10.0])) == approx([0.2])


def test_equation_15_reductions():
    assert equations.reductions_tco2e(1000, 150) == 850


def test_equation_16_reductions_beyond_capacity():
    assert equations.reductions_beyond_capacity_tco2e(1000, 200, 100_000, 125_000) == approx(640)


def test_equation_17_ex_ante_baseline():
    assert equations.ex_ante_baseline_tco2e(100_000, 0.007, 310) == approx(217_000)


def test_equation_18_ex_ante_project():
    assert equations.ex_ante_project_tco2e(100_000, 0.007, 0.2, 310) == approx(43_400)
