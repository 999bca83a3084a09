"""When the plant ran. A fault-free hour emits 100 ppm in 50,000 Nm3/h: 9.82 kg."""

import numpy as np
import pytest
from pytest import approx

from central.calculating.calculate import calculate
from central.calculating.ranges import derive_history
from central.hours.preparation import prepare_hours
from tests.central.plants import NAN, campaign, codes, during, hours, only, plant, rows

RUNNING = {"n2o": 100 * 44 / 22.4, "stack_flow": 50_000, "ammonia_flow": 4, "acid_production": 14}
STOPPED = {"n2o": 0.5, "stack_flow": 0, "ammonia_flow": 0.003, "acid_production": 0}
HOUR_T = 0.00982143


def run(records, general=(), **more):
    return calculate("eu-ets", plant(general, eu_ets={"flow": "stack"}), hours(records, **more))


def without(usual, name):
    return {key: value for key, value in usual.items() if key != name}


@pytest.mark.parametrize("usual", [RUNNING, without(RUNNING, "acid_production")])
@pytest.mark.parametrize(
    "fault",
    [
        {"ammonia_flow": 0},
        {"ammonia_flow": 0.02},
        {"ammonia_flow": -9999},
        {"ammonia_flow": 0, "operating": 0},
    ],
)
def test_one_meter_cannot_stop_the_plant(usual, fault):
    result = run(rows(12, usual) + rows(12, usual | fault)).result
    assert (result.years[0].n2o_t, result.years[0].operating_hours) == (0.236, 24)
    finding = only(result, "stop_overruled")
    assert (finding.severity, finding.start, finding.hours) == ("warning", "2009-01-01T12:00:00Z", 12)
    assert finding.n2o_t_at_stake == approx(12 * HOUR_T)
    assert "2009-01-02T00:00:00Z" in finding.message and "0.118 t" in finding.message


def test_the_meter_is_overruled_at_part_load_and_where_it_never_read():
    half = {name: value * 0.6 for name, value in RUNNING.items()} | {"ammonia_flow": 0}
    assert run(rows(12, RUNNING) + rows(12, half)).result.years[0].operating_hours == 24
    assert run(rows(24, RUNNING, ammonia_flow=0)).result.years[0].n2o_t == 0.236


def test_a_short_stop_that_only_gas_and_n2o_contradict_is_kept_with_a_warning():
    result = run(rows(6, without(RUNNING, "acid_production"), ammonia_flow=[4, 4, 0, 0, 4, 4])).result
    assert (result.fates["stopped"], only(result, "stop_doubted").n2o_t_at_stake) == (2, approx(2 * HOUR_T))


def kept_by_gateway(shares, in_stop):
    """As from a store: means of the running part, and beside them those of the stopped part."""
    records = [RUNNING | {"operating": share} if share else {"operating": 0} for share in shares]
    stopped = {name: np.full(len(shares), NAN) for name in RUNNING}
    for hour, values in in_stop.items():
        for name, value in values.items():
            stopped[name][hour] = value
    return records, stopped


def test_what_the_gateway_measured_while_it_thought_the_plant_stopped_is_taken_in():
    doubled = RUNNING | {"ammonia_flow": 0, "n2o": 2 * RUNNING["n2o"]}
    records, stopped = kept_by_gateway([1, 0.75, 0, 1], {1: doubled, 2: doubled})
    assert run(records, while_stopped=stopped).hourly.n2o_t / HOUR_T == approx([1, 1.25, 2, 1])


def test_a_share_that_a_person_has_stated_is_kept():
    records, stopped = kept_by_gateway([1, 0, 1], {1: RUNNING | {"ammonia_flow": 0}})
    flags = {"corrected:operating": during(3, 1, 2)}
    assert run(records, while_stopped=stopped, flags=flags).result.years[0].operating_hours == 2


def test_the_first_seconds_of_a_real_trip_overrule_nothing():
    records, stopped = kept_by_gateway([1, 0.99, 0, 1], {1: RUNNING | {"ammonia_flow": 0}, 2: STOPPED})
    result = run(records, while_stopped=stopped).result
    assert (result.years[0].operating_hours, "stop_overruled" in codes(result)) == (2.99, False)


@pytest.mark.parametrize(
    "stop",
    [STOPPED, STOPPED | {"stack_flow": 40_000}, STOPPED | {"n2o": 190}, STOPPED | {"ammonia_flow": 0.15}],
)
def test_a_real_stop_is_kept_with_an_idling_meter_a_blower_or_a_held_reading(stop):
    result = run(rows(12, RUNNING) + rows(12, stop)).result
    assert (result.years[0].operating_hours, "stop_overruled" in codes(result)) == (12, False)


def test_an_idling_meter_does_not_widen_the_permitted_ranges_and_its_level_can_be_set():
    records = rows(90, RUNNING, oxidation_temperature=885) + rows(10, STOPPED, oxidation_temperature=25)

    def lowest(**general):
        described = plant(general, campaign=[campaign("H1", 0, 100)])
        return (
            derive_history(described, prepare_hours(described, hours(records)), "am0034")
            .permitted["oxidation_temperature"]
            .min
        )

    assert (lowest(), lowest(idle_ammonia_t_per_h=0)) == (885, 25)


def test_no_acid_with_nothing_to_show_the_plant_running_is_a_stop():
    result = run(rows(4, RUNNING, operating=1) + rows(4, {"acid_production": 0})).result
    assert (result.fates, only(result, "stop_inferred").hours) == ({"used": 4, "stopped": 4}, 4)


@pytest.mark.parametrize(
    "readings",
    [dict.fromkeys(RUNNING, 0), {"acid_production": 0}, {"o2": 0, "oxidation_temperature": 0} | STOPPED],
)
def test_zeros_or_blanks_while_operating_says_running_are_a_gap(readings):
    records = rows(200, RUNNING, operating=1)
    records[10:178] = rows(168, readings, operating=1)
    described = plant(eu_ets={"flow": "stack", "substitute_flow_nm3_per_h": 50_000})
    result = calculate("eu-ets", described, hours(records)).result
    assert (result.fates, result.years[0].n2o_t) == ({"used": 32, "substituted": 168}, round(200 * HOUR_T, 3))
    finding = only(result, "operation_doubted")
    assert (finding.severity, finding.hours, finding.n2o_t_at_stake) == ("warning", 168, approx(168 * HOUR_T))
    assert "no_substitute" in codes(run(records).result, "error")  # with no value for the flow


def test_the_last_hour_before_a_stop_may_read_zero():
    result = run(rows(8, RUNNING, operating=1) + rows(4, STOPPED, operating=[1, 0, 0, 0])).result
    assert (result.fates, "operation_doubted" in codes(result)) == ({"used": 8, "stopped": 4}, False)


AIR_ONLY = STOPPED | {"stack_flow": 40_000, "o2": 20.9, "oxidation_temperature": 220}


@pytest.mark.parametrize("air_hours", [8, 60])
@pytest.mark.parametrize(
    "indication", [{"ammonia_flow": 0.28}, {"operating": 1}, {"ammonia_flow": 0.28, "operating": 1}]
)
def test_air_alone_is_not_operation(indication, air_hours):
    usual = RUNNING | {"o2": 3, "oxidation_temperature": 885}
    result = run(rows(100, usual) + rows(air_hours, AIR_ONLY | indication)).result
    assert (result.years[0].operating_hours, only(result, "stop_inferred").hours) == (100, air_hours)


def test_a_stop_against_operating_that_only_zeros_show_is_a_warning():
    result = run(rows(12, RUNNING, operating=1) + rows(12, STOPPED, stack_flow=50_000, operating=1)).result
    finding = only(result, "operation_doubted")
    assert (result.fates["stopped"], finding.severity, finding.n2o_t_at_stake) == (
        12,
        "warning",
        approx(12 * HOUR_T),
    )


def test_operation_with_no_production_is_a_finding():
    no_feed = RUNNING | {"ammonia_flow": 0, "acid_production": 0, "stack_flow": 10_000}
    result = run(rows(200, RUNNING, operating=1) + rows(12, no_feed, operating=1)).result
    assert (result.years[0].operating_hours, only(result, "operation_doubted").hours) == (212, 12)


def test_a_dead_acid_meter_stops_nothing():
    assert run(rows(8, RUNNING, operating=1, acid_production=[14] * 4 + [0] * 4)).result.fates == {"used": 8}
