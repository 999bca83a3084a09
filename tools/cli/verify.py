"""`n2ogw verify`."""

from pathlib import Path

import click
import msgspec

from config.text import counted, printable
from gateway.evidence.history import verify_store
from tools.cli.output import json_option, print_json
from tools.cli.site_file import reading_store, site_in_force, site_option


@click.command()
@site_option
@click.option("--key", metavar="BASE64", help="The public key noted at commissioning; trust no other.")
@json_option
def verify(site_file: Path, key: str | None, as_json: bool) -> None:
    """Check chain and signatures, and work out every mean again from the raw data."""
    site = site_in_force(site_file)
    with reading_store(site) as store:
        verdict, journals = verify_store(store, Path(site.gateway.data_dir), key), store.journals()
    if as_json:
        heads = [journal._asdict() for journal in journals]
        print_json({"ok": not verdict.faults, **msgspec.to_builtins(verdict), "journals": heads})
    elif verdict.faults:
        click.echo(f"FAILED, with {counted(verdict.fault_count, 'fault')}. The first:")
        for fault in verdict.faults[:10]:
            click.echo(f"  {printable(str(fault))}")
    else:
        click.echo(f"OK: {counted(verdict.records, 'record', 'is', 'are')} signed and chained.")
        click.echo(f"{counted(verdict.periods_recomputed, 'period', 'follows', 'follow')} from the raw data.")
        if verdict.periods_without_raw:
            thinned = counted(verdict.periods_without_raw, "period", "has", "have")
            click.echo(f"{thinned} none left, by retention that the journal states.")
        for journal in journals:
            click.echo(
                f"Journal {journal.id} ends at record {journal.last_seq}.\n  key  {journal.public_key}"
            )
            click.echo(f"  hash {journal.last_hash}")
        if key is None:
            click.echo("The key is the store's own: compare it with one that you hold, or pass --key.")
    raise click.exceptions.Exit(1 if verdict.faults else 0)
