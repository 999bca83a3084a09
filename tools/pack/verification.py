"""Verifies a pack with this installation: runs the steps of `check.py`, rebuilds the pack, and compares the two."""

import shutil
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import msgspec
from sqlalchemy.exc import SQLAlchemyError

from central.recalculation.site import Json
from config.errors import InputError
from config.version import PROGRAM
from tools.pack.checker.main import PACK_FORMAT, UNREADABLE, PackCheck, read_contents, unreadable_text
from tools.pack.differences import differences, figure_differences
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
    with tempfile.TemporaryDirectory(prefix="n2ogw-verify-") as scratch:
        try:
            _rebuild_and_compare(pack, contents, keys, Path(scratch), rebuilt, verdict)
        except (*UNREADABLE, InputError, SQLAlchemyError, ElementTree.ParseError) as error:
            verdict.faults.append(f"the pack cannot be rebuilt and compared: {error}")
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
        verdict.differences += figure_differences(pack, rebuilt)
        verdict.remarks.append(
            f"The pack is from another version: {verdict.made_by}, format {contents['format']}. This is {PROGRAM}, so "
            "only the main figures are compared. Install that version to compare every cell, formula and sentence."
        )
    if kept:
        shutil.move(rebuilt, kept)
