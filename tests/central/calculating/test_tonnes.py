import pytest
from pytest import approx

from tests.central.plants import at, troubled


@pytest.mark.parametrize("method", ["am0034", "am0051", "eu-ets"])
def test_the_days_add_up_to_the_result(method):
    calculation = troubled(method)
    result = calculation.result
    days = [
        calculation.tonnes.totals(at(n).timestamp(), at(n + 24).timestamp()) for n in range(-408, 312, 24)
    ]
    if method == "eu-ets":
        assert sum(day.n2o_t for day in days) == approx(sum(y.n2o_t for y in result.years), abs=1e-3)
        for name in ("substituted_n2o_t", "operating_hours", "acid_t"):
            assert sum(getattr(day, name) for day in days) == approx(
                sum(getattr(y, name) for y in result.years)
            )
    else:
        assert sum(day.tco2e for day in days) == approx(result.reductions_tco2e)
