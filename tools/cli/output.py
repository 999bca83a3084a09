"""Helpers with which the commands print their results and set their exit status."""

from collections.abc import Iterable
from typing import NoReturn

import click
import msgspec

from config.text import counted, printable

json_option = click.option("--json", "as_json", is_flag=True, help="Write the result as JSON.")


def print_json(value: object) -> None:
    """Print a value as indented JSON on standard output."""
    click.echo(msgspec.json.format(msgspec.json.encode(value), indent=2))


def print_lines(lines: Iterable[str]) -> None:
    """Print lines that may hold text from files or gateways, with their control characters made harmless."""
    click.echo("\n".join(map(printable, lines)))


def exit_with_verdict(*, is_ok: bool) -> NoReturn:
    """End the command with exit status 0, or with 1 if the thing that it examined has a fault."""
    status = 0 if is_ok else 1
    raise click.exceptions.Exit(status)


def describe_recalculation(period_count: int) -> str:
    """Return the sentence in which a successful verification says what it recalculated."""
    if not period_count:
        return "There is no period with raw samples to recalculate."
    return f"Recalculated {counted(period_count, 'period')} from the raw samples: all match."
