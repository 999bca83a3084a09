"""The `n2ogw central` group, and its commands for settings, the collector, gateways' keys and bundles.

Its other commands are in the `central_*.py` modules and `certificates.py`.
"""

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
from tools.cli.central_options import FILE, StoreLocation, store_options
from tools.cli.certificates import certificates
from tools.cli.help import DocumentedGroup
from tools.cli.output import exit_with_verdict, json_option, print_json

_EXAMPLES = SHIPPED.with_name("examples")
_EXAMPLE_KEY = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w="
# The headings of `n2ogw central --help`. Each command is listed under exactly one.
_SECTIONS = {
    "Administrator: set up the server": (
        "init",
        "certificates",
        "enrol",
        "collect",
        "serve",
        "password",
        "alarms",
    ),
    "Administrator: daily operation": ("status", "rejected", "import-bundle", "accept-key", "revoke-key"),
    "Carbon manager": ("import", "imports", "correct", "corrections", "close", "export"),
    "Verifier": ("verify", "samples"),
}


@click.group(
    cls=DocumentedGroup,
    sections=_SECTIONS,
    examples=["n2ogw central init", "n2ogw central status", "n2ogw central verify --db central.db"],
    commands=[
        *central_reports.COMMANDS,
        *central_imports.COMMANDS,
        *central_corrections.COMMANDS,
        *central_services.COMMANDS,
        certificates,
    ],
)
def central() -> None:
    """Run the central server, and work with the records that it collects.

    Central stores every gateway's signed records in one database, together with imported plant records and
    the corrections log. `n2ogw calc`, `summary` and `pack` calculate results from that database.
    """


@central.command(examples=["n2ogw central init", "n2ogw central init server/central.toml --broker"])
@click.argument("path", type=click.Path(path_type=Path), default=".")
@click.option(
    "--broker",
    is_flag=True,
    help="Also write mosquitto.conf and mosquitto.acl, for the MQTT broker, into the same folder.",
)
def init(path: Path, broker: bool) -> None:
    """Write an example of central's settings, for you to edit.

    PATH is the new file, or an existing folder for it (default: central.toml). No file is overwritten.
    """
    if path.is_dir():
        path = path / "central.toml"
    extras = ("mosquitto.conf", "mosquitto.acl") if broker else ()
    targets = {"central.toml": path} | {name: path.with_name(name) for name in extras}
    for target in targets.values():
        if target.exists():
            raise InputError(f"{target}: exists already; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    for name, target in targets.items():
        target.write_bytes((_EXAMPLES / name).read_bytes())
        click.echo(f"Wrote {target}.")


@central.command(examples=["n2ogw central collect -c /etc/n2ogw-central/central.toml"])
@store_options
def collect(place: StoreLocation) -> None:
    """Receive the gateways' records from the MQTT broker, and store them.

    It runs in the foreground until Ctrl-C or SIGTERM. The systemd service n2ogw-central runs this command.
    """
    mqtt, general = place.settings.mqtt, place.settings.central
    if mqtt is None:
        raise InputError(
            "collecting needs settings with an [mqtt] table; `n2ogw central init` writes an example"
        )
    try:
        # Report a wrong certificate path now. The collector itself would retry for ever.
        make_client(mqtt, "unused", version_5=False)
    except SetupError as error:
        raise InputError(f"mqtt: {error}") from None
    central_services.start_logging()
    service = CollectorService(place.url, mqtt, general.pin_on_first_sight, general.receipt_seconds)
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: service.stop())
    notifier = Notifier()
    notifier.send("READY=1")
    service.run(each_turn=lambda: notifier.send("WATCHDOG=1"))


def _add_key_command(
    name: str, change: Callable[[CentralStore, str, str, float], bool], new_state: str, help_text: str
) -> None:
    """Add a command that applies `change` to a gateway's key. `change` returns False if it did nothing."""

    @central.command(name, help=help_text, examples=[f"n2ogw central {name} plant1 {_EXAMPLE_KEY}"])
    @click.argument("gateway")
    @click.argument("key")
    @json_option
    @store_options
    def command(gateway: str, key: str, as_json: bool, place: StoreLocation) -> None:
        with place.open(create=name == "enrol") as store:
            changed = change(store, gateway, key.strip(), time.time())
        if as_json:
            print_json({"gateway": gateway, "public_key": key.strip(), "changed": changed})
        elif changed:
            click.echo(f"{gateway}: that key is now {new_state}.")
        else:
            click.echo(f"{gateway}: that key was already {new_state}.")


_add_key_command(
    "enrol",
    keys.enrol,
    "trusted",
    """Trust a new gateway's public key.

    GATEWAY is the gateway's id. KEY is journal.public_key in `n2ogw status --json` at the gateway.
    """,
)
_add_key_command(
    "accept-key",
    keys.accept_key,
    "trusted",
    """Trust a gateway's new public key, after its key has changed.

    GATEWAY is the gateway's id. KEY is journal.public_key in `n2ogw status --json` at the gateway.
    The gateway's earlier keys stay trusted.
    """,
)
_add_key_command(
    "revoke-key",
    keys.revoke_key,
    "revoked",
    """Stop accepting records that are signed with a key.

    GATEWAY is the gateway's id. KEY is one of its public keys, which `n2ogw central status --json` lists.
    Records that are already stored are kept.
    """,
)


@central.command("import-bundle", examples=["n2ogw central import-bundle march.bundle"])
@click.argument("file", type=FILE)
@click.option("--pin", is_flag=True, help="Trust the bundle's public key, if its gateway has no key yet.")
@json_option
@store_options
def import_bundle_command(file: Path, pin: bool, as_json: bool, place: StoreLocation) -> None:
    """Store the records from a gateway's bundle file.

    FILE is written at the gateway by `n2ogw export bundle`.

    Exit status: 1 if any part of the bundle is refused.
    """
    with place.open(create=True) as store:
        report = import_bundle(store, file, pin or place.settings.central.pin_on_first_sight, time.time())
    counts = report.messages
    refused = counts.get("set_aside", 0) + counts.get("early", 0)
    if as_json:
        print_json(report)
    else:
        records = counted(counts.get("record", 0), "record")
        blocks = counted(counts.get("block", 0), "raw block")
        duplicates = counts.get("duplicate", 0)
        click.echo(
            f"{printable(str(file))}: {records} and {blocks} are new; {duplicates:,} were here already."
        )
        for progress in report.journals:
            start = f"--journal {progress.journal[:8]} --from-seq {min(progress.have, progress.raw_have) + 1}"
            click.echo(
                f"{progress.gateway}: complete up to record {progress.have}; "
                f"start the next bundle with {start}"
            )
        if refused:
            click.echo(
                f"Records and raw blocks refused: {refused:,}. "
                "See `n2ogw central status` and `n2ogw central rejected`."
            )
    exit_with_verdict(is_ok=not refused)
