import pytest
from pytest import approx

from central.calculating.gauzes import alloy, changed_composition, gauze_findings
from central.calculating.ranges import derive_history
from central.hours.preparation import prepare_hours
from central.plant.names import Gauze
from tests.central.plants import STEADY, campaign, codes, hours, message, plant, rows


def history(records, campaigns, method="am0034", **tables):
    described = plant(campaign=campaigns, **tables)
    return derive_history(described, prepare_hours(described, hours(records)), method)


@pytest.mark.parametrize(("method", "ammonia"), [("am0034", (None, 10)), ("am0051", approx((1.225, 9.775)))])
def test_percentiles_are_inclusive_and_only_am0051_trims_ammonia(method, ammonia):
    ramp = [*range(1, 11), 500]
    records = rows(11, STEADY, oxidation_temperature=ramp, ammonia_flow=ramp, operating=[1] * 10 + [0])
    permitted = history(records, [campaign("H1", 0, 11)], method).permitted
    assert (permitted["oxidation_temperature"].min, permitted["oxidation_temperature"].max) == approx(
        (1.225, 9.775)
    )
    assert (permitted["ammonia_flow"].min, permitted["ammonia_flow"].max) == ammonia


def test_of_the_last_five_at_most_the_two_abnormal_that_made_least_are_left_out():
    records = rows(6, STEADY, acid_production=[99, 10, 30, 20, 40, 5], ammonia_flow=[9, 8, 5, 7, 4, 3])
    derived = history(records, [campaign(f"H{n}", n, n + 1, abnormal=n in (1, 2, 3)) for n in range(6)])
    assert [used.name for used in derived.used] == ["H2", "H4", "H5"]
    assert (derived.normal_length_t, derived.permitted["ammonia_flow"].max) == (25, 5)
    assert "H2" in message(derived, "abnormal_kept")


def test_a_historical_campaign_without_data_does_not_shorten_the_normal_length():
    derived = history(rows(2, STEADY, acid_production=10), [campaign("H1", -9, 0), campaign("H2", 0, 2)])
    assert derived.normal_length_t == 20
    assert "H1" in message(derived, "history_incomplete")


def test_stated_ranges_win_and_all_are_compared_with_the_specification():
    derived = history(
        rows(3, STEADY),
        [campaign("H1", 0, 3)],
        permitted={"oxidation_pressure": {"min": 3.5, "max": 4.5, "unit": "bar"}},
        specification={"oxidation_pressure": {"max": 450_000}, "oxidation_temperature": {"min": 885}},
    )
    assert derived.permitted["oxidation_pressure"].min == 350_000
    assert message(derived, "beyond_specification").startswith("The permitted range of oxidation_temperature")
    assert "oxidation_pressure" not in message(derived, "beyond_specification")


def test_no_history_is_an_error_finding():
    assert "no_permitted_range" in codes(history(rows(3, STEADY), []), "error")


def test_compositions_compare_by_metal_and_share():
    assert alloy("Pt 92,5 Rh 7,5") == alloy("7.5% rhodium, 92.5% platinum")
    assert alloy("Pt 93, Rh 7") != alloy("Pt 7, Rh 93")


def test_a_certificate_replaces_the_plant_file_and_a_clash_is_reported():
    old, stated, bare = plant(
        campaign=[campaign("H1", 0, 1), campaign("P1", 1, 2), campaign("P2", 2, 3, gauze={})]
    ).campaigns
    certified = hours([], gauzes=dict.fromkeys(("P1", "P2"), Gauze("A", "Pt 90, Rh 10")))
    assert changed_composition(bare, [old], hours([])) is None
    assert changed_composition(bare, [old], certified) is True
    assert changed_composition(stated, [old], certified) is False
    assert [finding.code for finding in gauze_findings(stated, [old], certified)] == ["gauze_clash"]
