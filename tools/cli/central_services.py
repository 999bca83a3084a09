"""`n2ogw central serve`, `password` and `alarms`: the web view, its users, and alarm notifications.

Each command imports its large libraries only when it runs, so that the other `central` commands do not load
them.
"""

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
from tools.cli.central_options import StoreLocation, store_options
from tools.cli.help import DocumentedCommand, DocumentedGroup
from tools.cli.output import exit_with_verdict, json_option, print_json

if TYPE_CHECKING:
    from central.alarms.sending import NotificationService
    from central.summary.plants import PlantFiles

S = TypeVar("S", AlarmSettings, WebSettings)


def _beside_settings(place: StoreLocation, name: str) -> Path:
    """Return the path of a file that the settings name, relative to the settings file's folder."""
    folder = place.settings_file.absolute().parent if place.settings_file else Path()
    return folder / name


def _settings_table(place: StoreLocation, key: str, settings_type: type[S], file_keys: tuple[str, ...]) -> S:
    """Check and return the table `key` of central's settings, with the paths under `file_keys` resolved."""
    table: dict[str, Any] = getattr(place.settings, key)
    if mistakes := type_mistakes(table, settings_type, key):
        raise InputError(*(f"{place.settings_file}: {mistake}" for mistake in mistakes))
    paths = {name: str(_beside_settings(place, table[name])) for name in file_keys if name in table}
    return msgspec.convert(table | paths, settings_type)


def _alarm_settings(place: StoreLocation) -> AlarmSettings:
    return _settings_table(place, "alarms", AlarmSettings, ("urls_file", "state_file"))


def _plant_files(place: StoreLocation, options: tuple[str, ...] = ()) -> "PlantFiles":
    """Return each gateway's plant file. The --plant `options` take precedence over the settings."""
    from central.summary.plants import EVERY_GATEWAY, PlantFiles

    given: dict[str, Path] = {}
    for option in options:
        gateway, file = EVERY_GATEWAY, option
        if "=" in option and not Path(option).exists():
            gateway, file = option.split("=", 1)
        if gateway in given:
            raise InputError("--plant: two files are given for one gateway; write GATEWAY=FILE for each")
        given[gateway] = Path(file)
    from_settings = {} if EVERY_GATEWAY in given else place.settings.plants
    return PlantFiles(
        {gateway: _beside_settings(place, name) for gateway, name in from_settings.items()} | given
    )


def start_logging() -> None:
    """Log to standard error. Under systemd the time is left out, because its journal adds the time."""
    time_format = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{time_format}%(levelname)s %(message)s")


def _start_service() -> threading.Event:
    """Start logging, and return an event that SIGTERM and SIGINT set."""
    start_logging()
    stop = threading.Event()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: stop.set())
    return stop


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw central serve", "n2ogw central serve --db central.db --plant plant.toml --port 8081"],
)
@click.option(
    "--port",
    type=click.IntRange(1, 65_535),
    metavar="PORT",
    help="The TCP port to listen on. [default: 8080]",
)
@click.option(
    "--host",
    metavar="ADDRESS",
    help="The address to listen on. Any address other than loopback needs a login and TLS. [default: "
    "127.0.0.1]",
)
@click.option(
    "--plant",
    "plant_files",
    metavar="[GATEWAY=]FILE",
    multiple=True,
    help="The plant file for one gateway, or for all gateways. May be repeated.",
)
@store_options
def serve(port: int | None, host: str | None, plant_files: tuple[str, ...], place: StoreLocation) -> None:
    """Serve the read-only web view, and Prometheus metrics at /metrics.

    It runs in the foreground until Ctrl-C or SIGTERM. The systemd service n2ogw-web runs this command.
    """
    from central.summary.heartbeat import heartbeats, warn_of_unknown
    from central.web import server
    from central.web.fleet import Fleet

    settings = _settings_table(place, "web", WebSettings, FILES)
    settings = replace(settings, host=host or settings.host, port=port or settings.port)
    if mistakes := list(settings.mistakes()):
        raise InputError(*(f"{place.settings_file or 'central.toml'}: {mistake}" for mistake in mistakes))

    def listening(address: str) -> None:
        click.echo(f"The web view is at {address} until Ctrl-C.", err=True)
        Notifier().send("READY=1")

    plants = _plant_files(place, plant_files)
    alarm_settings = _alarm_settings(place)
    with CentralStore(place.url, create=False, read_only=True) as store:
        stop = _start_service()
        warn_of_unknown(plants.gateways, heartbeats(store, plants))
        server.serve(Fleet(store, plants, alarm_settings), settings, stop, listening)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw central password environment-office",
        "n2ogw central password environment-office --remove",
    ],
)
@click.argument("name")
@click.option("--remove", is_flag=True, help="Remove this user.")
@store_options
def password(name: str, remove: bool, place: StoreLocation) -> None:
    """Add a user of the web view, or change a user's password.

    NAME is the user's name. The command asks for the password, or reads it from a pipe. First set users_file
    under [web] in the settings.
    """
    from central.web.users import set_password

    users_file = _settings_table(place, "web", WebSettings, FILES).users_file
    if not users_file:
        raise InputError(
            f'{place.settings_file or "central.toml"}: set users_file = "users" under [web] first'
        )
    if remove:
        secret = None
    elif sys.stdin.isatty():
        secret = click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        secret = sys.stdin.readline().rstrip("\r\n")
    set_password(Path(users_file), name, secret)
    if remove:
        click.echo(f"{name} is removed.")
    else:
        click.echo(f"{name} can now log in.")


@click.group(cls=DocumentedGroup, examples=["n2ogw central alarms test", "n2ogw central alarms run"])
def alarms() -> None:
    """Send alarm notifications by email, webhook or chat.

    The table [alarms] in central's settings says where they go.
    """


def _notification_services(place: StoreLocation, settings: AlarmSettings) -> "list[NotificationService]":
    from central.alarms.sending import load_services

    if not settings.urls_file:
        settings_file = place.settings_file or "central.toml"
        raise InputError(f"{settings_file}: set urls_file under [alarms]; see docs/central/alarms.md")
    return load_services(Path(settings.urls_file))


@alarms.command(examples=["n2ogw central alarms run", "n2ogw central alarms run --once"])
@click.option("--once", is_flag=True, help="Check once, send what is due, and exit.")
@store_options
def run(once: bool, place: StoreLocation) -> None:
    """Monitor the database, and send a notification for each alarm.

    It runs in the foreground until Ctrl-C or SIGTERM. The systemd service n2ogw-alarms runs this command.

    Exit status with --once: 1 if a notification is still waiting to be sent.
    """
    from central.alarms.service import AlarmService

    settings = _alarm_settings(place)
    services = _notification_services(place, settings)
    plants = _plant_files(place)
    state_folder = Path(os.environ.get("STATE_DIRECTORY") or _beside_settings(place, "."))
    state_file = Path(settings.state_file or state_folder / "alarms.json")
    stop = _start_service()
    notifier = Notifier()
    with AlarmService(place.url, plants, settings, services, state_file) as alarm_service:
        notifier.send("READY=1")
        while not stop.is_set():
            alarm_service.check_and_send(time.time(), alive=lambda: notifier.send("WATCHDOG=1"))
            if once:
                exit_with_verdict(is_ok=alarm_service.is_done)
            stop.wait(settings.every_seconds)


@alarms.command(examples=["n2ogw central alarms test"])
@json_option
@store_options
def test(as_json: bool, place: StoreLocation) -> None:
    """Send a test message to each notification service.

    Exit status: 1 if a service does not accept the message.
    """
    from central.alarms.state import Notification

    message = Notification(
        "TEST n2ogw: alarms reach you", "This is a test. Nothing is wrong.", is_good_news=True
    )
    was_sent = {
        service.name: service.send(message)
        for service in _notification_services(place, _alarm_settings(place))
    }
    if as_json:
        print_json([{"service": name, "sent": sent} for name, sent in was_sent.items()])
    else:
        for name, sent in was_sent.items():
            outcome = "sent" if sent else "NOT SENT; check its host, port, name and password"
            click.echo(f"{name}: {outcome}")
    exit_with_verdict(is_ok=all(was_sent.values()))


COMMANDS = [serve, password, alarms]
