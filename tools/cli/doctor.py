"""`n2ogw doctor`: print the results of the checks in `tools.doctor`, each as soon as it is ready."""

import textwrap
from itertools import chain
from pathlib import Path

import click

from config.text import printable
from tools.cli.help import DocumentedCommand
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.site_file import settings_in_force, site_option
from tools.doctor.examination import examine
from tools.doctor.result import CheckResult

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command(cls=DocumentedCommand, examples=["n2ogw doctor", "n2ogw doctor --salvage"])
@site_option
@click.option(
    "--salvage",
    is_flag=True,
    help="Also read all stored data. If some is damaged, keep the damaged file, and copy the readable "
    "data to a new one.",
)
@json_option
def doctor(site_file: Path, as_json: bool, salvage: bool = False) -> None:
    """Check the installation: ports, devices, broker, clock and disk.

    It also checks the site file, permissions, certificates, GPIO pins and the stored data.

    Exit status: 1 if a check failed. A warning alone gives 0.
    """
    site, mistakes, is_edited = settings_in_force(site_file)
    site_file_results = [CheckResult("settings file", "failed", mistake) for mistake in mistakes]
    if is_edited:
        text = "it has changes that are not in force, and so are not checked here; run `n2ogw reload`"
        site_file_results.append(CheckResult("settings file", "warning", text))
    results = []
    for result in chain(site_file_results, examine(site, salvage)):
        results.append(result)
        if not as_json:
            _print_result(result)
    if as_json:
        print_json(results)
    exit_with_verdict(is_ok=not any(result.verdict == "failed" for result in results))


def _print_result(result: CheckResult) -> None:
    """Print the verdict in colour, and the text beside it, within 80 columns."""
    text = printable(f"{result.subject}: {result.text}")
    lines = textwrap.wrap(text, 72, break_long_words=False, break_on_hyphens=False)
    verdict = click.style(f"{result.verdict:<8}", fg=_COLOURS[result.verdict])
    click.echo(verdict + "\n        ".join(lines))
