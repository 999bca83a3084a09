"""Writes sheets whose formulas refer to columns by name, each with the program's figure as its cached value.

In a formula, `[flow]` is this row's cell, `[flow^]` the one above, `[Years.gwp@2]` that of a sheet's third
row of data, and `[Hours.flow@0:24]` a range, counted as a slice is. `{=…}` is an array formula.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xlsxwriter
from numpy.typing import NDArray
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import xl_col_to_name

from config.errors import InputError

MOST_ROWS = 1_048_576
_WRAPPED_WIDTH = 60  # wider columns hold sentences
_REFERENCE = re.compile(r"\[(?:(\w+)\.)?(\w+)(?:(\^)|@(\d+)(?::(\d+))?)?\]")
Formulas = str | Sequence[str | None] | None


@dataclass(frozen=True)
class SheetColumn:
    """A row with no formula holds its value as an input. With a formula, NaN is "" and None is "n/a"."""

    key: str
    heading: str
    values: Sequence[Any] | NDArray[Any]
    formula: Formulas = None  # for all rows, or row by row
    number_format: str = "General"
    width: float = 13
    only: NDArray[np.bool_] | None = None  # the other rows stay empty


@dataclass(frozen=True)
class Sheet:
    name: str
    notes: Sequence[str]  # above the table; the first is the title
    columns: Sequence[SheetColumn]
    names: Mapping[str, str] = field(default_factory=dict)  # defined name -> reference

    @property
    def first_row(self) -> int:
        """Of the data, as the spreadsheet counts."""
        return len(self.notes) + 3


def rows_of(span: slice) -> str:
    return f"@{span.start}:{span.stop}"


def by_span(count: int, parts: Iterable[tuple[slice, str]]) -> list[str | None]:
    formulas: list[str | None] = [None] * count
    for span, formula in parts:
        formulas[span] = [formula] * (span.stop - span.start)
    return formulas


def suffixed(sheets: Sequence[Sheet], suffix: str) -> list[Sheet]:
    """The same sheets with other names, for themselves and for what they define."""
    own = [name for sheet in sheets for name in sheet.names]
    pattern = re.compile(rf"(?<=\[)\w+(?=\.)|(?<![\w\[.])(?:{'|'.join(own)})\b")

    @cache
    def renamed(formula: str | None) -> str | None:
        return formula and pattern.sub(lambda match: match[0] + suffix, formula)

    def of_column(column: SheetColumn) -> SheetColumn:
        given = column.formula
        formula = renamed(given) if given is None or isinstance(given, str) else list(map(renamed, given))
        return replace(column, formula=formula)

    return [
        Sheet(
            sheet.name + suffix,
            sheet.notes,
            list(map(of_column, sheet.columns)),
            {name + suffix: renamed(reference) or "" for name, reference in sheet.names.items()},
        )
        for sheet in sheets
    ]


def write_sheets(path: Path, sheets: Sequence[Sheet], created: datetime) -> None:
    if max(sheet.first_row + len(sheet.columns[0].values) for sheet in sheets) > MOST_ROWS:
        raise InputError(f"{path}: there are more hours than a sheet has rows; calculate fewer years")
    with path.open("wb") as file:
        book = xlsxwriter.Workbook(file, {"constant_memory": True})
        book.set_properties({"created": created})
        writer = _Writer(book, sheets)
        for sheet in sheets:
            writer.write(sheet)
        try:
            book.close()
        except FileCreateError as error:
            raise InputError(f"{path}: cannot be written ({error}); check the free space") from None


def _plain(text: str) -> str:
    """XlsxWriter takes a string within <r> and </r> for ready-made XML, which users' text must never be."""
    return f"{text} " if text.endswith("</r>") else text


class _Worksheet(xlsxwriter.worksheet.Worksheet):  # type: ignore[misc]
    def _prepare_formula(self, formula: str, expand_future_functions: bool = False) -> str:
        """The library searches each formula for newer functions, at great cost. None is used here."""
        return formula.removeprefix("{").removeprefix("=").removesuffix("}")


class _Writer:
    def __init__(self, book: Any, sheets: Sequence[Sheet]) -> None:
        self.book = book
        self.sheets = {sheet.name: sheet for sheet in sheets}
        self.letters = {
            (sheet.name, column.key): xl_col_to_name(place)
            for sheet in sheets
            for place, column in enumerate(sheet.columns)
        }

    def resolve(self, formula: str, home: str) -> str:
        """A pattern for `%`, with this row's number and the one above."""

        def address(match: re.Match[str]) -> str:
            name, key, above, start, stop = match.groups()
            sheet = self.sheets[name or home]
            letter, prefix = self.letters[sheet.name, key], "" if sheet.name == home else f"{sheet.name}!"
            if start is None:
                return f"{letter}%({'above' if above else 'row'})d"
            first = f"{prefix}${letter}${sheet.first_row + int(start)}"
            return first if stop is None else f"{first}:${letter}${sheet.first_row + int(stop) - 1}"

        return _REFERENCE.sub(address, formula)

    def write(self, sheet: Sheet) -> None:
        page = self.book.add_worksheet(sheet.name, _Worksheet)
        self._write_head(page, sheet)
        for name, reference in sheet.names.items():
            self.book.define_name(name, "=" + self.resolve(reference, ""))
        patterns: dict[str, str] = {}
        cells = [self._cells(column) for column in sheet.columns]
        for row, entries in enumerate(
            zip(*(entries for entries, _, _ in cells), strict=True), sheet.first_row - 1
        ):
            numbers, lines = {"row": row + 1, "above": row}, 1
            for place, (value, formula) in enumerate(entries):
                _, given, derived = cells[place]
                blank = isinstance(value, float) and not math.isfinite(value)
                if formula:
                    if formula not in patterns:
                        patterns[formula] = self.resolve(formula, sheet.name)
                    cached = "" if blank else "n/a" if value is None else value
                    page.write_formula(row, place, patterns[formula] % numbers, derived, cached)
                elif blank or value == "":
                    continue
                elif value is None or isinstance(value, str):
                    page.write_string(row, place, _plain(value or "n/a"), derived)
                    if (width := sheet.columns[place].width) > _WRAPPED_WIDTH:
                        lines = max(lines, math.ceil(len(value or " ") / (0.9 * width)))
                        page.set_row(row, 15 * lines)
                else:
                    page.write_number(row, place, value, given)

    def _cells(self, column: SheetColumn) -> tuple[list[tuple[Any, str | None]], Any, Any]:
        """Each row's value and formula, and the formats of inputs and of formulas."""
        values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
        values = [int(value) if isinstance(value, bool) else value for value in values]
        formulas = column.formula
        if formulas is None or isinstance(formulas, str):
            formulas = [formulas] * len(values)
        entries = list(zip(values, formulas, strict=True))
        if column.only is not None:
            entries = [
                entry if shown else ("", None) for entry, shown in zip(entries, column.only, strict=True)
            ]
        style: dict[str, object] = {"num_format": column.number_format, "valign": "top"}
        style |= {"text_wrap": True} if column.width > _WRAPPED_WIDTH else {}
        style |= {} if column.number_format == "General" else {"align": "right"}
        return entries, self.book.add_format(style | {"font_color": "#1f4fbf"}), self.book.add_format(style)

    def _write_head(self, page: Any, sheet: Sheet) -> None:
        title = self.book.add_format({"bold": True, "font_size": 13})
        heading = {"bold": True, "text_wrap": True, "valign": "bottom", "bg_color": "#e4ebf2", "bottom": 1}
        for row, note in enumerate(sheet.notes):
            page.write_string(row, 0, _plain(note), None if row else title)
        row = sheet.first_row - 2
        page.set_row(row, 48)
        for place, column in enumerate(sheet.columns):
            page.set_column(place, place, column.width)
            is_text = len(column.values) and isinstance(column.values[0], str)
            side = {"align": "left" if is_text and column.number_format == "General" else "right"}
            page.write_string(row, place, column.heading, self.book.add_format(heading | side))
        if (count := len(sheet.columns[0].values)) > 30:
            page.freeze_panes(row + 1, 1)
            page.autofilter(row, 0, row + count, len(sheet.columns) - 1)
        page.set_landscape()
        page.fit_to_pages(1, 0)
        page.repeat_rows(row)
