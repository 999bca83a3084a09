import pytest
from pytest import approx

from tests.drivers.tables.commands import SHEETS, n2ogw


def test_checks_are_taken_in_order_of_time(desk):
    checks = desk.checks(SHEETS / "qal3-newest-first.csv")
    assert [check["row"] for check in checks] == [6, 5, 4, 3, 2]
    # d = −1, 0, 2, 4, 4, less 1.002 each
    assert (checks[-1]["verdict"], checks[-1]["positive_sum"]) == ("drift_positive", approx(6.994))


ZERO_AND_SPAN = (SHEETS / "qal3-zero-and-span.csv").read_text()
SIDE_BY_SIDE = "Date,Zero reference,Zero measured,Span reference,Span measured\n" + "".join(
    f"2025-03-{day},0,-3,320,{span}\n" for day, span in ((13, 323), (14, 323), (15, 323), (16, 326))
)


@pytest.mark.parametrize(
    "content",
    [
        ZERO_AND_SPAN,
        ZERO_AND_SPAN.replace("point,", "").replace("span,", "").replace("zero,", ""),
        ZERO_AND_SPAN.replace("date,point,reference,measured", "Datum,Art,Sollwert,Istwert")
        .replace("zero", "Nullpunkt")
        .replace("span", "Endpunkt"),
        ZERO_AND_SPAN.replace("date,point,reference,measured", "日期,类型,标准值,测量值")
        .replace("zero", "零点")
        .replace("span", "量程"),
        SIDE_BY_SIDE,
    ],
)
def test_zero_and_span_have_their_own_charts(desk, content):
    last = {check["point"]: check for check in desk.checks(content)}
    assert (last["zero"]["negative_sum"], last["zero"]["positive_sum"]) == (approx(4 * 1.998), 0)
    assert (last["span"]["positive_sum"], last["span"]["negative_sum"]) == (approx(3 * 1.998 + 4.998), 0)


def test_a_failed_check_counts_and_a_void_one_does_not(desk):
    content = "reference,measured,status\n320,321,pass\n320,0,aborted\n320,330,fail\n"
    assert [check["difference"] for check in desk.checks(content)] == [1, 10]


def test_the_reference_is_brought_to_the_unit_of_the_reading(desk):
    assert desk.checks("reference (ppm),measured (mg/Nm3)\n224,441\n")[0]["difference"] == approx(1)


def test_dates_need_no_order_where_it_makes_no_difference(desk):
    content = "date,reference,measured\n{},0,2\n{},0,1\n"
    assert [check["row"] for check in desk.checks(content.format("02/03/2025", "01/03/2025"))] == [3, 2]
    assert [check["row"] for check in desk.checks(content.format("01/03/2025", "02/03/2025"))] == [2, 3]
    unsure = desk.file(content.format("02/03/2025", "01/04/2025") + "03/01/2025,0,1\n01/05/2025,0,1\n")
    assert "--date-order" in n2ogw("qal3", "evaluate", unsure, "--s-ams", 2, expect=2).stderr
