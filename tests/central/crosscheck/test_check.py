"""The cross-checks on simple plants, unlike the one in tests/truth. Hours count from the first record."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from central.crosscheck.check import cross_check
from central.crosscheck.physics import FLOWS
from central.hours.evidence import Qal2Function
from central.hours.from_file import load_hours
from central.hours.values import Hours
from central.plant.example import write_example
from central.plant.file import load_plant
from central.plant.names import UNITS
from config.errors import InputError
from tests.central.plants import NEW_GAUZE, START, at, campaign, period, plant

DAY, FIRST_S = 24, int(START.timestamp())
FEW = {"n2o": 196.0, "stack_flow": 50_000.0, "ammonia_flow": 4.0, "acid_production": 14.0}
MANY = FEW | {
    "n2o_primary": 2800.0, "air_primary": 48_000.0, "air_secondary": 8000.0, "reactor_gas_flow": 53_000.0,
    "o2": 3.0, "oxidation_temperature": 885.0, "oxidation_pressure": 400_000.0, "ammonia_air_ratio": 10.5,
}  # fmt: skip


def columns(days, usual=FEW, noise=0.015, load=1.0, seed=0):
    random, count = np.random.default_rng(seed), round(days * DAY)
    values = {name: value * random.normal(1, noise, count) for name, value in usual.items()}
    flows = {name: values[name] * load for name in usual if UNITS[name].endswith("/h")}
    return values | flows | {"operating": np.ones(count) * (np.asarray(load) > 0)}


def hours(values, **more):
    return Hours(FIRST_S + 3600 * np.arange(len(next(iter(values.values())))), values, **more)


def anomalies(values, **tables):
    return cross_check(values if isinstance(values, Hours) else hours(values), plant(**tables))


def detected(values, **tables):
    return [
        (
            anomaly.instrument,
            anomaly.kind,
            (anomaly.start_s - FIRST_S) // 3600,
            (anomaly.end_s - FIRST_S) // 3600,
        )
        for anomaly in anomalies(values, **tables)
    ]


def busy_load(days):
    """Part load, and trips with a ramp after them."""
    load = np.ones(days * DAY)
    for start in range(5 * DAY, len(load) - 10 * DAY, 17 * DAY):
        load[start : start + 3 * DAY] = 0.6
        load[start + 8 * DAY : start + 8 * DAY + 13] = [0] * 10 + [0.3, 0.6, 0.9]
    return load


@pytest.mark.parametrize("name", MANY)
@pytest.mark.parametrize(("factor", "kind"), [(0.7, "low"), (1.3, "high"), (0.001, "dead")])
def test_the_instrument_that_disagrees_is_named_with_its_hours(name, factor, kind):
    values = columns(40, MANY)
    values[name][700:800] *= factor
    assert detected(values) == [(name, kind, 700, 800)]


def test_an_anomaly_says_what_the_others_imply():
    values = columns(2, noise=0, load=np.repeat([1, 0.8], DAY))
    values["acid_production"] *= 1 + 1e-8 * np.arange(2 * DAY)  # a constant would be a day's total
    values["stack_flow"][30:40] = 20_000
    values["stack_flow"][33] = np.nan
    (anomaly,) = anomalies(values)
    late = anomaly.between(at(33).timestamp(), at(50).timestamp())
    assert (late.start_s, late.end_s, late.hours, len(late.implied)) == (
        at(34).timestamp(),
        anomaly.end_s,
        6,
        6,
    )
    assert anomaly.between(0, anomaly.start_s) is None
    assert (anomaly.hours, anomaly.reads, anomaly.expected) == (9, 20_000, approx(40_000))
    assert anomaly.implied == approx([40_000] * 3 + [np.nan] + [40_000] * 6, nan_ok=True)
    assert (
        anomaly.text
        == "stack_flow reads low: 20,000 Nm3/h, where ammonia_flow and acid_production imply 40,000"
    )


@pytest.mark.parametrize("noise", [0, 0.015])
@pytest.mark.parametrize("name", FEW)
@pytest.mark.parametrize(
    ("days", "start", "end"), [(1, 12, 24), (1, 6, 18), (90, 240, 2160), (90, 240, 2000), (60, 0, 12)]
)
def test_the_healthy_level_is_the_first_however_long_the_fault_lasts(noise, name, days, start, end):
    values = columns(days, noise=noise)
    values[name][start:end] *= 0.6
    assert detected(values) == [(name, "low", start, end)]


def test_of_two_flows_the_one_that_moved_is_named_and_the_other_too():
    values = columns(30, {"n2o": 196.0, "stack_flow": 50_000.0, "ammonia_flow": 4.0}, load=busy_load(30))
    values["stack_flow"][500:600] *= 0.7
    (anomaly,) = anomalies(values)
    assert (anomaly.instrument, anomaly.hours, anomaly.or_else) == ("stack_flow", 100, ("ammonia_flow",))


def test_two_of_three_flows_wrong_together_still_raise_an_anomaly():
    values = columns(40)
    for name in ("stack_flow", "acid_production"):
        values[name][700:800] *= 0.7
    assert [anomaly[2:] for anomaly in detected(values)] == [approx((700, 800), abs=1)]


@pytest.mark.parametrize("usual", [FEW, MANY, {"n2o": 196.0}, {"n2o": 4.0, "stack_flow": 50_000.0}, {}])
@pytest.mark.parametrize("noise", [0, 0.002, 0.015, 0.06])
@pytest.mark.parametrize("digits", [2, 3, 9])
def test_a_healthy_plant_raises_nothing(usual, noise, digits):
    values = columns(120, usual, noise, busy_load(120))
    if "n2o" in values:
        values["n2o"] *= np.linspace(1, 2, 120 * DAY)
    rounded = {name: values[name].round(digits - 1 - int(np.log10(usual[name]))) for name in usual}
    assert detected(values | rounded) == []


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_a_few_hours_or_none(count):
    values = columns(count / DAY, MANY)
    assert detected(values) == detected({name: column * np.nan for name, column in values.items()}) == []


def test_a_start_up_that_takes_a_day():
    warmth = np.interp(np.arange(30 * DAY), [400, 401, 410, 434], [1, 0, 0, 1])
    values = columns(30, load=warmth)
    values["acid_production"] *= warmth
    values["n2o"] *= 3 - 2 * warmth
    assert detected(values) == []


def test_air_that_is_not_turned_down_with_the_ammonia_is_fitted():
    load = busy_load(200)
    values = columns(200, MANY, load=load)
    values["stack_flow"] = columns(200, load=(load > 0) * 1.0, seed=1)["stack_flow"]
    values["o2"] *= 1 + 5 * (1 - load)
    values["n2o"] *= load
    assert detected(values) == []


@pytest.mark.parametrize("through_stops", [False, True])
def test_daily_production_is_compared_with_the_day(through_stops):
    load = np.roll(busy_load(60), 9)
    values = columns(60, load=load)
    made, run = values["acid_production"].reshape(-1, DAY).sum(axis=1), values["operating"].reshape(-1, DAY)
    by_hour = np.ones_like(run) if through_stops else run
    values["acid_production"] = ((made / by_hour.sum(axis=1))[:, None] * by_hour).ravel()
    assert detected(values) == []
    values["acid_production"][50 * DAY : 53 * DAY] *= 1.3
    assert detected(values) == [("acid_production", "high", 50 * DAY, 53 * DAY)]


@pytest.mark.parametrize(
    ("name", "decimals", "end"), [("n2o", 9, 506), ("n2o", 0, 560), ("stack_flow", -1, 510)]
)
def test_a_value_that_does_not_move_is_stuck(name, decimals, end):
    values = columns(30)
    values[name] = values[name].round(decimals)
    values[name][500:end] = FEW[name] * 1.07
    assert detected(values) == [(name, "stuck", 500, end)]


def test_all_values_frozen_at_once():
    values = {name: np.append(column, np.full(48, column[-1])) for name, column in columns(5).items()}
    assert detected(values) == [(name, "stuck", 119, 168) for name in sorted(FEW)]


@pytest.mark.parametrize("noise", [0, 0.015])
@pytest.mark.parametrize("stated", [True, False])
def test_one_meter_cannot_stop_the_plant(noise, stated):
    values = columns(1, noise=noise)
    values["ammonia_flow"][12:] = values["operating"][12:] = 0
    if not stated:
        del values["operating"]
    assert detected(values) == [("ammonia_flow", "dead", 12, 24), ("operating", "not_stopped", 12, 24)]


@pytest.mark.parametrize(
    ("noise", "dead"), [(0, FLOWS[:2]), (0.01, FLOWS[:2]), (0.01, (*FLOWS[:2], "stack_flow"))]
)
def test_nor_can_one_device_that_gives_several_flows_as_zero(noise, dead):
    values = columns(1, noise=noise)
    del values["operating"]
    for name in dead:
        values[name][6:18] = 0
    assert ("operating", "not_stopped", 6, 18) in detected(values)
    values["n2o"][6:18] *= (
        0.85 ** np.arange(1, 13) if "stack_flow" in dead else 0
    )  # the gas goes stale, or is purged
    assert detected(values) == []


@pytest.mark.parametrize(("name", "roles"), [("n2o_primary", ("P1", "P2")), ("n2o", ("H1", "B1"))])
def test_like_gauzes_do_not_make_far_more_n2o(name, roles):
    values = columns(80, MANY)
    values[name][960:] *= 1.4
    first = campaign(roles[0], 0, 960)
    assert detected(values, campaign=[first, campaign(roles[1], 960, 1920)]) == [(name, "high", 960, 1920)]
    assert detected(values, campaign=[first, campaign(roles[1], 960, 1920, gauze=NEW_GAUZE)]) == []


@pytest.mark.parametrize("name", ["n2o", "stack_flow"])
def test_a_qal2_function_is_no_fault_unless_it_looks_mistyped(name):
    def with_function(b):
        values = columns(10)
        values[name][100:] *= b
        values["acid_production"][80:130] *= 0.6
        origins = np.where(np.arange(240) < 100, "gateway", "gateway, calibrated").astype(object)
        function = Qal2Function("ai", 0, b, (0, 400), at(100).isoformat(), None)
        return hours(values, functions=(function,), origins={name: origins})

    exported = replace(with_function(1.25), functions=())
    assert detected(with_function(1.25)) == detected(exported) == [("acid_production", "low", 80, 130)]
    assert anomalies(with_function(9.8))[-1].text.endswith(
        "began with the QAL2 function of ai, a = 0, b = 9.8"
    )


def test_a_stop_with_the_blower_on_is_a_stop_even_if_called_operating():
    values = columns(10, MANY)
    for name, value in {"ammonia_flow": 0.003, "acid_production": 0, "n2o": 0.4, "o2": 20.9}.items():
        values[name][100:150] = value
    assert detected(values) == []


@pytest.mark.parametrize(
    ("start", "end", "share"), [(240, 960, 0.0), (240, 960, 0.7), (0, 720, 0.0), (0, 960, 0.0)]
)
def test_an_analyser_that_draws_air(start, end, share):
    values = columns(40, MANY)
    values["n2o"][start:end] *= share
    values["o2"][start:end] += (1 - share) * 17.8
    assert detected(values) == [("n2o", "drawing_air", start, end), ("o2", "drawing_air", start, end)]


@pytest.mark.parametrize(
    ("name", "factor", "end"),
    [("acid_production", 1 / 0.6, 720), ("acid_production", 1 / 0.6, 500), ("stack_flow", 1 / 3.6, 720)],
)
def test_physics_shows_what_was_wrong_from_the_first_hour(name, factor, end):
    values = columns(30)
    values[name][:end] *= factor
    assert [(anomaly[0], *anomaly[2:]) for anomaly in detected(values)] == [(name, 0, end)]


@pytest.mark.parametrize(("name", "last"), [("n2o", 0.6), ("stack_flow", 0.75), ("acid_production", 1.25)])
def test_a_slow_drift_is_traced_back_and_ends_with_its_repair(name, last):
    values = columns(120)
    values[name][30 * DAY : 90 * DAY] *= np.linspace(1, last, 60 * DAY)
    ((instrument, kind, start, end),) = detected(values)
    assert (instrument, kind) == (name, "drifting")
    assert 30 * DAY < start < 45 * DAY and end == approx(90 * DAY, abs=12)


def test_a_rise_under_the_gauzes_that_the_stack_does_not_show_is_no_ageing():
    values = columns(120, MANY)
    rise = np.interp(np.arange(120 * DAY), [30 * DAY, 90 * DAY], [1, 1.5])
    values["n2o_primary"] *= rise
    (anomaly,) = anomalies(values)
    assert (anomaly.instrument, anomaly.kind, anomaly.expected) == (
        "n2o_primary",
        "drifting",
        approx(2800, rel=0.02),
    )
    values["n2o"] *= rise
    assert detected(values) == []


def test_ageing_goes_on_beneath_a_long_fault():
    values = columns(120)
    values["n2o"] *= np.exp(np.linspace(0, 1, 120 * DAY))
    values["n2o"][30 * DAY : 100 * DAY] *= 0.7
    assert detected(values) == [("n2o", "low", 30 * DAY, 100 * DAY)]


def test_a_noisy_instrument_is_checked_by_the_day():
    values = columns(60)
    values["stack_flow"] *= np.random.default_rng(1).normal(1, 0.08, 60 * DAY)
    values["stack_flow"][900:1100] *= 0.75
    assert detected(values) == [("stack_flow", "low", approx(900, abs=12), approx(1100, abs=12))]


@pytest.mark.parametrize(
    "declared",
    [
        {"campaign": [campaign("B1", 0, 500), campaign("P1", 500, 960)]},
        {"secondary_campaign": [period(500, 960, name="S", ndf=0.95)]},
        {"eu_ets": {"abatement_out": [period(0, 500)]}},
        {"cross_checks": {"change": [{"start": at(500), "why": "new catalyst"}]}},
        {"cross_checks": {"ignore": ["n2o"]}},
        {"cross_checks": {"other_percent": 900}},
    ],
)
def test_a_declared_change_is_no_fault(declared):
    values = columns(40)
    values["n2o"][:500] *= 7
    assert detected(values) == [("n2o", "low", 500, 960)]
    assert detected(values, **declared) == []


@pytest.mark.parametrize(("start", "end"), [(1000, 1300), (800, 1300), (800, 2000), (1100, 2000)])
def test_new_gauzes_do_not_hide_a_fault(start, end):
    values = columns(2000 / DAY)
    values["n2o"] *= np.tile(np.linspace(1, 1.3, 1000), 2)
    values["n2o"][start:end] *= 0.6
    campaigns = [campaign("P1", 0, 1000), campaign("P2", 1000, 2000)]
    assert detected(values, campaign=campaigns) == [("n2o", "low", start, end)]


def test_a_fault_that_makes_better_gauzes_look_like_the_last_is_reported_on_both_sides():
    values = columns(2000 / DAY)
    values["n2o"][1000:1816] *= 0.75
    campaigns = [campaign("P1", 0, 1000), campaign("P2", 1000, 2000)]
    assert detected(values, campaign=campaigns) == [("n2o", "low", 1000, 1816), ("n2o", "high", 1816, 2000)]


@pytest.mark.parametrize(("start", "end", "factor"), [(200, 230, 0), (200, 230, 1.5), (0, 240, 0)])
def test_faults_of_minutes_show_in_the_hours_extremes(start, end, factor):
    """Three samples of sixty are wrong, which moves the mean by 5 % at most."""
    random, values = np.random.default_rng(0), columns(10)
    samples = values["n2o"][:, None] * random.normal(1, 0.02, (10 * DAY, 60))
    true_mean = samples[start:end].mean()
    samples[start:end, :3] *= factor
    plain = hours(values | {"n2o": samples.mean(axis=1)})
    statistics = {
        "lowest": samples.min(axis=1),
        "highest": samples.max(axis=1),
        "spread": samples.std(axis=1),
    }
    whole = replace(plain, **{key: {"n2o": column} for key, column in statistics.items()})
    assert (detected(plain), detected(whole)) == ([], [("n2o", "unsteady", start, end)])
    assert anomalies(whole)[0].expected == approx(true_mean, rel=0.002 if start else 0.03)


def test_a_misspelt_instrument_is_refused():
    with pytest.raises(InputError, match=r'cross_checks.ignore: "n20".*"n2o"'):
        plant(cross_checks={"ignore": ["n20"]})


@pytest.mark.slow
def test_the_shipped_example_raises_nothing(tmp_path):
    plant_file, hours_file = write_example(tmp_path)
    example = load_plant(plant_file)
    assert cross_check(load_hours(hours_file, example, "am0051"), example) == []
