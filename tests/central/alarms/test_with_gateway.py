"""What central sends about the alarms of a real gateway, through renamings and restores."""

import json
import math
import shutil
from types import SimpleNamespace

import pytest

from buffer.backup import back_up, restore
from central.alarms.episodes import reported_episodes, reported_until_s
from central.alarms.state import reconcile
from central.collecting.collector import Collector
from central.collecting.gateways import load_gateways
from central.store.database import CentralStore
from gateway.control import commands
from tests.support.rig import AMMONIA, VALIDATION, Rig, site_text

GATEWAY = "sample_seconds = 10"
O2 = """
[channel.o2]
device = "analyser"
table = "input"
register = 2
type = "float32"
order = "ABCD"
unit = "%"
"""


class Central:
    def __init__(self, store):
        self._store, self._notified, self._delivered = store, [], set()

    def news(self, rig):
        """Deliver the new records, and return the messages that follow from them."""
        payloads = rig.read(lambda store: [row.payload for row in store.stream()])
        messages = [(f"n2o/plant1/{json.loads(p)['kind']}", p) for p in payloads if p not in self._delivered]
        self._delivered.update(payloads)
        now = rig.true_seconds
        Collector(self._store, True).take(messages, now)
        with self._store.reading() as db:
            gateway = SimpleNamespace(store=self._store, known=load_gateways(db)["plant1"])
        episodes = list(reported_episodes(gateway, now))
        self._notified, news = reconcile(self._notified, episodes, now, (), reported_until_s(gateway))
        return [
            f"{word_for(episode)} {episode.title}" for episode in news if "data capture" not in episode.title
        ]


def word_for(episode):
    if episode.end_s is None:
        return "ALARM"
    return "CHANGED" if episode.next_level else "OVER"


@pytest.fixture
def central(tmp_path):
    with CentralStore(str(tmp_path / "central.db")) as store:
        yield Central(store)


def test_a_new_device_under_the_old_name_of_a_dead_one_has_an_alarm_of_its_own(tmp_path, central):
    rig = Rig(tmp_path, site_text(gateway=GATEWAY), o2=3).run(3700)
    rig.silent = {"dcs", "dcs_old"}
    assert central.news(rig.run(100)) == ["ALARM failure of device dcs"]
    renamed = site_text(gateway=GATEWAY).replace("dcs", "dcs_old")
    rig.gateway.reconfigure(rig.rewrite(renamed))
    assert central.news(rig.run(100)) == []
    added = '[device.dcs]\nbus = "rs485"\naddress = 3\n' + O2.replace("analyser", "dcs")
    rig.gateway.reconfigure(rig.rewrite(renamed + added))
    assert central.news(rig.run(100)) == ["ALARM failure of device dcs"]
    assert central.news(rig.kill().run(3600)) == []
    rig.silent = {"dcs_old"}
    assert central.news(rig.run(300)) == ["OVER failure of device dcs"]
    rig.silent = set()
    assert central.news(rig.run(300)) == ["OVER failure of device dcs_old"]


def varying(seconds):
    return 300 + math.sin(seconds)


def backed_up(tmp_path, more="", n2o=""):
    rig = Rig(tmp_path, site_text(more, GATEWAY, n2o), n2o=varying, o2=3, ammonia_flow=4).run(3700)
    back_up(rig.folder, rig.path, tmp_path / "backup.zip")
    return rig


def restored(rig):
    shutil.rmtree(rig.stop().folder)
    restore(rig.path.parent / "backup.zip", rig.folder)
    return rig.run(10)


def check(rig, drift):
    rig.devices.drift["span"] = drift
    commands.check(rig.gateway, "n2o", "Kim")
    return rig.run(600)


def test_a_check_that_failed_after_the_backup_is_over_only_when_one_passes(tmp_path, central):
    rig = backed_up(tmp_path, VALIDATION.replace("11:10", "03:00"))
    assert central.news(check(rig, drift=30)) == ["ALARM n2o is out of control"]
    assert central.news(restored(rig).run(3 * 3600)) == []
    assert central.news(check(rig, drift=0).run(3600)) == ["OVER n2o is out of control"]


@pytest.mark.parametrize(
    ("name", "faulty", "title"),
    [("o2", 20.9, "plant air"), ("ammonia_flow", 0, "plant flowing"), ("n2o", math.nan, "channel n2o")],
)
def test_a_fault_that_maintenance_hides_after_a_restore_is_not_over(tmp_path, central, name, faulty, title):
    rig = backed_up(tmp_path, O2 + AMMONIA)
    healthy, rig.values[name] = rig.values[name], faulty
    assert central.news(rig.run(1200)) == [f"ALARM failure of {title}"]
    rig.silent = {"analyser"} if name == "n2o" else set()  # switched off for the repair
    commands.maintenance(restored(rig).gateway, True, "Kim", "repair", [name])
    assert [news for news in central.news(rig.run(2 * 3600)) if title in news] == []
    rig.values[name], rig.silent = healthy, set()
    commands.maintenance(rig.gateway, False, "Kim", "done", [])
    assert f"OVER failure of {title}" in central.news(rig.run(2 * 3600))


@pytest.mark.parametrize("is_repaired", [False, True])
def test_a_frozen_value_is_over_after_a_restore_only_if_it_moves(tmp_path, central, is_repaired):
    rig = backed_up(tmp_path, n2o="frozen_seconds = 7200")
    rig.values["n2o"] = 250
    assert central.news(rig.run(7500)) == ["ALARM failure of channel n2o"]
    rig.values["n2o"] = varying if is_repaired else 250
    assert central.news(restored(rig).run(7500)) == ["OVER failure of channel n2o"] * is_repaired


def test_an_unsynchronised_clock_is_over_after_a_restore_only_once_it_is_synchronised(tmp_path, central):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 600")).run(3700)
    back_up(rig.folder, rig.path, tmp_path / "backup.zip")
    rig.clock.is_synchronised = False
    assert central.news(rig.run(26 * 3600)) == ["ALARM warning of clock unsynced"]
    assert central.news(restored(rig).run(3 * 3600)) == []
    rig.clock.is_synchronised = True
    assert central.news(rig.run(3 * 3600)) == ["OVER warning of clock unsynced"]


def test_a_renamed_alarm_that_is_found_again_after_a_restore_is_not_over(tmp_path, central):
    rig = backed_up(tmp_path)
    rig.silent = {"dcs", "dcs_old"}
    rig.run(100).gateway.reconfigure(rig.rewrite(site_text(gateway=GATEWAY).replace("dcs", "dcs_old")))
    central.news(rig.run(100))
    assert [news.split()[0] for news in central.news(restored(rig).run(7200))] == ["CHANGED", "ALARM"]
