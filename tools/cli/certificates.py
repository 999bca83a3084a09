"""`n2ogw central certificates`: issue the TLS certificates that secure the MQTT connections."""

from pathlib import Path

import click

from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw central certificates ca --broker central.example.org --gateway plant1",
        "n2ogw central certificates ca --gateway plant1 --renew",
    ],
)
@click.argument("folder", type=click.Path(path_type=Path, file_okay=False))
@click.option(
    "--broker",
    "hosts",
    multiple=True,
    metavar="HOST",
    help="A host name or address by which clients reach the broker. May be repeated. The collector's "
    "certificate is made too.",
)
@click.option(
    "--gateway",
    "gateways",
    multiple=True,
    metavar="ID",
    help="The id of a gateway that needs a certificate. May be repeated.",
)
@click.option(
    "--days",
    type=click.IntRange(1, 10_950),
    default=3650,
    show_default=True,
    help="How many days the certificates are valid.",
)
@click.option(
    "--renew", is_flag=True, help="Replace the certificates that --broker and --gateway name. The CA is kept."
)
@json_option
def certificates(
    folder: Path, hosts: tuple[str, ...], gateways: tuple[str, ...], days: int, renew: bool, as_json: bool
) -> None:
    """Make TLS certificates for the broker, the collector and the gateways.

    FOLDER holds your certificate authority (CA), which is created on first use, and the certificates.
    Existing certificates are kept unless you give --renew.
    """
    # Imported here, or every central command would load the cryptography library.
    from central.collecting.certificates import issue_certificates

    if not hosts and not gateways:
        raise click.UsageError("give --broker HOST, --gateway ID or both")
    issued = issue_certificates(folder, hosts, gateways, days, renew)
    if as_json:
        print_json(issued)
        return
    for result in issued:
        click.echo(f"{result.state} {result.certificate} and .key, valid until {result.valid_until}")
    click.echo("Anyone who has ca.key can issue certificates. Never copy it to a gateway, and back it up.")
