"""Cells as numbers: decimal marks, thousands, and the words that mean "no value"."""

import functools
import math
import re
from collections.abc import Iterable, Sequence

import msgspec

from drivers.tables.column import STORED_NUMBER, Column, quoted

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


_POINT, _COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
_NUMBER = {".": re.compile(_POINT), ",": re.compile(_COMMA)}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(f"{other} '’\xa0\u202f\u2009"))
    for mark, other in (".,", ",.")
}
_PAD = r"[^\S\n]*+"
# A line of a block that is a number with this decimal mark, and none with the other.
_PROOF = {
    ".": re.compile(rf"^{_PAD}(?!{_COMMA}{_PAD}$){_POINT}{_PAD}$", re.MULTILINE),
    ",": re.compile(rf"^{_PAD}(?!{_POINT}{_PAD}$){_COMMA}{_PAD}$", re.MULTILINE),
}
_EITHER_WAY = re.compile(rf"^{_PAD}[-+−]?[1-9]\d{{0,2}}[.,]\d{{3}}(?:[eE][-+]?\d+)?{_PAD}$", re.MULTILINE)
_WITHOUT_DIGITS = re.compile(r"^[^\d\n]++$", re.MULTILINE)
_NOT_STORED = re.compile(rf"^[^{STORED_NUMBER}\n]", re.MULTILINE)
_JSON_FLOATS = msgspec.json.Decoder(list[float], strict=False)


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    return cell.startswith(STORED_NUMBER) or any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


class DecimalMarks:
    """Each column's decimal mark: the one that its own cells prove, or else the rest of the file."""

    def __init__(self, columns: Sequence[Column], comma_separated: bool) -> None:
        self._columns = columns
        self._comma_separated = comma_separated
        self._proves = functools.cache(_proves)

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        quoting = [other for other in self._columns if any("," in block for block in other.blocks)]
        return any(self._proves(other, ",") for other in quoting)

    def of(self, column: Column) -> str:
        settled: dict[int, str] = column.whole.settled.setdefault("decimal marks", {})
        if column.place in settled:
            return settled[column.place]
        has_commas = any("," in block for block in column.blocks)
        if self._comma_separated and not (has_commas or "," in settled.values() or self._has_decimal_commas):
            return "."
        for block in column.blocks:
            for mark in ".,":
                if _block_proves(block, mark):
                    return settled.setdefault(
                        column.place, mark
                    )  # a cell that disagrees is reported when read
        if not any(map(_EITHER_WAY.search, column.blocks)):
            return "."
        proving = {mark: column.whole.places_with(test) for mark, test in _PROVES.items()}
        elsewhere = [mark for mark in ".," if column.place in proving[mark]] or [
            mark
            for mark in ".,"
            if proving[mark] or any(self._proves(other, mark) for other in self._columns)
        ]
        if len(elsewhere) == 1:
            return elsewhere[0]
        index, cell = next(pair for pair in enumerate(column.cells()) if _EITHER_WAY.match(pair[1]))
        raise column.error(
            index,
            f"{quoted(cell)} may have a decimal mark or a thousands mark; "
            "give the file's decimal mark with --decimal . or --decimal ,",
        )


def _proves(column: Column, mark: str) -> bool:
    return any(_block_proves(block, mark) for block in column.blocks)


def _block_proves(block: str, mark: str) -> bool:
    return ("." in block or "," in block) and _PROOF[mark].search(block) is not None


_PROVES = {mark: functools.partial(_block_proves, mark=mark) for mark in ".,"}


def placeholders(given: Iterable[str]) -> set[float]:
    """The numbers among them, with either decimal mark."""
    return {_number(text, "." if _NUMBER["."].fullmatch(text) else ",") for text in given if is_number(text)}


def read_numbers(column: Column, decimal: str) -> list[float]:
    values: list[float] = []
    for block in column.blocks:
        if plain := _plain_numbers(block, decimal) or _plain_numbers(*_made_plain(block, decimal)):
            values += plain
            continue
        for cell in map(str.strip, block.split("\n")):
            try:
                values.append(_number(cell, decimal))
            except ValueError as error:
                raise column.error(len(values), f"{quoted(cell)} {error}") from None
    return values


def _made_plain(block: str, decimal: str) -> tuple[str, str]:
    """The block with its missing values emptied, and its decimal mark."""
    block = _WITHOUT_DIGITS.sub(lambda cell: "" if is_missing(cell[0].strip()) else cell[0], block)
    if STORED_NUMBER in block and not _NOT_STORED.search(block):
        return block.replace(STORED_NUMBER, ""), "."
    return block, decimal


def _plain_numbers(block: str, decimal: str) -> list[float] | None:
    """A whole block at once, where its cells are empty or valid JSON numbers: twice as fast as float()."""
    data = block.encode(errors="replace")
    if data.translate(None, b"0123456789eE+- \n" + decimal.encode()):
        return None
    cells = b"," + data.replace(b",", b".").replace(b"\n", b",") + b","
    cells = cells.replace(b",,", b',"nan",').replace(b",,", b',"nan",')  # one pass skips every other gap
    try:
        return _JSON_FLOATS.decode(b"[" + cells[1:-1] + b"]")
    except msgspec.DecodeError:
        return None


def _number(cell: str, decimal: str) -> float:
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
