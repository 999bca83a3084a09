"""`n2ogw central certificates`."""

from pathlib import Path

import click

from tools.cli.output import json_option, print_json


@click.command()
@click.argument("folder", type=click.Path(path_type=Path, file_okay=False))
@click.option(
    "--broker",
    "hosts",
    multiple=True,
    metavar="HOST",
    help="A name or address that clients use for the broker; may be repeated. Makes the collector's too.",
)
@click.option("--gateway", "gateways", multiple=True, metavar="ID", help="A gateway's id; may be repeated.")
@click.option("--days", type=click.IntRange(1, 10_950), default=3650, show_default=True, help="Their life.")
@click.option("--renew", is_flag=True, help="Replace those that are named. The CA stays.")
@json_option
def certificates(
    folder: Path, hosts: tuple[str, ...], gateways: tuple[str, ...], days: int, renew: bool, as_json: bool
) -> None:
    """Make a CA in FOLDER, and certificates for broker, collector and gateways. What is there is kept."""
    from central.collecting.certificates import (
        issue_certificates,  # or every central command would load cryptography
    )

    if not hosts and not gateways:
        raise click.UsageError("give --broker HOST, --gateway ID or both")
    issued = issue_certificates(folder, hosts, gateways, days, renew)
    if as_json:
        print_json(issued)
        return
    for one in issued:
        click.echo(f"{one.state} {one.certificate} and .key, valid until {one.valid_until}")
    click.echo("Whoever has ca.key can pose as anyone: give it to no gateway, and back it up.")
