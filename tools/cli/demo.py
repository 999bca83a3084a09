"""`n2ogw demo`."""

import contextlib
import logging
import tempfile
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
from tools.demo.story import MINUTES, Story
from tools.qal3.words import describe_entry
from tools.screen import figure, lamps_line

_PLANT_FILE = '[plant]\nname = "Simulated plant"\nsynthetic = true\n'


@click.command()
@click.option(
    "--seconds", type=click.FloatRange(0, 10_800), default=55, help="How long the three hours take."
)
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="n2ogw-demo",
    show_default=True,
    help="The folder for the reports.",
)
def demo(seconds: float, output: Path) -> None:
    """Run the whole chain on a simulated plant: Modbus, gateway, broker, central and report."""
    logging.disable(logging.CRITICAL)  # the outage is told once, in the story
    output.mkdir(parents=True, exist_ok=True)
    out, err = Console(highlight=False), Console(stderr=True, highlight=False)
    err.print("Three hours of a simulated plant, on a fast clock (times are UTC).")
    with tempfile.TemporaryDirectory() as scratch:
        with contextlib.ExitStack() as stack:
            story = Story(Path(scratch), stack)
            _play(story, seconds, err)
            delivered = story.wait_for_delivery()
            hours = story.received("hourly")
        out.print(_table(hours))
        if not delivered:
            err.print("Not every record reached central; run the demo again on a less busy machine.")
            raise click.exceptions.Exit(1)
        name, plant_file = story.site.gateway.id, Path(scratch, "plant.toml")
        with CentralStore(story.database) as store:
            verdict = verify_gateways(store, name)[name]
        plant_file.write_text(_PLANT_FILE)
        stored = load_stored_hours(story.database, name, load_plant(plant_file), "eu-ets")
        reports = write_reports("eu-ets", plant_file, stored, output)
    click.echo(f"Central checked {verdict.records} signed records and found {verdict.fault_count} faults.")
    click.echo(f"It worked {verdict.periods_recomputed} hours out again from their raw samples.")
    click.echo(f"EU ETS report: {reports.html}\nWorkbook with live formulas: {reports.xlsx}")
    raise click.exceptions.Exit(1 if verdict.faults else 0)


def _play(story: Story, seconds: float, console: Console) -> None:
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.percentage:3.0f}%")
    progress = Progress(*columns, console=console, refresh_per_second=4)
    task, gateway, lamps = progress.add_task("", total=60 * MINUTES), story.gateway, ""
    checks = gateway.cabinet.last_checks
    with progress:
        for news in story.play(seconds):
            now, values = iso_utc(story.clock.wall())[11:16], gateway.live_values()
            for text in filter(None, [news, *(describe_entry(checks.pop(name)) for name in list(checks))]):
                console.print(f"{now}  {text}", markup=False)
            shown = lamps_line(
                {lamp: pattern.name.lower() for lamp, pattern in lamp_patterns(gateway).items()}
            )
            if shown != lamps:
                lamps = shown
                console.print(Text.from_ansi(f"{now}    lamps: {lamps}"))
            n2o, heat = (figure(values[name]["value"]) for name in ("n2o_ppm", "oxidation_temperature"))
            progress.update(
                task, completed=story.clock.monotonic(), description=f"{now}  {n2o:>7} ppm  {heat} °C"
            )


def _table(hours: list[dict[str, Any]]) -> Table:
    table = Table(title="Hourly records that the subscriber received")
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
