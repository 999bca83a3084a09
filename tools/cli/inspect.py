"""`n2ogw inspect`."""

from pathlib import Path

import click

from drivers.tables import read_table


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
def inspect(file: Path) -> None:
    """Show how a table would be read."""
    click.echo(", ".join(read_table(file).columns))
