"""The settings that were last in force. The store has them, whatever has become of the site file."""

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

INSTALLED_SITE_FILE, _INSTALLED_DATA = Path("/etc/n2ogw/site.toml"), "/var/lib/n2ogw"
_SETTING = re.compile(r"""\b(\w+)[ \t=:]+["'“”‘’]?([^"'“”‘’#\n]+)""")


def last_site(folder: Path) -> Site | None:
    with (
        contextlib.suppress(InputError, DamageError, sqlite3.Error, OSError),
        contextlib.closing(Store.for_reading(folder)) as store,
    ):
        if digest := store.state("settings"):
            return store.settings(digest).site
    return None


def last_good_site(site_file: Path) -> Site | None:
    """For a site file that cannot be loaded, and may not even be TOML any more."""
    for name in _data_folders(site_file):
        folder = site_file.absolute().parent / name
        with contextlib.suppress(OSError, ValueError):
            if (folder / DATABASE).exists() and (site := last_site(folder)):
                return replace(site, gateway=replace(site.gateway, data_dir=str(folder)))
    return None


def _data_folders(site_file: Path) -> list[str]:
    """The one that the file names. Where that line is itself spoilt, any value in it, and then the usual."""
    text = ""
    with contextlib.suppress(OSError), site_file.open("rb") as file:
        text = file.read(MAX_FILE_BYTES).replace(b"\0", b"").decode(errors="replace").replace("\r", "\n")
    settings = [(key, value.strip()) for key, value in _SETTING.findall(re.sub(r"(?m)^[ \t]*#.*", "", text))]
    named = [value for key, value in settings if key == "data_dir"]
    usual = _INSTALLED_DATA if site_file == INSTALLED_SITE_FILE else "data"
    return named[:1] or [*(value for _, value in settings), usual]
