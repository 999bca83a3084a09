"""`n2ogw export bundle`: write records to a file that can be carried to central without a network."""

from pathlib import Path

import click

from buffer.bundle import positions_between, positions_from, write_bundle
from config.text import counted, printable
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json
from tools.cli.site_file import (
    from_option,
    reading_store,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw export bundle march.bundle --from 2026-03-01 --to 2026-04-01",
        "n2ogw export bundle next.bundle --from-seq 15",
    ],
)
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@site_option
@from_option
@to_option
@click.option(
    "--from-seq",
    type=click.IntRange(1, 2**53),
    metavar="SEQ",
    help="Start at the record with this sequence number.",
)
@click.option("--journal", metavar="ID", help="The journal that --from-seq refers to. [default: the newest]")
@click.option("--no-raw", is_flag=True, help="Leave out the raw samples.")
@json_option
def bundle(
    file: Path,
    site_file: Path,
    from_text: str | None,
    to_text: str | None,
    from_seq: int | None,
    journal: str | None,
    no_raw: bool,
    as_json: bool,
) -> None:
    """Write records and raw samples to one file, to carry to central.

    Use this when the gateway cannot reach the broker. At central, `n2ogw central import-bundle` reads FILE.
    Choose the records either by time or by sequence number.
    """
    if (from_seq or journal) and (from_text or to_text):
        raise click.UsageError("give either --from and --to, or --from-seq and --journal")
    site = site_in_force(site_file)
    with reading_store(site) as store:
        if from_seq or journal:
            positions = positions_from(store, from_seq or 1, journal)
        else:
            positions = positions_between(store, *time_range_ms(site, from_text, to_text))
        contents = write_bundle(store, positions, file, with_blocks=not no_raw)
    if as_json:
        print_json(contents._asdict())
    else:
        click.echo(
            f"Wrote {printable(str(file))}: {counted(contents.records, 'record')} "
            f"and {counted(contents.blocks, 'raw block')}."
        )
