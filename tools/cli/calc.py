"""`n2ogw calc`, `ranges` and `example`."""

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
from central.plant.model import ColumnSource, Plant
from central.plant.names import UNITS
from central.plant.value_types import CONDITIONS
from central.reports import files
from central.reports.summary import summary_lines
from config.errors import InputError, suggest
from config.text import printable
from config.units import conversion
from tools.cli.output import json_option, print_json
from tools.cli.source_options import FILE, CalculationInputs, period_options, source_options


@click.command()
@click.argument("method", type=click.Choice(list(FOLDERS)))
@click.option("--html", type=FILE, help="Write the printable report here.")
@click.option("--xlsx", type=FILE, help="Write the workbook with live formulas here.")
@click.option("--fates", type=FILE, help="Write each hour's fate here, as CSV.")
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
    """Calculate AM0034, AM0051 or EU ETS results. A calculation that ran exits 0, whatever its findings."""
    period = source.period(method, year, from_text, to_text)
    writers = ((html, files.write_html), (xlsx, files.write_xlsx), (fates, files.write_fates))
    outputs = [(path, write) for path, write in writers if path]
    taken = {path.resolve() for path in (source.plant_file, *source.hours_files)}
    for path, _ in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path}: is also an input or another report; write to a file of its own")
        taken.add(path.resolve())
    calculation = source.calculate(method, *period)
    for path, write in outputs:
        write(calculation, path)
        click.echo(f"wrote {path}", err=True)
    if as_json:
        print_json(calculation.result)
    else:
        click.echo("\n".join(map(printable, summary_lines(calculation.result))))


@click.command()
@click.option(
    "--method",
    type=click.Choice(crediting_methods()),
    help="Whose rules to follow. Default: the first that has a table in the plant file.",
)
@click.option("--unit", "units", metavar="NAME=UNIT", multiple=True, help="The unit of a gateway's channel.")
@json_option
@source_options
def ranges(source: CalculationInputs, method: Method | None, units: tuple[str, ...], as_json: bool) -> None:
    """Derive the permitted ranges from history, and print them ready for the gateway's settings."""
    plant = source.plant
    method = method or min(crediting_methods(), key=lambda own: own not in plant.method_settings())
    channel_units = _channel_units(plant, units)
    timeline = prepare_hours(plant, source.hours(method, "ranges"))
    history = derive_history(plant, timeline, method)
    findings = by_severity([*history.findings, *data_findings(timeline)])
    settings = [
        line
        for name, bounds in history.permitted.items()
        for line in _settings_lines(plant.source_name(name), bounds, channel_units[name])
    ]
    if as_json:
        print_json(
            {
                "method": method,
                "permitted": history.permitted,
                "history": history.campaigns,
                "normal_campaign_length_t": history.normal_length_t,
                "settings": "\n".join(settings),
                "findings": findings,
                "inputs": input_hashes(plant, timeline),
                "understood": timeline.hours.understood,
            }
        )
        return
    used = ", ".join(campaign.name for campaign in history.used) or "none"
    lines = [f"# Permitted ranges by {method.upper()}. Historical campaigns used: {used}."]
    lines += [f"# {line}" for own in timeline.hours.understood.values() for line in own]
    lines += [f"# {finding.severity}: {finding.message}" for finding in findings]
    click.echo("\n".join(map(printable, lines + settings)))


def _channel_units(plant: Plant, given: tuple[str, ...]) -> dict[str, str]:
    units = {name: plant.columns.get(name, ColumnSource()).unit or UNITS[name] for name in CONDITIONS}
    for name, _, unit in (option.partition("=") for option in given):
        if name not in units:
            raise InputError(f'--unit: unknown name "{name}"; {suggest(name, units)}')
        try:
            conversion(unit, UNITS[name])
        except ValueError as error:
            raise InputError(f"--unit {name}: {error}") from None
        units[name] = unit
    return units


def _settings_lines(channel: str, bounds: PermittedRange, unit: str) -> list[str]:
    convert = conversion(bounds.unit, unit).apply
    limits = {"min": bounds.min, "max": bounds.max}
    pairs = ", ".join(f"{key} = {convert(limit):.12g}" for key, limit in limits.items() if limit is not None)
    key = channel if re.fullmatch(r"[A-Za-z0-9_-]+", channel) else json.dumps(channel, ensure_ascii=False)
    return [
        "",
        f"[channel.{key}]",
        f"permitted = {{ {pairs} }}  # in {unit}, which must be the channel's unit",
    ]


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="example-plant")
@json_option
def example(folder: Path, as_json: bool) -> None:
    """Write a synthetic plant into FOLDER: plant.toml, and three years of hours in hours.csv."""
    for name in ("plant.toml", "hours.csv"):
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already; name another folder")
    plant_file, hours_file = write_example(folder)
    inputs = shlex.join(["--plant", str(plant_file), "--hours", str(hours_file)])
    commands = [f"n2ogw calc {m} {inputs} --html {m}.html --xlsx {m}.xlsx" for m in FOLDERS]
    if as_json:
        print_json(
            {"plant": str(plant_file), "hours": str(hours_file), "synthetic": True, "commands": commands}
        )
    else:
        click.echo("\n  ".join([f"Wrote a synthetic plant to {folder}. Try:", *commands]))
