"""The whole gateway on a virtual clock: restarts, reloads, status bits, streams and maintenance."""

import pytest

from config.errors import InputError
from drivers.quality import Quality
from gateway.control import commands
from tests.support.rig import VALIDATION, Rig, site_text

STATUS = """
[device.analyser.status]
failure = { table = "discrete", register = 0, invert = true }
calibrating = { table = "input", register = 2, bit = 9 }
maintenance = { table = "discrete", register = 1 }
maintenance_required = { table = "discrete", register = 2 }
"""


def n2o_of(rig, *keys):
    return [tuple(hour["channels"]["n2o"][key] for key in keys) for hour in rig.records("hourly")]


def test_a_restart_continues_the_hour(tmp_path):
    rig = Rig(tmp_path, n2o=100).run(1000).kill()
    rig.clock.sleep(200)
    rig.values["n2o"] = 270
    assert n2o_of(rig.run(2402), "mean", "count", "excluded") == [
        (pytest.approx(220), 1700, {"missing": 100})
    ]
    assert rig.faults() == []


@pytest.mark.slow
def test_every_period_that_passed_gets_exactly_one_record(tmp_path):
    rig = Rig(tmp_path).run(1800).kill()
    rig.clock.sleep(300 * 3600 - 1800)
    hours = rig.run(3602).records("hourly")
    assert [hour["channels"]["n2o"]["count"] for hour in hours] == [900, *[0] * 299, 1800]
    assert [hour["start"] for hour in hours[1:]] == [hour["end"] for hour in hours[:-1]]
    assert (hours[1]["flags"], hours[1]["operating"], hours[1]["channels"]["n2o"]["mean"]) == (
        ["no_samples"],
        1,
        None,
    )
    assert rig.faults() == []


def test_slow_cycles_do_not_move_the_grid(tmp_path):
    rig = Rig(tmp_path)
    rig.run(600, each_step=lambda: rig.clock.sleep(0.7))
    times = [time for time, _, _ in rig.samples("n2o")]
    assert times == [times[0] + 2 * n for n in range(300)]


def test_a_start_too_late_in_a_slot_waits_for_the_next(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 0.2", bus="baudrate = 2400"))
    rig.clock.sleep(0.09)
    assert [quality.name for _, _, quality in rig.run(1).samples("flow")] == ["GOOD"] * 5


def test_a_dead_device_is_journalled_once_and_costs_the_other_nothing(tmp_path, caplog):
    rig = Rig(tmp_path).run(100)
    rig.silent.add("analyser")
    assert "analyser (address 1 on rs485)" in rig.run(1000).problems()["device.analyser"]
    rig.silent.clear()
    [hour] = rig.run(2502).records("hourly")
    assert hour["channels"]["flow"]["count"] == 1800
    assert 500 <= hour["channels"]["n2o"]["excluded"]["timeout"] <= 505
    assert (len(rig.events("problem")), len(rig.events("cleared")), len(caplog.records)) == (1, 1, 1)


def test_a_flapping_device_cannot_fill_the_journal(tmp_path):
    rig = Rig(tmp_path)
    for _ in range(70):
        rig.silent ^= {"analyser"}
        rig.run(50)
    assert len(rig.events("problem")) == 6


@pytest.mark.parametrize(
    ("state", "excluded", "flags"),
    [
        ("failure", {"device_failure": 51}, []),
        ("calibrating", {"calibrating": 51}, []),
        ("maintenance", {"device_maintenance": 51}, []),
        ("maintenance_required", {}, ["maintenance_required"]),
    ],
)
def test_status_bits_set_the_quality(tmp_path, state, excluded, flags):
    rig = Rig(tmp_path, site_text(STATUS)).run(100)
    rig.devices.status.add(("analyser", state))
    rig.run(100).devices.status.clear()
    [hour] = rig.run(3402).records("hourly")
    assert (hour["channels"]["n2o"]["excluded"], hour["channels"]["flow"]["excluded"], hour["flags"]) == (
        excluded,
        {},
        flags,
    )


def test_a_frozen_value_is_flagged(tmp_path):
    rig = Rig(tmp_path, site_text(n2o="frozen_seconds = 60"), n2o=lambda seconds: min(seconds % 3600, 1000))
    assert n2o_of(rig.run(3602), "excluded") == [({"frozen": (3600 - 1060) // 2},)]


@pytest.mark.slow
def test_a_totalisers_rate_is_whole_across_the_hour_and_a_restart(tmp_path):
    more = '[derived.rate]\nformula = "totaliser_rate"\ninputs = { total = "flow" }'
    rig = Rig(tmp_path, site_text(more), flow=lambda seconds: seconds % 86_400).run(3700).kill().run(3502)
    rates = [hour["channels"]["rate"] for hour in rig.records("hourly")]
    assert [(rate["mean"], rate["count"]) for rate in rates] == [(3600, 1799), (3600, 1800)]
    assert len(rig.samples("flow")) == 3601
    assert rig.faults() == []


def test_a_reload_keeps_the_hour_and_is_journalled(tmp_path):
    rig = Rig(tmp_path, o2=3).run(1800)
    o2 = '[channel.o2]\ndevice = "analyser"\ntable = "input"\nregister = 2\ntype = "int16"\nunit = "%"'
    assert rig.gateway.reconfigure(
        rig.rewrite(site_text(o2, n2o="permitted = { max = 250 }").replace("Nm3/h", "m3/h"))
    )
    [hour] = rig.run(1802).records("hourly")
    counts = {name: (channel["count"], channel["excluded"]) for name, channel in hour["channels"].items()}
    changed = (900, {"settings_changed": 900})
    assert counts == {"n2o": (1800, {}), "flow": changed, "o2": changed}
    assert (hour["flags"], hour["in_range"]) == (["settings_changed"], False)
    assert hour["config"] == rig.events("settings")[1]["config"]
    assert rig.faults() == []
    with pytest.raises(InputError, match="restart the gateway"):
        rig.gateway.reconfigure(rig.rewrite(site_text(name="other")))


def test_a_new_sample_rate_and_period_leave_no_gap_and_no_overlap(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="period_seconds = 900")).run(600)
    rig.gateway.reconfigure(rig.rewrite(site_text(gateway="sample_seconds = 10")))
    hours = rig.run(6602).records("hourly")
    assert [(hour["start"][11:16], hour["end"][11:16]) for hour in hours] == [
        ("10:00", "10:15"),
        ("10:15", "11:00"),
        ("11:00", "12:00"),
    ]
    assert n2o_of(rig, "count", "expected") == [(330, 330), (270, 270), (360, 360)]
    assert rig.faults() == []


def test_a_reload_waits_for_a_running_check(tmp_path):
    rig = Rig(tmp_path, site_text(VALIDATION)).run(70 * 60 + 100)
    devices = rig.devices
    assert not rig.gateway.reconfigure(rig.rewrite(site_text()))
    rig.devices = devices
    rig.run(400)
    assert [check["outcome"] for check in rig.records("qal3")] == ["steady"]
    assert (rig.gateway.site.validation, devices.gas_in("n2o")) == ({}, None)
    after_check = [quality for _, _, quality in rig.samples("n2o")[70 * 30 + 1 :]]
    assert after_check[:120] == [Quality.CHECK] * 120
    assert after_check[-1] == Quality.GOOD


def test_maintenance_marks_samples_outlasts_a_restart_and_warns_when_left_on(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 10")).run(600)
    commands.maintenance(rig.gateway, on=True, who="tech", why="filter", channels=["n2o"])
    rig.run(600).kill().run(4 * 3600)
    assert [event["key"] for event in rig.events("problem")] == ["maintenance"]
    commands.maintenance(rig.gateway, on=False, who="tech", why="done", channels=[])
    hours = rig.run(2410).records("hourly")
    assert [hour["channels"]["n2o"]["count"] for hour in hours] == [60, 0, 0, 0, 240]
    assert all(hour["flags"] == ["maintenance"] and hour["channels"]["flow"]["valid"] for hour in hours)


ROTATION = """
[channel.n2o_primary]
device = "analyser"
table = "input"
register = 0
type = "float32"
order = "ABCD"
unit = "ppm"
min_coverage = 0.13

[rotation.probes]
dwell_seconds = 600
purge_seconds = 120
streams = [{ channel = "n2o", coil = 4 }, { channel = "n2o_primary", coil = 5 }]
"""


@pytest.mark.slow
def test_each_stream_is_a_channel_with_its_own_coverage(tmp_path):
    rig = Rig(tmp_path, site_text(ROTATION + VALIDATION), n2o_primary=1500).run(7202)
    first, with_check = (hour["channels"] for hour in rig.records("hourly"))
    for channels in (first, with_check):
        assert [(channels[name]["min"], channels[name]["max"]) for name in ("n2o", "n2o_primary")] == [
            (300, 300),
            (1500, 1500),
        ]
    primary = first["n2o_primary"]
    assert (primary["count"], primary["valid"], first["n2o"]["valid"]) == (3 * 240, True, False)
    assert primary["excluded"]["other_stream"] == 900 - 31  # the start's purge hides the rest
    assert with_check["n2o_primary"]["excluded"]["check"] == 120


def test_streams_that_cannot_be_switched_do_not_count(tmp_path):
    rig = Rig(tmp_path, site_text(ROTATION), n2o_primary=1500).run(500)
    rig.writes_fail = True
    channels = rig.run(3102).records("hourly")[0]["channels"]
    assert (channels["n2o_primary"]["count"], channels["n2o"]["max"]) == (0, 300)
    assert "cannot be switched" in rig.problems()["valve.rotation.probes"]
