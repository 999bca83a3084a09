"""The options that name a calculation's inputs: a plant file, and hours from files or from the store."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import click

from central.calculating.calculate import calculate_sources
from central.calculating.result import Calculation, CombinedCalculation
from central.hours.from_file import Purpose, join_hours
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methodologies import Method, methodology
from central.plant.example import write_example
from central.plant.file import load_plant
from central.plant.model import Plant
from central.plant.names import ALWAYS, Span
from config.text import printable
from config.times import parse_time
from tools.cli.table_options import TableOptions, table_options

FILE = click.Path(dir_okay=False, path_type=Path)


@dataclass(frozen=True)
class CalculationInputs:
    plant: Plant
    hours_files: tuple[Path, ...]
    database: str | None
    gateways: tuple[str, ...]
    options: TableOptions
    plant_file: Path

    def prepared(
        self, method: Method, period: Span = ALWAYS, purpose: Purpose | None = None
    ) -> dict[str, PreparedHours]:
        """Return the whole history of each gateway, for a report on `period`. Files are one source, "hours"."""
        if self.hours_files:
            options = self.options.for_zone(self.plant.zone)
            hours = join_hours(self.hours_files, self.plant, purpose or method, options)
            return {"hours": prepare_hours(self.plant.for_source("hours"), hours)}
        from central.hours.from_store import prepare_stored_hours
        from central.store.database import CentralStore

        plants = {gateway: self.plant.for_source(gateway) for gateway in self.gateways}
        with CentralStore(self.database or "", read_only=True) as store:
            return {
                gateway: prepare_stored_hours(
                    store, gateway, plant, method, methodology(method).rests_on(plant, period)
                )
                for gateway, plant in plants.items()
            }

    def sources(self, method: Method, purpose: Purpose | None = None) -> dict[str, Hours]:
        """Return each source's hours as they were read."""
        return {name: table.hours for name, table in self.prepared(method, ALWAYS, purpose).items()}

    def hours(self, method: Method, purpose: Purpose | None = None) -> Hours:
        """Return the hours for a command that takes one source."""
        if len(self.gateways) > 1:
            raise click.UsageError("give one --gateway here")
        return next(iter(self.sources(method, purpose).values()))

    def calculate(
        self, method: Method, start_s: float = -math.inf, end_s: float = math.inf
    ) -> Calculation | CombinedCalculation:
        period = start_s, end_s
        return calculate_sources(method, self.plant, self.prepared(method, period), period)

    def period(self, method: Method, year: int | None, from_text: str | None, to_text: str | None) -> Span:
        """From the values of `period_options`."""
        if not methodology(method).credits:
            if from_text or to_text:
                raise click.UsageError(
                    f"{method} reports calendar years; give --year in place of --from and --to"
                )
            return (self.plant.new_year_s(year), self.plant.new_year_s(year + 1)) if year else ALWAYS
        if year:
            raise click.UsageError(
                f"--year is not for {method}; give its monitoring period as --from and --to"
            )
        start_s = parse_time(from_text, self.plant.zone, "--from") if from_text else -math.inf
        end_s = parse_time(to_text, self.plant.zone, "--to") if to_text else math.inf
        if end_s <= start_s:
            raise click.UsageError("--to is not after --from; the period ends just before --to")
        return start_s, end_s


def period_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds `year`, `from_text` and `to_text`, for `CalculationInputs.period`."""
    for option in (
        click.option("--to", "to_text", metavar="TIME", help="Its end, which is not in it."),
        click.option(
            "--from", "from_text", metavar="TIME", help="For reductions: the monitoring period's start."
        ),
        click.option(
            "--year", type=click.IntRange(1900, 2600), metavar="YEAR", help="For emissions: just this year."
        ),
    ):
        command = option(command)
    return command


def source_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that name the inputs, and hands them to the command as `source`."""

    @click.option("--plant", "plant_file", type=FILE, help="The plant file.")
    @click.option(
        "--hours", "hours_files", type=FILE, multiple=True, help="An hours file; repeat to join several."
    )
    @click.option("--db", metavar="URL", help="The collector's store, in place of --hours.")
    @click.option(
        "--gateway",
        "gateways",
        metavar="ID",
        multiple=True,
        help="Whose hours to take from the store; repeat to add up the emissions of several.",
    )
    @click.option("--example", "synthetic", is_flag=True, help="Use the synthetic example plant.")
    @table_options
    @wraps(command)
    def gathered(
        plant_file: Path | None,
        hours_files: tuple[Path, ...],
        db: str | None,
        gateways: tuple[str, ...],
        synthetic: bool,
        table_options: TableOptions,
        **others: Any,
    ) -> None:
        if synthetic and not (plant_file or hours_files or db or gateways):
            folder = click.get_current_context().with_resource(tempfile.TemporaryDirectory())
            plant_file, hours_file = write_example(Path(folder))
            hours_files = (hours_file,)
        elif synthetic or not plant_file or bool(db) != bool(gateways) or bool(hours_files) == bool(db):
            raise click.UsageError(
                "give --plant with either --hours, or --db and --gateway; or just --example"
            )
        if len(set(gateways)) < len(gateways):
            raise click.UsageError("a --gateway is given twice, and would count twice; give each once")
        plant = load_plant(plant_file)
        if len(gateways) > 1 and (unused := sorted(plant.sources.keys() - set(gateways))):
            click.echo(f"left out, with no --gateway: {printable(', '.join(unused))}", err=True)
        plant = plant.for_source(gateways[0]) if len(gateways) == 1 else plant
        command(
            source=CalculationInputs(plant, hours_files, db, gateways, table_options, plant_file), **others
        )

    return gathered
