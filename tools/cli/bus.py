"""`n2ogw read` and `n2ogw scan`: tools for commissioning a Modbus line. Neither writes to a device.

Both work on a bus of the site file or, with --port, on a serial port without any site file.
"""

import contextlib
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

import click
from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress

from config.bus import BIT_TABLES, Bus, Device, Direction, Table, bus_mistakes, register_bytes, register_span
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
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_in_force, site_option

Parity = Literal["N", "E", "O"]
_BAUDRATES = (9600, 19200, 38400, 4800, 57600, 115200, 2400)
_LIKELY_ADDRESSES = 10  # how many of the lowest addresses a scan tries first

_bus_option = click.option(
    "--bus", "bus_name", help="The name of a bus in the site file. [default: the only bus]"
)
_port_option = click.option("--port", help="Use this serial port, without a site file.")
_LINE_OPTIONS = (
    click.option("--baudrate", type=click.IntRange(300, 4_000_000), help="The serial line's baud rate."),
    click.option(
        "--parity", type=click.Choice(get_args(Parity)), help="The line's parity: none, even or odd."
    ),
    click.option("--stopbits", type=click.IntRange(1, 2), help="The number of stop bits."),
    click.option("--databits", type=click.IntRange(7, 8), help="The number of data bits."),
    click.option(
        "--kind", type=click.Choice(["rtu", "ascii"]), help="Modbus RTU or Modbus ASCII. [default: rtu]"
    ),
    click.option(
        "--direction",
        type=click.Choice(get_args(Direction)),
        help="How the RS-485 driver is switched between sending and receiving: by the adapter (auto), by "
        "the RTS line or by the kernel.",
    ),
    click.option("--local-echo", is_flag=True, help="The adapter echoes every byte that it sends."),
)


def _line_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for a serial line. Each has the same name as the setting of `Bus` that it replaces."""
    for option in reversed(_LINE_OPTIONS):
        command = option(command)
    return command


def _with_options(bus: Bus, line: dict[str, Any]) -> Bus:
    """Return the bus with the settings that were given on the command line, after checking them."""
    bus = replace(bus, **{key: value for key, value in line.items() if value})
    if mistakes := list(bus_mistakes(bus)):
        raise InputError(*(f"the line's options: {mistake}" for mistake in mistakes))
    return bus


def _site_unless_port(site_file: Path, port: str | None) -> Site | None:
    """Return the site settings, or None if --port replaces them.

    The file is preferred to the settings in force, so that a new channel can be tried before a reload.
    """
    if port:
        return None
    try:
        return load_site(site_file)
    except InputError:
        return site_in_force(site_file)


def _pick_bus(site: Site, name: str | None) -> str:
    """Return the name of the bus that --bus names, or of the site's only bus."""
    if name is None and len(site.bus) == 1:
        return next(iter(site.bus))
    if name is None or name not in site.bus:
        raise InputError(f"--bus: say which bus; {suggest(name or '', site.bus)}")
    return name


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw read n2o",
        "n2ogw read --address 1 --table input --register 0 --count 4",
        "n2ogw read --port /dev/ttyUSB0 --baudrate 19200 --parity E --address 1",
    ],
)
@click.argument("name", required=False)
@site_option
@click.option(
    "--table",
    type=click.Choice(get_args(Table)),
    help="The Modbus table to read. [default: the channel's, else input]",
)
@click.option(
    "--register",
    type=click.IntRange(0, 65_535),
    help="The first register, counted from 0 (30001 or 40001 is 0).",
)
@click.option(
    "--count", type=click.IntRange(1, 125), help="The number of registers. [default: the channel's, else 2]"
)
@click.option(
    "--address",
    type=click.IntRange(0, 255),
    help="The Modbus address of a device that is not in the site file.",
)
@_bus_option
@_port_option
@_line_options
@click.option(
    "--register-bits",
    type=click.Choice(["16", "32"]),
    help="The size of the device's registers. [default: 16]",
)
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
    """Read a device's registers, and show them in every data type and byte order.

    NAME is a channel or a device in the site file. A channel's value is also shown in its unit. Compare the
    values with the instrument's display to find the right type and byte order. This works while the gateway
    is running. The options for the serial line need --port.

    Exit status: 1 if the device does not answer, or answers with an error.
    """
    site = _site_unless_port(site_file, port)
    if site:
        _refuse_line_options(line | {"register_bits": register_bits})
    if site and name:
        device = _device_of(site, name)
        bus_name, address = device.bus, device.address
    if address is None:
        raise click.UsageError("name a channel or a device of the site file, or give --address")
    if site:
        bus_name = _pick_bus(site, bus_name)
        bus = site.bus[bus_name]
    else:
        bus = _with_options(Bus(port=port or ""), line)
    if address == 0 and bus.kind != "tcp":
        raise InputError("--address: 0 is for broadcasts, which no device answers; give 1 to 247")
    table, register, count = _registers_to_read(site, name, table, register, count)
    try:
        if site:
            data = read_registers(site, _pick_bus(site, bus_name), address, table, register, count)
        else:
            data = read_directly(bus, address, table, register, count, int(register_bits or 16) // 8)
    except BusError as error:
        click.echo(f"address {address}, {table} {register}: {error}", err=True)
        raise click.exceptions.Exit(1) from None
    bytes_per_register = 2 if table in BIT_TABLES else len(data) // count
    request = Request(_device_name_at(site, bus, address), table, register, count, bytes_per_register)
    channels = site.channel if site else {}
    rows = interpretations(request, data, channels)
    if as_json:
        print_json(rows)
    else:
        click.echo("\n".join(reading_lines(rows)))


def _refuse_line_options(options: dict[str, Any]) -> None:
    """Refuse options for the serial line when the site file sets the line up."""
    given = [f"--{key.replace('_', '-')}" for key, value in options.items() if value]
    if given:
        raise click.UsageError(f"options of the line ({' and '.join(given)}) go with --port")


def _device_of(site: Site, name: str) -> Device:
    """Return the device that has the channel `name`, or else the device with that name."""
    if name in site.derived and name not in site.device:
        inputs = ", ".join(source for source in site.derived[name].inputs.values() if isinstance(source, str))
        raise InputError(f'"{name}" is derived and has no register; read its inputs: {inputs}')
    if name in site.channel:
        return site.device[site.channel[name].device]
    if name in site.device:
        return site.device[name]
    raise InputError(f'unknown channel or device "{name}"; {suggest(name, [*site.channel, *site.device])}')


def _registers_to_read(
    site: Site | None, name: str | None, table: Table | None, register: int | None, count: int | None
) -> tuple[Table, int, int]:
    """Return the table, first register and count. If `name` is a channel, it supplies those not given."""
    if site and name and name in site.channel:
        channel = site.channel[name]
        span = register_span(channel, register_bytes(channel, site.device[channel.device]))
        table = table or channel.table
        count = count or len(span)
        if register is None:
            register = span.start
    register = register or 0
    return table or "input", register, min(count or 2, 65_536 - register)


def _device_name_at(site: Site | None, bus: Bus, address: int) -> str:
    """Return the name of the site's device at this address, or "" if there is none."""
    if site:
        for name, device in site.device.items():
            if (site.bus[device.bus], device.address) == (bus, address):
                return name
    return ""


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw scan --port /dev/ttyUSB0", "n2ogw scan --bus rs485 --baudrate 9600 --last 10"],
)
@site_option
@_bus_option
@_port_option
@_line_options
@click.option(
    "--first", type=click.IntRange(1, 247), default=1, show_default=True, help="The lowest address to try."
)
@click.option(
    "--last", type=click.IntRange(1, 247), default=247, show_default=True, help="The highest address to try."
)
@click.option(
    "--wait",
    type=click.FloatRange(0.005, 5),
    default=0.1,
    show_default=True,
    help="How long to wait for each reply, in seconds.",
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
    """Find the Modbus devices on a bus, and their line settings.

    It tries the usual baud rates, parities and stop bits at each address, and writes nothing to a device.
    Give --baudrate or --parity if you know them, to shorten the search. On a serial bus, stop the gateway
    first.

    Exit status: 1 if no device answers.
    """
    site = _site_unless_port(site_file, port)
    bus = site.bus[_pick_bus(site, bus_name)] if site else Bus(port=port or "")
    bus = _with_options(bus, line)
    if bus.is_serial and is_held_by_another(bus):
        raise InputError(
            f"{bus.port} is in use; stop the gateway first (sudo systemctl stop n2ogw), or use `n2ogw read`"
        )
    candidates = _line_settings(bus, line) if bus.is_serial else [bus]
    devices, hint = _search(candidates, range(first, last + 1), wait)
    if as_json:
        print_json(devices)
    else:
        for device in devices:
            details = [f"{key} {value}" for key, value in device.items() if bus.is_serial or key == "address"]
            click.echo(", ".join(details))
    if not devices:
        click.echo(f"No device answered: {hint or 'check power, swap A and B, or raise --wait'}.", err=True)
        raise click.exceptions.Exit(1)


def _line_settings(bus: Bus, given: dict[str, Any]) -> list[Bus]:
    """Return the bus with each line setting to try, starting with its present one.

    Two stop bits are tried without parity, because the Modbus standard asks for that combination.
    """
    rates = [bus.baudrate] if given["baudrate"] else dict.fromkeys((bus.baudrate, *_BAUDRATES))
    usual = [(bus.parity, bus.stopbits), ("N", 1), ("E", 1), ("O", 1), ("N", 2)]
    framings = dict.fromkeys((given["parity"] or parity, given["stopbits"] or stop) for parity, stop in usual)
    return [
        replace(bus, baudrate=rate, parity=parity, stopbits=stop)
        for rate, (parity, stop) in product(rates, framings)
    ]


def _search(
    candidates: list[Bus], addresses: Sequence[int], wait_seconds: float
) -> tuple[list[dict[str, Any]], str]:
    """Return the devices that answer, and the first framing error as a hint ("" if there was none).

    The lowest addresses are tried at every line setting first, and then the other addresses. All devices on a
    bus share one setting, so once a device has answered, no other setting is tried.
    """
    devices: list[dict[str, Any]] = []
    hint = ""
    working_setting = None
    unusable = set()
    passes = (addresses[:_LIKELY_ADDRESSES], addresses[_LIKELY_ADDRESSES:])
    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=len(candidates) * len(addresses))
        for pass_addresses, bus in product(passes, candidates):
            with contextlib.closing(connect(bus)) as client:
                if working_setting not in (None, bus) or bus in unusable:
                    continue
                for address in pass_addresses:
                    progress.update(
                        task,
                        advance=1,
                        description=f"{bus.baudrate} {bus.parity}, address {address}, {len(devices)} found",
                    )
                    try:
                        client.read(address, "holding", 0, 1, wait_seconds + wire_seconds(bus, "holding", 1))
                    except BusError as error:
                        if error.quality == Quality.NO_PORT and bus is candidates[0]:
                            raise InputError(str(error)) from None
                        if error.quality == Quality.NO_PORT:  # the adapter does not support this setting
                            unusable.add(bus)
                            break
                        if error.quality == Quality.BAD_FRAME and not hint:
                            hint = str(error)
                        if not error.was_answered:
                            continue
                    devices.append({"address": address, "baudrate": bus.baudrate, "parity": bus.parity})
                    if bus.stopbits == 2:
                        devices[-1]["stopbits"] = 2
                    working_setting = bus
                    progress.update(task, total=len(addresses), completed=addresses.index(address) + 1)
    return devices, hint
