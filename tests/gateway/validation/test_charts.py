import json
import math

import pytest

from config.site import ChartConstants
from gateway.validation.charts import ChartPoint, ewma_limit, next_chart_point
from tests.support.processes import n2ogw

# NIST/SEMATECH e-Handbook of Statistical Methods, 6.3.2.3 and 6.3.2.4
NIST_CUSUM = """324.925 324.675 324.725 324.350 325.350 325.225 324.125 324.525 325.225 324.600 324.625 325.150
328.325 327.250 327.825 328.500 326.675 327.775 326.875 328.350"""
NIST_EWMA = (
    "52.0 47.0 53.0 49.3 50.1 47.0 51.0 50.1 51.2 50.5 49.6 47.6 49.9 51.3 47.8 51.2 52.6 52.4 53.6 52.1"
)


def run(text, target, s_ams, constants):
    charts = [ChartPoint()]
    for value in text.split():
        charts.append(next_chart_point(charts[-1], float(value) - target, s_ams, constants))
    return charts[1:]


def test_the_nist_cusum():
    charts = run(NIST_CUSUM, 325, 1, ChartConstants(drift_k=0.3175, drift_h=4.1959, precision_h=math.inf))
    assert [chart.verdict for chart in charts] == ["ok"] * 13 + ["drift_positive"] * 7
    assert (charts[13].positive_sum, charts[-1].positive_sum) == pytest.approx((4.94, 19.04), abs=0.006)


def test_the_nist_ewma():
    constants = ChartConstants(ewma_lambda=0.3, ewma_k=3)
    charts = run(NIST_EWMA, 50, 2.0539, constants)
    assert (50 + charts[-1].ewma, 50 + ewma_limit(2.0539, constants)) == pytest.approx(
        (51.99, 52.59), abs=0.005
    )
    assert not any(chart.ewma_signal for chart in charts)


def test_shewhart():
    assert [c.shewhart for c in run("4 -4.1 6 -6.1", 0, 2, ChartConstants())] == [
        "ok",
        "warning",
        "warning",
        "alarm",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "drift"), [(1, "drift_positive"), (-1, "drift_negative")])
def test_the_worked_example_through_the_command(tmp_path, sign, drift):
    rows = "".join(
        f"320;{320 + sign * d:.1f}\n".replace(".", ",") for d in (0.5, -0.4, 1.8, 2.6, 3.0, 2.9, -6.0)
    )
    (tmp_path / "checks.csv").write_text("Reference;Measured\n" + rows)
    result = json.loads(n2ogw("qal3", "evaluate", tmp_path / "checks.csv", "--s-ams", 2, "--json").stdout)
    assert [row["verdict"] for row in result] == ["ok"] * 5 + [drift, "precision"]
    assert result[5]["positive_sum" if sign > 0 else "negative_sum"] == pytest.approx(6.292)
    assert [row["adjustment"] for row in result] == [None] * 5 + [pytest.approx(sign * 1.8025), None]
    assert result[6]["precision_sum"] == pytest.approx(32.205)


@pytest.mark.slow
def test_a_row_without_a_value_is_named(tmp_path):
    (tmp_path / "checks.csv").write_text("reference,measured\n320,321\n320,N/A\n")
    assert (
        'row 3 has no usable "measured"'
        in n2ogw("qal3", "evaluate", tmp_path / "checks.csv", "--s-ams", 2, expect=2).stderr
    )
