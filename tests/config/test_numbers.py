import math

import pytest

from config.numbers import format_availability, format_number, format_reading, format_tonnes


@pytest.mark.parametrize(
    ("value", "decimals", "text"),
    [
        (0.0625, 3, "0.063"),  # as ROUND does in a spreadsheet; Python's own format gives 0.062
        (2.5, 0, "3"),
        (-2.5, 0, "-3"),
        (1.005, 2, "1.01"),
        (-0.0004, 3, "0.000"),
        (1_234_567.891, 1, "1,234,567.9"),
        (35_000.4, None, "35,000"),
        (0.012344, None, "0.01234"),
        (1e300, None, "1.000e+300"),
        (None, 1, "n/a"),
        (math.nan, 1, "n/a"),
    ],
)
def test_a_number(value, decimals, text):
    assert format_number(value, decimals) == text


def test_the_forms_that_are_built_on_it():
    assert [format_tonnes(value, signed=True) for value in (0.2, -0.0001)] == ["+0.200", "+0.000"]
    assert [format_reading(value) for value in (1.0, 100.0, 0.33, 20_000.0)] == ["1", "100", "0.33", "20,000"]
    assert [format_availability(share) for share in (1.0, 0.9999, None)] == ["100 %", "99.9 %", "n/a"]
