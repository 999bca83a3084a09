"""Detects the character encoding of a text file.

A byte-order mark decides first, then the user's option, then whether the file is valid UTF-8. Any other file
is taken to be Windows-1252 or GB18030, according to its non-ASCII bytes. An uncertain result is marked as
guessed, and causes an error only if a non-ASCII name or text is needed later.
"""

import codecs
import io
import re
from collections.abc import Collection
from typing import NamedTuple, TextIO

from config.errors import InputError
from drivers.tables.column import quoted
from drivers.tables.content import FileContent

ENCODING_ADVICE = "give its code page with --encoding, such as cp1252, cp1251 or gb18030"

_SAMPLE_BYTES = 1 << 16
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")
_WESTERN_SIGNS = set("°µ²³±‰§€£·×–—‘’“”„…«»´º\xa0")


class Encoding(NamedTuple):
    """The name of a Python codec, and whether it is only a guess."""

    name: str
    # Digits and separators read the same in every candidate, so a guess only matters to names and texts.
    guessed: bool = False

    def open(self, data: bytes) -> TextIO:
        """Return the bytes as a text stream, with replacement characters for invalid bytes."""
        return io.TextIOWrapper(io.BytesIO(data), self.name, errors="replace")


def find_encoding(
    data: bytes | FileContent, given: str | None, wanted: Collection[str], source: str
) -> Encoding:
    """Return the encoding of a file. Raise InputError if it is not text, or is invalid in a stated encoding.

    `given` is the user's --encoding. `wanted` holds the column names that the caller looks for; a code page
    in which one of them appears is preferred. `source` names the file in messages.
    """
    if isinstance(data, bytes):
        data = FileContent.of_bytes(source, data)
    if given and data.head.startswith(codecs.BOM_UTF8):
        given = "utf-8"
    name = _utf16_or_utf32(data.head) or given
    if name is not None:
        _check_decodes(data, name, source)
        return Encoding(name)
    if re.search(rb"[\x02-\x08\x0e-\x19]", data.head[:1024]):
        raise InputError(f"{source}: is neither text nor a workbook; export the table as CSV or xlsx")
    if _first_bad_line(data, "utf-8") is None:
        return Encoding("utf-8")
    return _legacy_encoding(data, wanted)


def _utf16_or_utf32(data: bytes) -> str | None:
    """Return the encoding if the first bytes show UTF-16 or UTF-32, or else None."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark: digits and separators leave every other byte zero.
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _check_decodes(data: FileContent, name: str, source: str) -> None:
    try:
        Encoding(name).open(data.head[:1024]).read()
        line = _first_bad_line(data, name)
    except (LookupError, ValueError):
        raise InputError(
            f"{source}: {quoted(name)} is not a usable encoding for this file; {ENCODING_ADVICE}"
        ) from None
    if line is not None:
        raise InputError(
            f"{source}: row {line}: is not valid {name}; export the file again, or {ENCODING_ADVICE}"
        )


def _first_bad_line(data: FileContent, name: str) -> int | None:
    """Return the number of the first line that is invalid in the encoding, or None if all are valid."""
    decoder = codecs.getincrementaldecoder(name)()
    line = 1
    try:
        for piece in data.pieces():
            line += decoder.decode(piece).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object[: error.start].decode(name, "replace").count("\n")
    return None


def _sample_non_ascii_lines(data: FileContent) -> bytes:
    sample = bytearray()
    for piece in data.pieces():
        if not piece.isascii():
            sample += b"\n".join(line for line in piece.splitlines() if not line.isascii()) + b"\n"
        if len(sample) > _SAMPLE_BYTES:
            break
    return bytes(sample[:_SAMPLE_BYTES])


def _legacy_encoding(data: FileContent, wanted: Collection[str]) -> Encoding:
    """Choose between damaged UTF-8, Windows-1252 and GB18030 for a file that is not valid UTF-8."""
    sample = _sample_non_ascii_lines(data)
    non_ascii = re.findall(r"[^\0-\x7f]", sample.decode("utf-8", "replace"))
    if data.head.startswith(codecs.BOM_UTF8) or non_ascii.count("\ufffd") <= len(non_ascii) / 2:
        return Encoding("utf-8", guessed=True)  # with stray bytes from another program

    possible = [name for name in ("cp1252", "gb18030") if _first_bad_line(data, name) is None]
    for name in possible:
        text = sample.decode(name, "replace").casefold()
        if any(not column.isascii() and column.casefold() in text for column in wanted):
            return Encoding(name)

    byte_sequences = set(_HIGH_BYTES.findall(sample))
    if "cp1252" in possible and all(map(_could_be_western, byte_sequences)):
        # Bytes that all come in pairs might be Chinese characters as well.
        return Encoding(
            "cp1252", guessed="gb18030" in possible and all(len(sequence) == 2 for sequence in byte_sequences)
        )
    if "gb18030" in possible:
        return Encoding("gb18030", guessed=not _only_chinese_fits(b"".join(byte_sequences)))
    return Encoding("cp1252", guessed=True)


def _could_be_western(high_bytes: bytes) -> bool:
    """Return whether consecutive non-ASCII bytes could be Western accents or signs: at most two in a row."""
    return len(high_bytes) <= 2 and all(
        sign.isalpha() or sign in _WESTERN_SIGNS for sign in high_bytes.decode("cp1252")
    )


def _only_chinese_fits(high_bytes: bytes) -> bool:
    """Return whether the bytes are clearly Chinese. Cyrillic and Korean text can be valid GB18030 too."""
    cyrillic = min(high_bytes) >= 0xC0
    korean = re.fullmatch("[가-힣]+", high_bytes.decode("euc_kr", "replace"))
    common_characters = "\ufffd" not in high_bytes.decode("gb2312", "replace")
    return common_characters and not cyrillic and not korean
