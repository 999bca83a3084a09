"""What central sends about the alarms of a real gateway, through renamings, restores and upgrades."""

import json
from types import SimpleNamespace

import pytest

from central.alarms.episodes import reported_episodes, reported_until_s
from central.alarms.state import reconcile
from central.collecting.collector import Collector
from central.collecting.gateways import load_gateways
from central.store.database import CentralStore
from tests.support.rig import Rig, site_text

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
        found = list(reported_episodes(gateway, now))
        self._notified, news = reconcile(self._notified, found, now, (), reported_until_s(gateway))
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
