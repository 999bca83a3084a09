"""Reads a TOML settings file, and checks its values against msgspec types.

The reader accepts what common editors save: a byte order mark, UTF-16 and any line ending. msgspec's
validation stops at the first mistake, so the check here walks through the types itself. It reports every
mistake, and says what to write instead.
"""

import codecs
import math
import re
import tomllib
from collections.abc import Hashable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from config.errors import InputError, suggest

MAX_FILE_BYTES = 1 << 20


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file. Raise an InputError with advice if it cannot be read or has a syntax error."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than 1 MiB, so not a settings file; check the path")
    text = re.sub(r"\r\n?", "\n", _decode(path, data)).rstrip("\x1a")  # Ctrl-Z ends some DOS files
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply for a settings file") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}; {_syntax_advice(text, str(error))}") from None


def type_mistakes(table: object, kind: object, where: str = "") -> list[str]:
    """Return a message for every value in `table` that does not fit the type `kind`.

    `where` is the table's dotted key in the file, with which each message starts.
    """
    return list(_value_mistakes(table, _type_info(kind), where))


@cache
def _type_info(kind: Hashable) -> inspect.Type:
    """Return msgspec's description of a type. Without the cache, this takes most of a site file's loading."""
    return inspect.type_info(kind)


def _decode(path: Path, data: bytes) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_utf16 else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None


def _syntax_advice(text: str, message: str) -> str:
    """Return advice on the likely cause of a syntax error, from the line that the parser's message names."""
    line_number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(line_number[1]) - 1] if line_number else ""
    for pattern, advice in (
        ("[“”‘’„]", 'use straight quotes (") in place of curly ones'),
        ("[\u00a0\u200b\u3000\ufeff]", "retype the line: it holds an invisible or non-breaking space"),
        ("\0", "save the file as UTF-8"),
        (r"=\s*-?\d+,\d", "write numbers with a decimal point and no thousands separator"),
        (r"\\", "write paths with / or inside single quotes"),
    ):
        if re.search(pattern, line):
            return advice
    return "correct that line (text needs quotes; true and false are lower case)"


def _value_mistakes(value: object, kind: inspect.Type, where: str) -> Iterator[str]:
    """Check a value against a type, or against each option of a union. Go into tables and lists."""
    options = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    for option in options:
        if isinstance(value, dict) and isinstance(option, inspect.StructType):
            yield from _struct_mistakes(value, option, where)
            return
        if isinstance(value, dict) and isinstance(option, inspect.DictType):
            for key, item in value.items():
                yield from _value_mistakes(key, option.key_type, where)
                yield from _value_mistakes(item, option.value_type, f"{where}.{key}")
            return
        if isinstance(value, list) and isinstance(option, inspect.CollectionType):
            for index, item in enumerate(value):
                yield from _value_mistakes(item, option.item_type, f"{where}[{index + 1}]")
            return
        if _fits(value, option):
            return
    wanted = [_describe_type(option) for option in options if not isinstance(option, inspect.NoneType)]
    yield _with_key(where, f"{_describe_value(value)} is not allowed here; give {' or '.join(wanted)}")


def _struct_mistakes(table: dict[str, object], kind: inspect.StructType, where: str) -> Iterator[str]:
    fields = {field.encode_name: field for field in kind.fields}
    advice = {key: suggest(key, fields) for key in table if key not in fields}
    for key, value in table.items():
        if key in fields:
            yield from _value_mistakes(value, fields[key].type, f"{where}.{key}".lstrip("."))
        else:
            yield _with_key(where, f'unknown key "{key}"; {advice[key]}')
    for key, field in fields.items():
        # A key that was just suggested for an unknown one is not also reported as missing.
        misspelt = any(f'"{key}"' in text for text in advice.values())
        if field.required and key not in table and not misspelt:
            yield _with_key(where, f'"{key}" is missing; give {_describe_type(field.type)}')


def _with_key(where: str, message: str) -> str:
    return f"{where}: {message}" if where else message


def _fits(value: Any, kind: inspect.Type) -> bool:
    """Return whether a single value, or a list of fixed length, has the type and is within its limits."""
    match kind:
        case inspect.IntType() | inspect.FloatType():
            return _number_fits(value, kind)
        case inspect.StrType():
            return _text_fits(value, kind)
        case inspect.BoolType():
            return isinstance(value, bool)
        case inspect.LiteralType():
            return any(type(value) is type(option) and value == option for option in kind.values)
        case inspect.TupleType():
            has_length = isinstance(value, list) and len(value) == len(kind.item_types)
            return has_length and all(map(_fits, value, kind.item_types))
        case inspect.DateTimeType() | inspect.DateType():
            return _date_fits(value, kind)
    return isinstance(kind, inspect.AnyType)


def _number_fits(value: Any, kind: inspect.IntType | inspect.FloatType) -> bool:
    if type(value) is int:  # not `isinstance`, which would accept true and false
        is_number = abs(value) < 2**63
    else:
        is_number = type(value) is float and isinstance(kind, inspect.FloatType) and math.isfinite(value)
    return (
        is_number
        and (kind.ge is None or value >= kind.ge)
        and (kind.gt is None or value > kind.gt)
        and (kind.le is None or value <= kind.le)
        and (kind.lt is None or value < kind.lt)
    )


def _text_fits(value: object, kind: inspect.StrType) -> bool:
    return (
        isinstance(value, str)
        and "\0" not in value
        and (kind.min_length or 0) <= len(value) <= (kind.max_length or MAX_FILE_BYTES)
    )


def _date_fits(value: object, kind: inspect.DateTimeType | inspect.DateType) -> bool:
    import datetime

    target = datetime.date if isinstance(kind, inspect.DateType) else datetime.datetime
    try:
        parsed = msgspec.convert(value, target)
    except msgspec.ValidationError:
        return False
    needs_zone = getattr(kind, "tz", None)
    return not needs_zone or getattr(parsed, "tzinfo", None) is not None


def _describe_value(value: object) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, float):
        return repr(value)  # JSON would show nan and inf as null
    return msgspec.json.encode(value).decode()[:60]


def _describe_number_type(kind: inspect.IntType | inspect.FloatType) -> str:
    bounds = {"at least": kind.ge, "above": kind.gt, "at most": kind.le, "below": kind.lt}
    limits = " and ".join(f"{label} {bound:g}" for label, bound in bounds.items() if bound is not None)
    noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
    return f"{noun}, {limits}" if limits else noun


def _describe_type(kind: inspect.Type) -> str:
    """Return a type as a user would describe it, such as "a whole number, at least 1"."""
    match kind:
        case inspect.IntType() | inspect.FloatType():
            return _describe_number_type(kind)
        case inspect.StrType():
            if kind.max_length:
                return f"text in quotes, at most {kind.max_length} characters"
            return "text in quotes"
        case inspect.BoolType():
            return "true or false"
        case inspect.LiteralType():
            return "one of " + ", ".join(msgspec.json.encode(value).decode() for value in kind.values)
        case inspect.TupleType():
            return "[" + ", ".join(map(_describe_type, kind.item_types)) + "]"
        case inspect.CollectionType():
            return "a list"
        case inspect.DateTimeType():
            return "a date and time such as 2026-03-01T00:00:00Z"
        case inspect.DateType():
            return "a date such as 2026-03-01"
        case inspect.UnionType():
            return " or ".join(map(_describe_type, kind.types))
    return "a table"
