"""Neither maintenance, a declared shutdown nor a check hides a running plant, or lasts unnoticed."""

import math
import shutil
from itertools import count

import pytest

from buffer.backup import restore
from tests.support.desk import desk_at
from tests.support.rig import AMMONIA, VALIDATION, Rig, site_text
from tests.tools.cabinet.site import DAY, RENAMED, last_hour

FOLLOWED = VALIDATION.replace('at = "11:10"', "")
for coil in (0, 1):
    FOLLOWED = FOLLOWED.replace(f"coil = {coil}", f'follow = {{ table = "discrete", register = {coil} }}')
MAINTENANCE_BITS = "".join(
    f'\n[device.{name}.status]\nmaintenance = {{ table = "discrete", register = 9 }}\n'
    for name in ("analyser", "dcs")
)
FLOW_RULE = '[operating]\nchannel = "flow"\nabove = 5000'


def varying(level):
    return lambda seconds: level * (1 + 0.002 * math.sin(seconds))


def shut_down_plant(folder, more="", n2o=""):
    rig = Rig(folder, site_text(more, "sample_seconds = 10", n2o), n2o=0, flow=0, ammonia_flow=0).run(20)
    with desk_at(rig) as n2ogw:
        n2ogw("shutdown", "on", "--why", "gauzes")
    return rig.run(400)


def assert_start_ends_shutdown(n2ogw, **values):
    assert n2ogw.json("status")["plant"] == "shut_down"
    n2ogw.rig.values |= values
    n2ogw.rig.run(60)
    assert n2ogw.json("status")["shutdown"] is None
    assert "the plant is running" in n2ogw("shutdown", "on", "--why", "again", expect=2)
    last_hour(n2ogw)
    assert last_hour(n2ogw)["operating"] == 1


def qualities(n2ogw):
    n2ogw.rig.run(100)
    return [channel["quality"] for channel in n2ogw.json("status")["channels"].values()]


def set_bits(rig, on):
    rig.devices._words |= {("analyser", "discrete", bit): int(bit == on) for bit in (0, 1)}


@pytest.mark.parametrize("channels", [(), ("--channel", "flow"), ("--channel", "n2o")])
def test_a_plant_that_starts_under_maintenance_ends_the_shutdown(n2ogw, rig, channels):
    rig.values |= {"flow": 0, "n2o": 0}
    rig.run(20)
    n2ogw("shutdown", "on", "--why", "gauzes")
    n2ogw("maintenance", "on", *channels, "--why", "overhaul")
    last_hour(n2ogw)
    assert n2ogw.json("status")["plant"] == "shut_down"
    rig.values |= {"flow": 45_000, "n2o": 0 if "n2o" in channels else 300}  # room air, in maintenance
    last_hour(n2ogw)
    assert (last_hour(n2ogw)["operating"], n2ogw.json("status")["shutdown"]) == (1, None)
    assert "the plant is running: flow reads 45000" in n2ogw("shutdown", "on", "--why", "again", expect=2)


@pytest.mark.parametrize("rule", ["", AMMONIA])
def test_a_start_ends_the_shutdown_although_the_instruments_maintenance_bits_are_on(tmp_path, rule):
    rig = shut_down_plant(tmp_path, rule + MAINTENANCE_BITS)
    rig.devices.status |= {("analyser", "maintenance"), ("dcs", "maintenance")}
    with desk_at(rig.run(100)) as n2ogw:
        assert_start_ends_shutdown(n2ogw, n2o=300, flow=45_000, ammonia_flow=4)
        assert set(qualities(n2ogw)) == {"device_maintenance"}


@pytest.mark.parametrize("rule", ["", FLOW_RULE])
def test_a_flow_meter_in_maintenance_cannot_show_that_the_plant_is_stopped(tmp_path, rule):
    with desk_at(shut_down_plant(tmp_path, rule)) as n2ogw:
        n2ogw("maintenance", "on", "--channel", "flow", "--why", "isolated")
        assert_start_ends_shutdown(n2ogw, n2o=300)


@pytest.mark.parametrize("start", [{"n2o": varying(300)}, {"flow": varying(45_000)}])
def test_a_frozen_instrument_cannot_show_that_the_plant_is_stopped(tmp_path, start):
    with desk_at(shut_down_plant(tmp_path, "frozen_seconds = 300", "frozen_seconds = 300")) as n2ogw:
        assert_start_ends_shutdown(n2ogw, **start)


def test_a_shutdown_is_refused_while_the_flow_meter_of_a_running_plant_is_zeroed(n2ogw, rig):
    n2ogw("maintenance", "on", "--why", "zeroing")
    rig.values["flow"] = 0
    rig.run(20)
    assert "the plant may be running: n2o reads 300" in n2ogw("shutdown", "on", "--why", "x", expect=2)


@pytest.mark.parametrize("channels", [(), ("--channel", "n2o")])
def test_test_gas_in_an_overhaul_does_not_end_the_shutdown(tmp_path, channels):
    with desk_at(shut_down_plant(tmp_path, "frozen_seconds = 300")) as n2ogw:
        n2ogw("maintenance", "on", *channels, "--why", "linearity")
        n2ogw.rig.values["n2o"] = 320
        last_hour(n2ogw)
        assert (last_hour(n2ogw)["operating"], n2ogw.rig.events("problem")) == (0, [])
        n2ogw("shutdown", "on", "--until", "+14d", "--why", "it takes longer")


def test_lost_polls_do_not_keep_a_shutdown_on_a_running_plant(n2ogw, rig):
    polls = count()

    def lose_three_in_four():
        rig.silent = {"analyser", "dcs"} if next(polls) % 4 else {"analyser"}

    rig.silent = {"analyser", "dcs"}
    rig.run(20)
    n2ogw("shutdown", "on", "--why", "gauzes")
    rig.run(600, lose_three_in_four)
    assert n2ogw.json("status")["shutdown"] is None
    assert last_hour(n2ogw)["operating"] > 0.95


def test_a_dead_meter_does_not_stop_the_plant_while_the_good_one_is_in_maintenance(tmp_path):
    with desk_at(
        Rig(
            tmp_path, site_text(AMMONIA + "also = { flow = 20000 }", "sample_seconds = 10"), ammonia_flow=0
        ).run(20)
    ) as n2ogw:
        n2ogw("maintenance", "on", "--channel", "flow", "--why", "transmitter")
        assert last_hour(n2ogw)["operating"] == 1


def test_a_shutdown_with_no_end_becomes_a_warning_after_thirty_days(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 3600"), flow=0).run(3600)
    with desk_at(rig) as n2ogw:
        n2ogw("shutdown", "on", "--why", "mothballed")
        rig.run(29 * DAY)
        assert n2ogw.problems()["shutdown"]["level"] == "notice"
        rig.run(2 * DAY)
        assert n2ogw.problems()["shutdown"]["level"] == "warning"
        n2ogw("shutdown", "on", "--until", "+14d", "--why", "still down")
        assert "it ends at 2026-04-15 11:00" in n2ogw("status")


def test_maintenance_begun_under_a_clock_that_ran_ahead_still_becomes_a_warning(n2ogw, rig):
    rig.kill().clock.offset_seconds += 400 * DAY
    rig.run(100)
    n2ogw("maintenance", "on", "--why", "filter")
    rig.kill().clock.offset_seconds -= 400 * DAY
    rig.run(2 * 3600)
    n2ogw("maintenance", "on", "--why", "filter, still")
    rig.run(2.1 * 3600)
    assert n2ogw.problems()["maintenance"]["level"] == "warning"


def test_a_restore_brings_back_no_temporary_mode(n2ogw, rig, tmp_path):
    rig.silent = {"analyser", "dcs"}
    rig.run(100)
    n2ogw("alarm", "shelve", "qal3.n2o", "--for", "90d", "--why", "overhaul")
    n2ogw("shutdown", "on", "--why", "overhaul")
    n2ogw("maintenance", "on", "--why", "overhaul")
    n2ogw("backup", tmp_path / "backup.zip")
    assert n2ogw.json("alarm")["known"]
    shutil.move(rig.stop().folder, tmp_path / "old card")
    rig.clock.sleep(89 * DAY)
    restore(tmp_path / "backup.zip", rig.folder)
    with desk_at(rig.run(100)) as desk:
        status = desk.json("status")
        assert (status["shutdown"], status["maintenance"], desk.json("alarm")["known"]) == (None, None, {})


def test_maintenance_adds_up_and_ends_by_channel(n2ogw, rig):
    n2ogw("maintenance", "on", "--channel", "n2o", "--why", "filter")
    assert "on for n2o, flow" in n2ogw("maintenance", "on", "--channel", "flow", "--why", "transmitter")
    rig.kill()
    assert qualities(n2ogw) == ["maintenance", "maintenance"]
    assert "still on for n2o" in n2ogw("maintenance", "off", "--channel", "flow")
    assert qualities(n2ogw) == ["maintenance", "good"]
    n2ogw("maintenance", "on", "--why", "all")
    n2ogw("maintenance", "off", "--channel", "n2o")
    assert qualities(n2ogw) == ["good", "maintenance"]
    n2ogw("maintenance", "off")
    assert qualities(n2ogw) == ["good", "good"]


def test_maintenance_follows_a_channel_through_two_new_names(n2ogw, rig):
    rig.values["third"] = 300
    rig.rewrite(RENAMED)
    n2ogw("reload")
    n2ogw("maintenance", "on", "--channel", "stack", "--why", "filter")
    rig.stop().rewrite(RENAMED.replace(".stack]", ".third]"))
    assert qualities(n2ogw) == ["maintenance", "good"]


def test_maintenance_as_the_release_stored_it_goes_on(n2ogw, rig):
    stored = {"since_seconds": rig.true_seconds, "who": "Kim", "why": "filter", "channels": ["flow"]}
    rig.gateway.store_writer.set_state("maintenance", stored)
    rig.stop()
    assert qualities(n2ogw) == ["good", "maintenance"]
    n2ogw("maintenance", "off")
    rig.stop()
    assert qualities(n2ogw) == ["good", "good"]


@pytest.mark.parametrize("then", ["stays", "falls silent", "swings between both"])
def test_a_follow_bit_that_sticks_times_out_and_lets_the_reload_through(tmp_path, then):
    rig, polls = Rig(tmp_path, site_text(FOLLOWED, "sample_seconds = 10")).run(200), count()
    set_bits(rig, 0)
    with desk_at(rig.run(30)) as n2ogw:
        rig.silent = {"analyser"} if then == "falls silent" else set()
        rig.run(2500, lambda: set_bits(rig, next(polls) // 6 % 2 if then == "swings between both" else 0))
        assert (n2ogw.problems()["step.n2o"]["level"], n2ogw.panel()[1]) == ("failure", False)
        assert rig.records("qal3")[0]["outcome"] == "interrupted"
        rig.silent = set()
        rig.kill().run(100)
        assert "step.n2o" in n2ogw.problems()
        rig.rewrite(site_text(gateway="sample_seconds = 10"))
        n2ogw("reload")
        rig.run(700)
        assert (qualities(n2ogw), "step.n2o" in n2ogw.problems()) == (["good", "good"], False)


def test_a_bit_that_comes_free_ends_the_alarm_after_the_purge(tmp_path):
    rig = Rig(tmp_path, site_text(FOLLOWED + "step_timeout_seconds = 200", "sample_seconds = 10")).run(200)
    set_bits(rig, 1)
    assert "step.n2o" not in rig.run(190).problems()
    assert "step.n2o" in rig.run(40).problems()
    set_bits(rig, None)
    assert "step.n2o" not in rig.run(120).problems()
    assert [quality.name for _, _, quality in rig.samples("n2o")[-12:]] == ["CHECK"] * 7 + ["GOOD"] * 5
