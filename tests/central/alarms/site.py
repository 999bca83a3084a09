"""A gateway, central and a webhook, for the tests of the alarm service."""

import random

from central.alarms.sending import load_services
from central.alarms.service import AlarmService
from central.alarms.settings import AlarmSettings
from central.collecting.collector import Collector
from central.store.url import parse_url
from central.summary.plants import PlantFiles
from tests.central.collecting.senders import NOW, Sender, at, channel


class Plant:
    """A gateway, central and a webhook. The alarm service starts afresh for every look."""

    def __init__(self, folder, store, hook):
        self.folder, self.store, self.hook = folder, store, hook
        self.sender, self.hour, self.urls = Sender(), 0, [hook.url]
        self.settings, self._sent, self._noise = AlarmSettings(n2o_above_mg_nm3=400), 0, random.Random(1)

    def run(self, hours, operating=1.0, **others):
        for _ in range(hours):
            usual = {"n2o": (200, "mg/Nm3"), "stack_flow": (50_000, "Nm3/h")}
            usual |= {"ammonia_flow": (4, "t/h"), "acid_production": (14, "t/h")}
            channels = {}
            for name, (value, unit) in usual.items():
                given = others.get(name, value)
                channels[name] = (
                    given if isinstance(given, dict) else channel(given * self._noise.gauss(1, 0.002), unit)
                )
            self.sender.hour(self.hour, operating=operating, **channels)
            self.hour += 1
        return self

    def event(self, name, minutes=0, **details):
        self.sender.add("event", time=at(self.hour + minutes / 60), event=name, **details)
        return self

    def fails(self, minutes=0, key="device.analyser", level="failure"):
        return self.event("problem", minutes, key=key, level=level, text="analyser does not answer")

    def watch(self):
        (self.folder / "urls").write_text("\n".join(self.urls))
        services, url = load_services(self.folder / "urls"), parse_url(str(self.folder / "central.db"))
        return AlarmService(url, PlantFiles({}), self.settings, services, self.folder / "alarms.json")

    def look(self, later_hours=0.0, deliver=True):
        if deliver:
            Collector(self.store, True).take(self.sender.messages[self._sent :], NOW + self.hour * 3600)
            self._sent = len(self.sender.messages)
        with self.watch() as watch:
            watch.check_and_send(NOW + (self.hour + later_hours) * 3600)
        return self

    def news(self, *arguments, **options):
        return self.look(*arguments, **options).hook.titles()
