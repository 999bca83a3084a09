"""`n2ogw backup` and `n2ogw restore`: copy a gateway's data to a zip file, and back again."""

import sqlite3
from pathlib import Path

import click

from buffer import backup as backups
from config.errors import InputError
from config.loader import load_site
from tools.cli.help import DocumentedCommand
from tools.cli.site_file import site_in_force, site_option


@click.command(cls=DocumentedCommand, examples=["n2ogw backup /media/stick/plant1-2026-03.zip"])
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@site_option
def backup(file: Path, site_file: Path) -> None:
    """Copy all of the gateway's data to one zip file.

    FILE receives the records, raw samples, logbook, signing key and settings. The gateway may be running.

    Exit status: 1 if the stored data is damaged. The backup then holds the data that can still be read.
    """
    folder = Path(site_in_force(site_file).gateway.data_dir)
    try:
        damage = backups.back_up(folder, site_file, file)
    except sqlite3.OperationalError as error:
        raise InputError(
            f"{folder}: cannot be copied ({error}); check the free space, and use sudo"
        ) from None
    click.echo(f"Wrote {file}. It holds the signing key, so keep it safe.")
    if damage:
        advice = (
            "the backup holds the data that can still be read; "
            "run `sudo n2ogw doctor --salvage`, and consider replacing the memory card"
        )
        click.echo(f"{folder}: {damage}; {advice}", err=True)
        raise click.exceptions.Exit(1)


@click.command(cls=DocumentedCommand, examples=["n2ogw restore /media/stick/plant1-2026-03.zip"])
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@site_option
def restore(file: Path, site_file: Path) -> None:
    """Restore a backup into an empty data folder.

    FILE is a zip file from `n2ogw backup`. The site file names the data folder. When the gateway next starts,
    it begins a new journal.
    """
    folder = Path(load_site(site_file).gateway.data_dir)
    backups.restore(file, folder)
    click.echo(f"Restored into {folder}. Run `n2ogw verify`, then start the gateway.")
    click.echo("Maintenance, a shutdown, and acknowledged or shelved alarms are not restored.")
