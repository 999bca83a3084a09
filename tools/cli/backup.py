"""`n2ogw backup` and `n2ogw restore`."""

import sqlite3
from pathlib import Path

import click

from buffer import backup as backups
from config.errors import InputError
from config.loader import load_site
from tools.cli.site_file import site_in_force, site_option


@click.command()
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@site_option
def backup(file: Path, site_file: Path) -> None:
    """Copy buffer, logbook, signing key and settings to the zip FILE. The gateway may be running."""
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
            "the backup holds what still reads; run `sudo n2ogw doctor --salvage`, and think of a new card"
        )
        click.echo(f"{folder}: {damage}; {advice}", err=True)
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@site_option
def restore(file: Path, site_file: Path) -> None:
    """Put the backup FILE into the site's empty data folder. The gateway then begins a new journal."""
    folder = Path(load_site(site_file).gateway.data_dir)
    backups.restore(file, folder)
    click.echo(f"Restored into {folder}. Run `n2ogw verify`, then start the gateway.")
    click.echo("Maintenance, a shutdown, and acknowledged or shelved alarms are not restored.")
