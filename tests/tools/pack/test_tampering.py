"""A plant with a card change, a late QAL2 and a correction: `check.py` passes, and names whatever is changed."""

import ast
import csv
import io
import json
import os
import random
import re
import shutil
import subprocess
import sys
from collections import Counter
from statistics import fmean
from types import SimpleNamespace

import openpyxl
import pytest

from buffer.blocks import decode_block, encode_block
from central.plant.names import UNITS
from config.times import iso_utc
from tests.central.imports.office import central
from tests.support.processes import n2ogw
from tests.support.rig import Rig, site_text
from tests.tools.pack.packing import PLANT, calibrate, check, collect, contents, key_of, renew_hashes
from tools.pack.checker.hours import CENTRAL_UNITS
from tools.pack.script import check_script

pytestmark = pytest.mark.slow
START = "2026-01-01T00:00:00Z"
SITE = site_text(gateway="sample_seconds = 600")


@pytest.fixture(scope="module", params=[24, pytest.param(730, marks=pytest.mark.soak)], ids=["days", "year"])
def made(request, tmp_path_factory):
    """Twelve parts of so many hours: days, or months. The card is changed after the sixth."""
    folder, part_s, noise = tmp_path_factory.mktemp("made"), 3600 * request.param, random.Random(1)
    url, values = folder / "central.db", {"n2o": lambda seconds: noise.gauss(100, 3), "flow": 50_000.0}
    old = Rig(folder / "old", SITE, start=START, **values)
    start_s = old.true_seconds
    old.run(6 * part_s + 1).stop()
    new = Rig(folder / "new", SITE, start=iso_utc(start_s + 6 * part_s), **values).run(3 * part_s)
    calibrate(new, start_s + 2 * part_s, 2.0, 1.1)
    new.run(3 * part_s + 1).stop()
    collect(url, old)
    central("accept-key", "--db", url, "--", "plant1", key_of(new))
    collect(url, new)
    (folder / "plant.toml").write_text(PLANT)
    store = "--db", url, "--gateway", "plant1"
    period = "--from", iso_utc(start_s + part_s), "--to", iso_utc(start_s + 3 * part_s)
    central(
        "correct", "rescale", *store, *period, "--channel", "flow", "--factor", 1.2, "--why", "wrong area"
    )
    n2ogw(
        "pack",
        "eu-ets",
        "--plant",
        folder / "plant.toml",
        *store,
        "--year",
        2026,
        "--output",
        folder / "pack",
    )
    return SimpleNamespace(
        pack=folder / "pack", keys=[key_of(old), key_of(new)], part_h=request.param, start_s=start_s
    )


@pytest.fixture
def pack(made, tmp_path):
    return shutil.copytree(made.pack, tmp_path / "pack")


def faults(python, made, pack):
    """As if whoever changed it had also renewed the hashes in pack.json."""
    renew_hashes(pack)
    return [
        line for line in check(python, pack, made.keys, expect=1).splitlines() if line.startswith("FAULT")
    ]


def first_journal(pack):
    return pack / "gateways/plant1/records" / f"{contents(pack)['sources'][0]['journals'][0]['id']}.jsonl"


def edit_lines(path, change):
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))


def edit_hours(pack, change):
    workbook = openpyxl.load_workbook(pack / "report.xlsx", data_only=True)
    change(workbook["Hours"])
    workbook.save(pack / "report.xlsx")


def test_it_passes_and_the_tonnes_are_those_of_the_plant(python, made):
    output = check(python, made.pack, made.keys)
    assert f"plant1: {12 * made.part_h:,} signed hours" in output
    assert "a = 2, b = 1.1" in output
    assert re.search(r"entry 1: rescale \(channel flow, factor 1.2.*\n.*wrong area", output)
    [year] = json.loads((made.pack / "result.json").read_text())["years"]
    ppm_parts = 100 + 100 * 1.2 + 112 * 1.2 + 9 * 112
    assert year["n2o_t"] == pytest.approx(ppm_parts * made.part_h * 44 / 22.4 * 50_000 / 1e9, rel=0.003)


def test_its_hours_file_gives_the_same_result(made):
    inputs = "--plant", made.pack / "plant.toml", "--hours", made.pack / "hours.csv"
    again = json.loads(n2ogw("calc", "eu-ets", *inputs, "--json").stdout)
    assert again["years"] == json.loads((made.pack / "result.json").read_text())["years"]


def test_cryptography_serves_in_place_of_pynacl(python_with_cryptography, made, pack):
    edit_lines(first_journal(pack), lambda lines: [*lines[:9], lines[9].replace("ppm", "ppb"), *lines[10:]])
    assert "record 10 of" in faults(python_with_cryptography, made, pack)[0]
    assert "OK:" in check(python_with_cryptography, made.pack, made.keys)


def test_an_hours_samples_average_to_its_value(python, made):
    hour = iso_utc(made.start_s + 2 * made.part_h * 3600)
    rows = list(csv.DictReader(io.StringIO(check(python, made.pack, made.keys, "--samples", hour))))
    [stated] = [row for row in csv.DictReader((made.pack / "hours.csv").open()) if row["time"] == hour]
    assert [row["time"][14:16] for row in rows] == ["00", "10", "20", "30", "40", "50"]
    assert [float(row["n2o_used"]) for row in rows] == pytest.approx(
        [2 + 1.1 * float(row["n2o"]) for row in rows]
    )
    assert fmean(float(row["n2o_used"]) for row in rows) * 44 / 22.4 == pytest.approx(float(stated["n2o"]))
    assert (rows[0]["flow"], rows[0]["flow_used"]) == ("50000.0", "60000.0")


def test_a_changed_sample(python, made, pack):
    path = pack / "gateways/plant1/blocks" / first_journal(pack).stem / "10.block"
    first, *others = decode_block(path.read_bytes())
    path.write_bytes(encode_block([first._replace(data=b"\x41" + first.data[1:]), *others]))
    [fault] = faults(python, made, pack)
    assert re.search(r"hour 2026-01-01T\d\d:00:00Z: record 10 .* raw block was altered", fault)
    path.unlink()
    assert "raw block was removed" in faults(python, made, pack)[0]


def test_a_changed_record(python, made, pack):
    edit_lines(
        first_journal(pack), lambda lines: [*lines[:9], lines[9].replace("50000", "40000"), *lines[10:]]
    )
    assert re.search("record 10 of journal .* was altered", faults(python, made, pack)[0])


def test_a_changed_hour(python, made, pack):
    edit_lines(pack / "hours.csv", lambda lines: [*lines[:3], lines[3].replace("50000", "40000"), *lines[4:]])
    [fault] = faults(python, made, pack)
    assert "2026-01-01T02:00:00Z: stack_flow is 40000 in hours.csv" in fault


@pytest.mark.parametrize("value", [150, None])
def test_a_changed_workbook_cell(python, made, pack, value):
    edit_hours(pack, lambda sheet: setattr(sheet["D7"], "value", value))
    [fault] = faults(python, made, pack)
    assert f"2026-01-01T02:00:00Z: n2o is {value or 'nothing'} in the workbook's cell Hours!D7" in fault


@pytest.mark.parametrize("name", ["report.xlsx", "report.html", "gateways/plant1/imports.csv"])
def test_any_other_change_of_a_file(python, made, pack, name):
    with (pack / name).open("ab") as file:
        file.write(b"\n")
    assert f"FAULT: {name} is not as it was packed" in check(python, pack, made.keys, expect=1)


def test_a_changed_correction(python, made, pack):
    corrections_log = pack / "gateways/plant1/corrections.jsonl"
    edit_lines(corrections_log, lambda lines: [lines[0].replace("wrong area", "agreed")])
    [fault] = faults(python, made, pack)
    assert "corrections.jsonl: its last entry" in fault
    edit_lines(corrections_log, lambda lines: [lines[0].replace("1.2", "1.1")])
    assert (
        f"{iso_utc(made.start_s + made.part_h * 3600)}: stack_flow is 60000" in faults(python, made, pack)[1]
    )


def test_a_changed_plant_file(python, made, pack):
    edit_lines(pack / "plant.toml", lambda lines: [*lines, "# more\n"])
    assert faults(python, made, pack) == ["FAULT: plant.toml is not the plant file that the report names"]


@pytest.mark.parametrize(
    "change",
    [
        lambda listed: listed["sources"].clear(),
        lambda listed: listed["sources"][0]["names"].pop("n2o"),
        lambda listed: listed["sources"][0]["names"]["n2o"].update(plant_file_to_unit=[0.5, 0]),
        lambda listed: listed["sources"][0].update(gateway="", journals=[]),
    ],
    ids=["no source", "no name", "a factor", "as if unsigned"],
)
def test_the_unsigned_list_cannot_excuse_a_changed_cell(python, made, pack, change):
    edit_hours(pack, lambda sheet: setattr(sheet["D7"], "value", sheet["D7"].value / 2))
    change(listed := contents(pack))
    (pack / "pack.json").write_text(json.dumps(listed))
    assert faults(python, made, pack)


def test_another_key(python, made):
    output = check(python, made.pack, made.keys[:1], expect=1)
    assert f"is signed with the key {made.keys[1]}, which is not one that you gave" in output


@pytest.mark.parametrize("records_too", [False, True])
def test_a_dropped_month(python, made, pack, records_too):
    first, count = 3 * made.part_h, made.part_h
    edit_hours(pack, lambda sheet: sheet.delete_rows(5 + first, count))
    edit_lines(pack / "hours.csv", lambda lines: lines[: 1 + first] + lines[1 + first + count :])
    dropped = {iso_utc(made.start_s + 3600 * hour) for hour in range(first, first + count)}
    if records_too:
        edit_lines(
            first_journal(pack), lambda lines: [x for x in lines if json.loads(x).get("start") not in dropped]
        )
    [fault, *_] = faults(python, made, pack)
    assert (
        "is missing: the next is record" if records_too else f"{min(dropped)} is missing from the workbook"
    ) in fault


def test_the_script_imports_nothing_of_ours_and_no_part_hides_anothers_name():
    assert CENTRAL_UNITS == UNITS
    tree = ast.parse(check_script())
    imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    imported |= {
        alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names
    }
    outside = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    assert outside == {"numpy", "python_calamine", "nacl", "cryptography"}
    names = [node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    targets = (target for node in tree.body if isinstance(node, ast.Assign) for target in node.targets)
    names += [node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_a_reader_that_stops_early_is_no_fault_of_the_pack(python, made):
    hour = iso_utc(made.start_s + 2 * made.part_h * 3600)
    read_end, write_end = os.pipe()
    os.close(read_end)
    result = subprocess.run(
        # Unbuffered, so that the first line already meets the closed pipe.
        [*python, "-u", "check.py", *(f"--key={key}" for key in made.keys), "--samples", hour],
        cwd=made.pack,
        stdout=write_end,
        stderr=subprocess.PIPE,
        check=False,
    )
    os.close(write_end)
    assert (result.returncode, result.stderr) == (1, b"")
