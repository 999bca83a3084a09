"""`n2ogw doctor`."""

import textwrap
from itertools import chain
from pathlib import Path

import click

from config.text import printable
from tools.cli.output import json_option, print_json
from tools.cli.site_file import settings_in_force, site_option
from tools.doctor.examination import examine
from tools.doctor.result import CheckResult

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command()
@site_option
@click.option(
    "--salvage",
    is_flag=True,
    help="Read all stored data. If any is damaged, keep the file and copy what reads.",
)
@json_option
def doctor(site_file: Path, as_json: bool, salvage: bool = False) -> None:
    """Check ports, permissions, each device, broker, certificates, pins, clock, disk and data."""
    site, mistakes, is_edited = settings_in_force(site_file)
    of_the_file = [CheckResult("settings file", "failed", mistake) for mistake in mistakes]
    if is_edited:
        text = "it has changes that are not in force, and so are not checked here; run `n2ogw reload`"
        of_the_file.append(CheckResult("settings file", "warning", text))
    results = []
    for result in chain(of_the_file, examine(site, salvage)):
        results.append(result)
        if not as_json:
            lines = textwrap.wrap(
                printable(f"{result.subject}: {result.text}"),
                72,
                break_long_words=False,
                break_on_hyphens=False,
            )
            click.echo(
                click.style(f"{result.verdict:<8}", fg=_COLOURS[result.verdict]) + "\n        ".join(lines)
            )
    if as_json:
        print_json(results)
    raise click.exceptions.Exit(1 if any(result.verdict == "failed" for result in results) else 0)
