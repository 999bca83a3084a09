"""`n2ogw read` and `n2ogw scan`."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

import click
from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress

from config.bus import BIT_TABLES, REGISTER_COUNT, Bus, Order, Table, ValueType
from config.errors import InputError, suggest
from config.loader import load_site
from config.site import Site
from drivers.modbus.links import is_held_by_another
from drivers.modbus.plan import wire_seconds
from drivers.modbus.poller import connect
from drivers.modbus.protocol import BusError
from drivers.modbus.registers import decode
from drivers.quality import Quality
from tools.bus_access import read_directly, read_registers
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_option

Parity = Literal["N", "E", "O"]
_MANUAL_PREFIX: dict[Table, int] = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
_WIDE_TYPES: tuple[ValueType, ...] = ("float32", "int32", "uint32", "float64")
_BAUDRATES = (9600, 19200, 38400, 4800, 57600, 115200, 2400)
_LIKELY_ADDRESSES = 10

_bus_option = click.option("--bus", "bus_name", help="A bus of the site file. [default: the only one]")
_port_option = click.option("--port", help="A serial port, in place of a site file.")
_baudrate_option = click.option("--baudrate", type=click.IntRange(300, 4_000_000))
_parity_option = click.option("--parity", type=click.Choice(get_args(Parity)))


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
@_baudrate_option
@_parity_option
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
    baudrate: int | None,
    parity: Parity | None,
    as_json: bool,
) -> None:
    """Show registers in every type and byte order. NAME is a channel or a device.

    It works while the gateway is running.
    """
    site = None if port else load_site(site_file)
    if (baudrate or parity) and not port:
        raise click.UsageError("--baudrate and --parity go with --port")
    if site and name:
        if name not in site.channel and name not in site.device:
            raise InputError(
                f'unknown channel or device "{name}"; {suggest(name, [*site.channel, *site.device])}'
            )
        if channel := site.channel.get(name):
            table, count, name = table or channel.table, count or REGISTER_COUNT[channel.type], channel.device
            register = channel.register if register is None else register
        bus_name, address = site.device[name].bus, site.device[name].address
    if address is None:
        raise click.UsageError("name a channel or a device of the site file, or give --address")
    bus = (
        site.bus[_pick_bus(site, bus_name)]
        if site
        else Bus(port=port or "", baudrate=baudrate or 9600, parity=parity or "N")
    )
    request = (address, table or "input", register or 0, min(count or 2, 65_536 - (register or 0)))
    if address == 0 and bus.kind != "tcp":
        raise InputError("--address: 0 is for broadcasts, which nobody answers; give 1 to 247")
    try:
        data = (
            read_registers(site, _pick_bus(site, bus_name), *request)
            if site
            else read_directly(bus, *request)
        )
    except BusError as error:
        click.echo(f"address {address}, {request[1]} {request[2]}: {error}", err=True)
        raise click.exceptions.Exit(1) from None
    rows = _interpretations(request[1], request[2], data)
    if as_json:
        print_json(rows)
    else:
        click.echo("\n".join(_reading_lines(rows)))


def _interpretations(table: Table, start: int, data: bytes) -> list[dict[str, Any]]:
    rows = []
    for index in range(len(data) if table in BIT_TABLES else len(data) // 2):
        register, rest = start + index, data[2 * index :]
        digits = 4 if register < 9999 else 5
        row: dict[str, Any] = {"register": register, "from_1": register + 1}
        row["manual"] = f"{_MANUAL_PREFIX[table]}{register + 1:0{digits}}"
        if table in BIT_TABLES:
            row["bit"] = data[index]
        else:
            row |= {"hex": rest[:2].hex().upper(), "bits": f"{int.from_bytes(rest[:2]):019_b}"}
            row |= {kind: decode(rest, kind, None) for kind in ("uint16", "int16")}
            for kind in _WIDE_TYPES:
                if len(rest) >= 2 * REGISTER_COUNT[kind]:
                    row[kind] = {order: decode(rest, kind, order) for order in get_args(Order)}
        rows.append(row)
    return rows


def _reading_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    keys = [key for key in rows[0] if key not in _WIDE_TYPES]
    for row in [{key: key.replace("_", " ") for key in keys}, *rows]:
        yield "".join(f"{row[key]:>{21 if key == 'bits' else 9}}" for key in keys)
    if "float32" in rows[0]:
        yield "\n" + f"{'register':>9} {'type':<8}" + "".join(f"{order:>15}" for order in get_args(Order))
    for row, kind in product(rows, _WIDE_TYPES):
        if kind in row:
            cells = (
                f"{value:>15.7g}" if isinstance(value, float) else f"{value:>15}"
                for value in row[kind].values()
            )
            yield f"{row['register']:>9} {kind:<8}" + "".join(cells)


@click.command()
@site_option
@_bus_option
@_port_option
@_baudrate_option
@_parity_option
@click.option("--first", type=click.IntRange(1, 247), default=1, show_default=True, help="Address.")
@click.option("--last", type=click.IntRange(1, 247), default=247, show_default=True, help="Address.")
@click.option(
    "--wait", type=click.FloatRange(0.005, 5), default=0.1, show_default=True, help="Seconds for a reply."
)
@click.option("--local-echo", is_flag=True, help="The adapter echoes.")
@json_option
def scan(
    site_file: Path,
    bus_name: str | None,
    port: str | None,
    baudrate: int | None,
    parity: Parity | None,
    first: int,
    last: int,
    wait: float,
    local_echo: bool,
    as_json: bool,
) -> None:
    """Find the baud rate, parity and addresses of the devices on a bus. It only reads."""
    site = None if port else load_site(site_file)
    bus = site.bus[_pick_bus(site, bus_name)] if site else Bus(port=port or "")
    if bus.kind == "rtu" and is_held_by_another(bus):
        raise InputError(
            f"{bus.port} is in use; stop the gateway first (sudo systemctl stop n2ogw), or use `n2ogw read`"
        )
    lines = [replace(bus, local_echo=local_echo or bus.local_echo)]
    if bus.kind == "rtu":
        rates = [baudrate] if baudrate else dict.fromkeys((bus.baudrate, *_BAUDRATES))
        parities = [parity] if parity else dict.fromkeys((bus.parity, *get_args(Parity)))
        lines = [replace(lines[0], baudrate=rate, parity=kind) for rate, kind in product(rates, parities)]
    found, hint = _search(lines, range(first, last + 1), wait)
    if as_json:
        print_json(found)
    for device in [] if as_json else found:
        line = f", baudrate {device['baudrate']}, parity {device['parity']}" if bus.kind == "rtu" else ""
        click.echo(f"address {device['address']}{line}")
    if not found:
        click.echo(f"No device answered: {hint or 'check power, swap A and B, or raise --wait'}.", err=True)
        raise click.exceptions.Exit(1)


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
                        if error.exception_code in (0, 10, 11):  # any other refusal is an answer
                            continue
                    found.append({"address": address, "baudrate": bus.baudrate, "parity": bus.parity})
                    settled = bus
                    progress.update(task, total=len(addresses), completed=addresses.index(address) + 1)
    return found, hint
