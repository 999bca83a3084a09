"""`n2ogw demo`: plays the story in `tools.demo`, then verifies its records and writes the reports."""

import logging
import shlex
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from central.collecting.verification import verify_gateways
from central.hours.from_store import load_stored_hours
from central.plant.file import load_plant
from central.reports.files import write_reports
from central.store.database import CentralStore
from config.times import iso_utc
from gateway.core import Gateway
from gateway.health.areas import area_of
from gateway.health.diagnosis import led_patterns
from gateway.validation.entry_text import describe_entry
from tools.cli.help import DocumentedCommand
from tools.demo.story import MINUTES, ORDINARY_HOURS, Story
from tools.pack.writer import write_pack
from tools.status.screen import format_value

_PLANT_FILE = '[plant]\nname = "Simulated plant"\nsynthetic = true\n\n[eu_ets]\nflow = "stack"\n'
_FLAG_TEXTS = {True: "yes", False: "[red]NO", None: "-"}


@click.command(cls=DocumentedCommand, examples=["n2ogw demo", "n2ogw demo --seconds 10 --output trial"])
@click.option(
    "--seconds",
    type=click.FloatRange(0, 10_800),
    default=45,
    show_default=True,
    help="Real time in which to play the five simulated hours.",
)
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="n2ogw-demo",
    show_default=True,
    help="The folder for the reports, central's database and the verifier's pack.",
)
def demo(seconds: float, output: Path) -> None:
    """Run the whole system on a simulated plant.

    A gateway reads simulated Modbus instruments for five hours on a fast clock, and sends its records through
    an MQTT broker to central. Central then verifies them and writes the EU ETS report. No hardware is needed.
    """
    logging.disable(logging.CRITICAL)  # the log would repeat the story's broker outage many times
    output.mkdir(parents=True, exist_ok=True)
    database, plant_file = output / "demo.db", output / "demo.toml"
    plant_file.write_text(_PLANT_FILE, encoding="utf-8")

    gateway_id = _measure_and_collect(seconds, database)
    with CentralStore(str(database)) as store:
        verdict = verify_gateways(store, gateway_id)[gateway_id]
    click.echo(
        f"Central verified {verdict.records} signed records, and recalculated {verdict.periods_recomputed} hours "
        f"from the raw\nsamples. It found {verdict.fault_count} faults."
    )
    _write_reports(database, plant_file, gateway_id, output)
    _write_pack(database, plant_file, gateway_id, output / "demo-pack")
    serve = [_n2ogw_command(), "central", "serve", "--db", str(database), "--plant", str(plant_file)]
    click.echo(f"To open the web view:\n  {shlex.join(serve)}")
    if verdict.faults:
        raise click.exceptions.Exit(1)


def _measure_and_collect(seconds: float, database: Path) -> str:
    """Play the story, show the first hourly records, and save central's database. Return the gateway's id."""
    narrator = Console(stderr=True, highlight=False, markup=False)
    narrator.print("Five hours at a simulated nitric acid plant, on a fast clock (times are UTC):")
    with tempfile.TemporaryDirectory() as scratch:
        with ExitStack() as stack:
            story = Story(Path(scratch), stack)
            _narrate(story, seconds, narrator)
            is_delivered = story.wait_for_delivery()
            records = story.received("hourly")
        Console(highlight=False).print(_records_table(records[:ORDINARY_HOURS]))
        if not is_delivered:
            narrator.print("Not every record reached central; run the demo again on a less busy machine.")
            raise click.exceptions.Exit(1)
        with closing(sqlite3.connect(story.database)) as source, closing(sqlite3.connect(database)) as copy:
            source.backup(copy)  # safe even while the web view has an earlier demo's database open
    return story.site.gateway.id


def _write_reports(database: Path, plant_file: Path, gateway_id: str, output: Path) -> None:
    """Write the EU ETS report and workbook, and print the warnings about instruments."""
    hours = load_stored_hours(str(database), gateway_id, load_plant(plant_file), "eu-ets")
    reports = write_reports("eu-ets", plant_file, hours, output)
    click.echo("\nThe last two hours are signed too, but their values are wrong. Central warns:")
    for finding in sorted(reports.calculation.result.findings, key=lambda finding: finding.start or ""):
        if finding.severity == "warning" and finding.instrument:
            click.echo(click.wrap_text(finding.message, initial_indent="- ", subsequent_indent="  "))
    click.echo(f"\nEU ETS report: {reports.html}\nWorkbook with live formulas: {reports.xlsx}")


def _write_pack(database: Path, plant_file: Path, gateway_id: str, pack: Path) -> None:
    shutil.rmtree(pack, ignore_errors=True)  # an earlier demo's
    (public_key,) = write_pack("eu-ets", plant_file, str(database), [gateway_id], pack)
    check = [sys.executable, str(pack / "check.py"), f"--key={public_key}"]
    click.echo(f"To check the evidence as a verifier would:\n  {shlex.join(check)}")


def _n2ogw_command() -> str:
    """Return how to call `n2ogw` from the user's shell. `make demo` uses a folder that is not on the PATH."""
    installed = Path(sys.executable).with_name("n2ogw")
    if shutil.which("n2ogw") or not installed.exists():
        return "n2ogw"
    return str(installed)


def _narrate(story: Story, seconds: float, console: Console) -> None:
    """Print each scene, each check's result and each new alarm, above a progress bar with live values."""
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.percentage:3.0f}%")
    progress = Progress(*columns, console=console, refresh_per_second=4, transient=True)
    task = progress.add_task("", total=60 * MINUTES)
    gateway = story.gateway
    shown_alarms: set[str] = set()
    with progress:
        for scene in story.play(seconds):
            now = iso_utc(story.clock.wall())[11:16]
            lines = [scene, *_new_check_results(gateway), *_new_alarms(gateway, shown_alarms)]
            for line in filter(None, lines):
                console.print(click.wrap_text(line, 80, initial_indent=f"{now}  ", subsequent_indent=" " * 7))
            if values := gateway.live_values():  # there are none just after a change of settings
                n2o = format_value(values["n2o_ppm"]["value"])
                temperature = format_value(values["oxidation_temperature"]["value"])
                description = f"{now}  {n2o:>7} ppm  {temperature} °C"
                progress.update(task, completed=story.clock.monotonic(), description=description)


def _new_check_results(gateway: Gateway) -> Iterator[str]:
    checks = gateway.gas_path.last_checks
    for channel in list(checks):
        yield describe_entry(checks.pop(channel))


def _new_alarms(gateway: Gateway, shown: set[str]) -> Iterator[str]:
    """Yield each alarm that is not in `shown`, as `n2ogw status` words it and with its LED, and add it."""
    for problem in gateway.problems:
        if problem.key not in shown:
            shown.add(problem.key)
            led = area_of(problem.key).led or "run"
            pattern = led_patterns(gateway)[led].name.lower()
            yield f"n2ogw status: {problem.text} ({led.upper()} LED: {pattern})"


def _records_table(records: list[dict[str, Any]]) -> Table:
    table = Table(title="The first three hourly records, as central received them")
    for heading in (
        "no.",
        "start\nUTC",
        "N2O\nmg/Nm3",
        "samples",
        "valid",
        "N2O\nkg/h",
        "gauzes\n°C",
        "in\nrange",
    ):
        table.add_column(heading, justify="right")
    table.add_column("excluded")
    for hour in records:
        channels = hour["channels"]
        n2o = channels["n2o"]
        table.add_row(
            str(hour["seq"]),
            hour["start"][11:16],
            format_value(n2o["mean"]),
            f"{n2o['count']}/{n2o['expected']}",
            _FLAG_TEXTS[n2o["valid"]],
            format_value(channels["n2o_mass_flow"]["mean"]),
            format_value(channels["oxidation_temperature"]["mean"]),
            _FLAG_TEXTS[hour["in_range"]],
            "\n".join(f"{reason} {count}" for reason, count in n2o["excluded"].items()),
        )
    return table
