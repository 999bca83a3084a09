"""`n2ogw calc`, `ranges` and `example`: results, permitted ranges, and synthetic data to try both on."""

import json
import re
import shlex
from pathlib import Path

import click

from central.calculating.data_findings import data_findings
from central.calculating.ranges import PermittedRange, derive_history
from central.calculating.result import input_hashes
from central.findings import by_severity
from central.hours.preparation import prepare_hours
from central.methodologies import FOLDERS, Method, crediting_methods
from central.plant.example import write_example
from central.plant.jinan import JINAN_FILES, write_jinan
from central.plant.model import ColumnSource, Plant
from central.plant.names import UNITS
from central.plant.value_types import CONDITIONS
from central.reports import files
from central.reports.summary import summary_lines
from config.errors import InputError, suggest
from config.units import conversion
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json, print_lines
from tools.cli.source_options import FILE, CalculationInputs, period_options, source_options


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw calc am0034 --example",
        "n2ogw calc eu-ets --plant plant.toml --hours hours.csv --year 2012 --html report.html "
        "--xlsx report.xlsx",
        "n2ogw calc eu-ets --gateway plant1 --year 2026",
    ],
)
@click.argument("method", type=click.Choice(list(FOLDERS)))
@click.option("--html", type=FILE, help="Write the printable report to this file.")
@click.option("--xlsx", type=FILE, help="Write the workbook, with live formulas, to this file.")
@click.option(
    "--fates", type=FILE, help="Write each hour's status (how the calculation treated it) to this CSV file."
)
@period_options
@json_option
@source_options
def calc(
    method: Method,
    source: CalculationInputs,
    html: Path | None,
    xlsx: Path | None,
    fates: Path | None,
    year: int | None,
    from_text: str | None,
    to_text: str | None,
    as_json: bool,
) -> None:
    """Calculate EU ETS, AM0034 or AM0051 results, and write reports.

    eu-ets gives the emissions of each calendar year. am0034 and am0051 give the emission reductions of a
    monitoring period. The inputs are a plant file, and hourly data from files (--hours) or from central's
    database. With a central.toml, neither --plant nor --db is needed.

    Exit status: 0 whenever the calculation ran, even if its findings include errors.
    """
    period = source.period(method, year, from_text, to_text)
    writers = ((html, files.write_html), (xlsx, files.write_xlsx), (fates, files.write_hour_statuses))
    outputs = [(path, write) for path, write in writers if path]
    paths_in_use = {path.resolve() for path in (source.plant_file, *source.hours_files)}
    for path, _ in outputs:
        if path.resolve() in paths_in_use:
            raise InputError(f"{path}: is also an input or another report; write to a file of its own")
        paths_in_use.add(path.resolve())
    calculation = source.calculate(method, *period)
    for path, write in outputs:
        write(calculation, path)
        click.echo(f"wrote {path}", err=True)
    if as_json:
        print_json(calculation.result)
    else:
        explain = "n2ogw central correct explain"
        in_this_store = shlex.join([*explain.split(), *source.store_words])
        print_lines(line.replace(explain, in_this_store) for line in summary_lines(calculation.result))


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw ranges --plant plant.toml --hours hours.csv",
        "n2ogw ranges --example --method am0051 --unit oxidation_pressure=kPa",
    ],
)
@click.option(
    "--method",
    type=click.Choice(crediting_methods()),
    help="The methodology whose rules apply. [default: the first that has a table in the plant file]",
)
@click.option(
    "--unit",
    "units",
    metavar="NAME=UNIT",
    multiple=True,
    help="The unit of the gateway's channel, where it differs from the plant file's. May be repeated.",
)
@json_option
@source_options
def ranges(source: CalculationInputs, method: Method | None, units: tuple[str, ...], as_json: bool) -> None:
    """Derive the permitted operating ranges from historical campaigns.

    AM0034 and AM0051 compare the plant's operating conditions with these ranges. They are printed as settings
    that you can copy into the gateway's site file.
    """
    plant = source.plant
    method = method or _default_crediting_method(plant)
    channel_units = _channel_units(plant, units)
    prepared = prepare_hours(plant, source.hours(method, "ranges"))
    history = derive_history(plant, prepared, method)
    findings = by_severity([*history.findings, *data_findings(prepared)])
    settings = []
    for name, bounds in history.permitted.items():
        settings += _settings_lines(plant.source_name(name), bounds, channel_units[name])
    if as_json:
        print_json(
            {
                "method": method,
                "permitted": history.permitted,
                "history": history.campaigns,
                "normal_campaign_length_t": history.normal_length_t,
                "settings": "\n".join(settings),
                "findings": findings,
                "inputs": input_hashes(plant, prepared),
                "understood": prepared.hours.understood,
            }
        )
        return
    used = ", ".join(campaign.name for campaign in history.used) or "none"
    lines = [f"# Permitted ranges by {method.upper()}. Historical campaigns used: {used}."]
    for read_report in prepared.hours.understood.values():
        lines += [f"# {line}" for line in read_report]
    lines += [f"# {finding.severity}: {finding.message}" for finding in findings]
    print_lines(lines + settings)


def _default_crediting_method(plant: Plant) -> Method:
    """Return the first crediting methodology that has a table in the plant file, or else the first of all."""
    methods = crediting_methods()
    return next((method for method in methods if method in plant.method_settings()), methods[0])


def _channel_units(plant: Plant, given: tuple[str, ...]) -> dict[str, str]:
    """Return the unit for each operating condition: from --unit, else the plant file's, else central's."""
    units = {name: plant.columns.get(name, ColumnSource()).unit or UNITS[name] for name in CONDITIONS}
    for option in given:
        name, _, unit = option.partition("=")
        if name not in units:
            raise InputError(f'--unit: unknown name "{name}"; {suggest(name, units)}')
        try:
            conversion(unit, UNITS[name])
        except ValueError as error:
            raise InputError(f"--unit {name}: {error}") from None
        units[name] = unit
    return units


def _settings_lines(channel: str, bounds: PermittedRange, unit: str) -> list[str]:
    """Return the lines of TOML that set a channel's permitted range, converted to `unit`."""
    convert = conversion(bounds.unit, unit).apply
    limits = {"min": bounds.min, "max": bounds.max}
    pairs = ", ".join(f"{key} = {convert(limit):.12g}" for key, limit in limits.items() if limit is not None)
    key = channel if re.fullmatch(r"[A-Za-z0-9_-]+", channel) else json.dumps(channel, ensure_ascii=False)
    return [
        "",
        f"[channel.{key}]",
        f"permitted = {{ {pairs} }}  # in {unit}, which must be the channel's unit",
    ]


@click.command(cls=DocumentedCommand, examples=["n2ogw example my-plant", "n2ogw example --jinan jinan"])
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="example-plant")
@click.option(
    "--jinan", is_flag=True, help="Write the plant of the Jinan design document, with its site file."
)
@json_option
def example(folder: Path, jinan: bool, as_json: bool) -> None:
    """Write a synthetic plant's data, to try the calculations on.

    FOLDER (default: example-plant) receives a plant file, plant.toml, and some years of hourly values,
    hours.csv. With --jinan, it also receives site.toml, and the same hours as the plant would record them:
    stack.csv, process.csv and shifts.csv.
    """
    names = JINAN_FILES if jinan else ("plant.toml", "hours.csv")
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already; name another folder")
    paths = {name.partition(".")[0]: str(folder / name) for name in names}
    if jinan:
        write_jinan(folder)
        methods = ["am0034"]
    else:
        write_example(folder)
        methods = list(FOLDERS)
    inputs = shlex.join(["--plant", paths["plant"], "--hours", paths["hours"]])
    commands = [
        f"n2ogw calc {method} {inputs} --html {method}.html --xlsx {method}.xlsx" for method in methods
    ]
    if as_json:
        print_json({**paths, "synthetic": True, "commands": commands})
    else:
        click.echo("\n  ".join([f"Wrote a synthetic plant to {folder}. Try:", *commands]))
