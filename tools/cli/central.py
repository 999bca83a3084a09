"""`n2ogw central`: its settings, the collector, keys and bundles."""

import logging
import os
import signal
import time
from collections.abc import Callable
from pathlib import Path

import click

from central.collecting import keys
from central.collecting.bundles import import_bundle
from central.collecting.service import CollectorService
from central.store.database import CentralStore
from config.errors import InputError
from config.profiles import SHIPPED
from config.text import counted, printable
from drivers.notify import Notifier
from gateway.uplink.client import SetupError, make_client
from tools.cli import central_corrections, central_imports, central_reports, central_services
from tools.cli.central_options import FILE, StoreLocation, place_options
from tools.cli.certificates import certificates
from tools.cli.output import json_option, print_json

_EXAMPLES = SHIPPED.with_name("examples")


@click.group(
    commands=[
        *central_reports.COMMANDS,
        *central_imports.COMMANDS,
        *central_corrections.COMMANDS,
        *central_services.COMMANDS,
        certificates,
    ]
)
def central() -> None:
    """Collect, import, inspect and verify records at the server."""


@central.command()
@click.argument("path", type=click.Path(path_type=Path), default=".")
@click.option("--broker", is_flag=True, help="Also write mosquitto.conf and mosquitto.acl beside it.")
def init(path: Path, broker: bool) -> None:
    """Write commented settings to PATH (default: central.toml)."""
    path = path / "central.toml" if path.is_dir() else path
    extras = ("mosquitto.conf", "mosquitto.acl") if broker else ()
    targets = {"central.toml": path} | {name: path.with_name(name) for name in extras}
    for target in targets.values():
        if target.exists():
            raise InputError(f"{target}: exists already; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    for name, target in targets.items():
        target.write_bytes((_EXAMPLES / name).read_bytes())
        click.echo(f"Wrote {target}.")


@central.command()
@place_options
def collect(place: StoreLocation) -> None:
    """Store every gateway's records, in the foreground. SIGTERM ends it cleanly."""
    mqtt, general = place.settings.mqtt, place.settings.central
    if mqtt is None:
        raise InputError(
            "collecting needs settings with an [mqtt] table; `n2ogw central init` writes an example"
        )
    try:
        make_client(mqtt, "unused", version_5=False)  # a wrong path is better told now than tried for ever
    except SetupError as error:
        raise InputError(f"mqtt: {error}") from None
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    service = CollectorService(place.url, mqtt, general.pin_on_first_sight, general.receipt_seconds)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    notifier = Notifier()
    notifier.send("READY=1")
    service.run(each_turn=lambda: notifier.send("WATCHDOG=1"))


def _key_command(
    name: str, change: Callable[[CentralStore, str, str, float], bool], done: str, text: str
) -> None:
    @central.command(name, help=text)
    @click.argument("gateway")
    @click.argument("key")
    @json_option
    @place_options
    def command(gateway: str, key: str, as_json: bool, place: StoreLocation) -> None:
        with place.open(create=name == "enrol") as store:
            changed = change(store, gateway, key.strip(), time.time())
        if as_json:
            print_json({"gateway": gateway, "public_key": key.strip(), "changed": changed})
        else:
            click.echo(f"{gateway}: that key {'is now' if changed else 'was already'} {done}.")


_key_command("enrol", keys.enrol, "trusted", "Trust a new GATEWAY's KEY, from `n2ogw status --json` there.")
_key_command(
    "accept-key", keys.accept_key, "trusted", "Trust a GATEWAY's changed KEY beside its earlier ones."
)
_key_command("revoke-key", keys.revoke_key, "revoked", "Take no more records under a GATEWAY's KEY.")


@central.command("import-bundle")
@click.argument("file", type=FILE)
@click.option("--pin", is_flag=True, help="Trust the bundle's key if its gateway has none yet.")
@json_option
@place_options
def import_bundle_command(file: Path, pin: bool, as_json: bool, place: StoreLocation) -> None:
    """Store a bundle written by `n2ogw export bundle`. Exit 1 if any of it is refused."""
    with place.open(create=True) as store:
        report = import_bundle(store, file, pin or place.settings.central.pin_on_first_sight, time.time())
    counts = report.messages
    refused = counts.get("set_aside", 0) + counts.get("early", 0)
    if as_json:
        print_json(report)
    else:
        new = f"{counted(counts.get('record', 0), 'record')} and {counted(counts.get('block', 0), 'raw block')} are new"
        click.echo(f"{printable(str(file))}: {new}; {counts.get('duplicate', 0):,} were here already.")
        for own in report.journals:
            start = f"--journal {own.journal[:8]} --from-seq {min(own.have, own.raw_have) + 1}"
            click.echo(f"{own.gateway}: whole up to record {own.have}; start the next bundle with {start}")
        if refused:
            click.echo(f"{refused:,} were refused; see `n2ogw central status` and `n2ogw central rejected`.")
    raise click.exceptions.Exit(1 if refused else 0)
