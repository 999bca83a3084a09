"""What the commands at the gateway share: their common options, the site settings, and the store.

The site file may have been edited since the gateway read it, or may have a mistake. Most commands therefore
use the settings in force, which are the running gateway's where there is one.
"""

import contextlib
import getpass
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import msgspec

from buffer.store import END_OF_TIME_MS, DamageError, Store
from config.changes import settings_changes
from config.errors import InputError
from config.identity import with_identities
from config.loader import load_gateway_table, load_site, site_from_table
from config.site import Site
from config.times import parse_time, time_zone
from gateway.control.socket import ask
from gateway.recording.last_settings import INSTALLED_SITE_FILE as _INSTALLED
from gateway.recording.last_settings import last_good_site, last_site
from gateway.sampling.settings_check import load_runnable_site


class SettingsInForce(NamedTuple):
    """The settings that the gateway uses, and how the site file compares with them."""

    site: Site
    mistakes: tuple[str, ...]  # the mistakes in the site file, if any
    is_edited: bool  # the file is valid, but the running gateway has other settings


def settings_in_force(site_file: Path) -> SettingsInForce:
    """Return the running gateway's settings, or else those with which it would start.

    It would start with the site file or, if that has mistakes, with the last good settings.
    """
    try:
        from_file = load_runnable_site(site_file)
    except InputError as error:
        site = last_good_site(site_file)
        with contextlib.suppress(InputError):
            site = running_site(site or load_gateway_table(site_file)) or site
        return SettingsInForce(site or load_site(site_file), error.lines, False)
    if running := running_site(from_file):
        return SettingsInForce(
            running, (), bool(settings_changes(running, with_identities(from_file, running)))
        )
    return SettingsInForce(with_identities(from_file, last_site(Path(from_file.gateway.data_dir))), (), False)


def site_in_force(site_file: Path) -> Site:
    """Return the settings in force. A mistake in the site file gives only a warning, so commands keep
    working.
    """
    site, mistakes, _ = settings_in_force(site_file)
    if mistakes:
        click.echo(f"Warning: {mistakes[0]}\nThis command works from the last good settings.", err=True)
    return site


def running_site(site: Site) -> Site | None:
    """Ask the running gateway for its settings. Return None if it does not give them."""
    with contextlib.suppress(InputError, OSError, msgspec.ValidationError):
        return site_from_table(ask(site, "settings", patience_seconds=3))
    return None


def _find_site_file(context: click.Context, parameter: click.Parameter, given: Path | None) -> Path:
    """Return the site file that was given to this command or its group, else the local or installed one."""
    if given:
        return given
    inherited: Path | None = context.parent.params.get("site_file") if context.parent else None
    if inherited:
        return inherited
    local_file = Path("site.toml")
    if _INSTALLED.parent.exists() and not local_file.exists():
        return _INSTALLED
    return local_file


site_option = click.option(
    "-c",
    "--config",
    "site_file",
    type=click.Path(path_type=Path),
    envvar="N2OGW_CONFIG",
    callback=_find_site_file,
    metavar="SITE",
    help=f"The site file. [default: site.toml here, else {_INSTALLED}]",
)
from_option = click.option(
    "--from",
    "from_text",
    metavar="TIME",
    help="The start of the period, such as yesterday, -24h or 2026-03-01T10:00, in the site's time zone.",
)
to_option = click.option(
    "--to", "to_text", metavar="TIME", help="The end of the period. This time is not included."
)


def _user_name() -> str:
    with contextlib.suppress(OSError, KeyError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return f"user {os.getuid()}"


def check_logged_text(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    """Check and trim an option's text that will be stored in the audit trail. This is a click callback."""
    if text is not None and not 0 < len(text.strip()) <= 2000:
        raise click.BadParameter("give 1 to 2,000 characters")
    return text and text.strip().encode(errors="replace").decode()


who_option = click.option(
    "--who",
    default=_user_name,
    callback=check_logged_text,
    help="Your name, for the audit trail. [default: your login]",
)
why_option = click.option(
    "--why", "--reason", required=True, callback=check_logged_text, help="The reason, for the audit trail."
)


def time_range_ms(site: Site, from_text: str | None, to_text: str | None) -> tuple[int, int]:
    """Return --from and --to as Unix milliseconds. An option that is not given leaves that end open."""
    zone = time_zone(site.gateway.timezone)
    from_ms, to_ms = -END_OF_TIME_MS, END_OF_TIME_MS
    if from_text:
        from_ms = round(parse_time(from_text, zone, "--from") * 1000)
    if to_text:
        to_ms = round(parse_time(to_text, zone, "--to") * 1000)
    if from_ms >= to_ms:
        raise InputError("--from must be before --to")
    return from_ms, to_ms


@contextlib.contextmanager
def reading_store(site: Site) -> Iterator[Store]:
    """Open the gateway's store for reading. Damaged data ends the command with advice and exit status 1."""
    try:
        with contextlib.closing(Store.for_reading(Path(site.gateway.data_dir))) as store:
            yield store
    except DamageError as error:
        advice = "`sudo n2ogw doctor --salvage` keeps the file and copies the data that can still be read"
        click.echo(f"{site.gateway.data_dir}: {error}; {advice}", err=True)
        raise click.exceptions.Exit(1) from None
    except sqlite3.OperationalError as error:
        advice = "check the free space, and join the service's group (n2ogw) or use sudo"
        raise InputError(f"{site.gateway.data_dir}: cannot be used ({error}); {advice}") from None
