"""`n2ogw pack`: write the verifier's pack, and run the pack's own check once."""

import shlex
import subprocess
import sys
from pathlib import Path

import click

from central.calculating.calculate import calculate
from central.methodologies import FOLDERS, Method
from config.text import printable
from tools.cli.help import DocumentedCommand
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.source_options import CalculationInputs, period_options, source_options
from tools.pack.writer import write_pack, write_unsigned_pack


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw pack eu-ets --plant plant.toml --db central.db --gateway plant1 --year 2026 --output pack-2026"
    ],
)
@click.argument("method", type=click.Choice(list(FOLDERS)))
@click.option(
    "--output",
    required=True,
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to create for the pack.",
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
    """Write a result and all its evidence into a folder, for a verifier.

    The pack includes a script, check.py, with which the verifier checks it. This command runs that script
    once, with the public keys from the database. A pack that is made from hours files holds no signatures.

    Exit status: 1 if the script finds a fault.
    """
    period = source.period(method, year, from_text, to_text)
    keys = []
    if source.database:
        keys = write_pack(method, source.plant_file, source.database, source.gateways, output, period)
    else:
        calculation = calculate(method, source.plant, source.hours(method), period)
        write_unsigned_pack(
            calculation,
            source.plant_file,
            source.hours_files,
            output,
            source.options.for_zone(source.plant.zone),
        )
    check_arguments = [str(output / "check.py"), *(f"--key={key}" for key in keys)]
    check_run = subprocess.run(
        [sys.executable, "-B", *check_arguments], stdout=subprocess.PIPE, text=True, check=False
    )
    if as_json:
        print_json(
            {
                "folder": str(output),
                "keys": keys,
                "ok": not check_run.returncode,
                "check": check_run.stdout.splitlines(),
            }
        )
    else:
        click.echo(f"Wrote {printable(str(output))}, and checked it:\n")
        click.echo(f"$ python {printable(shlex.join(check_arguments))}\n{check_run.stdout}")
        if keys:
            click.echo(
                "These keys come from the database. The verifier uses the keys noted at commissioning."
            )
        else:
            click.echo("Nothing in it is signed.")
    exit_with_verdict(is_ok=check_run.returncode == 0)
