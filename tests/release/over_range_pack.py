"""Writes release aed56c5's pack of three hours, one above the range: `python over_range_pack.py FOLDER`.

Run it once, with that checkout on PYTHONPATH. The analyser's range ends at 700 mg/Nm3. It reads 440, then 1,500 and
then 440 again, in 50,000 Nm3/h. The signing key is made for this pack, and guards nothing.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

from tests.support.rig import Rig
from tools.cli import main

SITE = """
gateway = { id = "plant1", data_dir = "data", sample_seconds = 60 }
bus.rs485 = { port = "port" }
device.cabinet = { bus = "rs485", address = 1 }

[channel]

stack_flow = { device = "cabinet", table = "input", register = 1, type = "uint16", unit = "Nm3/h" }

[channel.n2o]
device = "cabinet"
table = "input"
register = 0
type = "uint16"
unit = "mg/Nm3"
measuring_range = [0, 700]
"""


def n2ogw(*words):
    main(list(map(str, words)), standalone_mode=False)


def write(target):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("plant.toml").write_text('[plant]\nname = "Plant 1"\n\n[eu_ets]\nflow = "stack"\n')
        rig = Rig(Path.cwd(), SITE, n2o=440.0, stack_flow=50_000.0).with_relative_paths().run(3600)
        rig.values["n2o"] = lambda seconds: 1500 + seconds // 60 % 3 - 1
        rig.run(3600).values["n2o"] = 440.0
        key = rig.run(3601).events("journal_started")[0]["public_key"]
        rig.kill()
        n2ogw("export", "bundle", "records.bundle", "-c", "site.toml")
        n2ogw("central", "enrol", "--db", "central.db", "--", "plant1", key)
        n2ogw("central", "import-bundle", "records.bundle", "--db", "central.db")
        n2ogw(
            "pack",
            "eu-ets",
            "--db",
            "central.db",
            "--gateway",
            "plant1",
            "--plant",
            "plant.toml",
            "--output",
            target,
        )


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
