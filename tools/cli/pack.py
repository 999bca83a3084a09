"""`n2ogw pack`."""

import shlex
import subprocess
import sys
from pathlib import Path

import click

from central.calculating.calculate import calculate
from central.methodologies import FOLDERS, Method
from config.text import printable
from tools.cli.output import json_option, print_json
from tools.cli.source_options import CalculationInputs, period_options, source_options
from tools.pack.writer import write_pack, write_unsigned_pack


@click.command()
@click.argument("method", type=click.Choice(list(FOLDERS)))
@click.option(
    "--output",
    required=True,
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="A new folder.",
)
@period_options
@json_option
@source_options
def pack(
    method: Method,
    source: CalculationInputs,
    output: Path,
    year: int | None,
    from_text: str | None,
    to_text: str | None,
    as_json: bool,
) -> None:
    """Write a result with all that it rests on, and a script with which a verifier checks it.

    The script is run once, with the store's own keys. Exits with 1 if it finds a fault.
    """
    period, keys = source.period(method, year, from_text, to_text), []
    if source.database:
        keys = write_pack(method, source.plant_file, source.database, source.gateways, output, period)
    else:
        calculation = calculate(method, source.plant, source.hours(method), period)
        write_unsigned_pack(calculation, source.plant_file, source.hours_files, output)
    words = [str(output / "check.py"), *(f"--key={key}" for key in keys)]
    checked = subprocess.run([sys.executable, "-B", *words], stdout=subprocess.PIPE, text=True, check=False)
    if as_json:
        print_json(
            {
                "folder": str(output),
                "keys": keys,
                "ok": not checked.returncode,
                "check": checked.stdout.splitlines(),
            }
        )
    else:
        click.echo(f"Wrote {printable(str(output))}, and checked it:\n")
        click.echo(f"$ python {printable(shlex.join(words))}\n{checked.stdout}")
        click.echo(
            "Those are the store's own keys; the verifier uses the ones noted at commissioning."
            if keys
            else "Nothing in it is signed."
        )
    raise click.exceptions.Exit(1 if checked.returncode else 0)
