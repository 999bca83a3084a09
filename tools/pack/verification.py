"""Verifies a pack with this installation: runs the steps of `check.py`, rebuilds the pack, and compares the two."""

import shutil
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import msgspec
from sqlalchemy.exc import SQLAlchemyError

from central.calculating.result import Result
from central.recalculation.site import Json
from central.reports.reconciliation import cabinet_table, row_text, waterfall
from central.reports.tables import as_lines
from config.errors import InputError
from config.version import PROGRAM
from tools.pack.checker.main import PACK_FORMAT, UNREADABLE, PackCheck, read_contents, unreadable_text
from tools.pack.differences import differences, differs_only_above_range, figure_differences
from tools.pack.rebuilding import rebuild_pack


class PackVerdict(msgspec.Struct):
    """The outcome of verifying a pack. Its fields are the keys of the command's JSON."""

    ok: bool = False
    made_by: str | None = None
    verified_by: str = PROGRAM
    same_version: bool = True
    faults: list[str] = []  # as `check.py` finds them
    differences: list[str] = []  # from the rebuilt pack
    remarks: list[str] = []
    tonnes: list[str] = []  # the lines of `check.py`'s table
    details: list[str] = []  # its lines about each gateway


def verify_pack(pack: Path, keys: list[str], rebuilt: Path | None = None) -> PackVerdict:
    """Verify the pack in a folder. The rebuilt copy is kept if `rebuilt` names a folder for it."""
    if not (pack / "pack.json").is_file():
        raise InputError(f"{pack}: has no pack.json; name the folder that `n2ogw pack` wrote")
    verdict = PackVerdict()
    try:
        contents = read_contents(pack)
    except UNREADABLE as error:
        verdict.faults.append(unreadable_text(error))
        return verdict
    verdict.made_by = str(contents.get("made_by"))
    verdict.same_version = (verdict.made_by, contents["format"]) == (PROGRAM, PACK_FORMAT)
    pack_check = PackCheck(pack, contents, keys, verdict.faults)
    try:
        pack_check.run()
    except UNREADABLE as error:
        verdict.faults.append(unreadable_text(error))
    verdict.tonnes, verdict.details = pack_check.table, pack_check.details
    if (
        verdict.faults and not keys and (pack / "gateways").is_dir()
    ):  # with no key, no record would be taken in
        return verdict
    with tempfile.TemporaryDirectory(prefix="n2ogw-verify-") as scratch:
        try:
            _rebuild_and_compare(pack, contents, keys, Path(scratch), rebuilt, verdict)
        except (*UNREADABLE, InputError, SQLAlchemyError, ElementTree.ParseError) as error:
            verdict.faults.append(
                f"the pack cannot be rebuilt and compared ({type(error).__name__}: {error})"
            )
    verdict.ok = not (verdict.faults or verdict.differences)
    return verdict


def _rebuild_and_compare(
    pack: Path, contents: Json, keys: list[str], scratch: Path, kept: Path | None, verdict: PackVerdict
) -> None:
    rebuilt = scratch / "pack"
    rebuild_pack(pack, contents, keys, rebuilt, scratch / "central.db")
    if verdict.same_version:
        same_plots = contents.get("plots_by") == read_contents(rebuilt)["plots_by"]
        verdict.differences += differences(pack, rebuilt, compares_plots=same_plots)
        if not same_plots:
            verdict.remarks.append(
                "The plots were drawn by another version of Matplotlib, and are not compared."
            )
    else:
        _compare_figures(pack, contents, rebuilt, verdict)
    if kept:
        shutil.move(rebuilt, kept)


def _compare_figures(pack: Path, contents: Json, rebuilt: Path, verdict: PackVerdict) -> None:
    """Compare a pack from another version. Nothing signs the version, so the rebuilt audit trail is shown."""
    verdict.remarks.append(
        f"The pack is from another version: {verdict.made_by}, format {contents['format']}. This is {PROGRAM}, so "
        "only the main figures are compared. Do not rely on the pack's formulas, findings and reconciliation. "
        "Verify it with that version, or use the reports that --keep writes. What follows is from those."
    )
    result = msgspec.json.decode((rebuilt / "result.json").read_bytes(), type=Result)
    found = list(figure_differences(pack, rebuilt))
    if found and contents["format"] == 1 and not verdict.faults and differs_only_above_range(pack, rebuilt):
        verdict.remarks.append(
            "This version also counts the readings above a measuring range, which gives more:"
        )
        verdict.remarks += found
    else:
        verdict.differences += found
    cabinet = cabinet_table(result.cabinet)
    verdict.tonnes = [
        *(f"{row.n2o_t:>12} {row.tco2e:>12}  {row_text(row)}" for row in waterfall(result.reconciliation)),
        *([cabinet.caption, *as_lines(cabinet)] if cabinet.rows else ()),
        *(
            f"{finding.severity}: {finding.message}"
            for finding in result.findings
            if finding.severity != "note"
        ),
    ]
    if result.reconciliation:
        verdict.tonnes.insert(0, f"{'N2O (t)':>12} {'tCO2e':>12}")
