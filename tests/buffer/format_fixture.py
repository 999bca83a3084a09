"""Writes a small data folder in today's format: `python -m tests.buffer.format_fixture FOLDER`.

Run it once for each new format version. A fixture that has been committed is never written again.
Its signing key is made for it, and guards nothing.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from buffer.data_folder import DATABASE, KEY, LOGBOOK
from config.times import iso_utc
from gateway.validation.entries import LogbookEntry
from tests.support.rig import VALIDATION, Rig, site_text

SITE = site_text(
    f'{VALIDATION}[derived.mass]\nformula = "ppm_to_mg_nm3"\ninputs = {{ concentration = "n2o" }}\n',
    gateway="sample_seconds = 10",
)


def write(target):
    """Three sealed hours and half of a fourth, with a check at 11:10 and a calibration from noon."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        rig = Rig(Path(scratch), SITE, n2o=224.0).with_relative_paths().run(7000)
        function = {"a": 1.0, "b": 2.0, "valid_range": (0.0, 500.0)}
        noon = iso_utc(rig.true_seconds + 200)
        rig.gateway.store_writer.add_entry(
            LogbookEntry(time=noon, type="calibration", channel="n2o", **function)
        )
        rig.run(5600).stop()
        target.mkdir()
        for name in (DATABASE, LOGBOOK, KEY):
            shutil.copyfile(rig.folder / name, target / name)


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
