"""Every later version must open the stores that earlier ones wrote, whole."""

import json
import shutil
from pathlib import Path

import pytest

from central.collecting.collector import Collector
from central.hours.from_store import load_stored_hours
from central.store.database import CentralStore
from config.errors import InputError
from tests.central.collecting.senders import NOW, Sender, progress, rows
from tests.central.imports.office import central, column, plant

FIXTURE = Path(__file__).parents[2] / "fixtures" / "format-1" / "central.db"


def test_a_store_of_format_1_opens_whole_and_takes_more(tmp_path):
    path = str(shutil.copy(FIXTURE, tmp_path))
    verdict = json.loads(central("verify", "--db", path, "--json").stdout)["gateways"]["plant1"]
    assert (verdict["periods_recomputed"], verdict["periods_without_raw"]) == (3, 0)
    hours = load_stored_hours(path, "plant1", plant(), "eu-ets")
    assert column(hours, "n2o") == [500, 440, 440, 440]
    assert column(hours, "acid_production") == [15] * 4  # 100 t of 60 % in 4 h
    assert [(check.point, check.reference) for check in hours.qal3] == [("zero", 0), ("span", 320)]
    assert hours.gauzes["P1"].composition == "Pt 93, Rh 7"
    [status] = json.loads(central("status", "--db", path, "--json", expect=1).stdout)["gateways"]
    assert (status["online"], status["set_aside"], status["imports"]) == (True, {"malformed": 1}, 4)
    with CentralStore(path) as store:
        assert progress(Collector(store, True).take(Sender("plant2").hours(1).messages, NOW)) == {
            "first": (2, 2)
        }
        assert rows(store, "PRAGMA journal_mode") == [("wal",)]


def test_a_newer_schema_is_refused(store, database_url):
    with store.writing() as db:
        db.exec_driver_sql("UPDATE schema_version SET version = version + 1")
    with pytest.raises(InputError, match="written by a newer n2ogw"):
        CentralStore(database_url)
