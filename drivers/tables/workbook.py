"""Converts the sheets of a workbook to tab-separated text.

python-calamine runs in a child process with resource limits. It allocates memory for the whole rectangle that
a sheet's cells span, and aborts the process if that fails, so one stray cell far away could end the caller.
"""

import io
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path

import msgspec

from config.errors import InputError, suggest
from drivers.tables.column import quoted
from drivers.tables.limits import MAX_WORKBOOK_CELLS, MAX_WORKBOOK_UNPACKED_BYTES
from drivers.tables.workbook_child import WorkbookReply


def read_sheets(data: bytes, only: str | Sequence[str] | None, source: str) -> dict[str, bytes]:
    """Return the text of each sheet by name: those in `only` that exist, or else all visible sheets."""
    names = [only] if isinstance(only, str) else list(only or ())
    if data.startswith(b"PK"):
        _check_unpacked_size(data, source)
    child = subprocess.run(
        [sys.executable, "-m", "drivers.tables.workbook_child", *names],
        input=data,
        capture_output=True,
        cwd=Path(__file__).parents[2],  # import this copy of the package, and nothing from the user's folder
    )
    reply = WorkbookReply("too large")  # in case the child crashed, or reached one of its limits
    if child.returncode == 0:
        reply = msgspec.msgpack.decode(child.stdout, type=WorkbookReply)
    if reply.problem == "too large":
        raise InputError(
            f"{source}: is damaged, or its sheets span more than {MAX_WORKBOOK_CELLS:,} cells; delete stray "
            "cells far from the table, name one sheet with --sheet, or save the sheet as CSV"
        )
    if reply.problem == "unreadable":
        raise _unreadable(source)
    if reply.problem == "not calculated":
        raise InputError(f"{source}: has formulas without results; open it in a spreadsheet and save it")
    if not reply.sheets:
        problem = f"no sheet {quoted(names[0])}" if names else "no visible sheet"
        raise InputError(
            f"{source}: has {problem}; for --sheet, {suggest(''.join(names[:1]), reply.all_names)}"
        )
    return reply.sheets


def _check_unpacked_size(data: bytes, source: str) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise _unreadable(source) from None
    if unpacked_bytes > MAX_WORKBOOK_UNPACKED_BYTES:
        raise InputError(
            f"{source}: unpacks to more than {MAX_WORKBOOK_UNPACKED_BYTES >> 20} MiB; save the sheet as CSV"
        )


def _unreadable(source: str) -> InputError:
    return InputError(
        f"{source}: is damaged, has a password, or is not a workbook; save it again as xlsx or CSV"
    )
