"""`n2ogw central serve`, `password` and `alarms`. Each imports its large libraries only when it runs."""

import logging
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
import msgspec
from msgspec.structs import replace

from central.alarms.settings import AlarmSettings
from central.store.database import CentralStore
from central.web.settings import FILES, WebSettings
from config.errors import InputError
from config.toml_file import type_mistakes
from drivers.notify import Notifier
from tools.cli.central_options import StoreLocation, place_options
from tools.cli.output import json_option, print_json

if TYPE_CHECKING:
    from central.alarms.sending import NotificationService
    from central.summary.plants import PlantFiles

S = TypeVar("S", AlarmSettings, WebSettings)


def _path(place: StoreLocation, name: str) -> Path:
    return (place.settings_file.absolute().parent if place.settings_file else Path()) / name


def _table(place: StoreLocation, key: str, kind: type[S], files: tuple[str, ...]) -> S:
    table: dict[str, Any] = getattr(place.settings, key)
    if mistakes := type_mistakes(table, kind, key):
        raise InputError(*(f"{place.settings_file}: {mistake}" for mistake in mistakes))
    return msgspec.convert(
        table | {own: str(_path(place, table[own])) for own in files if own in table}, kind
    )


def _alarm_settings(place: StoreLocation) -> AlarmSettings:
    return _table(place, "alarms", AlarmSettings, ("urls_file", "state_file"))


def _plants(place: StoreLocation, options: tuple[str, ...] = ()) -> "PlantFiles":
    from central.summary.plants import EVERY_GATEWAY, PlantFiles

    given: dict[str, Path] = {}
    for option in options:
        is_named = "=" in option and not Path(option).exists()
        gateway, file = option.split("=", 1) if is_named else (EVERY_GATEWAY, option)
        if gateway in given:
            raise InputError("--plant: two files are given for one gateway; write GATEWAY=FILE for each")
        given[gateway] = Path(file)
    stated = {} if EVERY_GATEWAY in given else place.settings.plants
    return PlantFiles({gateway: _path(place, name) for gateway, name in stated.items()} | given)


def _as_a_service() -> threading.Event:
    """Logs to standard error. The event is set by SIGTERM and SIGINT."""
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    return stop


@click.command()
@click.option("--port", type=click.IntRange(1, 65_535), metavar="PORT", help="[default: 8080]")
@click.option(
    "--host", metavar="ADDRESS", help="Any but loopback needs a login and TLS. [default: 127.0.0.1]"
)
@click.option(
    "--plant",
    "plant_files",
    metavar="[GATEWAY=]FILE",
    multiple=True,
    help="A gateway's plant file, or that of all.",
)
@place_options
def serve(port: int | None, host: str | None, plant_files: tuple[str, ...], place: StoreLocation) -> None:
    """Serve the read-only web view and /metrics."""
    from central.summary.heartbeat import heartbeats, warn_of_unknown
    from central.web import server
    from central.web.fleet import Fleet

    settings = _table(place, "web", WebSettings, FILES)
    settings = replace(settings, host=host or settings.host, port=port or settings.port)
    if mistakes := list(settings.mistakes()):
        raise InputError(*(f"{place.settings_file or 'central.toml'}: {mistake}" for mistake in mistakes))

    def listening(address: str) -> None:
        click.echo(f"The view is at {address} until Ctrl-C.", err=True)
        Notifier().send("READY=1")

    plants, alarm_settings = _plants(place, plant_files), _alarm_settings(place)
    with CentralStore(place.url, create=False, read_only=True) as store:
        stop = _as_a_service()
        warn_of_unknown(plants.gateways, heartbeats(store, plants))
        server.serve(Fleet(store, plants, alarm_settings), settings, stop, listening)


@click.command()
@click.argument("name")
@click.option("--remove", is_flag=True, help="Remove this user instead.")
@place_options
def password(name: str, remove: bool, place: StoreLocation) -> None:
    """Add a user of the web view, or change a password."""
    from central.web.users import set_password

    if not (file := _table(place, "web", WebSettings, FILES).users_file):
        raise InputError(
            f'{place.settings_file or "central.toml"}: set users_file = "users" under [web] first'
        )
    if remove:
        secret = None
    elif sys.stdin.isatty():
        secret = click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        secret = sys.stdin.readline().rstrip("\r\n")
    set_password(Path(file), name, secret)
    click.echo(f"{name} {'is removed' if remove else 'can now log in'}.")


@click.group()
def alarms() -> None:
    """Send alarms by mail, webhook or chat."""


def _services(place: StoreLocation, settings: AlarmSettings) -> "list[NotificationService]":
    from central.alarms.sending import load_services

    if not settings.urls_file:
        raise InputError(
            f"{place.settings_file or 'central.toml'}: set urls_file under [alarms]; see docs/central/alarms.md"
        )
    return load_services(Path(settings.urls_file))


@alarms.command()
@click.option("--once", is_flag=True, help="Look once and end. Exit 1 if a message still waits.")
@place_options
def run(once: bool, place: StoreLocation) -> None:
    """Watch the store, in the foreground. SIGTERM ends it cleanly."""
    from central.alarms.service import AlarmService

    settings = _alarm_settings(place)
    services, plants = _services(place, settings), _plants(place)
    beside = Path(os.environ.get("STATE_DIRECTORY") or _path(place, "."))
    state_file = Path(settings.state_file or beside / "alarms.json")
    stop, notifier = _as_a_service(), Notifier()
    with AlarmService(place.url, plants, settings, services, state_file) as watch:
        notifier.send("READY=1")
        while not stop.is_set():
            watch.turn(time.time(), alive=lambda: notifier.send("WATCHDOG=1"))
            if once:
                raise click.exceptions.Exit(0 if watch.is_done else 1)
            stop.wait(settings.every_seconds)


@alarms.command()
@json_option
@place_options
def test(as_json: bool, place: StoreLocation) -> None:
    """Send a test message to each service. Exit 1 if one does not take it."""
    from central.alarms.state import Notification

    message = Notification(
        "TEST n2ogw: alarms reach you", "This is a test. Nothing is wrong.", is_good_news=True
    )
    taken = {service.name: service.send(message) for service in _services(place, _alarm_settings(place))}
    if as_json:
        print_json([{"service": name, "sent": sent} for name, sent in taken.items()])
    else:
        for name, sent in taken.items():
            click.echo(f"{name}: {'sent' if sent else 'NOT SENT; check its host, port, name and password'}")
    raise click.exceptions.Exit(0 if all(taken.values()) else 1)


COMMANDS = [serve, password, alarms]
