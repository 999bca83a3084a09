"""What a release stored opens whole, and verifies by the rules that it was sealed under."""

import json
import shutil
from pathlib import Path

import pytest

from central.hours.from_store import load_stored_hours
from config.times import epoch_seconds
from tests.central.imports.office import central, column, plant
from tests.release.eventful_day import LAST_SITE, total_t
from tests.support.processes import n2ogw
from tests.support.rig import Rig, write_site

FIXTURE = Path(__file__).parents[1] / "fixtures" / "ca5eb0f"


def recomputed_at_central(path):
    verdict = json.loads(central("verify", "--db", path, "--json").stdout)["gateways"]["plant1"]
    return verdict["periods_recomputed"], verdict["periods_without_raw"], verdict["fault_count"]


def test_the_data_folder_verifies_and_its_open_hour_goes_on(tmp_path):
    shutil.copytree(FIXTURE / "gateway", tmp_path / "data")
    rig = Rig(tmp_path, LAST_SITE, start="2026-03-01T13:30:00Z", n2o=224.0, total=total_t)
    stored = rig.records()
    assert (len(rig.records("hourly")), len(rig.samples("n2o")), rig.faults()) == (3, 1260, [])

    rig.run(5410).stop()
    assert (rig.records()[: len(stored)], rig.faults()) == (stored, [])
    hours = rig.records("hourly")
    assert [epoch_seconds(hour["start"]) // 3600 % 24 for hour in hours] == [10, 11, 12, 13, 14]
    assert [hour["channels"]["flow"]["count"] for hour in hours] == [360] * 5
    assert [hour["channels"]["n2o"].get("calibrated_mean") for hour in hours] == [None, None, 449, 449, 449]
    acid = [hour["channels"]["acid_production"] for hour in hours]
    assert [acid[index]["mean"] for index in (0, 1, 3, 4)] == pytest.approx([14] * 4)
    assert acid[0]["excluded"]["reset"] == 1
    assert acid[2]["mean"] > 40  # the wrong reading, which the release believed: what is sealed stays
    assert "settings_changed" in hours[2]["flags"]


@pytest.mark.slow
def test_the_backup_is_restored_and_verifies(tmp_path):
    site_file = write_site(tmp_path, LAST_SITE)
    n2ogw("restore", FIXTURE / "backup.zip", "-c", site_file)
    verdict = json.loads(n2ogw("verify", "-c", site_file, "--json").stdout)
    assert (verdict["periods_recomputed"], verdict["fault_count"]) == (3, 0)


def test_the_bundle_is_taken_in_and_verifies(tmp_path):
    shutil.copytree(FIXTURE / "gateway", tmp_path / "data")
    key = Rig(tmp_path, LAST_SITE).events("journal_started")[0]["public_key"]
    central("enrol", "--db", tmp_path / "central.db", "--", "plant1", key)
    central("import-bundle", FIXTURE / "records.bundle", "--db", tmp_path / "central.db")
    assert recomputed_at_central(tmp_path / "central.db") == (3, 0, 0)


def test_centrals_store_verifies_and_gives_its_hours(tmp_path):
    path = str(shutil.copy(FIXTURE / "central.db", tmp_path))
    assert recomputed_at_central(path) == (3, 0, 0)
    hours = load_stored_hours(path, "plant1", plant(), "eu-ets")
    assert column(hours, "n2o") == pytest.approx([440, 440, 449 * 44 / 22.4])
