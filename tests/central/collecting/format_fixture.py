"""Writes a small store in today's format: `python -m tests.central.collecting.format_fixture FILE`.

Run it once for each new schema version. A fixture that has been committed is never written again.
"""

import contextlib
import sqlite3
import sys
import tempfile
from pathlib import Path

from central.collecting.collector import Collector
from central.store.database import CentralStore
from tests.central.collecting.senders import NOW, gateway_messages
from tests.central.imports.office import Office
from tests.support.rig import VALIDATION, Rig, site_text


def write(target):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        rig = Rig(Path(scratch), site_text(VALIDATION, gateway="sample_seconds = 10"), n2o=224.0)
        rig.with_relative_paths().run(3 * 3600 + 20).stop()
        with CentralStore("central.db") as store:
            odd = [("n2o/plant1/status", b'{"online":true}'), ("n2o/plant1/hourly", b"not a record")]
            Collector(store, True).take(gateway_messages(rig) + odd, NOW + 4 * 3600)
            office = Office(Path(scratch), "central.db", store)
            office.send("hours", "time,n2o,operating\n2026-03-01 09:00,500,1\n")
            office.send("production", "time,solution\n2026-03-01 09:00,100\n", "--period-hours", 4)
            office.send("strength", "time,strength\n2026-03-01 10:00,60\n")
            office.send("gauzes", 'campaign,supplier,composition\nP1,A,"Pt 93, Rh 7"\n')
        with contextlib.closing(sqlite3.connect("central.db")) as db:
            db.execute("PRAGMA page_size = 1024")
            db.execute("VACUUM INTO ?", (str(target),))


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
