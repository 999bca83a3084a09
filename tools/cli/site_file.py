"""The options that commands at the gateway share, and their way to its store."""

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
    site: Site
    mistakes: tuple[str, ...]  # of the site file
    is_edited: bool  # the file is sound, and the running gateway has other settings


def settings_in_force(site_file: Path) -> SettingsInForce:
    """The running gateway's; else those that it would start on: the file's, or the last good ones."""
    try:
        filed = load_runnable_site(site_file)
    except InputError as error:
        site = last_good_site(site_file)
        with contextlib.suppress(InputError):
            site = running_site(site or load_gateway_table(site_file)) or site
        return SettingsInForce(site or load_site(site_file), error.lines, False)
    if running := running_site(filed):
        return SettingsInForce(running, (), bool(settings_changes(running, with_identities(filed, running))))
    return SettingsInForce(with_identities(filed, last_site(Path(filed.gateway.data_dir))), (), False)


def site_in_force(site_file: Path) -> Site:
    """For every command that works on the gateway or its data: a typing error in the file locks none out."""
    site, mistakes, _ = settings_in_force(site_file)
    if mistakes:
        click.echo(f"Warning: {mistakes[0]}\nThis command works from the last good settings.", err=True)
    return site


def running_site(site: Site) -> Site | None:
    with contextlib.suppress(InputError, OSError, msgspec.ValidationError):
        return site_from_table(ask(site, "settings", patience_seconds=3))
    return None


def _find(context: click.Context, parameter: click.Parameter, given: Path | None) -> Path:
    inherited = context.parent.params.get("site_file") if context.parent else None
    here = Path("site.toml")
    return given or inherited or (_INSTALLED if _INSTALLED.parent.exists() and not here.exists() else here)


site_option = click.option(
    "-c",
    "--config",
    "site_file",
    type=click.Path(path_type=Path),
    envvar="N2OGW_CONFIG",
    callback=_find,
    metavar="SITE",
    help=f"The site settings. [default: site.toml here, else {_INSTALLED}]",
)
from_option = click.option(
    "--from",
    "from_text",
    metavar="TIME",
    help="Such as yesterday, -24h or 2026-03-01T10:00, in the site's zone.",
)
to_option = click.option("--to", "to_text", metavar="TIME", help="Up to, and not including.")


def _user_name() -> str:
    with contextlib.suppress(OSError, KeyError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return f"user {os.getuid()}"


def logged_text(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    if text is not None and not 0 < len(text.strip()) <= 2000:
        raise click.BadParameter("give 1 to 2,000 characters")
    return text and text.strip().encode(errors="replace").decode()


who_option = click.option("--who", default=_user_name, callback=logged_text, help="[default: your login]")
why_option = click.option(
    "--why", "--reason", required=True, callback=logged_text, help="Kept for the verifier."
)


def time_range_ms(site: Site, from_text: str | None, to_text: str | None) -> tuple[int, int]:
    zone = time_zone(site.gateway.timezone)
    from_ms = round(parse_time(from_text, zone, "--from") * 1000) if from_text else -END_OF_TIME_MS
    to_ms = round(parse_time(to_text, zone, "--to") * 1000) if to_text else END_OF_TIME_MS
    if from_ms >= to_ms:
        raise InputError("--from must be before --to")
    return from_ms, to_ms


@contextlib.contextmanager
def reading_store(site: Site) -> Iterator[Store]:
    try:
        with contextlib.closing(Store.for_reading(Path(site.gateway.data_dir))) as store:
            yield store
    except DamageError as error:
        advice = "`sudo n2ogw doctor --salvage` keeps the file and copies what still reads"
        click.echo(f"{site.gateway.data_dir}: {error}; {advice}", err=True)
        raise click.exceptions.Exit(1) from None
    except sqlite3.OperationalError as error:
        advice = "check the free space, and join the service's group (n2ogw) or use sudo"
        raise InputError(f"{site.gateway.data_dir}: cannot be used ({error}); {advice}") from None
