"""Writes an XLSX workbook from sheets whose formulas refer to columns by key, not by letter.

Each formula is stored with the value that the program calculated, so a viewer shows the result without
recalculating. The references in square brackets become cell addresses when the workbook is written:

    [flow]              the cell of the column "flow" in this row
    [flow^]             the cell above it
    [Years.gwp@2]       the third row of data in the column "gwp" of the sheet Years
    [Hours.flow@0:24]   a range of rows, counted like a Python slice

A formula in braces, `{=…}`, is an array formula.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xlsxwriter
from numpy.typing import NDArray
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import xl_col_to_name

from config.errors import InputError

MAX_SHEET_ROWS = 1_048_576  # the limit of an XLSX sheet
_A4 = 9  # Excel's number for this paper size
_MOST_CHARACTERS_PER_PAGE = 230
_TEXT_STYLE = {"align": "left", "indent": 1}  # the indent keeps text apart from a number on its left
_WRAPPED_WIDTH = 60  # wider columns hold sentences, and wrap them
_LINE_HEIGHT_POINTS = 15
_REFERENCE = re.compile(r"\[(?:(\w+)\.)?(\w+)(?:(\^)|@(\d+)(?::(\d+))?)?\]")
Formulas = str | Sequence[str | None] | None


@dataclass(frozen=True)
class SheetColumn:
    """One column of a sheet, with a value and an optional formula for each row.

    A row with no formula holds its value as an input. NaN is shown as an empty cell, and None as "n/a".
    """

    key: str  # the name by which formulas refer to the column
    heading: str
    values: Sequence[Any] | NDArray[Any]
    formula: Formulas = None  # one for all rows, or one for each row
    number_format: str = "General"
    width: float = 13
    only: NDArray[np.bool_] | None = None  # the rows to write; the others stay empty


@dataclass(frozen=True)
class Sheet:
    """One sheet of a workbook: some lines of notes, an empty row, the headings, and the rows of data."""

    name: str
    notes: Sequence[str]  # above the table; the first is the title
    columns: Sequence[SheetColumn]
    names: Mapping[str, str] = field(default_factory=dict)  # defined name -> reference

    @property
    def first_row(self) -> int:
        """The number of the first row of data, counted from 1 as in a spreadsheet."""
        return len(self.notes) + 3


def rows_of(span: slice) -> str:
    """Return the part of a reference that selects a range of rows: "@0:24"."""
    return f"@{span.start}:{span.stop}"


def formulas_by_span(count: int, parts: Iterable[tuple[slice, str]]) -> list[str | None]:
    """Return `count` rows of formulas, from the formula for each span of rows. Other rows get None."""
    formulas: list[str | None] = [None] * count
    for span, formula in parts:
        formulas[span] = [formula] * (span.stop - span.start)
    return formulas


def suffixed(sheets: Sequence[Sheet], suffix: str) -> list[Sheet]:
    """Return the sheets with a suffix on their names and their defined names, also inside formulas.

    This lets one workbook hold the same set of sheets for each of several emission sources.
    """
    defined_names = [name for sheet in sheets for name in sheet.names]
    # Matches the sheet's name in "[Sheet.column]", or a defined name that is not part of a reference.
    name_pattern = re.compile(rf"(?<=\[)\w+(?=\.)|(?<![\w\[.])(?:{'|'.join(defined_names)})\b")

    @cache
    def renamed(formula: str | None) -> str | None:
        if not formula:
            return formula
        return name_pattern.sub(lambda match: match[0] + suffix, formula)

    def renamed_column(column: SheetColumn) -> SheetColumn:
        if column.formula is None or isinstance(column.formula, str):
            return replace(column, formula=renamed(column.formula))
        return replace(column, formula=list(map(renamed, column.formula)))

    return [
        Sheet(
            sheet.name + suffix,
            sheet.notes,
            list(map(renamed_column, sheet.columns)),
            {name + suffix: renamed(reference) or "" for name, reference in sheet.names.items()},
        )
        for sheet in sheets
    ]


def write_sheets(path: Path, sheets: Sequence[Sheet], created: datetime) -> None:
    """Write the sheets as a workbook. Raises `InputError` if one is too long or the disk is full."""
    if max(sheet.first_row + len(sheet.columns[0].values) for sheet in sheets) > MAX_SHEET_ROWS:
        raise InputError(f"{path}: there are more hours than a sheet has rows; calculate fewer years")
    with path.open("wb") as file:
        book = xlsxwriter.Workbook(file, {"constant_memory": True})
        book.set_properties({"created": created})
        writer = _WorkbookWriter(book, sheets)
        for sheet in sheets:
            writer.write(sheet)
        try:
            book.close()
        except FileCreateError as error:
            raise InputError(f"{path}: cannot be written ({error}); check the free space") from None


def _is_text(column: SheetColumn) -> bool:
    return (
        bool(len(column.values)) and isinstance(column.values[0], str) and column.number_format == "General"
    )


def _not_raw_xml(text: str) -> str:
    """Add a space to text that ends in </r>. XlsxWriter would write <r>…</r> from a user as raw XML."""
    return f"{text} " if text.endswith("</r>") else text


class _FastWorksheet(xlsxwriter.worksheet.Worksheet):  # type: ignore[misc]
    def _prepare_formula(self, formula: str, expand_future_functions: bool = False) -> str:
        """Skip XlsxWriter's slow search of each formula for newer Excel functions. We use none of them."""
        return formula.removeprefix("{").removeprefix("=").removesuffix("}")


class _ColumnCells(NamedTuple):
    """A column's cells and formats, ready for writing."""

    cells: list[tuple[Any, str | None]]  # each row's value and formula
    input_format: Any  # blue, for numbers with no formula
    plain_format: Any  # black, for formulas and text


class _WorkbookWriter:
    """Writes sheets into an XlsxWriter workbook, and turns the references in formulas into cell addresses."""

    def __init__(self, book: Any, sheets: Sequence[Sheet]) -> None:
        self._book = book
        self._sheets = {sheet.name: sheet for sheet in sheets}
        self._column_letters = {}  # by the sheet's name and the column's key
        for sheet in sheets:
            for index, column in enumerate(sheet.columns):
                self._column_letters[sheet.name, column.key] = xl_col_to_name(index)

    def write(self, sheet: Sheet) -> None:
        """Add one sheet to the workbook."""
        worksheet = self._book.add_worksheet(sheet.name, _FastWorksheet)
        self._write_notes_and_headings(worksheet, sheet)
        for name, reference in sheet.names.items():
            self._book.define_name(name, "=" + self._formula_template(reference, ""))
        self._write_rows(worksheet, sheet)

    def _formula_template(self, formula: str, home_sheet: str) -> str:
        """Return a formula with cell addresses, in which `%(row)d` and `%(above)d` are still to be filled."""

        def address(match: re.Match[str]) -> str:
            sheet_name, key, above, start, stop = match.groups()
            sheet = self._sheets[sheet_name or home_sheet]
            letter = self._column_letters[sheet.name, key]
            if above:
                return f"{letter}%(above)d"
            if start is None:
                return f"{letter}%(row)d"
            prefix = "" if sheet.name == home_sheet else f"{sheet.name}!"
            first_cell = f"{prefix}${letter}${sheet.first_row + int(start)}"
            if stop is None:
                return first_cell
            return f"{first_cell}:${letter}${sheet.first_row + int(stop) - 1}"

        return _REFERENCE.sub(address, formula)

    def _write_rows(self, worksheet: Any, sheet: Sheet) -> None:
        """Write the data row by row, as XlsxWriter's constant-memory mode requires.

        The inner loop runs for every cell of many years of hours, so it is not split into methods.
        """
        templates: dict[str, str] = {}
        columns = [self._column_cells(column) for column in sheet.columns]
        rows = zip(*(column.cells for column in columns), strict=True)
        for row, cells in enumerate(rows, sheet.first_row - 1):
            row_numbers = {"row": row + 1, "above": row}  # XlsxWriter counts from 0, and formulas from 1
            text_lines = 1
            for index, (value, formula) in enumerate(cells):
                _, input_format, plain_format = columns[index]
                if value is None:
                    value = "n/a"
                elif isinstance(value, float) and not math.isfinite(value):
                    value = ""
                if formula:
                    if formula not in templates:
                        templates[formula] = self._formula_template(formula, sheet.name)
                    worksheet.write_formula(row, index, templates[formula] % row_numbers, plain_format, value)
                elif not isinstance(value, str):
                    worksheet.write_number(row, index, value, input_format)
                elif value:
                    worksheet.write_string(row, index, _not_raw_xml(value), plain_format)
                    width = sheet.columns[index].width
                    if width > _WRAPPED_WIDTH:
                        text_lines = max(text_lines, math.ceil(len(value) / (0.9 * width)))
                        worksheet.set_row(row, _LINE_HEIGHT_POINTS * text_lines)

    def _column_cells(self, column: SheetColumn) -> _ColumnCells:
        values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
        values = [int(value) if isinstance(value, bool) else value for value in values]
        formulas = column.formula
        if formulas is None or isinstance(formulas, str):
            formulas = [formulas] * len(values)
        cells = list(zip(values, formulas, strict=True))
        if column.only is not None:
            cells = [
                cell if is_shown else ("", None) for cell, is_shown in zip(cells, column.only, strict=True)
            ]
        style: dict[str, object] = {"num_format": column.number_format, "valign": "top"}
        if column.width > _WRAPPED_WIDTH:
            style["text_wrap"] = True
        if column.number_format != "General":
            style["align"] = "right"
        input_format = self._book.add_format(style | {"font_color": "#1f4fbf"})
        if _is_text(column):
            style |= _TEXT_STYLE
        return _ColumnCells(cells, input_format, self._book.add_format(style))

    def _write_notes_and_headings(self, worksheet: Any, sheet: Sheet) -> None:
        """Write the rows above the data, and set the column widths, the filter and the print layout."""
        title_format = self._book.add_format({"bold": True, "font_size": 13})
        for row, note in enumerate(sheet.notes):
            note_format = title_format if row == 0 else None
            worksheet.write_string(row, 0, _not_raw_xml(note), note_format)

        heading_row = sheet.first_row - 2
        worksheet.set_row(heading_row, 62)
        style = {"bold": True, "text_wrap": True, "valign": "bottom", "bg_color": "#e4ebf2", "bottom": 1}
        for index, column in enumerate(sheet.columns):
            worksheet.set_column(index, index, column.width)
            heading_format = self._book.add_format(
                style | (_TEXT_STYLE if _is_text(column) else {"align": "right"})
            )
            worksheet.write_string(heading_row, index, column.heading, heading_format)

        row_count = len(sheet.columns[0].values)
        if row_count > 30:
            worksheet.freeze_panes(heading_row + 1, 1)
            worksheet.autofilter(heading_row, 0, heading_row + row_count, len(sheet.columns) - 1)
        worksheet.set_paper(_A4)
        worksheet.set_landscape()
        worksheet.set_margins(left=0.4, right=0.4, top=0.5, bottom=0.6)
        worksheet.set_footer("&L&A&RPage &P of &N")
        # A wide sheet goes over several pages, because one page would make it too small to read.
        page_count = math.ceil(sum(column.width for column in sheet.columns) / _MOST_CHARACTERS_PER_PAGE)
        worksheet.fit_to_pages(page_count, 0)
        if page_count > 1:
            worksheet.repeat_columns(0)
        worksheet.repeat_rows(heading_row)
