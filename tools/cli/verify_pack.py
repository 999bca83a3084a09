"""`n2ogw verify-pack` and `check-script`: the commands for a verifier who has an installation of n2ogw."""

import hashlib
from pathlib import Path

import click

from config.errors import InputError
from config.text import counted
from tools.cli.help import DocumentedCommand
from tools.cli.output import exit_with_verdict, json_option, print_json, print_lines
from tools.pack.script import check_script
from tools.pack.verification import PackVerdict, verify_pack

_MOST_LINES = 200


@click.command(
    "verify-pack",
    cls=DocumentedCommand,
    examples=[
        "n2ogw verify-pack pack-2026 --key KEY",
        "n2ogw verify-pack pack-2026 --key KEY --keep rebuilt",
    ],
)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--key",
    "keys",
    multiple=True,
    metavar="KEY",
    help="A gateway's public key, as noted at commissioning. Repeat it for each key.",
)
@click.option(
    "--keep",
    metavar="FOLDER",
    type=click.Path(path_type=Path),
    help="Keep the rebuilt pack in this new folder.",
)
@json_option
def verify(folder: Path, keys: tuple[str, ...], keep: Path | None, as_json: bool) -> None:
    """Rebuild a pack from its evidence, and name every difference.

    The records, raw blocks, imports and corrections in FOLDER go through this installation again. Every cell,
    formula and sentence of the reports is then compared. Nothing in the pack is run. For a pack from another
    version, the main figures are compared.

    Exit status: 1 if there is a fault or a difference.
    """
    if keep and (
        keep.exists() or not keep.parent.is_dir() or keep.resolve().is_relative_to(folder.resolve())
    ):
        raise InputError(f"--keep: {keep} must be a new folder, within an existing one and outside the pack")
    verdict = verify_pack(folder, list(keys), keep)
    if as_json:
        print_json(verdict)
    else:
        print_lines(_verdict_lines(verdict))
    exit_with_verdict(is_ok=verdict.ok)


def _verdict_lines(verdict: PackVerdict) -> list[str]:
    headline = f"FAILED: {counted(len(verdict.faults), 'fault')} and {counted(len(verdict.differences), 'difference')}."
    if verdict.ok and verdict.same_version:
        headline = "OK: the pack is what its evidence gives, in every cell, formula and sentence."
    elif verdict.ok:
        headline = "OK: the pack's main figures are what its evidence gives. Its reports are NOT checked."
    problems = [f"FAULT: {fault}" for fault in verdict.faults[: _MOST_LINES // 2]]
    problems += [
        f"DIFFERS: {difference}" for difference in verdict.differences[: _MOST_LINES - len(problems)]
    ]
    if more := len(verdict.faults) + len(verdict.differences) - len(problems):
        problems.append(f"There are {more:,} more; --json lists them all.")
    return [headline, *verdict.remarks, "", *verdict.tonnes, "", *problems, *verdict.details]


@click.command(
    "check-script",
    cls=DocumentedCommand,
    examples=["n2ogw check-script", "n2ogw check-script --output check.py"],
)
@click.option(
    "--output", type=click.Path(dir_okay=False, path_type=Path), help="Write the script to this file."
)
@json_option
def script(output: Path | None, as_json: bool) -> None:
    """Give the SHA-256 of this version's check.py, or write the script.

    A verifier should not trust the script that comes in a pack. Compare its hash with this one, or run your
    own copy as `python check.py FOLDER --key=KEY`.
    """
    source = check_script().encode()
    if output:
        output.write_bytes(source)
    digest = hashlib.sha256(source).hexdigest()
    if as_json:
        print_json({"sha256": digest, "file": output and str(output)})
    else:
        click.echo(f"{digest}  {output or 'check.py'}")
