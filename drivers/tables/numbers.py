"""Reads cells as numbers, with either decimal mark, thousands separators, and words that mean "no value".

A cell such as "1.234" is ambiguous, so `DecimalMarks` first looks for a cell that is valid with only one of
the marks. `read_numbers` then decodes each block of plain numbers at once with a JSON decoder, and reads any
other block cell by cell.
"""

import functools
import math
import re
from collections.abc import Iterable, Sequence

import msgspec

from config.errors import InputError
from drivers.tables.column import STORED_NUMBER, Column, quoted

# The cells that mean "no value", in lower case.
MISSING = frozenset({
    "", "-", "--", "---", "----", "–", "—", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none",
    "missing",
    # historians
    "bad", "bad input", "bad value", "bad quality", "no data", "nodata", "no sample", "no result", "invalid",
    "error", "i/o timeout", "comm fail", "calc failed", "not connect", "scan off", "intf shut", "shutdown",
    "pt created", "out of serv", "over range", "under range",
    # spreadsheets
    "#n/a", "#nv", "#div/0!", "#value!", "#wert!", "#ref!", "#num!", "#name?", "#null!",
})  # fmt: skip


def _number_pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '’\xa0\u202f\u2009]\d{{3}})+|\d+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_POINT = _number_pattern(".", ",")
_COMMA = _number_pattern(",", ".")
_NUMBER = {".": re.compile(_POINT), ",": re.compile(_COMMA)}
# For each decimal mark, the translation of a number into the form that float() accepts.
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(f"{other} '’\xa0\u202f\u2009"))
    for mark, other in (".,", ",.")
}
_SPACES = r"[^\S\n]*+"
# Matches a line of a block that is a valid number with this decimal mark, but not with the other.
_PROOF_OF_MARK = {
    ".": re.compile(rf"^{_SPACES}(?!{_COMMA}{_SPACES}$){_POINT}{_SPACES}$", re.MULTILINE),
    ",": re.compile(rf"^{_SPACES}(?!{_POINT}{_SPACES}$){_COMMA}{_SPACES}$", re.MULTILINE),
}
_AMBIGUOUS_NUMBER = re.compile(
    rf"^{_SPACES}[-+−]?[1-9]\d{{0,2}}[.,]\d{{3}}(?:[eE][-+]?\d+)?{_SPACES}$", re.MULTILINE
)
_WITHOUT_DIGITS = re.compile(r"^[^\d\n]++$", re.MULTILINE)
_NOT_STORED = re.compile(rf"^[^{STORED_NUMBER}\n]", re.MULTILINE)
_JSON_FLOATS = msgspec.json.Decoder(list[float], strict=False)


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or holds a text such as "N/A" that means "no value"."""
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return cell.startswith(STORED_NUMBER) or any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


class DecimalMarks:
    """Detects each column's decimal mark, from the column's cells or else from the rest of the file."""

    def __init__(self, columns: Sequence[Column], comma_separated: bool) -> None:
        self._columns = columns
        self._comma_separated = comma_separated
        self._proves = functools.cache(_proves)

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        with_commas = [column for column in self._columns if any("," in block for block in column.blocks)]
        return any(self._proves(column, ",") for column in with_commas)

    def of(self, column: Column) -> str:
        """Return "." or ",". Raise InputError if the mark matters and nothing in the file shows it."""
        known_marks: dict[int, str] = column.whole.settled.setdefault("decimal marks", {})
        if column.place in known_marks:
            return known_marks[column.place]
        has_commas = any("," in block for block in column.blocks)
        if self._comma_separated and not (
            has_commas or "," in known_marks.values() or self._has_decimal_commas
        ):
            return "."
        for block in column.blocks:
            for mark in ".,":
                if _block_proves(block, mark):
                    known_marks[column.place] = mark  # a cell that disagrees is reported when it is read
                    return mark
        if not any(map(_AMBIGUOUS_NUMBER.search, column.blocks)):
            return "."  # both marks give the same numbers
        marks = self._marks_proved_elsewhere(column)
        if len(marks) == 1:
            return marks[0]
        raise _ambiguous_mark_error(column)

    def _marks_proved_elsewhere(self, column: Column) -> list[str]:
        """Return the marks that the column's other chunks prove, or else those that any column proves."""
        proving_indexes = {
            mark: column.whole.column_indexes_with(test) for mark, test in _BLOCK_TESTS.items()
        }
        if marks := [mark for mark in ".," if column.place in proving_indexes[mark]]:
            return marks
        return [
            mark
            for mark in ".,"
            if proving_indexes[mark] or any(self._proves(other, mark) for other in self._columns)
        ]


def _ambiguous_mark_error(column: Column) -> InputError:
    index, cell = next(
        (index, cell) for index, cell in enumerate(column.cells()) if _AMBIGUOUS_NUMBER.match(cell)
    )
    return column.error(
        index,
        f"{quoted(cell)} may have a decimal mark or a thousands mark; "
        "give the file's decimal mark with --decimal . or --decimal ,",
    )


def _proves(column: Column, mark: str) -> bool:
    """Return whether the column has a cell that is a number only with this decimal mark."""
    return any(_block_proves(block, mark) for block in column.blocks)


def _block_proves(block: str, mark: str) -> bool:
    return ("." in block or "," in block) and _PROOF_OF_MARK[mark].search(block) is not None


# These are made once, because `WholeFile.column_indexes_with` caches its results by function.
_BLOCK_TESTS = {mark: functools.partial(_block_proves, mark=mark) for mark in ".,"}


def placeholders(given: Iterable[str]) -> set[float]:
    """Return the numbers among the user's placeholders, with either decimal mark. Words are ignored."""
    numbers = set()
    for text in filter(is_number, given):
        decimal = "." if _NUMBER["."].fullmatch(text) else ","
        try:
            numbers.add(_parse_number(text, decimal))
        except ValueError:
            raise InputError(
                f"the code {quoted(text)} is too large for a number; correct it in --no-value or --quality"
            ) from None
    return numbers


def read_numbers(column: Column, decimal: str) -> list[float]:
    """Return the column's numbers, with NaN for missing values. Raise InputError for any other text."""
    values: list[float] = []
    for block in column.blocks:
        decoded = _decode_block(block, decimal) or _decode_block(*_simplify_block(block, decimal))
        if decoded:
            values += decoded
            continue
        for cell in map(str.strip, block.split("\n")):
            try:
                values.append(_parse_number(cell, decimal))
            except ValueError as error:
                raise column.error(len(values), f"{quoted(cell)} {error}") from None
    return values


def _simplify_block(block: str, decimal: str) -> tuple[str, str]:
    """Return the block with its "no value" words emptied, for `_decode_block`, and its decimal mark."""
    block = _WITHOUT_DIGITS.sub(lambda cell: "" if is_missing(cell[0].strip()) else cell[0], block)
    if STORED_NUMBER in block and not _NOT_STORED.search(block):
        return block.replace(STORED_NUMBER, ""), "."
    return block, decimal


def _decode_block(block: str, decimal: str) -> list[float] | None:
    """Decode a whole block as JSON, which is twice as fast as float().

    Return None unless every cell is empty or a valid JSON number.
    """
    data = block.encode(errors="replace")
    if data.translate(None, b"0123456789eE+- \n" + decimal.encode()):
        return None
    cells = b"," + data.replace(b",", b".").replace(b"\n", b",") + b","
    cells = cells.replace(b",,", b',"nan",').replace(b",,", b',"nan",')  # one pass skips every other gap
    try:
        return _JSON_FLOATS.decode(b"[" + cells[1:-1] + b"]")
    except msgspec.DecodeError:
        return None


def _parse_number(cell: str, decimal: str) -> float:
    """Return one cell's number, or NaN if it is missing. Raise ValueError with a message for users."""
    if cell.startswith(STORED_NUMBER) and is_number(stored := cell[1:].removesuffix("%")):
        cell, decimal = stored, "."
    if _NUMBER[decimal].fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON[decimal]))
        if math.isinf(value):
            raise ValueError("is too large; correct it, or leave the cell empty")
        return value
    if is_missing(cell):
        return math.nan
    if is_number(cell):
        raise ValueError(f'is not a number with the decimal mark "{decimal}"; correct it, or check --decimal')
    raise ValueError("is not a number; correct it, or leave the cell empty if there is no value")
