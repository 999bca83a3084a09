"""Names every difference between a pack and its rebuilt copy: by cell, formula, sentence, key or line."""

import difflib
import filecmp
import html
import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from tools.pack.checker.comparison import HEADING_ROW
from tools.pack.checker.files import file_names

_LONGEST_QUOTE = 200
_PLOT = re.compile(r"data:image/svg\+xml;base64,[\w+/=]+")
_SHEET_XML = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_RELATION_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
# The results that every version must agree on, as keys of result.json.
_FIGURES = re.compile(
    r"(years\.\d+\.(year|n2o_t|gwp|tco2e|reductions_tco2e)|reductions_tco2e|gwp|campaigns\.\d+\.(n2o_t|acid_t|ef_applied))"
)
_Cells = dict[str, tuple[str, object]]  # by address: the formula or "", and the value


def differences(pack: Path, rebuilt: Path, compares_plots: bool) -> Iterator[str]:
    """Yield a message for everything in a pack that is not as in the copy that the same version rebuilt."""
    given_names, rebuilt_names = set(file_names(pack)), set(file_names(rebuilt))
    for name in sorted(given_names | rebuilt_names):
        if name not in rebuilt_names:
            yield f"{name}: the rebuilt pack has no such file"
        elif name not in given_names:
            yield f"{name}: is missing"
        elif not filecmp.cmp(pack / name, rebuilt / name, shallow=False):
            yield from (
                f"{name}: {text}" for text in _file_differences(pack / name, rebuilt / name, compares_plots)
            )


def figure_differences(pack: Path, rebuilt: Path) -> Iterator[str]:
    """Yield a message for each main result that differs. Versions differ in their wording and layout."""
    given, again = (
        {
            key: value
            for key, value in _json_members(folder / "result.json").items()
            if _FIGURES.fullmatch(key)
        }
        for folder in (pack, rebuilt)
    )
    yield from (f"result.json: {text}" for text in _member_differences(given, again))


def differs_only_above_range(pack: Path, rebuilt: Path) -> bool:
    """Return whether two EU ETS workbooks give the same tonnes for every hour with no sample above a range."""
    given, again = _hourly_tonnes(pack), _hourly_tonnes(rebuilt)
    if given.keys() != again.keys():
        return False
    differing = [hour for hour in given if not _are_same(given[hour][0], again[hour][0])]
    return bool(differing) and all(again[hour][1] for hour in differing)


def _hourly_tonnes(pack: Path) -> dict[tuple[str, str], tuple[object, bool]]:
    """Return by sheet and hour: the tonnes of N2O, and whether a value has only a lower bound."""
    workbook = CalamineWorkbook.from_path(pack / "report.xlsx")
    hours: dict[tuple[str, str], tuple[object, bool]] = {}
    for sheet in [name for name in workbook.sheet_names if re.fullmatch(r"Hours(_\d+)?", name)]:
        headings, *rows = workbook.get_sheet_by_name(sheet).to_python(skip_empty_area=False)[
            HEADING_ROW - 1 :
        ]
        for row in rows:
            cells = dict(zip(map(str, headings), row, strict=True))
            has_bound = any(
                isinstance(cell, float) for heading, cell in cells.items() if " at least" in heading
            )
            hours[sheet, str(row[0])] = cells.get("N2O (t)"), has_bound
    return hours


def _file_differences(given: Path, rebuilt: Path, compares_plots: bool) -> Iterator[str]:
    if given.suffix == ".xlsx":
        yield from _workbook_differences(given, rebuilt)
    elif given.suffix == ".json":
        given_members, rebuilt_members = map(_json_members, (given, rebuilt))
        if given.name == "pack.json":  # its hashes would only repeat the other differences
            for members in (given_members, rebuilt_members):
                for key in [key for key in members if key.startswith(("files.", "plots_by"))]:
                    del members[key]
        yield from _member_differences(given_members, rebuilt_members)
    elif given.suffix == ".html":
        yield from _page_differences(_text(given), _text(rebuilt), compares_plots)
    else:
        pairs = zip_longest(_text(given).split("\n"), _text(rebuilt).split("\n"), fillvalue="")
        for number, (line, rebuilt_line) in enumerate(pairs, 1):
            cells = zip_longest(line.split(","), rebuilt_line.split(","), fillvalue="")
            if not all(_are_same(_number_or_text(one), _number_or_text(other)) for one, other in cells):
                yield _difference(f"line {number}", line, rebuilt_line)


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace")


def _difference(where: str, given: object, rebuilt: object) -> str:
    """Describe one difference. Of two long texts, the part from just before they differ is quoted."""
    given_text, rebuilt_text = (
        "nothing" if value in (None, "") else str(value) for value in (given, rebuilt)
    )
    if max(len(given_text), len(rebuilt_text)) > _LONGEST_QUOTE:
        pairs = enumerate(zip_longest(given_text, rebuilt_text))
        start = max(
            next((index for index, (one, other) in pairs if one != other), 0) - _LONGEST_QUOTE // 3, 0
        )
        given_text, rebuilt_text = (
            f"…{text[start : start + _LONGEST_QUOTE]}…" for text in (given_text, rebuilt_text)
        )
    return f'{where} is "{given_text}", but rebuilt "{rebuilt_text}"'


def _number_or_text(text: str) -> object:
    try:
        return float(text)
    except ValueError:
        return text


def _are_same(given: object, rebuilt: object) -> bool:
    """Return whether two values are equal. Another processor may round the last digits of a sum differently."""
    if isinstance(given, float) and isinstance(rebuilt, float):
        return math.isclose(given, rebuilt, rel_tol=1e-9, abs_tol=1e-12) or repr(given) == repr(rebuilt)
    return given == rebuilt


def _json_members(path: Path) -> dict[str, object]:
    """Return the values in a JSON file by their dotted keys, such as "years.0.tco2e"."""

    def flatten(value: object, key: str) -> Iterator[tuple[str, object]]:
        if isinstance(value, dict | list) and value:
            items: Iterable[tuple[object, object]] = (
                value.items() if isinstance(value, dict) else enumerate(value)
            )
            for name, item in items:
                yield from flatten(item, f"{key}.{name}".lstrip("."))
        else:
            yield key, value

    return dict(flatten(json.loads(path.read_bytes()), ""))


def _member_differences(given: dict[str, object], rebuilt: dict[str, object]) -> Iterator[str]:
    for key in given | rebuilt:
        if not _are_same(given.get(key), rebuilt.get(key)):
            yield _difference(key, given.get(key), rebuilt.get(key))


def _page_differences(given: str, rebuilt: str, compares_plots: bool) -> Iterator[str]:
    """Compare two HTML pages line by line. A line is a paragraph, a finding or a table's row."""
    if compares_plots:
        plots = zip(_PLOT.findall(given), _PLOT.findall(rebuilt), strict=False)
        yield from (f"plot {number} differs" for number, (one, other) in enumerate(plots, 1) if one != other)
    given_lines, rebuilt_lines = (_PLOT.sub("", page).split("\n") for page in (given, rebuilt))
    for tag, first, end, rebuilt_first, rebuilt_end in difflib.SequenceMatcher(
        None, given_lines, rebuilt_lines
    ).get_opcodes():
        if tag == "equal":
            continue
        pairs = zip_longest(given_lines[first:end], rebuilt_lines[rebuilt_first:rebuilt_end], fillvalue="")
        for number, (line, rebuilt_line) in enumerate(pairs, first + 1):
            shown, rebuilt_shown = _visible_text(line), _visible_text(rebuilt_line)
            if shown == rebuilt_shown:  # only the markup differs, which can hide text too
                shown, rebuilt_shown = line, rebuilt_line
            if shown != rebuilt_shown:
                yield _difference(f"line {number}", shown, rebuilt_shown)


def _visible_text(line: str) -> str:
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", line)).split())


def _workbook_differences(given_path: Path, rebuilt_path: Path) -> Iterator[str]:
    """Compare each cell's formula and value. If those agree, name any other part that differs."""
    with zipfile.ZipFile(given_path) as given, zipfile.ZipFile(rebuilt_path) as rebuilt:
        found = list(_cell_differences(given, rebuilt))
        yield from found
        if found:
            return
        # Formats, hidden rows and defined names also decide what a reader sees.
        for member in sorted({*given.namelist(), *rebuilt.namelist()}):
            parts = (
                archive.read(member) if member in archive.namelist() else b"" for archive in (given, rebuilt)
            )
            given_part, rebuilt_part = (
                re.sub(rb"<v>[^<]*</v>", b"", part).decode(errors="replace") for part in parts
            )
            if given_part != rebuilt_part:
                yield _difference(f"its part {member}", given_part, rebuilt_part)


def _cell_differences(given: zipfile.ZipFile, rebuilt: zipfile.ZipFile) -> Iterator[str]:
    given_sheets, rebuilt_sheets = _sheet_members(given), _sheet_members(rebuilt)
    for sheet in given_sheets | rebuilt_sheets:
        if sheet not in given_sheets or sheet not in rebuilt_sheets:
            yield f"only one of the two has the sheet {sheet}"
        elif given.read(given_sheets[sheet]) != rebuilt.read(rebuilt_sheets[sheet]):
            cells, rebuilt_cells = _cells(given, given_sheets[sheet]), _cells(rebuilt, rebuilt_sheets[sheet])
            for address in cells | rebuilt_cells:
                (formula, value), (rebuilt_formula, rebuilt_value) = (
                    of_sheet.get(address, ("", "")) for of_sheet in (cells, rebuilt_cells)
                )
                if formula != rebuilt_formula:
                    yield _difference(f"the formula of {sheet}!{address}", formula, rebuilt_formula)
                elif not _are_same(value, rebuilt_value):
                    yield _difference(f"{sheet}!{address}", value, rebuilt_value)


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the name of each sheet's file within a workbook, by the sheet's name."""
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.attrib["Id"]: relation.attrib["Target"] for relation in relations}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iter(f"{_SHEET_XML}sheet")
    return {
        sheet.attrib["name"]: "xl/" + targets[sheet.attrib[_RELATION_ID]].removeprefix("/xl/")
        for sheet in sheets
    }


def _cells(archive: zipfile.ZipFile, member: str) -> _Cells:
    """Read a sheet's cells from its XML. The library that `check.py` uses gives no formulas."""
    texts = []
    if "xl/sharedStrings.xml" in archive.namelist():
        texts = [
            "".join(item.itertext()) for item in ElementTree.fromstring(archive.read("xl/sharedStrings.xml"))
        ]
    cells: _Cells = {}
    with archive.open(member) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag != f"{_SHEET_XML}c":
                continue
            stored = element.findtext(f"{_SHEET_XML}v") or ""
            if element.get("t") == "s":
                stored = texts[int(stored)]
            elif element.get("t") == "inlineStr":
                stored = "".join(element.itertext())
            formula = element.findtext(f"{_SHEET_XML}f")
            cells[element.attrib["r"]] = f"={formula}" if formula else "", _number_or_text(stored)
            element.clear()
    return cells
