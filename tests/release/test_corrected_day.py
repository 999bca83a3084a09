"""What release aed56c5 stored opens whole, verifies, and gives the values that its inputs imply."""

import csv
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from config.times import epoch_seconds
from tests.release.corrected_day import END, READINGS, SITE, alarms_sent, n2ogw
from tests.support.desk import desk_at
from tests.support.rig import Rig, write_site
from tools.pack.script import check_script
from tools.pack.verification import verify_pack

FIXTURE = Path(__file__).parents[1] / "fixtures" / "aed56c5"
KEY = (FIXTURE / "public.key").read_text()
STORE = ("--db", "central.db", "--gateway", "plant1")
# From 07:00: two imported hours, one of four quarters, and eight of the gateway. 11:00 is doubled, 13:00 is the
# spare analyser's, and 16:00 has a withdrawn correction.
N2O_MG_NM3 = [300, 320, 250, 440, 880, 440, 220, 440, 440, 440, 440]
OPERATING = [1, 1, 1, 1, 1, 1, 1, 0.5, 1, 1, 1]
N2O_T = sum(n2o * 50_000 * share for n2o, share in zip(N2O_MG_NM3, OPERATING, strict=True)) / 1e9


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A copy to work in, since opening a store may migrate it."""
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def as_json(*words):
    return json.loads(n2ogw(*words, "--json"))


def verified_at_central(database):
    verdict = as_json("central", "verify", "--db", database, f"--key={KEY}")["gateways"]["plant1"]
    return verdict["periods_recomputed"], verdict["periods_without_raw"], verdict["fault_count"]


def gateway_after_the_power_cut(folder):
    (folder / "gateway").rename(folder / "data")
    rig = Rig(folder, SITE, start=END, **READINGS)
    rig.silent.add("cooler")
    return rig


def test_the_data_folder_verifies_and_its_open_hour_keeps_the_frames_file(folder):
    rig = gateway_after_the_power_cut(folder)
    stored = rig.records()
    assert (len(rig.records("hourly")), len(rig.samples("n2o")), rig.faults()) == (8, 510, [])

    rig.run(1861).stop()
    assert (rig.records()[: len(stored)], rig.faults()) == (stored, [])
    n2o = [hour["channels"]["n2o"] for hour in rig.records("hourly")]
    assert [(figures["mean"], figures["count"]) for figures in n2o] == [(224, 60)] * 9


def test_the_alarm_stays_acknowledged_and_the_maintenance_goes_on(folder):
    rig = gateway_after_the_power_cut(folder).run(1861)
    with desk_at(rig) as desk:
        known = desk.problems()["device.cooler"]["known"]
    rig.stop()
    assert (known["who"], known["why"]) == ("technician", "a part is ordered")
    spare = rig.records("hourly")[-1]["channels"]["spare"]
    assert (spare["count"], spare["excluded"]) == (10, {"maintenance": 50})


def test_the_backup_is_restored_and_verifies(folder):
    site_file = write_site(folder, SITE)
    n2ogw("restore", "backup.zip", "-c", site_file)
    verdict = as_json("verify", "-c", site_file, f"--key={KEY}")
    assert (verdict["periods_recomputed"], verdict["fault_count"]) == (8, 0)


def test_the_bundle_is_taken_in_and_verifies():
    n2ogw("central", "enrol", "--db", "new.db", "--", "plant1", KEY)
    n2ogw("central", "import-bundle", "records.bundle", "--db", "new.db")
    assert verified_at_central("new.db") == (8, 0, 0)


def test_centrals_store_verifies_and_lists_its_imports_and_corrections():
    assert verified_at_central("central.db") == (8, 0, 0)
    imports = as_json("central", "imports", *STORE)
    assert [(entry["file"], bool(entry["withdrawn"])) for entry in imports] == [
        ("hourly.csv", False),
        ("quarters.csv", False),
        ("shifts.csv", False),
        ("mistaken.csv", True),
    ]
    log = as_json("central", "corrections", *STORE)
    kinds = ["rescale", "invalidate", "rename", "operating", "explain", "rescale", "withdraw", "close"]
    assert ([entry["kind"] for entry in log["corrections"]], log["faults"]) == (kinds, [])
    assert log["corrections"][5]["withdrawn_by"] == 7


def test_centrals_store_gives_the_corrected_hours():
    exported = n2ogw("central", "export", *STORE, "--method", "eu-ets", "--plant", "plant.toml")
    rows = list(csv.DictReader(io.StringIO(exported)))

    def column(name):
        return [float(row[name]) if row[name] else None for row in rows]

    assert rows[0]["time"] == "2026-03-01T07:00:00Z"
    assert column("n2o") == approx(N2O_MG_NM3)
    assert column("operating") == OPERATING
    assert column("stack_flow") == [50_000] * 5 + [None] + [50_000] * 5
    assert column("acid_production") == approx([14] * 11)  # 84 t in 6 hours, and 63 t in 4.5


@pytest.mark.parametrize("source", [STORE, ("--hours", "hours.csv"), ("--hours", "pack/hours.csv")])
def test_the_store_and_the_exported_hours_give_the_same_tonnes(source):
    [day] = as_json("summary", "--by", "day", "--plant", "plant.toml", *source)["periods"]
    assert (day["n2o_t"], day["operating_hours"], day["acid_t"]) == approx((N2O_T, 10.5, 147))


def test_the_closed_year_still_comes_to_what_was_reported():
    result = as_json("calc", "eu-ets", "--plant", "plant.toml", "--year", 2026, *STORE)
    codes = {finding["code"] for finding in result["findings"]}
    assert codes & {"closed_period", "closed_period_differs"} == {"closed_period"}
    assert result["years"][0]["tco2e"] == round(265 * N2O_T)


@pytest.mark.slow
def test_alarms_that_last_are_not_sent_again(folder):
    assert alarms_sent(folder, epoch_seconds(END) + 60) == []

    (folder / "alarms.json").unlink()  # so it was the state that held them back
    titles = " ".join(alarms_sent(folder, epoch_seconds(END) + 60))
    assert "cooler" in titles
    assert "400 mg/Nm3" in titles


def run_checker(script, *more):
    words = [sys.executable, "-I", "-B", script, f"--key={KEY}", *more]
    return subprocess.run(words, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.parametrize("checker", ["released", "today's"])
def test_the_pack_checks_until_a_block_is_altered(folder, checker):
    script, more = folder / "pack" / "check.py", []
    if checker == "today's":
        script, more = folder / "check_today.py", [folder / "pack"]
        script.write_text(check_script(), encoding="utf-8")
    result = run_checker(script, *more)
    assert result.returncode == 0, result.stdout + result.stderr

    block = next((folder / "pack").rglob("*.block"))
    block.write_bytes(block.read_bytes()[:-1])
    result = run_checker(script, *more)
    assert (result.returncode, "FAULT" in result.stdout) == (1, True)


@pytest.mark.slow
def test_the_figures_of_the_pack_are_rebuilt(folder):
    verdict = verify_pack(folder / "pack", [KEY])
    assert (verdict.ok, verdict.same_version, verdict.faults, verdict.differences) == (True, False, [], [])
    assert "from another version: n2ogw 0.1.0" in verdict.remarks[0]


@pytest.mark.slow
def test_a_pack_with_readings_above_the_range_checks_by_the_rules_that_made_it(folder):
    """That release counted 700 mg/Nm3 for the hour at 1,500: (440 + 700 + 440) × 50,000 is 0.079 t."""
    pack = folder / "over-range-pack"
    key = json.loads((pack / "pack.json").read_text())["sources"][0]["journals"][0]["public_key"]
    verdict = verify_pack(pack, [key])
    assert (verdict.faults, verdict.differences) == ([], [])
    assert 'n2o_t is "0.079", but rebuilt "0.119"' in " ".join(verdict.remarks)
