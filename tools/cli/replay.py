"""`n2ogw replay`."""

from pathlib import Path

import click
import msgspec

from config.loader import load_site
from config.site import Site
from config.times import time_zone
from drivers.tables import Table, read_table
from gateway.evidence import replay as replaying
from tools.cli.site_file import site_option
from tools.cli.table_options import TableOptions, table_options


def read_logged_file(file: Path, site: Site, options: TableOptions) -> Table:
    table = read_table(
        file, options.for_zone(time_zone(site.gateway.timezone)), replaying.wanted_columns(site)
    )
    for warning in replaying.column_warnings(table, site):
        click.echo(f"Warning: {warning}", err=True)
    return table


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@site_option
@table_options
@click.option("--json", is_flag=True, expose_value=False, help="The records are JSON already.")
def replay(file: Path, site_file: Path, table_options: TableOptions) -> None:
    """Average a logged FILE, whose values are already scaled, and print one hourly record a line."""
    site = load_site(site_file)
    for record in replaying.replay(read_logged_file(file, site, table_options), site):
        click.echo(msgspec.json.encode(record))
