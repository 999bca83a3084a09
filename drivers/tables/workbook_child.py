"""The child process of `workbook.py`: a workbook on standard input, a `WorkbookReply` on standard output."""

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
    problem: Literal["too large", "unreadable", "not calculated"] | None = None
    sheets: dict[str, bytes] = {}
    all_names: list[str] = []


def _cell_text(value: object) -> str:
    if type(value) in (float, int):
        return STORED_NUMBER + repr(value).removesuffix(".0")
    if isinstance(value, timedelta):  # a time of day in the format [h]:mm
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    text = _CONTROL_CHARACTERS.sub(" ", str(value))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _sheet_text(sheet: "CalamineSheet", percents: dict[int, list[int]]) -> bytes:
    """Line n is row n: `iter_rows` starts at the top of the sheet, even where that is empty."""
    text = io.BytesIO()
    for number, row in enumerate(sheet.iter_rows() if sheet.start else (), 1):
        cells = list(map(_cell_text, row))
        for column in percents.get(number, ()):
            place = column - (sheet.start or (0, 0))[1]
            if 0 <= place < len(cells) and cells[place].startswith(STORED_NUMBER):
                cells[place] += "%"
        text.write("\t".join(cells).encode() + b"\n")
    return text.getvalue()


def _lacks_results(data: bytes) -> bool:
    if not data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(b"</f>" in xml and _FORMULA_WITHOUT_RESULT.search(xml) for xml in sheets)


def _read(data: bytes, only: list[str]) -> WorkbookReply:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if _lacks_results(data):
        return WorkbookReply("not calculated")
    listed = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not only:
        names = [sheet.name for sheet in listed if sheet.visible == SheetVisibleEnum.Visible]
    else:
        names = [sheet.name for sheet in listed if sheet.name.casefold() in map(str.casefold, only)]
    reply = WorkbookReply(all_names=[sheet.name for sheet in listed])
    cells = 0
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        cells += sheet.total_height * sheet.width
        if cells > limits.MAX_WORKBOOK_CELLS:
            return WorkbookReply("too large")
        reply.sheets[name] = _sheet_text(sheet, percent_cells(data, name))
    return (
        WorkbookReply("too large") if sum(map(len, reply.sheets.values())) > limits.MAX_FILE_BYTES else reply
    )


def _limit_resources() -> None:
    # Windows has no such limits, and a tighter one that is already in force cannot be raised.
    with contextlib.suppress(ImportError, ValueError):
        import resource

        for kind, most in (
            (resource.RLIMIT_CORE, 0),
            (resource.RLIMIT_CPU, limits.MAX_WORKBOOK_CPU_SECONDS),
            (resource.RLIMIT_AS, limits.MAX_WORKBOOK_MEMORY_BYTES),
        ):
            resource.setrlimit(kind, (most, most))


def main() -> None:
    from python_calamine import CalamineError

    _limit_resources()
    try:
        reply = _read(sys.stdin.buffer.read(), sys.argv[1:])
    except (CalamineError, OSError, zipfile.BadZipFile, zlib.error) as error:
        reply = WorkbookReply("too large" if "limit exceeded" in str(error) else "unreadable")
    sys.stdout.buffer.write(msgspec.msgpack.encode(reply))


if __name__ == "__main__":
    main()
