"""The options that name a calculation's inputs: a plant file, and hours from files or from central's
database.

`calc`, `summary`, `ranges` and `pack` share them. A "source" is an emission source: one gateway's hours, or
all hours files together.
"""

import math
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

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
from config.errors import InputError
from config.text import printable
from config.times import parse_time
from tools.cli.table_options import TableOptions, table_options

FILE = click.Path(dir_okay=False, path_type=Path)
_USAGE = (
    "give --plant with either --hours, or --db and --gateway; or just --example. "
    "Where there is a central.toml, it gives the database and the plant file"
)


@dataclass(frozen=True)
class CalculationInputs:
    """A calculation's inputs, as the command line names them. The hours are read only when needed."""

    plant: Plant
    hours_files: tuple[Path, ...]  # empty if the hours come from the database
    database: str | None
    gateways: tuple[str, ...]
    options: TableOptions  # how to read the hours files
    plant_file: Path
    store_words: tuple[str, ...] = ()  # the options that named the store, for the commands that are printed

    def prepared(
        self, method: Method, period: Span = ALWAYS, purpose: Purpose | None = None
    ) -> dict[str, PreparedHours]:
        """Return each source's whole history, prepared for a report on `period`.

        The key is the gateway's id. Hours files together form one source, with the key "hours".
        """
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
        """Calculate a methodology's result for a period in Unix seconds. Several sources are added up."""
        period = start_s, end_s
        return calculate_sources(method, self.plant, self.prepared(method, period), period)

    def period(self, method: Method, year: int | None, from_text: str | None, to_text: str | None) -> Span:
        """Return the reporting period in Unix seconds, from the values of `period_options`.

        A methodology that reports emissions takes --year. One that credits reductions takes --from and --to.
        """
        if not methodology(method).credits:
            if from_text or to_text:
                raise click.UsageError(
                    f"{method} reports calendar years; give --year in place of --from and --to"
                )
            if year:
                return self.plant.new_year_s(year), self.plant.new_year_s(year + 1)
            return ALWAYS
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
    """Add --year, --from and --to to a command, which passes their values to `CalculationInputs.period`."""
    for option in (
        click.option(
            "--to",
            "to_text",
            metavar="TIME",
            help="For AM0034 and AM0051: the end of the monitoring period. This time is not included.",
        ),
        click.option(
            "--from",
            "from_text",
            metavar="TIME",
            help="For AM0034 and AM0051: the start of the monitoring period.",
        ),
        click.option(
            "--year",
            type=click.IntRange(1900, 2600),
            metavar="YEAR",
            help="For EU ETS: only this calendar year.",
        ),
    ):
        command = option(command)
    return command


def _from_central_settings(
    settings_file: Path | None, plant_file: Path | None, db: str | None, gateways: tuple[str, ...]
) -> tuple[Path, str, tuple[str, ...]]:
    """Return the plant file, the database and the gateways, with what is not given taken from central.toml.

    With no gateway, the result is that of the store's only gateway, or of the plant file's sources.
    """
    from central.collecting.gateways import chosen_gateways
    from tools.cli.central_options import find_store, has_default_settings

    if not (settings_file or has_default_settings()):
        raise click.UsageError(_USAGE)
    place = find_store(settings_file, db, reads_default=True)
    if not gateways:
        with place.open(read_only=True) as store, store.reading() as connection:
            gateways = tuple(chosen_gateways(connection, None))
        files = {plant_file or place.plant_file(gateway) for gateway in gateways}
        shared_file = next(iter(files)) if len(files) == 1 else None
        if len(gateways) != 1 and not (
            shared_file and load_plant(shared_file).sources.keys() == set(gateways)
        ):
            raise InputError(f"give --gateway; the store has {', '.join(gateways) or 'none yet'}")
    files = {plant_file or place.required_plant_file(gateway) for gateway in gateways}
    if len(files) > 1:
        raise InputError("central.toml names different plant files for these gateways; give --plant")
    return (
        plant_file or place.required_plant_file(gateways[0]),
        place.url.render_as_string(hide_password=False),
        gateways,
    )


def source_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the input options to a command, which receives them as one `CalculationInputs` named `source`."""

    @click.option(
        "--plant",
        "plant_file",
        type=FILE,
        help="The plant file, which describes the plant and its campaigns.",
    )
    @click.option(
        "--hours",
        "hours_files",
        type=FILE,
        multiple=True,
        help="An hours file: a table of the plant's measured values. Repeat it to join several files.",
    )
    @click.option(
        "--db",
        metavar="URL",
        help="Central's database, in place of --hours: an SQLite file or a PostgreSQL URL.",
    )
    @click.option(
        "--gateway",
        "gateways",
        metavar="ID",
        multiple=True,
        help="The gateway whose hours are taken from --db. Repeat it to add up the emissions of several "
        "gateways.",
    )
    @click.option(
        "-c",
        "--config",
        "settings_file",
        type=FILE,
        help="Central's settings, which give the database and the plant file. [default: central.toml here, "
        "else the installed one]",
    )
    @click.option(
        "--example",
        "synthetic",
        is_flag=True,
        help="Use the synthetic example plant, in place of your own inputs.",
    )
    @table_options
    @wraps(command)
    def with_inputs(
        plant_file: Path | None,
        hours_files: tuple[Path, ...],
        db: str | None,
        gateways: tuple[str, ...],
        settings_file: Path | None,
        synthetic: bool,
        table_options: TableOptions,
        **others: Any,
    ) -> None:
        store_words = ["-c", str(settings_file)] if settings_file else []
        if db:  # a password in the URL is not shown
            store_words += ["--db", re.sub(r"(://[^:/@]*):[^@]*@", r"\1@", db)]
        if synthetic and not (plant_file or hours_files or db or gateways or settings_file):
            folder = click.get_current_context().with_resource(tempfile.TemporaryDirectory())
            plant_file, hours_file = write_example(Path(folder))
            hours_files = (hours_file,)
        elif synthetic or (hours_files and (db or gateways or settings_file or not plant_file)):
            raise click.UsageError(_USAGE)
        elif not (plant_file and (hours_files or (db and gateways))):
            plant_file, db, gateways = _from_central_settings(settings_file, plant_file, db, gateways)
        if len(set(gateways)) < len(gateways):
            raise click.UsageError("a --gateway is given twice, and would count twice; give each once")
        plant = load_plant(plant_file)
        unused = sorted(plant.sources.keys() - set(gateways))
        if len(gateways) > 1 and unused:
            click.echo(f"left out, with no --gateway: {printable(', '.join(unused))}", err=True)
        if len(gateways) == 1:
            plant = replace(plant.for_source(gateways[0]), sources=plant.sources)
        command(
            source=CalculationInputs(
                plant, hours_files, db, gateways, table_options, plant_file, tuple(store_words)
            ),
            **others,
        )

    return with_inputs
