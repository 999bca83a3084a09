"""Which cells of an xlsx sheet are shown as per cent. python-calamine gives no formats."""

import io
import re
import zipfile
from xml.etree import ElementTree

_BUILT_IN = {"9", "10"}
_LITERAL = re.compile(r'"[^"]*"|\\.|_.')  # a % in these only decorates the number
_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*>")
_REFERENCE = re.compile(rb'\sr="([A-Z]+)(\d+)"')


def percent_cells(data: bytes, sheet: str) -> dict[int, list[int]]:
    """By row, from 1: the columns, from 0."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        try:
            styles = _percent_styles(ElementTree.fromstring(archive.read("xl/styles.xml")))
            xml = archive.read(_member(archive, sheet)) if styles else b""
        except (KeyError, ElementTree.ParseError):  # no xlsx, or no styles
            return {}
    has_style = re.compile(rb'\ss="(?:%b)"' % "|".join(styles).encode())
    cells: dict[int, list[int]] = {}
    for match in _CELL.finditer(xml):
        if has_style.search(match[0]) and (reference := _REFERENCE.search(match[0])):
            column = sum((letter - 64) * 26**power for power, letter in enumerate(reference[1][::-1]))
            cells.setdefault(int(reference[2]), []).append(column - 1)
    return cells


def _percent_styles(styles: ElementTree.Element) -> list[str]:
    formats = _BUILT_IN | {
        own.get("numFmtId")
        for own in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in _LITERAL.sub("", own.get("formatCode", ""))
    }
    used = styles.iterfind("{*}cellXfs/{*}xf")
    return [str(number) for number, style in enumerate(used) if style.get("numFmtId") in formats]


def _member(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    ids = {own.get("name"): value for own in sheets for key, value in own.items() if key.endswith("}id")}
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {own.get("Id"): own.get("Target", "") for own in relations}[ids[sheet]]
    return target[1:] if target.startswith("/") else f"xl/{target}"
