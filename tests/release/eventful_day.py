"""Writes what a release stores of an eventful morning: `python eventful_day.py FOLDER`.

Run it once for each release, with that checkout on PYTHONPATH. A fixture that has been committed is never
written again. Its signing key is made for it, and guards nothing.
"""

import contextlib
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

from buffer.data_folder import DATABASE, KEY, LOGBOOK
from config.times import epoch_seconds, iso_utc
from gateway.validation.entries import LogbookEntry
from tests.support.rig import START, VALIDATION, Rig, site_text

MORE = """
[channel.total]
device = "dcs"
table = "holding"
register = 2
type = "float64"
order = "ABCD"
unit = "t"

[derived.acid_production]
formula = "totaliser_rate"
inputs = { total = "total" }

[derived.mass]
formula = "ppm_to_mg_nm3"
inputs = { concentration = "n2o" }

[operating]
channel = "flow"
above = 100
"""
FIRST_SITE = site_text(VALIDATION + MORE, gateway="sample_seconds = 10")
LAST_SITE = site_text(VALIDATION + MORE, gateway="sample_seconds = 10", n2o="measuring_range = [0, 400]")


def total_t(seconds):
    """14 t/h. It is reset at 10:30, and reads 0 for the one poll at 12:45."""
    elapsed_s = round(seconds - epoch_seconds(START))
    if elapsed_s == 9900:
        return 0.0
    return 14 * (elapsed_s - 1800) / 3600 if elapsed_s >= 1800 else 40_000 + 14 * elapsed_s / 3600


def write(target):
    """From 10:00 to 13:30: a check at 11:10, a QAL2 function from noon, and new settings at 12:20."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        rig = Rig(Path(scratch), FIRST_SITE, n2o=224.0, total=total_t).with_relative_paths().run(7000)
        function = {"a": 1.0, "b": 2.0, "valid_range": (0.0, 500.0)}
        noon = iso_utc(rig.true_seconds + 200)
        rig.gateway.keeper.add_entry(LogbookEntry(time=noon, type="calibration", channel="n2o", **function))
        rig.run(1400).rewrite(LAST_SITE)
        rig.gateway.reconfigure(rig.with_relative_paths().site)
        rig.run(4200).stop()
        key = rig.events("journal_started")[0]["public_key"]
        (target / "gateway").mkdir(parents=True)
        for name in (DATABASE, LOGBOOK, KEY):
            shutil.copyfile(rig.folder / name, target / "gateway" / name)
        for words in (
            ["backup", target / "backup.zip", "-c", "site.toml"],
            ["export", "bundle", target / "records.bundle", "-c", "site.toml"],
            ["central", "enrol", "--db", "central.db", "--", "plant1", key],
            ["central", "import-bundle", target / "records.bundle", "--db", "central.db"],
        ):
            subprocess.run([sys.executable, "-m", "tools", *words], check=True)
        with contextlib.closing(sqlite3.connect("central.db")) as db:
            db.execute("PRAGMA page_size = 1024")
            db.execute("VACUUM INTO ?", (str(target / "central.db"),))


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
