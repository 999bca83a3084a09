"""Reads a TOML file as people save it, and checks it against msgspec types, finding every mistake."""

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
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than 1 MiB, so not a settings file; check the path")
    text = re.sub(r"\r\n?", "\n", _decode(path, data)).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply for a settings file") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}; {_syntax_advice(text, str(error))}") from None


def type_mistakes(table: object, kind: object, where: str = "") -> list[str]:
    """msgspec stops at the first mistake, and users should not have to mend them one run at a time."""
    return list(_check(table, _type_info(kind), where))


@cache
def _type_info(kind: Hashable) -> inspect.Type:
    """A site file is checked table by table, and describing its type each time took most of the loading."""
    return inspect.type_info(kind)


def _decode(path: Path, data: bytes) -> str:
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None


def _syntax_advice(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    for pattern, advice in (
        ("[“”‘’„]", 'use straight quotes (") in place of curly ones'),
        ("[\u00a0\u200b\u3000\ufeff]", "retype the line: it holds an invisible or non-breaking space"),
        ("\0", "save the file as UTF-8"),
        (r"=\s*-?\d+,\d", "write numbers with a decimal point and no thousands separator"),
        (r"\\", "write paths with / or inside single quotes"),
    ):
        if re.search(pattern, line):
            return advice
    return "mend that line (text needs quotes; true and false are lower case)"


def _check(value: object, kind: inspect.Type, where: str) -> Iterator[str]:
    at = f"{where}: " if where else ""
    options = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    for option in options:
        if isinstance(value, dict) and isinstance(option, inspect.StructType):
            yield from _check_struct(value, option, where)
            return
        if isinstance(value, dict) and isinstance(option, inspect.DictType):
            for key, item in value.items():
                yield from _check(key, option.key_type, where)
                yield from _check(item, option.value_type, f"{where}.{key}")
            return
        if isinstance(value, list) and isinstance(option, inspect.CollectionType):
            for index, item in enumerate(value):
                yield from _check(item, option.item_type, f"{where}[{index + 1}]")
            return
        if _fits(value, option):
            return
    wanted = " or ".join(_describe(o) for o in options if not isinstance(o, inspect.NoneType))
    shown = "a table" if isinstance(value, dict) else msgspec.json.encode(value).decode()[:60]
    if isinstance(value, float):
        shown = repr(value)
    yield f"{at}{shown} is not allowed here; give {wanted}"


def _check_struct(table: dict[str, object], kind: inspect.StructType, where: str) -> Iterator[str]:
    at = f"{where}: " if where else ""
    fields = {field.encode_name: field for field in kind.fields}
    advice = {key: suggest(key, fields) for key in table if key not in fields}
    for key, value in table.items():
        if key in fields:
            yield from _check(value, fields[key].type, f"{where}.{key}".lstrip("."))
        else:
            yield f'{at}unknown key "{key}"; {advice[key]}'
    for key, field in fields.items():
        misspelt = any(f'"{key}"' in text for text in advice.values())
        if field.required and key not in table and not misspelt:
            yield f'{at}"{key}" is missing; give {_describe(field.type)}'


def _fits(value: Any, kind: inspect.Type) -> bool:
    match kind:
        case inspect.IntType() | inspect.FloatType():
            allowed = (int,) if isinstance(kind, inspect.IntType) else (int, float)
            return (
                type(value) in allowed
                and abs(value) < (2**63 if type(value) is int else math.inf)
                and (kind.ge is None or value >= kind.ge)
                and (kind.gt is None or value > kind.gt)
                and (kind.le is None or value <= kind.le)
                and (kind.lt is None or value < kind.lt)
            )
        case inspect.StrType():
            return (
                isinstance(value, str)
                and "\0" not in value
                and (kind.min_length or 0) <= len(value) <= (kind.max_length or MAX_FILE_BYTES)
            )
        case inspect.BoolType():
            return isinstance(value, bool)
        case inspect.LiteralType():
            return any(type(value) is type(option) and value == option for option in kind.values)
        case inspect.TupleType():
            sized = isinstance(value, list) and len(value) == len(kind.item_types)
            return sized and all(map(_fits, value, kind.item_types))
        case inspect.DateTimeType() | inspect.DateType():
            import datetime

            is_date = isinstance(kind, inspect.DateType)
            try:
                parsed = msgspec.convert(value, datetime.date if is_date else datetime.datetime)
            except msgspec.ValidationError:
                return False
            return not getattr(kind, "tz", None) or getattr(parsed, "tzinfo", None) is not None
    return isinstance(kind, inspect.AnyType)


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.IntType() | inspect.FloatType():
            bounds = {"at least": kind.ge, "above": kind.gt, "at most": kind.le, "below": kind.lt}
            limits = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
            noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
            return f"{noun}, {limits}" if limits else noun
        case inspect.StrType():
            return "text in quotes" + (f", at most {kind.max_length} characters" if kind.max_length else "")
        case inspect.BoolType():
            return "true or false"
        case inspect.LiteralType():
            return "one of " + ", ".join(msgspec.json.encode(value).decode() for value in kind.values)
        case inspect.TupleType():
            return "[" + ", ".join(map(_describe, kind.item_types)) + "]"
        case inspect.CollectionType():
            return "a list"
        case inspect.DateTimeType():
            return "a date and time such as 2026-03-01T00:00:00Z"
        case inspect.DateType():
            return "a date such as 2026-03-01"
        case inspect.UnionType():
            return " or ".join(map(_describe, kind.types))
    return "a table"
