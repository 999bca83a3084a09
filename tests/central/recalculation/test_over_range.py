"""Which readings above a range of 0 to 400 ppm raise the lower bound."""

import numpy as np
import pytest

from central.recalculation.over_range import believable_readings

NAN = float("nan")


def believed(readings, unit="ppm", scale=1.0, seconds=30):
    raw = np.array(readings, dtype=float)
    times_ms = np.arange(len(raw)) * seconds * 1000
    values = believable_readings({"unit": unit}, 400, raw, raw * scale, times_ms)
    return np.nan_to_num(values).tolist()


def test_an_excursion_counts_with_its_readings():
    assert believed([NAN, 1500, 1500, 1500, NAN]) == [0, 1500, 1500, 1500, 0]


@pytest.mark.parametrize(("code", "scale"), [(9999, 0.1), (999.9, 1), (32767, 0.1), (65535, 0.01), (1e6, 1)])
def test_codes_and_impossible_readings_prove_nothing(code, scale):
    assert believed([code] * 9, scale=scale) == [0] * 9


def test_spikes_prove_nothing_within_an_excursion_or_alone():
    assert believed([1500, 1500, 1500, 4000, 1500, 1500]) == [1500] * 6
    assert believed([NAN, 4000, 4000, NAN]) == [0] * 4
    assert believed([4000] * 10, seconds=2) == [0] * 10


def test_what_is_possible_depends_on_the_unit():
    assert [believed([7000] * 3, unit)[0] for unit in ("mg/Nm3", "ppm")] == [7000, 0]
    assert [believed([flow] * 3, "Nm3/h")[0] for flow in (700, 900)] == [700, 0]
