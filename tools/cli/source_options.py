"""The options that name a calculation's inputs: a plant file, and hours from files or from the store."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import click

from central.hours.from_file import Purpose, load_hours
from central.hours.values import Hours
from central.methodologies import Method
from central.plant.example import write_example
from central.plant.file import load_plant
from central.plant.model import Plant
from tools.cli.table_options import TableOptions, table_options

FILE = click.Path(dir_okay=False, path_type=Path)


@dataclass(frozen=True)
class Source:
    plant: Plant
    hours_file: Path | None
    database: str | None
    gateway: str | None
    options: TableOptions

    def hours(self, method: Method, purpose: Purpose | None = None) -> Hours:
        if self.hours_file:
            return load_hours(
                self.hours_file, self.plant, purpose or method, self.options.for_zone(self.plant.zone)
            )
        from central.hours.from_store import load_stored_hours

        return load_stored_hours(self.database or "", self.gateway or "", self.plant, method)


def source_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that name the inputs, and hands them to the command as `source`."""

    @click.option("--plant", "plant_file", type=FILE, help="The plant file.")
    @click.option("--hours", "hours_file", type=FILE, help="The hours file: CSV or xlsx.")
    @click.option("--db", metavar="URL", help="The collector's store, in place of --hours.")
    @click.option("--gateway", metavar="ID", help="Whose hours to take from the store.")
    @click.option("--example", "synthetic", is_flag=True, help="Use the synthetic example plant.")
    @table_options
    @wraps(command)
    def gathered(
        plant_file: Path | None,
        hours_file: Path | None,
        db: str | None,
        gateway: str | None,
        synthetic: bool,
        table_options: TableOptions,
        **others: Any,
    ) -> None:
        if synthetic and not (plant_file or hours_file or db or gateway):
            folder = click.get_current_context().with_resource(tempfile.TemporaryDirectory())
            plant_file, hours_file = write_example(Path(folder))
        elif synthetic or not plant_file or bool(db) != bool(gateway) or bool(hours_file) == bool(db):
            raise click.UsageError(
                "give --plant with either --hours, or --db and --gateway; or just --example"
            )
        command(source=Source(load_plant(plant_file), hours_file, db, gateway, table_options), **others)

    return gathered
