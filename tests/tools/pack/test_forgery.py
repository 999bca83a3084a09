"""A pack that was edited, with its hashes renewed, fails `check.py` or `verify-pack`."""

import hashlib
import json
import random
import re
import shutil
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import pytest

from tests.central.hours.works import n2ogw
from tests.support.rig import Rig
from tests.tools.pack.audited import START, Audited, settings
from tests.tools.pack.packing import PLANT, check, collect, contents, key_of, pack, renew_hashes
from tools.pack.verification import verify_pack

pytestmark = pytest.mark.slow
CREDITING = """
[plant]
name = "Plant 1"
gwp = 310
design_capacity_t = 200000
[column.stack_flow]
name = "flow"
[am0034]
edition = "2"
uncertainty_percent = 2
[[campaign]]
name = "B1"
role = "baseline"
start = 2026-03-01T00:00:00Z
end = 2026-03-02T00:00:00Z
[[campaign]]
name = "P1"
role = "project"
start = 2026-03-02T00:00:00Z
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two days at 600 mg/Nm3, with shift sheets. The second day is corrected to a fifth in the crediting pack."""
    plant = Audited(tmp_path_factory.mktemp("made")).run(48).collect()
    shifts = [f"{plant.at(8 * n)},{100 + n},8" for n in range(6)]
    plant.office.send("production", "\n".join(["time,acid,operating_hours", *shifts]), "--period-hours", 8)
    emissions = pack(plant.folder, plant.url).rename(plant.folder / "emissions")
    plant.correct("rescale", 24, 48, "--channel", "n2o", "--factor", 0.2)
    crediting = pack(plant.folder, plant.url, CREDITING, method="am0034")
    return SimpleNamespace(emissions=emissions, crediting=crediting, keys=[key_of(plant.rig)])


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made.emissions, tmp_path / "pack")


def edit(path, old, new, member=None):
    """Replace the first match of a pattern in a file, or in a member of the workbook."""

    def edited(data):
        changed = re.sub(old, new, data.decode(), count=1)
        assert changed != data.decode(), old
        return changed.encode()

    if member is None:
        path.write_bytes(edited(path.read_bytes()))
        return
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = edited(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def sheet(path, name):
    with zipfile.ZipFile(path) as archive:
        names = re.findall(r'<sheet name="(\w+)"', archive.read("xl/workbook.xml").decode())
    return f"xl/worksheets/sheet{names.index(name) + 1}.xml"


def faults(python, made, folder):
    renew_hashes(folder)
    return "\n".join(
        line for line in check(python, folder, made.keys, expect=1).splitlines() if "FAULT" in line
    )


def test_the_output_opens_with_the_verdict_and_the_tonnes(python, made):
    lines = [" ".join(line.split()) for line in check(python, made.emissions, made.keys).splitlines()]
    assert (lines[0][:3], lines[-1][:3]) == ("OK:", "OK:")
    assert lines[4:6] == [
        "1.440 381.6 as measured, recalculated from the signed samples",
        "1.440 381.6 as reported, recalculated",
    ]
    assert re.search(
        r"1\.440 +as measured.*\n +0\.864 +as reported", check(python, made.crediting, made.keys)
    )


@pytest.mark.parametrize("name", ["emissions", "crediting"])
def test_an_honest_pack_is_rebuilt_exactly(made, tmp_path, name):
    said = n2ogw(
        "verify-pack", getattr(made, name), "--key", made.keys[0], "--keep", tmp_path / "again"
    ).stdout
    assert said.startswith("OK: the pack is what its evidence gives")
    assert (tmp_path / "again/report.html").read_bytes() == (getattr(made, name) / "report.html").read_bytes()


def test_a_library_in_the_pack_is_not_imported_and_is_refused(made, folder):
    (folder / "nacl").mkdir()
    for name in ("nacl/__init__.py", "json.py"):
        (folder / name).write_text("print('IMPORTED')")
    renew_hashes(folder)
    run = subprocess.run(
        [sys.executable, "check.py", f"--key={made.keys[0]}"],
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (run.returncode, "IMPORTED" in run.stdout) == (1, False)
    assert "nacl/__init__.py is listed, but is no part" in run.stdout


def test_the_verifier_can_use_a_script_of_their_own(python, made, folder, tmp_path):
    said = n2ogw("check-script", "--output", tmp_path / "check.py").stdout
    assert said.startswith(hashlib.sha256((folder / "check.py").read_bytes()).hexdigest())
    (folder / ".DS_Store").touch()
    assert check(python, tmp_path, made.keys, "pack").startswith("OK")
    (folder / "notes.txt").touch()
    assert "notes.txt is not listed" in check(python, tmp_path, made.keys, "pack", expect=1)


@pytest.mark.parametrize(
    ("name", "sheet_name", "old", "new", "fault", "difference"),
    [
        ("report.html", None, "<b>382</b>", "<b>191</b>", "does not show the result 382", "191"),
        ("result.json", None, '"tco2e": 382', '"tco2e": 191', "= 191 tCO2e for 2026", "years.0.tco2e"),
        (
            "result.json",
            None,
            r'("measured",[^}]*"n2o_t":) [\d.]+',
            r"\1 0.72",
            "starts at 0.72 t",
            "reconciliation.0",
        ),
        ("report.xlsx", "Result", "<v>265</v>", "<v>132.5</v>", "× 132.5 =", "Result!C"),
        ("report.xlsx", "Hours", r"\*1E-9", "*1E-9/2", "has a number in it", "the formula of Hours!"),
        ("report.xlsx", "Settings", "<v>2</v>", "<v>0</v>", "substitute_sds = 0", "Settings!B"),
    ],
)
def test_an_edited_figure_fails_both_checks(
    python, made, folder, name, sheet_name, old, new, fault, difference
):
    edit(folder / name, old, new, sheet_name and sheet(folder / name, sheet_name))
    assert fault in faults(python, made, folder)
    assert difference in " ".join(verify_pack(folder, made.keys).differences)


def test_an_edited_sentence_is_named(made, folder):
    edit(folder / "report.html", "2026 is incomplete", "2026 is complete")
    renew_hashes(folder)
    said = n2ogw("verify-pack", folder, "--key", made.keys[0], expect=1).stdout
    assert re.search(
        r'DIFFERS: report.html: line \d+ is ".*2026 is complete.*, but rebuilt ".*is incomplete', said
    )


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (r",104\.0,", ",130.0,", "totals in imports.csv give 16.25"),
        (r",8\.0,", ",5.0,", "but 5.0 in imports.csv"),
    ],
)
def test_the_workbook_must_follow_the_imported_totals(python, made, tmp_path, old, new, fault):
    folder = shutil.copytree(made.crediting, tmp_path / "pack")
    edit(folder / "gateways/plant1/imports.csv", old, new)
    assert fault in faults(python, made, folder)


def test_withheld_blocks_and_another_channels_correction_excuse_no_cell(python, tmp_path):
    plant = Audited(tmp_path).run(4).collect(keep=lambda topic, _: "raw" not in topic)
    plant.correct("rescale", 0, 4, "--channel", "flow", "--factor", 1.001)
    folder, made = pack(tmp_path, plant.url), SimpleNamespace(keys=[key_of(plant.rig)])
    check(python, folder, made.keys)
    edit(folder / "report.xlsx", "<v>600</v>", "<v>60</v>", sheet(folder / "report.xlsx", "Hours"))
    edit(folder / "hours.csv", ",600", ",60")
    assert "n2o is 60 in the workbook's cell Hours!D5, but the samples and imports give 600" in faults(
        python, made, folder
    )


def test_a_line_that_is_left_out_is_named(python, tmp_path):
    plant = Audited(tmp_path).run(4).collect()
    other = Rig(tmp_path / "other", settings(name="line2"), START).run(3601).stop()
    collect(plant.url, other)
    folder = pack(tmp_path, plant.url, f"{PLANT}[source.plant1]\n[source.line2]\n")
    said = check(python, folder, [key_of(plant.rig), key_of(other)], expect=1)
    assert f"the key {key_of(other)} signed nothing" in said
    assert "names the source line2, which is missing" in said
    assert "source_missing" in (folder / "result.json").read_text()


def test_a_huge_block_is_named_without_being_read(python, made, folder):
    block = min(folder.rglob("*.block"))
    with block.open("wb") as file:
        file.truncate(3 << 30)
    assert f"{block.name} has 3,221,225,472 bytes" in check(python, folder, made.keys, expect=1)
    assert not verify_pack(folder, made.keys).ok


def test_a_pack_from_a_file_with_a_stated_offset_is_rebuilt(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    (tmp_path / "hours.csv").write_text(
        "time,n2o,flow,operating\n2026-03-01 00:00,6,5,1\n2026-03-01 01:00,6,5,1\n"
    )
    inputs = "--plant", tmp_path / "plant.toml", "--hours", tmp_path / "hours.csv", "--timezone", "+01:00"
    n2ogw("pack", "eu-ets", *inputs, "--output", tmp_path / "pack")
    assert verify_pack(tmp_path / "pack", []).ok


def test_a_claim_of_another_version_does_not_excuse_the_figures(made, tmp_path):
    folder = shutil.copytree(made.crediting, tmp_path / "pack")
    (folder / "pack.json").write_text(json.dumps(contents(folder) | {"made_by": "n2ogw 0.0.1"}))
    assert "does not name the version" in " ".join(verify_pack(folder, made.keys).faults)
    result = json.loads((folder / "result.json").read_text())
    result["reconciliation"][-1] |= {"description": "Plant file: n2o is wet", "favours_operator": False}
    (folder / "result.json").write_text(json.dumps(result | {"made_by": "n2ogw 0.0.1", "findings": []}))
    renew_hashes(folder)
    output = n2ogw("verify-pack", folder, "--key", made.keys[0]).stdout
    assert "NOT checked" in output and "from another version" in output and "n2o is wet" not in output
    assert re.search(r"Correction 1, n2o × 0.2 .* FAVOURS THE OPERATOR", output)
    edit(folder / "plant.toml", "uncertainty_percent = 2", "uncertainty_percent = 20")
    assert "reductions_tco2e" in " ".join(verify_pack(folder, made.keys).differences)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.soak) for n in range(6, 150))]
)
def test_any_changed_digit_fails_a_check(made, tmp_path, seed):
    chance = random.Random(seed)
    folder = shutil.copytree(chance.choice([made.emissions, made.crediting]), tmp_path / "pack")
    names = sorted(
        name for name in contents(folder)["files"] if re.search(rb"\d", (folder / name).read_bytes())
    )
    path = folder / chance.choice([*names, *["report.xlsx", "report.html", "result.json"] * 2])
    member = sheet(path, chance.choice(["Result", "Hours", "Settings"])) if path.suffix == ".xlsx" else None
    text = zipfile.ZipFile(path).read(member).decode() if member else path.read_text()
    # The first digit of a number, so that the change is more than one of rounding.
    position = chance.choice([match.start() for match in re.finditer(r"(?<![\d.])\d", text)])
    edit(path, rf"(?s)^(.{{{position}}})\d", rf"\g<1>{(int(text[position]) + 1) % 10}", member)
    renew_hashes(folder)
    assert not verify_pack(folder, made.keys).ok
