"""Warnings name their hours and their tonnes, under every methodology."""

import random

import pytest
from pytest import approx

from central.calculating.calculate import calculate
from tests.central.plants import STEADY, campaign, codes, during, hours, only, period, plant, rows

METHODS = ("am0034", "am0051", "eu-ets")
USUAL = STEADY | {
    "n2o": 400, "n2o_primary": 3000, "stack_flow": 50_000, "reactor_gas_flow": 50_000, "acid_production": 14,
}  # fmt: skip
COUNT = 1200


def run(method, change=(), general=(), **more):
    """`change` multiplies hours 1,000 to 1,048, which lie in the project."""
    noise = random.Random(1)
    records = [
        {name: value * noise.gauss(1, 0.004 * (name != "operating")) for name, value in record.items()}
        for record in rows(400, USUAL, n2o=2900) + rows(COUNT - 400, USUAL)
    ]
    for record in records[1000:1048]:
        record |= {name: record[name] * factor for name, factor in dict(change).items()}
    described = plant(
        general,
        am0034={"edition": "5.1.1", "uncertainty_percent": 0},
        am0051={"flow_uncertainty_percent": 0, "n2o_uncertainty_percent": 0},
        eu_ets={"flow": "stack"},
        campaign=[campaign("H1", 0, 200), campaign("B1", 200, 400), campaign("P1", 400, COUNT)],
        secondary_campaign=[period(400, COUNT, name="S1", ndf=0.95)],
    )
    return calculate(method, described, hours(records, **more)).result


@pytest.mark.parametrize("method", METHODS)
def test_an_anomaly_carries_the_tonnes_by_which_the_instrument_is_off(method):
    assert "cross_check" not in codes(run(method))
    finding = only(run(method, {"n2o": 0.5}), "cross_check")
    assert (finding.instrument, finding.start, finding.hours) == ("n2o", "2009-02-11T16:00:00Z", 48)
    assert finding.n2o_t_at_stake == approx(48 * 200 * 50_000e-9, rel=0.02)
    assert finding.start in finding.message and f"{finding.n2o_t_at_stake:.3f} t N2O" in finding.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("flag", ["out_of_control", "before_failed_check"])
def test_hours_around_a_failed_check_are_named(method, flag):
    finding = only(run(method, flags={f"{flag}:n2o": during(COUNT, 1000, 1008)}), flag)
    assert (finding.severity, finding.end, finding.hours) == ("warning", "2009-02-12T00:00:00Z", 8)
    assert finding.n2o_t_at_stake > 0.15


@pytest.mark.parametrize("method", METHODS)
def test_a_valid_hour_in_which_the_analyser_proved_more_is_named(method):
    finding = only(run(method, at_least={"n2o": during(COUNT, 1000, 1001, 600)}), "over_range")
    assert finding.n2o_t_at_stake == approx(200 * 50_000e-9, rel=0.03)


@pytest.mark.parametrize("method", METHODS[:2])
def test_an_import_earns_nothing_unless_it_names_its_measuring_system(method):
    imported = {"flags": {"imported:n2o": during(COUNT, 1000, 1048)}}
    result = run(method, {"n2o": 0.0025}, **imported)
    assert (only(result, "surrogate_not_used").severity, result.fates["missing"]) == ("error", 48)
    assert only(run(method, {"n2o": 1.2}, **imported), "surrogate_not_used").severity == "warning"
    named = run(method, systems={"n2o": during(COUNT, 1000, 1048, "spare analyser")}, **imported)
    assert named.reductions_tco2e == run(method).reductions_tco2e


@pytest.mark.parametrize("method", METHODS)
def test_a_misspelt_flag_is_an_error_and_one_that_never_came_is_not(method):
    result = run(method, general={"invalidating_flags": ["qal3_out_of_controll", "maintenance"]})
    finding = only(result, "unknown_flag")
    assert finding.severity == "error" and 'did you mean "qal3_out_of_control"' in finding.message


def test_a_fault_that_began_the_year_before_is_still_one_when_a_year_is_calculated_alone():
    described, noise = plant(eu_ets={"flow": "stack"}), random.Random(1)
    levels = [level * noise.gauss(1, 0.004) for level in [400] * 800 + [200] * 400]
    year = described.new_year_s(2009), described.new_year_s(2010)
    result = calculate("eu-ets", described, hours(rows(1200, USUAL, n2o=levels), -900), year).result
    assert (only(result, "cross_check").start, only(result, "cross_check").hours) == (
        "2009-01-01T00:00:00Z",
        300,
    )


def test_hours_far_apart_get_warnings_of_their_own():
    flags = {
        "before_failed_check:n2o": during(COUNT, 500, 502) | during(COUNT, 510, 512) | during(COUNT, 900, 901)
    }
    findings = [f for f in run("eu-ets", flags=flags).findings if f.code == "before_failed_check"]
    assert [(f.hours, f.n2o_t_at_stake) for f in findings] == [
        (4, approx(0.08, rel=0.02)),
        (1, approx(0.02, rel=0.02)),
    ]


def test_a_chart_that_signals_with_no_failed_check_only_advises():
    flags = dict.fromkeys(("qal3_out_of_control", "chart_signal"), during(COUNT, 500, 524))
    assert "flagged_hours" not in codes(run("eu-ets", flags=flags), "warning")
