"""Finds the cells of an xlsx sheet that are formatted as per cent.

Such a cell stores 0.08 and shows 8 %. python-calamine does not report formats, so this module reads the
workbook's XML itself.
"""

import io
import re
import zipfile
from xml.etree import ElementTree

_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
_LITERAL = re.compile(r'"[^"]*"|\\.|_.')  # literal text in a format, where % does not scale the number
_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*>")
_REFERENCE = re.compile(rb'\sr="([A-Z]+)(\d+)"')


def percent_cells(data: bytes, sheet: str) -> dict[int, list[int]]:
    """Return the per cent cells as {row, from 1: [columns, from 0]}. Only xlsx workbooks have any."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        try:
            styles = _percent_styles(ElementTree.fromstring(archive.read("xl/styles.xml")))
            if not styles:
                return {}
            xml = archive.read(_sheet_path(archive, sheet))
        except (KeyError, ElementTree.ParseError):  # the file is not xlsx, or has no styles
            return {}
    has_style = re.compile(rb'\ss="(?:%b)"' % "|".join(styles).encode())
    cells: dict[int, list[int]] = {}
    for match in _CELL.finditer(xml):
        if has_style.search(match[0]) and (reference := _REFERENCE.search(match[0])):
            # The column's letters are a number in base 26, with A (ASCII 65) as 1.
            column = sum((letter - 64) * 26**power for power, letter in enumerate(reference[1][::-1]))
            cells.setdefault(int(reference[2]), []).append(column - 1)
    return cells


def _percent_styles(styles: ElementTree.Element) -> list[str]:
    """Return the numbers of the cell styles that use a per cent format."""
    formats = _BUILT_IN_PERCENT_FORMATS | {
        number_format.get("numFmtId")
        for number_format in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in _LITERAL.sub("", number_format.get("formatCode", ""))
    }
    cell_styles = styles.iterfind("{*}cellXfs/{*}xf")
    return [str(number) for number, style in enumerate(cell_styles) if style.get("numFmtId") in formats]


def _sheet_path(archive: zipfile.ZipFile, sheet: str) -> str:
    """Return the path of a sheet's XML file inside the workbook."""
    relation_ids = {}
    for element in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet"):
        for attribute, value in element.items():
            if attribute.endswith("}id"):
                relation_ids[element.get("name")] = value
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.get("Id"): relation.get("Target", "") for relation in relations}
    target = targets[relation_ids[sheet]]
    if target.startswith("/"):
        return target[1:]
    return f"xl/{target}"
