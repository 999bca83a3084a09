"""`n2ogw verify`: check the gateway's own store. `n2ogw central verify` checks central's database."""

from pathlib import Path

import click
import msgspec

from config.text import counted, printable
from gateway.evidence.history import verify_store
from tools.cli.help import DocumentedCommand
from tools.cli.output import describe_recalculation, exit_with_verdict, json_option, print_json
from tools.cli.site_file import reading_store, site_in_force, site_option


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw verify", "n2ogw verify --key iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w="],
)
@site_option
@click.option(
    "--key", metavar="BASE64", help="Trust only this public key, such as the one noted at commissioning."
)
@json_option
def verify(site_file: Path, key: str | None, as_json: bool) -> None:
    """Check the gateway's records, and recalculate every mean from the raw samples.

    It checks each record's signature and the hash chain. Run it at the gateway; for the central server there
    is `n2ogw central verify`.

    Exit status: 1 if it finds a fault.
    """
    site = site_in_force(site_file)
    with reading_store(site) as store:
        verdict = verify_store(store, Path(site.gateway.data_dir), key)
        journals = store.journals()
    if as_json:
        heads = [journal._asdict() for journal in journals]
        print_json({"ok": not verdict.faults, **msgspec.to_builtins(verdict), "journals": heads})
    elif verdict.faults:
        click.echo(f"FAILED, with {counted(verdict.fault_count, 'fault')}. The first:")
        for fault in verdict.faults[:10]:
            click.echo(f"  {printable(str(fault))}")
    else:
        click.echo(f"OK: {counted(verdict.records, 'record', 'is', 'are')} signed and chained.")
        click.echo(describe_recalculation(verdict.periods_recomputed))
        if verdict.periods_without_raw:
            without_samples = counted(verdict.periods_without_raw, "period", "has", "have")
            click.echo(f"{without_samples} no raw samples left; the journal records their deletion.")
        for journal in journals:
            click.echo(
                f"Journal {journal.id} ends at record {journal.last_seq}.\n  key  {journal.public_key}"
            )
            click.echo(f"  hash {journal.last_hash}")
        if key is None:
            click.echo("This key comes from the store itself: compare it with your copy, or pass --key.")
    exit_with_verdict(is_ok=not verdict.faults)
