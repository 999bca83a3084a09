import pytest
from pytest import approx

from central.calculating.calculate import calculate
from central.methods.eu_ets import equations
from tests.central.plants import NAN, codes, fates, hours, message, period, plant, rows

USUAL = {
    "operating": 1, "n2o": 600, "air_primary": 46_000, "air_secondary": 8000, "air_seal": 500, "o2": 3,
    "ammonia_flow": 4, "acid_production": 14,
}  # fmt: skip
FLOW = 44_414.69


def block(count, **columns):
    return rows(count, USUAL, **columns)


def run(records, first=0, general=(), **settings):
    return calculate("eu-ets", plant({"gwp": None} | dict(general), eu_ets=settings), hours(records, first))


def test_the_worked_flue_gas_flow():
    assert equations.flue_gas_nm3_per_h(54_500, 0.03) == approx(FLOW, abs=0.005)


@pytest.mark.parametrize(("year", "gwp"), [(2012, 310), (2013, 298), (2020, 298), (2021, 265)])
def test_gwp_by_year(year, gwp):
    assert equations.gwp_of_year(year) == gwp


def test_tonnes_are_rounded_first_and_halves_go_up():
    assert equations.reported_tonnes(0.1495, 310) == (0.15, 47)
    assert equations.reported_tonnes(2.0025, 265) == (2.003, 531)


@pytest.mark.parametrize(("percent", "tier"), [(5, 3), (5.01, 2), (7.5, 2), (10, 1), (10.1, 0)])
def test_tiers(percent, tier):
    assert equations.tier_met(percent) == tier


def test_a_whole_year():
    result = run(
        block(8760, operating=[0] * 759 + [0.5] * 2 + [1] * 7999, acid_production=[0] * 759 + [14] * 8001)
    ).result
    (year,) = result.years
    assert (year.year, year.n2o_t, year.tco2e, year.operating_hours) == (2009, 213.191, 66_089, 8000)
    assert (year.mean_kg_per_h, year.kg_per_t_acid) == approx((26.648814, 26.648814 / 14))
    assert (year.complete, year.provisional, result.gaps) == (True, False, [])
    assert not codes(result, "error") | codes(result, "warning")


def test_a_missing_concentration_gets_the_mean_plus_two_s_of_operating_hours():
    calculation = run(block(5, n2o=[580, 600, NAN, 620, 9000], operating=[1, 1, 1, 1, 0]))
    (year,), gap = calculation.result.years, calculation.result.gaps[0]
    assert (year.n2o_t, year.substituted_hours, year.provisional) == (0.108, 1, True)
    assert (gap.missing, gap.start, gap.end) == ("n2o", "2009-01-01T02:00:00Z", "2009-01-01T03:00:00Z")
    assert gap.substituted_n2o_t == approx(640 * FLOW * 1e-9)
    assert fates(calculation) == ["used", "used", "substituted", "used", "stopped"]


def test_each_year_in_the_plants_zone_has_its_own_substitute():
    records = block(8, n2o=[580, 600, 620, NAN, NAN, 90, 100, 110])
    calculation = run(records, first=-5, general={"time_zone": "Europe/Berlin"})
    assert calculation.hourly.n2o_mg_nm3[3:5] == approx([640, 120])
    assert [(gap.year, gap.hours) for gap in calculation.result.gaps if gap.missing == "n2o"] == [
        (2008, 1),
        (2009, 1),
    ]


def test_with_abatement_out_the_substitute_comes_from_like_hours():
    records = block(6, n2o=[600, 600, 2900, 3000, 3100, NAN])
    assert run(records, abatement_out=[period(2, 6)]).hourly.n2o_mg_nm3[-1] == approx(3200)
    assert "no_substitute" in codes(run(records, abatement_out=[period(5, 6)]).result, "error")
    assert run(records, abatement_out=[period(5, 6)], unabated_n2o_mg_nm3=3500).hourly.n2o_mg_nm3[-1] == 3500


def test_a_missing_flow_comes_from_ammonia_and_then_from_the_operator():
    records = block(4, air_primary=[46_000] * 2 + [NAN] * 2, ammonia_flow=[3, 5, 2, NAN])
    entered = run(records, substitute_flow_nm3_per_h=50_000)
    assert entered.hourly.flow_nm3_per_h[2:] == approx([FLOW / 2, 50_000])
    assert entered.result.gaps[0].reason == "air_primary: no value"
    assert fates(run(records))[2:] == ["substituted", "missing"]


@pytest.mark.slow
def test_an_hour_with_no_record_is_a_gap_and_not_a_stop():
    records = block(8760)
    records[100] = None
    result = run(records).result
    assert (result.years[0].complete, result.years[0].operating_hours) == (False, 8759)
    assert "2009-01-05T04:00:00Z" in message(result, "year_incomplete")
    assert [(gap.missing, gap.hours) for gap in result.gaps] == [("record", 1)]


def test_no_valid_concentration_gives_no_result_but_a_stopped_plant_gives_zero():
    assert run(block(3, n2o=NAN)).result.years[0].n2o_t is None
    assert run(block(3, operating=0)).result.years[0].n2o_t == 0


@pytest.mark.parametrize(("count", "notify"), [(120, False), (121, True)])
def test_more_than_five_days_out_must_be_notified_even_across_new_year(count, notify):
    result = run(block(count + 4, n2o=[600] * 2 + [NAN] * count + [600] * 2), first=-60).result
    assert ("notify_authority" in codes(result)) is notify


def test_a_long_stop_is_no_outage():
    result = run(block(200, n2o=[600] * 2 + [NAN] * 198, operating=[1] * 3 + [0] * 197)).result
    assert "notify_authority" not in codes(result)


def test_stack_flow_counts_only_where_it_is_chosen():
    records = block(2, stack_flow=40_000)
    assert run(records).hourly.flow_nm3_per_h == approx([FLOW] * 2)
    assert run(records, flow="stack").result.years[0].n2o_t == 0.048


@pytest.mark.parametrize(("seal", "allowed"), [(1384, True), (1385, False)])
def test_estimated_air_must_stay_under_two_and_a_half_percent(seal, allowed):
    calculation = run(block(2, air_seal=NAN), air_estimates_nm3_per_h={"air_seal": seal})
    assert calculation.hourly.air_nm3_per_h[0] == 54_000 + seal
    assert ("too_much_estimated_air" not in codes(calculation.result)) is allowed


def test_an_air_stream_with_no_column_is_named():
    usual = {name: value for name, value in USUAL.items() if name != "air_seal"}
    assert "air_seal" in message(run(rows(2, usual)).result, "air_stream_absent")


def test_the_uncertainty_includes_that_of_oxygen():
    uncertainty = {"n2o_percent": 4, "flow_percent": 3, "o2_percent_by_volume": 0.97}
    result = run(block(2), uncertainty=uncertainty, required_tier=3).result
    assert (result.years[0].uncertainty_percent, result.years[0].tier) == (approx(26**0.5), 2)
    assert "tier_missed" in codes(result, "error")


def test_a_stated_gwp_is_used_but_questioned():
    stated = run(block(2), general={"gwp": 265}).result
    assert (stated.years[0].gwp, "gwp_differs" in codes(stated)) == (265, True)
    assert run(block(2), general={"gwp": 265}, gwp_by_year=True).result.years[0].gwp == 310
