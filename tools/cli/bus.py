"""`n2ogw read` and `n2ogw scan`."""

import contextlib
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

import click
from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress

from config.bus import BIT_TABLES, Bus, Direction, Table, bus_mistakes, register_bytes, register_span
from config.errors import InputError, suggest
from config.loader import load_site
from config.site import Site
from drivers.modbus.links import is_held_by_another
from drivers.modbus.plan import Request, wire_seconds
from drivers.modbus.poller import connect
from drivers.modbus.protocol import BusError
from drivers.quality import Quality
from tools.bus.access import read_directly, read_registers
from tools.bus.register_table import interpretations, reading_lines
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_in_force, site_option

Parity = Literal["N", "E", "O"]
_BAUDRATES = (9600, 19200, 38400, 4800, 57600, 115200, 2400)
_LIKELY_ADDRESSES = 10

_bus_option = click.option("--bus", "bus_name", help="A bus of the site file. [default: the only one]")
_port_option = click.option("--port", help="A serial port, in place of a site file.")
_LINE_OPTIONS = (
    click.option("--baudrate", type=click.IntRange(300, 4_000_000)),
    click.option("--parity", type=click.Choice(get_args(Parity))),
    click.option("--stopbits", type=click.IntRange(1, 2)),
    click.option("--databits", type=click.IntRange(7, 8)),
    click.option("--kind", type=click.Choice(["rtu", "ascii"]), help="[default: rtu]"),
    click.option(
        "--direction", type=click.Choice(get_args(Direction)), help="Who switches the RS-485 driver."
    ),
    click.option("--local-echo", is_flag=True, help="The adapter echoes."),
)


def _line_options(command: Callable[..., None]) -> Callable[..., None]:
    """Each is named as the bus's setting."""
    for option in reversed(_LINE_OPTIONS):
        command = option(command)
    return command


def _with_options(bus: Bus, line: dict[str, Any]) -> Bus:
    bus = replace(bus, **{key: value for key, value in line.items() if value})
    if mistakes := list(bus_mistakes(bus)):
        raise InputError(*(f"the line's options: {mistake}" for mistake in mistakes))
    return bus


def _site(site_file: Path) -> Site:
    """The file comes first, so that a channel can be tried before it is put in force."""
    try:
        return load_site(site_file)
    except InputError:
        return site_in_force(site_file)


def _pick_bus(site: Site, name: str | None) -> str:
    if name is None and len(site.bus) == 1:
        return next(iter(site.bus))
    if name is None or name not in site.bus:
        raise InputError(f"--bus: say which bus; {suggest(name or '', site.bus)}")
    return name


@click.command()
@click.argument("name", required=False)
@site_option
@click.option("--table", type=click.Choice(get_args(Table)), help="[default: the channel's, else input]")
@click.option("--register", type=click.IntRange(0, 65_535), help="As on the wire, from 0.")
@click.option("--count", type=click.IntRange(1, 125), help="[default: the channel's, else 2]")
@click.option("--address", type=click.IntRange(0, 255), help="Of a device that the site file lacks.")
@_bus_option
@_port_option
@_line_options
@click.option("--register-bits", type=click.Choice(["16", "32"]), help="[default: 16]")
@json_option
def read(
    name: str | None,
    site_file: Path,
    table: Table | None,
    register: int | None,
    count: int | None,
    address: int | None,
    bus_name: str | None,
    port: str | None,
    register_bits: str | None,
    as_json: bool,
    **line: Any,
) -> None:
    """Show a channel in its unit, and registers in every type and byte order. NAME is a channel or a device.

    It works while the gateway is running.
    """
    site = None if port else _site(site_file)
    if not port and (
        given := [key for key, value in (line | {"register_bits": register_bits}).items() if value]
    ):
        options = " and ".join(f"--{key.replace('_', '-')}" for key in given)
        raise click.UsageError(f"options of the line ({options}) go with --port")
    if site and name:
        if name in site.derived and name not in site.device:
            inputs = ", ".join(own for own in site.derived[name].inputs.values() if isinstance(own, str))
            raise InputError(f'"{name}" is derived and has no register; read its inputs: {inputs}')
        if name not in site.channel and name not in site.device:
            raise InputError(
                f'unknown channel or device "{name}"; {suggest(name, [*site.channel, *site.device])}'
            )
        if channel := site.channel.get(name):
            span = register_span(channel, register_bytes(channel, site.device[channel.device]))
            table, count, name = table or channel.table, count or len(span), channel.device
            register = span.start if register is None else register
        bus_name, address = site.device[name].bus, site.device[name].address
    if address is None:
        raise click.UsageError("name a channel or a device of the site file, or give --address")
    bus = site.bus[_pick_bus(site, bus_name)] if site else _with_options(Bus(port=port or ""), line)
    request = (address, table or "input", register or 0, min(count or 2, 65_536 - (register or 0)))
    if address == 0 and bus.kind != "tcp":
        raise InputError("--address: 0 is for broadcasts, which nobody answers; give 1 to 247")
    try:
        data = (
            read_registers(site, _pick_bus(site, bus_name), *request)
            if site
            else read_directly(bus, *request, int(register_bits or 16) // 8)
        )
    except BusError as error:
        click.echo(f"address {address}, {request[1]} {request[2]}: {error}", err=True)
        raise click.exceptions.Exit(1) from None
    devices = site.device.items() if site else ()
    device = next(
        (name for name, own in devices if site and (site.bus[own.bus], own.address) == (bus, address)), ""
    )
    width = 2 if request[1] in BIT_TABLES else len(data) // request[3]
    rows = interpretations(Request(device, *request[1:], width), data, site.channel if site else {})
    if as_json:
        print_json(rows)
    else:
        click.echo("\n".join(reading_lines(rows)))


@click.command()
@site_option
@_bus_option
@_port_option
@_line_options
@click.option("--first", type=click.IntRange(1, 247), default=1, show_default=True, help="Address.")
@click.option("--last", type=click.IntRange(1, 247), default=247, show_default=True, help="Address.")
@click.option(
    "--wait", type=click.FloatRange(0.005, 5), default=0.1, show_default=True, help="Seconds for a reply."
)
@json_option
def scan(
    site_file: Path,
    bus_name: str | None,
    port: str | None,
    first: int,
    last: int,
    wait: float,
    as_json: bool,
    **line: Any,
) -> None:
    """Find the baud rate, parity, stop bits and addresses of the devices on a bus. It only reads."""
    site = None if port else _site(site_file)
    bus = _with_options(site.bus[_pick_bus(site, bus_name)] if site else Bus(port=port or ""), line)
    if bus.is_serial and is_held_by_another(bus):
        raise InputError(
            f"{bus.port} is in use; stop the gateway first (sudo systemctl stop n2ogw), or use `n2ogw read`"
        )
    lines = _line_settings(bus, line) if bus.is_serial else [bus]
    found, hint = _search(lines, range(first, last + 1), wait)
    if as_json:
        print_json(found)
    for device in [] if as_json else found:
        click.echo(
            ", ".join(f"{key} {value}" for key, value in device.items() if bus.is_serial or key == "address")
        )
    if not found:
        click.echo(f"No device answered: {hint or 'check power, swap A and B, or raise --wait'}.", err=True)
        raise click.exceptions.Exit(1)


def _line_settings(bus: Bus, given: dict[str, Any]) -> list[Bus]:
    """Those to try, the bus's own first. Without parity the standard asks for a second stop bit."""
    rates = [bus.baudrate] if given["baudrate"] else dict.fromkeys((bus.baudrate, *_BAUDRATES))
    usual = [(bus.parity, bus.stopbits), ("N", 1), ("E", 1), ("O", 1), ("N", 2)]
    frames = dict.fromkeys((given["parity"] or parity, given["stopbits"] or stop) for parity, stop in usual)
    return [
        replace(bus, baudrate=rate, parity=parity, stopbits=stop)
        for rate, (parity, stop) in product(rates, frames)
    ]


def _search(
    lines: list[Bus], addresses: Sequence[int], wait_seconds: float
) -> tuple[list[dict[str, Any]], str]:
    """Low addresses at every setting first. A bus has one setting, so the search stays where it finds one."""
    found: list[dict[str, Any]] = []
    hint, settled, unusable = "", None, set()
    passes = (addresses[:_LIKELY_ADDRESSES], addresses[_LIKELY_ADDRESSES:])
    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=len(lines) * len(addresses))
        for some, bus in product(passes, lines):
            with contextlib.closing(connect(bus)) as client:
                for address in some if settled in (None, bus) and bus not in unusable else ():
                    progress.update(
                        task,
                        advance=1,
                        description=f"{bus.baudrate} {bus.parity}, address {address}, {len(found)} found",
                    )
                    try:
                        client.read(address, "holding", 0, 1, wait_seconds + wire_seconds(bus, "holding", 1))
                    except BusError as error:
                        if error.quality == Quality.NO_PORT and bus is lines[0]:
                            raise InputError(str(error)) from None
                        if error.quality == Quality.NO_PORT:  # this adapter lacks the setting
                            unusable.add(bus)
                            break
                        hint = hint or (str(error) if error.quality == Quality.BAD_FRAME else "")
                        if not error.was_answered:
                            continue
                    found.append({"address": address, "baudrate": bus.baudrate, "parity": bus.parity})
                    if bus.stopbits == 2:
                        found[-1]["stopbits"] = 2
                    settled = bus
                    progress.update(task, total=len(addresses), completed=addresses.index(address) + 1)
    return found, hint
