"""Finds the settings that were last in force. The store holds them even if the site file is now damaged."""

import contextlib
import re
import sqlite3
from pathlib import Path

from msgspec.structs import replace

from buffer.data_folder import DATABASE
from buffer.store import DamageError, Store
from config.errors import InputError
from config.site import Site
from config.toml_file import MAX_FILE_BYTES

INSTALLED_SITE_FILE = Path("/etc/n2ogw/site.toml")
_INSTALLED_DATA = "/var/lib/n2ogw"
# Matches `key = "value"` loosely, so that it also works with wrong quotes or a wrong separator.
_KEY_AND_VALUE = re.compile(r"""\b(\w+)[ \t=:]+["'“”‘’]?([^"'“”‘’#\n]+)""")


def last_site(folder: Path) -> Site | None:
    """Return the settings last in force in this data folder, or None if there are none that can be read."""
    with (
        contextlib.suppress(InputError, DamageError, sqlite3.Error, OSError),
        contextlib.closing(Store.for_reading(folder)) as store,
    ):
        if digest := store.state("settings"):
            return store.settings(digest).site
    return None


def last_good_site(site_file: Path) -> Site | None:
    """Return the settings last in force, for a site file that cannot be loaded and may not be valid TOML.

    Return None if no data folder with readable settings is found.
    """
    for name in _possible_data_folders(site_file):
        folder = site_file.absolute().parent / name
        with contextlib.suppress(OSError, ValueError):
            if (folder / DATABASE).exists() and (site := last_site(folder)):
                return replace(site, gateway=replace(site.gateway, data_dir=str(folder)))
    return None


def _possible_data_folders(site_file: Path) -> list[str]:
    """Return the data folder that the site file names.

    If its `data_dir` line is missing or damaged, return every value in the file, and then the default folder.
    """
    text = ""
    with contextlib.suppress(OSError), site_file.open("rb") as file:
        text = file.read(MAX_FILE_BYTES).replace(b"\0", b"").decode(errors="replace").replace("\r", "\n")
    without_comments = re.sub(r"(?m)^[ \t]*#.*", "", text)
    settings = [(key, value.strip()) for key, value in _KEY_AND_VALUE.findall(without_comments)]
    for key, value in settings:
        if key == "data_dir":
            return [value]
    default_folder = _INSTALLED_DATA if site_file == INSTALLED_SITE_FILE else "data"
    return [*(value for _, value in settings), default_folder]
