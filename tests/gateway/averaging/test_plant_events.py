"""Ordinary plant events through the whole gateway. Each right value is known from how the plant was driven."""

import json
import math
import random

import pytest

from config.errors import InputError
from tests.support.desk import Desk, desk_at
from tests.support.rig import VALIDATION, Rig, site_text

TEN = "sample_seconds = 10"
RANGE = "measuring_range = [0, 400]"


def channel(name, register, unit, more="", kind="float32", device="dcs"):
    order = 'order = "ABCD"' if kind[-2:] != "16" else ""
    place = f'device = "{device}"\ntable = "input"\nregister = {register}\ntype = "{kind}"\n{order}'
    return f'\n[channel.{name}]\n{place}\nunit = "{unit}"\n{more}\n'


def derived(name, formula, inputs):
    return f'\n[derived.{name}]\nformula = "{formula}"\ninputs = {{ {inputs} }}\n'


AMMONIA = channel("ammonia_flow", 10, "t/h") + '[operating]\nchannel = "ammonia_flow"\nabove = 0.5\n'
ACID = channel("acid_production", 12, "t/h")
MG = derived("mg", "ppm_to_mg_nm3", 'concentration = "n2o"')


def hours(rig):
    """As the commands give them, once they have verified."""
    desk = Desk(rig)
    desk("verify")
    return desk.json("hours")


def by_sample(rig, name, value_of):
    start = rig.true_seconds
    rig.values[name] = lambda seconds: value_of(round((seconds - start) / rig.site.gateway.sample_seconds))


def totaliser(tmp_path, reading_of, rollover=0):
    """`reading_of` takes the number of the sample, and the tonnes made so far at 14 t/h."""
    more = channel("total", 10, "t", kind="float64")
    more += derived("acid_production", "totaliser_rate", f'total = "total", rollover = {rollover}')
    rig = Rig(tmp_path, site_text(more, TEN))
    by_sample(rig, "total", lambda n: reading_of(n, 14 * n / 360))
    return rig


def rates(rig):
    acid = [hour["channels"]["acid_production"] for hour in hours(rig)]
    assert all(hour["valid"] for hour in acid), acid
    return [hour["mean"] for hour in acid]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("samples", "wrong"),
    [
        ([100], lambda n, true: 0),
        (range(100, 130), lambda n, true: 99_999_999),
        (range(355, 366), lambda n, true: 0),
        ([359], lambda n, true: true + 1000),
        ([0, 1, 360], lambda n, true: 0),
        (range(5, 720, 10), lambda n, true: 0),
        (range(200, 220), lambda n, true: true + 1),
        (range(340, 360), lambda n, true: true * 65_536),
        (range(345, 390), lambda n, true: true * 2),
        (range(50, 70), lambda n, true: random.Random(n).uniform(0, 1e5)),
    ],
    ids=[
        "zero",
        "high",
        "over the edge",
        "last",
        "first",
        "often",
        "a little high",
        "swapped words",
        "doubled",
        "noise",
    ],
)
def test_no_sequence_of_wrong_totaliser_readings_is_production(tmp_path, samples, wrong):
    rig = totaliser(tmp_path, lambda n, made: wrong(n, 40_000 + made) if n in samples else 40_000 + made)
    assert rates(rig.run(7210)) == pytest.approx([14, 14])
    good = [value for _, value, quality in rig.samples("acid_production") if quality == 0]
    assert good == pytest.approx([14] * len(good))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reading_of", "rollover"),
    [
        (lambda n, made: 40_000 + made if n < 100 else made - 14 * 100 / 360, 0),
        (lambda n, made: 40_000 + made if n < 359 else made - 14 * 359 / 360, 0),
        (lambda n, made: 5 + made + 40_000 * (n >= 200), 0),
        (lambda n, made: 0 if n == 50 else (65_530 + made) % 65_536, 65_536),
        (lambda n, made: 0 if n == 90 else 40_000 + made if n < 250 else made - 14 * 250 / 360, 0),
    ],
    ids=["reset", "reset at the edge", "preset", "roll-over and a zero", "a zero and a reset"],
)
def test_true_resets_and_roll_overs_still_work(tmp_path, reading_of, rollover):
    assert rates(totaliser(tmp_path, reading_of, rollover).run(7210)) == pytest.approx([14, 14])


def test_a_counter_of_whole_tonnes_keeps_its_steps_and_sheds_a_wrong_one(tmp_path):
    rig = totaliser(tmp_path, lambda n, made: 40_000 + math.floor(made + 0.5) + 5 * (n == 500))
    assert rates(rig.run(7210)) == pytest.approx([14, 14], rel=0.01)


def test_a_constant_counter_makes_nothing_and_a_start_up_is_accepted(tmp_path):
    def reading_of(n, made):
        return 0 if n in (0, 200, 358, 359) else 40_000 + 1e-5 * n * (n >= 360) + max(made - 24.5, 0)

    assert rates(totaliser(tmp_path, reading_of).run(7210)) == pytest.approx([0, 3.5], abs=0.05)


@pytest.mark.parametrize("off_seconds", [60, 3 * 3600])
def test_a_counter_that_boots_at_zero_after_a_power_cut(tmp_path, off_seconds):
    back = 357 + off_seconds // 10
    rig = totaliser(tmp_path, lambda n, made: 0 if back <= n < back + 3 else 40_000 + made).run(3570).kill()
    rig.clock.sleep(off_seconds)
    acid = [hour["channels"]["acid_production"] for hour in hours(rig.run(3700))]
    assert [hour["mean"] for hour in acid if hour["valid"]] == pytest.approx([14, 14])
    assert max(hour["max"] or 0 for hour in acid) == pytest.approx(14)


def test_a_totaliser_that_is_added_in_mid_hour_leaves_the_other_means_whole(tmp_path):
    with_total = totaliser(tmp_path / "other", None).path.read_text()
    rig = Rig(tmp_path, site_text(gateway=TEN))
    by_sample(rig, "total", lambda n: 0 if n == 300 else 40_000 + 14 * n / 360)
    rig.run(1800).gateway.reconfigure(rig.rewrite(with_total))
    [hour] = hours(rig.run(1810))
    assert (hour["channels"]["n2o"]["count"], hour["channels"]["acid_production"]["mean"]) == (
        360,
        pytest.approx(14),
    )


@pytest.mark.parametrize(
    ("kind", "code", "more"),
    [
        ("int16", -32768, ""),
        ("int16", -1, RANGE),
        ("uint16", 65535, RANGE + '\nbeyond_range = "cap"'),
        ("float32", -9999.9, ""),
    ],
)
def test_a_code_for_no_value_enters_no_mean(tmp_path, kind, code, more):
    text = site_text(channel("x", 10, "ppm", f"scale = 0.1\nno_value = [{code}]\n{more}", kind), TEN)
    rig = Rig(tmp_path, text)
    by_sample(rig, "x", lambda n: code / 10 if n % 10 < 3 else 300)
    x = hours(rig.run(3610))[0]["channels"]["x"]
    assert (x["mean"], x["excluded"], x["valid"]) == (300, {"no_value": 108}, False)


@pytest.mark.parametrize(
    ("kind", "code"), [("int16", -32768), ("int16", -1), ("uint16", 65535), ("float32", -9999)]
)
def test_status_names_a_usual_code_until_no_value_is_set(tmp_path, kind, code):
    rig = Rig(tmp_path, site_text(channel("x", 10, "ppm", "scale = 0.1", kind), TEN))
    by_sample(rig, "x", lambda n: code / 10 if n % 10 in (1, 4, 7) else 300)
    with desk_at(rig.run(300)) as n2ogw:
        assert f"no_value = [{code}] under [channel.x]" in n2ogw("status", expect=1)
        rig.rewrite(site_text(channel("x", 10, "ppm", f"scale = 0.1\nno_value = [{code}]", kind), TEN))
        n2ogw("reload")
        rig.run(10)
        n2ogw("status")


def test_noise_around_zero_is_no_code(tmp_path):
    rig, noise = (
        Rig(tmp_path, site_text(channel("x", 10, "ppm", "scale = 0.1", "int16"), TEN)),
        random.Random(0),
    )
    rig.values["x"] = lambda _: noise.gauss(0, 0.2)
    assert rig.run(3000).problems() == {}


def test_a_code_that_the_type_cannot_give_is_refused(tmp_path):
    rig = Rig(tmp_path)
    rig.path.write_text(site_text(channel("x", 10, "ppm", "no_value = [0x8000]", "int16")))
    assert "the same bits read as -32768" in Desk(rig)("config", "check", expect=2)


def test_a_power_of_ten_that_changes_with_the_value(tmp_path):
    rig = Rig(tmp_path, site_text(channel("x", 10, "ppm", "exponent_register = 11", "int16"), TEN), x=3000)
    rig.devices._words["dcs", "input", 11] = 0xFFFF
    rig.run(1800).values["x"], rig.devices._words["dcs", "input", 11] = 300, 0
    x = hours(rig.run(1810))[0]["channels"]["x"]
    assert (x["min"], x["max"], x["count"]) == (300, 300, 360)


@pytest.mark.parametrize(
    ("value", "operating"), [(-9999, 1), (-1.25, 1), (-3e38, 1), (-0.003, 0), (0.003, 0)]
)
def test_an_impossible_value_never_stops_the_plant(tmp_path, value, operating):
    rig = Rig(tmp_path, site_text(AMMONIA, "sample_seconds = 60"), ammonia_flow=value)
    assert hours(rig.run(3660))[0]["operating"] == operating


@pytest.mark.parametrize(("acid", "operating"), [(14, 1), (0, 0), (math.nan, 0)])
def test_one_meter_cannot_stop_the_plant_against_another_operating_signal(tmp_path, acid, operating):
    text = site_text(ACID + AMMONIA + "also = { acid_production = 1 }", "sample_seconds = 60")
    assert (
        hours(Rig(tmp_path, text, ammonia_flow=0, acid_production=acid).run(3660))[0]["operating"]
        == operating
    )


@pytest.mark.slow
def test_what_was_measured_while_thought_stopped_is_kept_and_raises_a_problem(tmp_path):
    rig = Rig(tmp_path, site_text(AMMONIA, TEN), ammonia_flow=4, n2o=100).run(1800)
    rig.values |= {"ammonia_flow": 0, "n2o": 120}
    with desk_at(rig.run(1810)) as n2ogw:
        assert "counts as stopped, so nothing is averaged, but flow reads 45000" in n2ogw("status", expect=1)
        n2o = hours(rig)[0]["channels"]["n2o"]
        assert (n2o["mean"], n2o["count"], n2o["stopped"]) == (100, 180, {"mean": 120, "count": 180})
        rig.values["n2o"] = 0.5  # a purge with air
        rig.run(300)
        n2ogw("status")


@pytest.mark.slow
def test_oxygen_like_air_is_a_problem_only_while_the_plant_runs(tmp_path):
    text = site_text(channel("o2", 2, "%", device="analyser") + AMMONIA, TEN)
    rig = Rig(tmp_path, text, ammonia_flow=0, o2=20.8, n2o=0.5, flow=0)
    with desk_at(rig.run(1800)) as n2ogw:
        n2ogw("status")
        rig.values |= {"ammonia_flow": 4, "flow": 45_000}
        rig.run(600)
        n2ogw("status")
        rig.run(400)
        assert "o2 reads 20.8 % in a running plant, so the analyser draws air" in n2ogw("status", expect=1)
        assert n2ogw.panel() == ({"run": "pulse", "bus": "slow", "uplink": "off", "qal3": "off"}, False)


@pytest.mark.parametrize("more", ["", 'beyond_range = "cap"', "frozen_seconds = 300"])
def test_an_over_range_analyser_proves_a_bound_and_raises_a_failure(tmp_path, more):
    rig = Rig(tmp_path, site_text(MG, TEN, n2o=f"{RANGE}\n{more}"))
    by_sample(rig, "n2o", lambda n: 1500 if n >= 180 else 100 + (-1) ** n)
    with desk_at(rig.run(3610)) as n2ogw:
        assert n2ogw.problems()["channel.n2o"]["level"] == "failure"
        assert "at least 250.00" in n2ogw("hours")
    n2o, mg = (hours(rig)[0]["channels"][name] for name in ("n2o", "mg"))
    assert (n2o["at_least"], n2o["at_least_count"], mg["at_least"]) == pytest.approx(
        (250, 360, 250 * 44 / 22.4)
    )


def test_an_analyser_that_is_over_range_now_and_then_cannot_hide(tmp_path):
    rig = Rig(tmp_path, site_text(n2o=RANGE))
    by_sample(rig, "n2o", lambda n: 1500 if n % 10 == 5 else 100)
    assert "check the abatement" in rig.run(1200).problems()["channel.n2o"]


def test_a_dual_range_gives_each_range_its_own_function(tmp_path):
    more = channel("n2o_high", 2, "%", "measuring_range = [0, 0.3]", device="analyser")
    rig = Rig(
        tmp_path,
        site_text(more + derived("both", "dual_range", 'low = "n2o", high = "n2o_high"'), TEN, RANGE),
    )
    by_sample(rig, "n2o", lambda n: 100 if n < 270 else 450)
    by_sample(rig, "n2o_high", lambda n: 0.012 if n < 270 else 0.15)
    with desk_at(rig.start()) as n2ogw:
        for name, b in (("n2o", 1.1), ("n2o_high", 0.9)):
            function = ("--a", 0, "--b", b, "--range", 0, 400, "--from", "today", "--why", "report")
            n2ogw("qal2", "enter", "--channel", name, *function)
        rig.run(3610)
        n2ogw("status")
    both = hours(rig)[0]["channels"]["both"]
    assert (both["mean"], both["calibrated_mean"], both["count"]) == pytest.approx((450, 82.5 + 337.5, 360))
    assert (both["high_range"], "at_least" in both) == (pytest.approx({"count": 90, "mean": 1500}), False)


def test_plant_signals_go_into_the_record(tmp_path):
    signals = '[signals]\nabatement_bypass = { channel = "shut", invert = true }'
    signals += '\nstart_up = { channel = "shut", above = 5 }'
    rig = Rig(tmp_path, site_text(channel("shut", 10, "", kind="uint16") + signals, TEN))
    by_sample(rig, "shut", lambda n: n >= 90)
    [hour] = hours(rig.run(3610))
    assert (hour["flags"], hour["shares"], hour["rules"]) == (
        ["abatement_bypass"],
        {"abatement_bypass": 0.25},
        2,
    )


def test_replay_uses_the_same_rules(tmp_path):
    rig = totaliser(tmp_path, None)
    rows = [f"{1772359200 + 10 * n},{0 if n in (359, 360) else 40_000 + 14 * n / 360}" for n in range(720)]
    (tmp_path / "log.csv").write_text("\n".join(["time,total", *rows]))
    lines = Desk(rig).result("replay", tmp_path / "log.csv").stdout.splitlines()
    assert [json.loads(line)["channels"]["acid_production"]["mean"] for line in lines] == pytest.approx(
        [14, 14]
    )


@pytest.mark.parametrize(
    "wrong",
    [
        {20: 39_000},
        {180: 39_999.5},
        {359: 41_000},
        {359: 41_000, 360: 41_000},
        {50: 0, 51: 20_000, 200: 0, 201: 20_000},
        {50: 60_000, 51: 0, 200: 60_000, 201: 0},
        {100: 40_000.5},
    ],
    ids=str,
)
def test_wrong_readings_of_a_constant_counter_are_not_production(tmp_path, wrong):
    assert rates(totaliser(tmp_path, lambda n, made: wrong.get(n, 40_000)).run(7210)) == [0, 0]


def dual_range(validation=""):
    high = channel("high", 2, "ppm", "measuring_range = [0, 2000]", device="analyser")
    return site_text(
        high + derived("both", "dual_range", 'low = "n2o", high = "high"') + validation, TEN, RANGE
    )


def test_a_dead_high_range_does_not_undercut_the_low_one(tmp_path):
    rig = Rig(tmp_path, dual_range(), n2o=420.0, high=0.0).run(3610)
    both = hours(rig)[0]["channels"]["both"]
    assert (both["valid"], both["at_least"], both["excluded"]) == (False, 400, {"over_range": 360})
    assert "the high one does not take over" in rig.problems()["channel.both"]


def test_test_gas_does_not_enter_through_the_other_range(tmp_path):
    rig = Rig(tmp_path, dual_range(VALIDATION), n2o=100.0)
    rig.values["high"] = lambda seconds: {None: 100.0, "zero": 0.0, "span": 320.0}[rig.devices.gas_in("n2o")]
    both = hours(rig.run(7210))[1]["channels"]["both"]
    assert (both["min"], both["max"], both["excluded"]) == (100, 100, {"check": 24})


def test_swapped_ranges_are_refused(tmp_path):
    with pytest.raises(InputError, match='swap "low" and "high"'):
        Rig(tmp_path, dual_range().replace('low = "n2o", high = "high"', 'low = "high", high = "n2o"'))


def test_a_listed_code_leaves_the_usual_ones_in_force(tmp_path):
    rig = Rig(tmp_path, site_text(gateway=TEN, n2o="no_value = [-1]"))
    by_sample(rig, "n2o", lambda n: [-9999, -1, 300][min(n % 20, 2)])
    n2o = hours(rig.run(3610))[0]["channels"]["n2o"]
    assert (n2o["mean"], n2o["excluded"]) == (300, {"no_value": 36})


@pytest.mark.parametrize(
    "held", [range(100, 160), [n for n in range(720) if n % 30 < 18], range(330, 390)], ids=len
)
def test_a_total_that_is_held_and_catches_up_loses_nothing(tmp_path, held):
    def reading(n, made):
        return 40_000 + 14 * next(sample for sample in range(n, -2, -1) if sample not in held) / 360

    assert sum(rates(totaliser(tmp_path, reading).run(7210))) == pytest.approx(28, rel=0.01)
