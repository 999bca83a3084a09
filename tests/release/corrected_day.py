"""Writes what release aed56c5 stores of a day with corrections and imports: `python corrected_day.py FOLDER`.

Run it once, with that checkout on PYTHONPATH. A fixture that has been committed is never written again. Its
signing key is made for it, and guards nothing.

The gateway runs on 1 March 2026 from 10:00 to 18:30, and reads 440 mg/Nm3 of N2O in 50,000 Nm3/h. Its cooler stops
answering at 17:00, which is acknowledged. At 18:10 the spare analyser goes into maintenance. Then the power fails.
"""

import contextlib
import shutil
import sqlite3
import sys
import tempfile
from pathlib import Path

from click.testing import CliRunner

from central.alarms.sending import load_services
from central.alarms.service import AlarmService
from central.alarms.settings import AlarmSettings
from central.store.url import parse_url
from central.summary.plants import PlantFiles
from config.times import epoch_seconds
from tests.central.alarms.receivers import webhook
from tests.support.desk import desk_at
from tests.support.rig import Rig
from tools.cli import main

END = "2026-03-01T18:30:00Z"
READINGS = {"n2o": 224.0, "spare": 112.0, "stack_flow": 50_000.0, "ammonia_flow": 4.0, "cooler": 5.0}
SITE = """
[gateway]
id = "plant1"
data_dir = "data"
sample_seconds = 60

[bus.rs485]
port = "port"

[device]
cabinet = { bus = "rs485", address = 1 }
cooler = { bus = "rs485", address = 2 }

[channel]
n2o = { device = "cabinet", table = "input", register = 0, type = "uint16", unit = "ppm" }
spare = { device = "cabinet", table = "input", register = 1, type = "uint16", unit = "ppm" }
stack_flow = { device = "cabinet", table = "input", register = 2, type = "uint16", unit = "Nm3/h" }
ammonia_flow = { device = "cabinet", table = "input", register = 3, type = "uint16", unit = "t/h" }
cooler = { device = "cooler", table = "input", register = 0, type = "uint16", unit = "°C" }
"""
_PLANT = '[plant]\nname = "Plant 1"\n\n[eu_ets]\nflow = "stack"\n'
_STORE = ("--db", "central.db", "--gateway", "plant1")
_HEADER = "time,n2o,stack_flow,ammonia_flow\n"
# File name: the kind of import with its options, and the file's text.
_IMPORTS = {
    "hourly.csv": (
        ["hours"],
        _HEADER + "2026-03-01 07:00,300,50000,4\n2026-03-01 08:00,320,50000,4\n",
    ),
    "quarters.csv": (
        ["hours", "--period-minutes", "15"],
        _HEADER
        + "".join(f"2026-03-01 09:{15 * n:02},{n2o},50000,4\n" for n, n2o in enumerate((100, 200, 300, 400))),
    ),
    "shifts.csv": (
        ["production", "--shifts", "A=07:00,B=13:00,C=18:00"],
        "date,shift,acid\n2026-03-01,A,84\n2026-03-01,B,63\n",
    ),
    "mistaken.csv": (
        ["hours", "--replace"],
        _HEADER + "2026-03-01 07:00,3000,50000,4\n2026-03-01 08:00,3200,50000,4\n",
    ),
}
# The hour that it covers, its kind with its options, and its reason.
_CORRECTIONS = (
    (11, ["rescale", "--channel", "n2o", "--factor", "2"], "the scale was halved"),
    (12, ["invalidate", "--channel", "stack_flow"], "the probe was blocked"),
    (13, ["rename", "--channel", "n2o", "--was", "spare"], "the spare analyser had the sample"),
    (14, ["operating", "--share", "0.5"], "the plant tripped"),
    (15, ["explain", "--channel", "n2o"], "the catalyst was cold"),
    (16, ["rescale", "--channel", "n2o", "--factor", "10"], "the scale seemed wrong"),
)


def n2ogw(*words):
    """Run a command that must succeed, and return its standard output."""
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def alarms_sent(folder, now_s):
    """Run one round of the alarm service on the folder's store and state, and return the titles that it sent."""
    plants, settings = PlantFiles({"plant1": folder / "plant.toml"}), AlarmSettings(n2o_above_mg_nm3=400)
    with webhook() as hook:
        (folder / "urls").write_text(hook.url)
        services, url = load_services(folder / "urls"), parse_url(str(folder / "central.db"))
        with AlarmService(url, plants, settings, services, folder / "alarms.json") as watch:
            watch.turn(now_s)
        return hook.titles()


def _run_the_gateway(target):
    """Return the gateway's public key."""
    rig = Rig(Path.cwd(), SITE, **READINGS).with_relative_paths().run(7 * 3600)
    rig.silent.add("cooler")
    rig.run(4200)
    with desk_at(rig) as desk:
        desk("alarm", "acknowledge", "device.cooler", "--who", "technician", "--why", "a part is ordered")
        desk("maintenance", "on", "--channel", "spare", "--who", "technician", "--why", "a new filter")
    rig.run(epoch_seconds(END) - rig.true_seconds)
    key = rig.events("journal_started")[0]["public_key"]
    rig.kill()
    shutil.copytree(rig.folder, target / "gateway", ignore=shutil.ignore_patterns("*lock*", "*-shm"))
    n2ogw("backup", target / "backup.zip", "-c", "site.toml")
    n2ogw("export", "bundle", target / "records.bundle", "-c", "site.toml")
    return key


def _fill_the_store(target, key):
    n2ogw("central", "enrol", "--db", "central.db", "--", "plant1", key)
    n2ogw("central", "import-bundle", target / "records.bundle", "--db", "central.db")
    for name, (words, text) in _IMPORTS.items():
        Path(name).write_text(text)
        n2ogw("central", "import", *words, name, *_STORE)
    n2ogw("central", "imports", *_STORE, "--withdraw", len(_IMPORTS))

    signed = (*_STORE, "--plant", "plant.toml", "--who", "carbon manager", "--why")
    for hour, words, why in _CORRECTIONS:
        period = ("--from", f"2026-03-01T{hour}:00Z", "--to", f"2026-03-01T{hour + 1}:00Z")
        n2ogw("central", "correct", *words, *period, *signed, why)
    n2ogw("central", "corrections", "--withdraw", len(_CORRECTIONS), *signed, "the scale was right")
    n2ogw("central", "close", "eu-ets", "--year", 2026, *signed, "sent to the authority")


def write(target):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("plant.toml").write_text(_PLANT)
        key = _run_the_gateway(target)
        _fill_the_store(target, key)
        print("Sent:", alarms_sent(Path(), epoch_seconds(END)))
        exported = n2ogw("central", "export", *_STORE, "--method", "eu-ets", "--plant", "plant.toml")
        (target / "hours.csv").write_text(exported)
        (target / "public.key").write_text(key)
        n2ogw("pack", "eu-ets", *_STORE, "--plant", "plant.toml", "--output", target / "pack")
        for name in ("plant.toml", "alarms.json"):
            shutil.copyfile(name, target / name)
        with contextlib.closing(sqlite3.connect("central.db")) as db:
            db.execute("PRAGMA page_size = 1024")
            db.execute("VACUUM INTO ?", (str(target / "central.db"),))


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
