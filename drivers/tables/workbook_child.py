"""The child process of `workbook.py`.

It reads a workbook from standard input, and writes a `WorkbookReply` to standard output as MessagePack. Its
arguments name the sheets to read; without arguments it reads all visible sheets.
"""

import contextlib
import io
import re
import sys
import zipfile
import zlib
from datetime import timedelta
from typing import TYPE_CHECKING, Literal

import msgspec

from drivers.tables import limits
from drivers.tables.cell_formats import percent_cells
from drivers.tables.column import STORED_NUMBER

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_CONTROL_CHARACTERS = re.compile(r"[\0-\x1f]")
# Programs that write formulas often store no result, and calamine reads such a cell as empty.
_FORMULA_WITHOUT_RESULT = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


class WorkbookReply(msgspec.Struct):
    """The sheets that the child process read, or the problem that stopped it."""

    problem: Literal["too large", "unreadable", "not calculated"] | None = None
    sheets: dict[str, bytes] = {}  # tab-separated UTF-8 text, by sheet name
    all_names: list[str] = []  # includes hidden sheets and those that were not read


def _cell_text(value: object) -> str:
    if type(value) in (float, int):
        return STORED_NUMBER + repr(value).removesuffix(".0")
    if isinstance(value, timedelta):  # a time of day in the format [h]:mm
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    text = _CONTROL_CHARACTERS.sub(" ", str(value))
    if '"' in text:  # quote it as in CSV
        return '"' + text.replace('"', '""') + '"'
    return text


def _sheet_text(sheet: "CalamineSheet", percents: dict[int, list[int]]) -> bytes:
    """Return a sheet as tab-separated text, with "%" after each number that is formatted as per cent.

    Line n is row n, because `iter_rows` starts at the top of the sheet even where that is empty.
    """
    if not sheet.start:  # the sheet is empty
        return b""
    first_column = sheet.start[1]
    text = io.BytesIO()
    for row_number, row in enumerate(sheet.iter_rows(), 1):
        cells = list(map(_cell_text, row))
        for column in percents.get(row_number, ()):
            index = column - first_column
            if 0 <= index < len(cells) and cells[index].startswith(STORED_NUMBER):
                cells[index] += "%"
        text.write("\t".join(cells).encode() + b"\n")
    return text.getvalue()


def _lacks_results(data: bytes) -> bool:
    """Return whether an xlsx workbook has a formula whose result was not saved."""
    if not data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(b"</f>" in xml and _FORMULA_WITHOUT_RESULT.search(xml) for xml in sheets)


def _read(data: bytes, requested_names: list[str]) -> WorkbookReply:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if _lacks_results(data):
        return WorkbookReply("not calculated")
    worksheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not requested_names:
        names = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        names = [
            sheet.name for sheet in worksheets if sheet.name.casefold() in map(str.casefold, requested_names)
        ]
    reply = WorkbookReply(all_names=[sheet.name for sheet in worksheets])
    cell_count = 0
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        cell_count += sheet.total_height * sheet.width
        if cell_count > limits.MAX_WORKBOOK_CELLS:
            return WorkbookReply("too large")
        reply.sheets[name] = _sheet_text(sheet, percent_cells(data, name))
    if sum(map(len, reply.sheets.values())) > limits.MAX_FILE_BYTES:
        return WorkbookReply("too large")
    return reply


def _limit_resources() -> None:
    # Windows has no such limits, and a tighter one that is already in force cannot be raised.
    with contextlib.suppress(ImportError, ValueError):
        import resource

        for kind, limit in (
            (resource.RLIMIT_CORE, 0),
            (resource.RLIMIT_CPU, limits.MAX_WORKBOOK_CPU_SECONDS),
            (resource.RLIMIT_AS, limits.MAX_WORKBOOK_MEMORY_BYTES),
        ):
            resource.setrlimit(kind, (limit, limit))


def main() -> None:
    """Convert the workbook on standard input, and write the reply to standard output."""
    from python_calamine import CalamineError

    _limit_resources()
    try:
        reply = _read(sys.stdin.buffer.read(), sys.argv[1:])
    except (CalamineError, OSError, zipfile.BadZipFile, zlib.error) as error:
        is_too_large = "limit exceeded" in str(error)
        reply = WorkbookReply("too large") if is_too_large else WorkbookReply("unreadable")
    sys.stdout.buffer.write(msgspec.msgpack.encode(reply))


if __name__ == "__main__":
    main()
