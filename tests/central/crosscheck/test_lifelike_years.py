"""Whole years with what real plants have and simple models lack. The generator is not that of tests/truth."""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from central.calculating.calculate import calculate
from central.hours.values import Hours
from config.times import epoch_seconds
from tests.central.plants import START, plant

DAY, YEAR = 24, 8760
HOUR = np.arange(YEAR)
FIRST_S = int(START.timestamp())
STACK = {"flow": "stack"}
BY_AIR = {"air_estimates_nm3_per_h": {"air_seal": 0}}


def wander(random, size, hours):
    memory = np.exp(-1 / hours)
    shocks = random.normal(0, size * np.sqrt(1 - memory**2), YEAR)
    return lfilter([1], [1, -memory], shocks, zi=[random.normal(0, size)])[0]


def year(seed=0, load=None):
    """54,500 Nm3/h of air with 3 % of O2 left give 44,415 Nm3/h of flue gas (Annex IV 16 B.3)."""
    random = np.random.default_rng(seed)
    load = 1 + wander(random, 0.03, 100) if load is None else load
    flows = {
        "ammonia_flow": 3.95, "acid_production": 13.7, "stack_flow": 44_415, "air_primary": 46_000,
        "air_secondary": 8500,
    }  # fmt: skip
    columns = {name: usual * load * random.normal(1, 0.01, YEAR) for name, usual in flows.items()}
    columns |= {name: usual * random.normal(1, 0.02, YEAR) for name, usual in (("n2o", 200), ("o2", 3))}
    return random, columns | {"operating": np.ones(YEAR)}


def with_seasons(seed=0):
    random, columns = year(seed)
    columns["n2o"] *= (
        1 + 0.12 * np.cos(2 * np.pi * (HOUR / YEAR + random.random())) + wander(random, 0.06, 72)
    )
    return columns


def calculated(columns, eu_ets=STACK):
    return calculate("eu-ets", plant({"gwp": None}, eu_ets=eu_ets), Hours(FIRST_S + 3600 * HOUR, columns))


def warnings(columns, eu_ets=STACK):
    return [finding for finding in calculated(columns, eu_ets).result.findings if finding.severity != "note"]


def span(finding):
    return tuple((epoch_seconds(time) - FIRST_S) // 3600 for time in (finding.start, finding.end))


@pytest.mark.parametrize("name", ["ammonia_flow", "stack_flow"])
def test_a_flow_that_rests_at_its_set_point_is_stuck_only_if_the_others_move(name):
    load = 1 + wander(np.random.default_rng(1), 0.05, 100)
    _, moving = year(load=load)
    load[2000:3000] = load[2000]
    _, resting = year(load=load)
    for columns in (resting, moving):
        columns[name][2000:3000] = resting[name][2000:3000].mean()
    assert calculated(resting).timeline.anomalies == []
    [anomaly] = calculated(moving).timeline.anomalies
    assert (anomaly.instrument, anomaly.kind, anomaly.hours) == (name, "stuck", 1000)


@pytest.mark.parametrize("seed", range(4))
def test_seasons_and_weather_raise_nothing(seed):
    assert warnings(with_seasons(seed)) == []


@pytest.mark.parametrize("factor", [0.5, 0.7, 1.4, 2])
def test_a_month_that_is_too_low_or_too_high_is_found_amid_seasons(factor):
    columns = with_seasons()
    true_t = (columns["n2o"] * columns["stack_flow"])[4000:4720].sum() / 1e9
    columns["n2o"][4000:4720] *= factor
    [finding] = warnings(columns)
    assert (finding.instrument, span(finding)) == ("n2o", approx((4000, 4720), abs=2))
    assert finding.n2o_t_at_stake == approx(abs(1 - factor) * true_t, rel=0.25)


def test_the_expected_value_lies_within_what_was_measured():
    _, columns = year()
    columns["n2o"] *= 1 + HOUR / YEAR
    columns["n2o"][2000:] *= 0.3
    [anomaly] = calculated(columns).timeline.anomalies
    assert anomaly.hours == YEAR - 2000
    assert (
        columns["n2o"][1900:2000].min()
        < anomaly.implied.min()
        <= anomaly.implied.max()
        < columns["n2o"].max()
    )


@pytest.mark.parametrize("inner", [0.5, 3, "frozen"])
@pytest.mark.parametrize("hours", [36, 500])
def test_a_long_anomaly_does_not_hide_a_new_one_inside_it(inner, hours):
    columns = with_seasons()
    columns["n2o"][2000:7000] *= 0.6
    inside = columns["n2o"][4000 : 4000 + hours]
    inside[:] = inside[0] if inner == "frozen" else inside * inner
    spans = [(anomaly.start_s, anomaly.end_s) for anomaly in calculated(columns).timeline.anomalies]
    assert ((np.array(spans) - FIRST_S) // 3600).tolist() == [[2000, 7000], [4000, 4000 + hours]]


@pytest.mark.parametrize("level", [5, 12, 30])
def test_tertiary_abatement_near_zero_raises_nothing_but_a_dead_analyser_does(level):
    random, columns = year(level)
    noise = random.normal(0, 1.5, YEAR)
    columns["n2o"] = level * (1 + wander(random, 0.1, 100)) + wander(random, 1.5, 700) + noise
    assert warnings(columns) == []
    columns["n2o"][5000:6000] = 0
    assert [span(finding) for finding in warnings(columns)] == [(5000, 6000)]


@pytest.mark.parametrize("level", [20, 200])
@pytest.mark.parametrize(("loop_noise", "decimals"), [(0.02, 6), (0, 0)])
def test_an_analyser_that_freezes_in_march_while_the_truth_rises(level, loop_noise, decimals):
    random, columns = year()
    n2o = level * (1 + 0.35 * HOUR / YEAR) * random.normal(1, 0.01, YEAR)
    assert warnings(columns | {"n2o": n2o.round(decimals)}) == []
    n2o[1700:] = n2o[1700] + random.normal(0, loop_noise, YEAR - 1700)
    [finding] = warnings(columns | {"n2o": n2o.round(decimals)})
    assert (finding.instrument, span(finding)) == ("n2o", approx((1700, YEAR), abs=DAY))
    assert "does not move" in finding.message


@pytest.mark.parametrize("missing", ["", "stack_flow", "ammonia_flow"])
def test_the_air_balance_shows_a_meter_that_was_always_dead(missing):
    _, columns = year()
    columns.pop(missing, None)
    assert warnings(columns, BY_AIR) == []
    true_t = calculated(columns, BY_AIR).tonnes.totals().n2o_t
    columns["air_secondary"][:] = 0
    [finding] = warnings(columns, BY_AIR)
    assert (finding.instrument, span(finding)) == ("air_secondary", (0, YEAR))
    assert finding.n2o_t_at_stake == approx(true_t * 8500 / 54_500, rel=0.05)


@pytest.mark.parametrize(
    ("name", "factor", "eu_ets"),
    [("air_primary", 0.8, BY_AIR), ("air_primary", 1.25, BY_AIR), ("stack_flow", 0.8, STACK)],
)
def test_the_air_balance_shows_a_flow_that_was_always_wrong(name, factor, eu_ets):
    _, columns = year()
    columns[name] *= factor
    [finding] = warnings(columns, eu_ets)
    assert name in finding.message and span(finding) == (0, YEAR)


def test_secondary_air_without_a_meter_is_no_imbalance_unless_its_estimate_is_wrong():
    _, columns = year()
    del columns["air_secondary"]

    def anomaly_count(**estimates):
        return len(calculated(columns, STACK | {"air_estimates_nm3_per_h": estimates}).timeline.anomalies)

    assert (anomaly_count(), anomaly_count(air_secondary=8500), anomaly_count(air_secondary=0)) == (0, 0, 1)


def true_t(columns):
    return (columns["n2o"] * columns["stack_flow"]).sum() / 1e9


@pytest.mark.parametrize("factor", [0.02, 0.5, 2])
def test_faults_in_the_analyser_and_the_flow_together_name_their_joint_error(factor):
    _, columns = year()
    healthy_t = true_t(columns)
    for name in ("n2o", "stack_flow"):
        columns[name][3000:3336] *= factor
    named_t = sum(finding.n2o_t_at_stake for finding in warnings(columns))
    assert named_t == approx(abs(true_t(columns) - healthy_t), rel=0.05)


@pytest.mark.parametrize(("factor", "days"), [(0.5, 14), (2, 14), (0.5, 60)])
def test_a_ramp_is_found_although_it_makes_no_step(factor, days):
    columns = with_seasons()
    columns["n2o"] *= factor ** np.clip((HOUR - 5000) / (days * DAY), 0, 1)
    [finding] = warnings(columns)
    assert (
        finding.instrument == "n2o"
        and 3000 < span(finding)[0] < 5000 + days * DAY
        and span(finding)[1] == YEAR
    )


def test_dips_that_are_each_too_brief_to_report_add_up():
    _, columns = year()
    healthy_t = true_t(columns)
    columns["stack_flow"][100::26] *= 0.55
    [finding] = warnings(columns)
    assert finding.n2o_t_at_stake == approx(healthy_t - true_t(columns), rel=0.05)


def test_a_month_of_half_hours_at_full_load_is_doubted():
    _, columns = year()
    columns["operating"][2000:2720] = 0.5
    [finding] = warnings(columns)
    assert (finding.code, span(finding)) == ("operation_doubted", (2000, 2720))
    assert finding.n2o_t_at_stake == approx(360 * 200 * 44_415 / 1e9, rel=0.06)


def test_an_analyser_that_freezes_on_its_second_day_is_stuck():
    columns = with_seasons()
    columns["n2o"][40:] = columns["n2o"][40]
    assert [(finding.instrument, span(finding)) for finding in warnings(columns)] == [("n2o", (40, YEAR))]
