"""`n2ogw registers`."""

import textwrap
from pathlib import Path

import click

from config.errors import InputError
from config.formulas import Derivation
from config.text import printable
from gateway.output.registers import register_map
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_in_force, site_option


@click.command()
@site_option
@json_option
def registers(site_file: Path, as_json: bool) -> None:
    """Print the register map of the Modbus output, for whoever sets up the control system."""
    site = site_in_force(site_file)
    output = site.modbus_output
    if output is None:
        raise InputError(f"{site_file}: the Modbus output is off; add a [modbus_output] table to turn it on")
    units, entries = Derivation(site).units, list(register_map(output))
    if as_json:
        print_json(
            [
                e._asdict() | {"unit": units[e.channel] if e.channel and e.type == "float32" else None}
                for e in entries
            ]
        )
        return
    line = f"address {output.address}, {output.baudrate} baud, 8{output.parity}{output.stopbits}"
    click.echo(
        printable(
            f"Modbus TCP on {output.line.endpoint}"
            if output.listen
            else f"Modbus RTU on {output.port}, {line}"
        )
    )
    click.echo(f"Read with function 3 or 4. Registers count from 0. Byte order {output.order}.")
    heading = ""
    for register, kind, channel, name, meaning in entries:
        if heading != (heading := f"{channel} ({units[channel] or 'no unit'})" if channel else "gateway"):
            click.echo("\n" + printable(heading))
        head = f"{register:>6}  {kind:<8} {name:<16} "
        click.echo(textwrap.fill(meaning, 80, initial_indent=head, subsequent_indent=" " * len(head)))
