"""Checks that the pack holds the files that pack.json lists, unchanged, and no others.

The list is not signed, so it shows only accidental damage. Its names are also held against the layout of a
pack: a listed file that does not belong there is refused too.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from central.recalculation.site import Json

_NAME = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"
_LISTED = re.compile(
    r"check\.py|formats\.md|plant\.toml|report\.html|report\.xlsx|result\.json|hours(_\d+)?\.csv|files/\d+-[^/]+"
    rf"|gateways/{_NAME}/(records/{_NAME}\.jsonl|corrections\.jsonl|logbook\.csv|qal3\.html"
    r"|imports\.csv|imports_superseded\.csv|import_log\.json)"
)
_BLOCK = re.compile(rf"gateways/({_NAME})/blocks/({_NAME})/([1-9]\d*)\.block")
# File managers and spreadsheet programs leave these behind. Nothing reads them.
_LITTER = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|~\$.*\.xlsx|\.~lock\..*#")


def check_names(contents: Json) -> None:
    """Raise ValueError if a name in pack.json could lead out of the pack's folder."""
    for source in contents["sources"]:
        names = [
            source["gateway"] or "files",
            source["hours"],
            *(journal["id"] for journal in source["journals"]),
        ]
        if not all(re.fullmatch(_NAME, name) for name in names):
            raise ValueError("pack.json has a name that no gateway, journal or file can have")


def file_faults(pack: Path, contents: Json) -> Iterator[str]:
    """Yield a message for each file that was changed, removed or added."""
    journals = {
        (source["gateway"], journal["id"]): journal["last_seq"]
        for source in contents["sources"]
        for journal in source["journals"]
    }
    evidence = {f"gateways/{gateway}/records/{journal}.jsonl" for gateway, journal in journals}
    gateways = {source["gateway"] for source in contents["sources"]}
    present = set(file_names(pack))
    for name in sorted(present - {"pack.json"}):
        if (pack / name).is_symlink() or not (pack / name).is_file():
            yield f"{name} is a link or a special file; a pack has none"
        elif block := _BLOCK.fullmatch(name):
            if int(block[3]) > journals.get((block[1], block[2]), 0):
                yield f"{name} belongs to no record of this pack"
        elif name not in contents["files"]:
            yield f"{name} is not listed in pack.json; remove it, or ask for a new pack"
        elif (
            not _LISTED.fullmatch(name)
            or ("/records/" in name and name not in evidence)
            or (name.startswith("gateways/") and name.split("/")[1] not in gateways)
        ):
            yield f"{name} is listed, but is no part of this pack's result"
        elif file_sha256(pack / name) != contents["files"][name]:
            yield f"{name} is not as it was packed"
    for name in sorted(contents["files"].keys() - present):
        yield f"{name} is not as it was packed: it is missing"


def file_names(pack: Path) -> Iterator[str]:
    """Yield the path of everything in a pack, except folders and the litter of other programs."""
    for folder, subfolders, names in os.walk(pack):
        prefix = f"{Path(folder).relative_to(pack).as_posix()}/".removeprefix("./")
        links = [name for name in subfolders if Path(folder, name).is_symlink()]
        yield from (prefix + name for name in [*links, *names] if not _LITTER.fullmatch(name))


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
