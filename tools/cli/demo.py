"""`n2ogw demo`."""

import logging
import shlex
import shutil
import sqlite3
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table
from rich.text import Text

from central.collecting.verification import verify_gateways
from central.hours.from_store import load_stored_hours
from central.plant.file import load_plant
from central.reports.files import write_reports
from central.store.database import CentralStore
from config.times import iso_utc
from gateway.health.diagnosis import lamp_patterns
from gateway.validation.entry_text import describe_entry
from tools.demo.story import MINUTES, ORDINARY_HOURS, Story
from tools.pack.writer import write_pack
from tools.status.screen import figure, lamps_line

_PLANT_FILE = '[plant]\nname = "Simulated plant"\nsynthetic = true\n\n[eu_ets]\nflow = "stack"\n'


@click.command()
@click.option("--seconds", type=click.FloatRange(0, 10_800), default=45, help="How long the five hours take.")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="n2ogw-demo",
    show_default=True,
    help="The folder for the reports, the store and the verifier's pack.",
)
def demo(seconds: float, output: Path) -> None:
    """Run the whole chain on a simulated plant: Modbus, gateway, broker, central and report."""
    logging.disable(logging.CRITICAL)  # the outage is told once, in the story
    output.mkdir(parents=True, exist_ok=True)
    out, err = Console(highlight=False), Console(stderr=True, highlight=False)
    err.print("Five hours of a simulated plant, on a fast clock (times are UTC).")
    database, plant_file, pack = output / "demo.db", output / "demo.toml", output / "demo-pack"
    with tempfile.TemporaryDirectory() as scratch:
        with ExitStack() as stack:
            story = Story(Path(scratch), stack)
            _play(story, seconds, err)
            delivered = story.wait_for_delivery()
            hours = story.received("hourly")
        out.print(_table(hours[:ORDINARY_HOURS]))
        if not delivered:
            err.print("Not every record reached central; run the demo again on a less busy machine.")
            raise click.exceptions.Exit(1)
        with closing(sqlite3.connect(story.database)) as played, closing(sqlite3.connect(database)) as kept:
            played.backup(kept)  # safe even while the web view has an earlier demo's store open
    name = story.site.gateway.id
    with CentralStore(str(database)) as store:
        verdict = verify_gateways(store, name)[name]
    click.echo(f"Central checked {verdict.records} signed records and found {verdict.fault_count} faults.")
    click.echo(f"It worked {verdict.periods_recomputed} hours out again from their raw samples.")
    plant_file.write_text(_PLANT_FILE, encoding="utf-8")
    stored = load_stored_hours(str(database), name, load_plant(plant_file), "eu-ets")
    reports = write_reports("eu-ets", plant_file, stored, output)
    click.echo("\nThe last two hours are signed too, but not true. The calculation warns:")
    for finding in sorted(reports.calculation.result.findings, key=lambda finding: finding.start or ""):
        if finding.severity == "warning" and finding.instrument:
            click.echo(click.wrap_text(finding.message, initial_indent="- ", subsequent_indent="  "))
    click.echo(f"\nEU ETS report: {reports.html}\nWorkbook with live formulas: {reports.xlsx}")
    shutil.rmtree(pack, ignore_errors=True)  # an earlier demo's
    (key,) = write_pack("eu-ets", plant_file, str(database), [name], pack)
    click.echo("To check the verifier's pack, as a verifier would:")
    click.echo("  " + shlex.join([sys.executable, str(pack / "check.py"), f"--key={key}"]))
    click.echo("To open the store in the web view:")
    click.echo(
        "  "
        + shlex.join([_own_name(), "central", "serve", "--db", str(database), "--plant", str(plant_file)])
    )
    raise click.exceptions.Exit(1 if verdict.faults else 0)


def _own_name() -> str:
    """`make demo` runs in an environment that is not on the PATH."""
    installed = Path(sys.executable).with_name("n2ogw")
    return "n2ogw" if shutil.which("n2ogw") or not installed.exists() else str(installed)


def _play(story: Story, seconds: float, console: Console) -> None:
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.percentage:3.0f}%")
    progress = Progress(*columns, console=console, refresh_per_second=4)
    task, gateway, lamps = progress.add_task("", total=60 * MINUTES), story.gateway, ""
    checks, told = gateway.cabinet.last_checks, set[str]()
    with progress:
        for news in story.play(seconds):
            now, values = iso_utc(story.clock.wall())[11:16], gateway.live_values()
            for text in filter(None, [news, *(describe_entry(checks.pop(name)) for name in list(checks))]):
                console.print(f"{now}  {text}", markup=False)
            for problem in gateway.problems:
                if problem.key not in told:
                    told.add(problem.key)
                    console.print(f"{now}    status: {problem.text}", markup=False)
            shown = lamps_line(
                {lamp: pattern.name.lower() for lamp, pattern in lamp_patterns(gateway).items()}
            )
            if shown != lamps:
                lamps = shown
                console.print(Text.from_ansi(f"{now}    lamps: {lamps}"))
            if not values:  # the settings have just changed
                continue
            n2o, heat = (figure(values[name]["value"]) for name in ("n2o_ppm", "oxidation_temperature"))
            progress.update(
                task, completed=story.clock.monotonic(), description=f"{now}  {n2o:>7} ppm  {heat} °C"
            )


def _table(hours: list[dict[str, Any]]) -> Table:
    table = Table(title="The first hourly records that the subscriber received")
    for heading in (
        "seq",
        "start\nUTC",
        "N2O\nmg/Nm3",
        "samples",
        "valid",
        "N2O\nkg/h",
        "gauzes\n°C",
        "in\nrange",
        "left out",
    ):
        table.add_column(heading, justify="left" if heading == "left out" else "right")
    for hour in hours:
        channels = hour["channels"]
        n2o = channels["n2o"]
        table.add_row(
            str(hour["seq"]),
            hour["start"][11:16],
            figure(n2o["mean"]),
            f"{n2o['count']}/{n2o['expected']}",
            "yes" if n2o["valid"] else "NO",
            figure(channels["n2o_mass_flow"]["mean"]),
            figure(channels["oxidation_temperature"]["mean"]),
            {True: "yes", False: "[red]NO", None: "-"}[hour["in_range"]],
            "\n".join(f"{reason} {count}" for reason, count in n2o["excluded"].items()),
        )
    return table
