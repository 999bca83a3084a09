"""A plant of 600 mg/Nm3 in 50,000 Nm3/h, which emits 0.03 t N2O an hour, and an operator who wants fewer tonnes."""

import json

from config.times import iso_utc
from tests.central.hours.works import n2ogw
from tests.central.imports.office import Office, central
from tests.support.rig import Rig, site_text
from tests.tools.pack.packing import PLANT, collect

START = "2026-03-01T00:00:00Z"


def settings(more="", n2o="", name="plant1"):
    text = site_text(more, "sample_seconds = 600", n2o, name=name)
    return text.replace('unit = "ppm"', 'unit = "mg/Nm3"')


class Audited:
    def __init__(self, folder, text=None, **values):
        self.folder, self.url = folder, folder / "central.db"
        self.rig = Rig(
            folder / "card", text or settings(), START, **{"n2o": 600.0, "flow": 50_000.0} | values
        )
        self.start_s = self.rig.true_seconds
        self.store = "--db", self.url, "--gateway", "plant1"
        self.plant = "--plant", folder / "plant.toml"
        self.office = Office(folder, self.url, None)
        (folder / "plant.toml").write_text(PLANT)

    def at(self, hour):
        return iso_utc(self.start_s + 3600 * hour)

    def run(self, hours):
        self.rig.run(3600 * hours)
        return self

    def collect(self, **keep):
        collect(self.url, self.rig.run(1).stop(), **keep)
        return self

    def correct(self, kind, first_h, end_h, *options):
        period = "--from", self.at(first_h), "--to", self.at(end_h)
        arguments = (
            *self.store,
            *self.plant,
            *period,
            *options,
            "--why",
            "a reason",
            "--who",
            "manager",
            "--json",
        )
        return json.loads(central("correct", kind, *arguments).stdout)

    def withdraw(self, number):
        central(
            "corrections",
            "--db",
            self.url,
            *self.plant,
            "--withdraw",
            number,
            "--why",
            "undo",
            "--who",
            "boss",
        )

    def result(self, *more, method="eu-ets"):
        return json.loads(n2ogw("calc", method, *self.plant, *self.store, *more, "--json").stdout)
