import pytest

from central.calculating.alloys import difference_within_tolerance


@pytest.mark.parametrize(
    "written",
    [
        "Pt: 93±0.2%, Rh: 7±0.2%",
        "Pt 93 % +/- 0,2 %; Rh 7 % +/- 0,2 %",
        "93 +-0.2 wt% platinum and 7 +-0.2 wt% rhodium",
        "Pt/Rh 93/7 ± 0.2",
        "Pt-Rh 93-7 (±0.2)",
        "Pt 92.8–93.2 %, Rh 6.8–7.2 %",
        "Rh 7 ± 0.2, Pt balance",
        "Pt-7%Rh ±0.2",
        "PtRh7 (+0.2/-0.2), knitted gauze",
        "Pt 93 ± 0.2 % w/w, Rh 7 ± 0.2 % w/w, Pd <0.02, impurities 0.01",
        "铂：９３±0.2％，铑：７±0.2％",
    ],
)
def test_a_tolerance_counts_however_it_is_written(written):
    assert difference_within_tolerance(written, "Pt 93.1, Rh 6.9") == pytest.approx(0.1)
    assert difference_within_tolerance("Rh 7.2, Pt 92.8", written) == pytest.approx(0.2)
    assert difference_within_tolerance(written, "Pt 93.3, Rh 6.7") is None
    assert difference_within_tolerance(written, "Pt 93, Pd 7") is None


def test_two_tolerances_are_not_added():
    assert difference_within_tolerance("Pt 93 ± 0.2, Rh 7 ± 0.2", "Pt 93.3 ± 0.2, Rh 6.7 ± 0.2") is None


def test_a_trade_name_is_compared_as_text():
    assert difference_within_tolerance("FTC plus", "ftc  Plus", 1) == 0
    assert difference_within_tolerance("FTC plus", "FTC", 1) is None
