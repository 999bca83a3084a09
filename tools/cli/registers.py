"""`n2ogw registers`: print the register map of the gateway's read-only Modbus output."""

import textwrap
from pathlib import Path

import click

from config.errors import InputError
from config.formulas import Derivation
from config.text import printable
from gateway.output.registers import register_map
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_in_force, site_option


@click.command(cls=DocumentedCommand, examples=["n2ogw registers"])
@site_option
@json_option
def registers(site_file: Path, as_json: bool) -> None:
    """Print the register map of the gateway's Modbus output.

    Give it to the person who connects the plant's control system. The site file needs a [modbus_output]
    table.
    """
    site = site_in_force(site_file)
    output = site.modbus_output
    if output is None:
        raise InputError(
            f"{site_file}: the Modbus output is off in the settings in force; "
            "add a [modbus_output] table to turn it on, and run `n2ogw reload`"
        )
    units = Derivation(site).units
    entries = list(register_map(output))
    if as_json:
        rows = []
        for entry in entries:
            unit = units[entry.channel] if entry.channel and entry.type == "float32" else None
            rows.append(entry._asdict() | {"unit": unit})
        print_json(rows)
        return
    if output.listen:
        connection = f"Modbus TCP on {output.line.endpoint}"
    else:
        line = f"address {output.address}, {output.baudrate} baud, 8{output.parity}{output.stopbits}"
        connection = f"Modbus RTU on {output.port}, {line}"
    click.echo(printable(connection))
    click.echo(f"Read with function 3 or 4. Registers count from 0. Byte order {output.order}.")
    previous_heading = ""
    for register, value_type, channel, name, meaning in entries:
        heading = f"{channel} ({units[channel] or 'no unit'})" if channel else "gateway"
        if heading != previous_heading:
            click.echo("\n" + printable(heading))
            previous_heading = heading
        columns = f"{register:>6}  {value_type:<8} {name:<16} "
        click.echo(textwrap.fill(meaning, 80, initial_indent=columns, subsequent_indent=" " * len(columns)))
