"""`n2ogw simulate`: run the simulated Modbus devices of `tools.simulator` for a site file."""

import contextlib
import signal
import time
from pathlib import Path

import click

from config.errors import InputError, suggest
from config.loader import load_site
from config.site import Site
from tools.cli.help import DocumentedCommand
from tools.cli.replay import read_logged_file
from tools.cli.site_file import site_option
from tools.cli.table_options import TableOptions, table_options
from tools.simulator.devices import SimulatedDevices, Source
from tools.simulator.line import LINE_FAULTS, LineFault, SimulatedLine
from tools.simulator.sources import LoggedFile, SimulatedPlant

_STATUS_FAULTS = ("failure", "maintenance", "calibrating", "maintenance_required")
_FAULTS = (*LINE_FAULTS, *_STATUS_FAULTS, "frozen", "too-hot")


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw simulate",
        "n2ogw simulate --fault garble=0.1@plant --span-drift 5",
        "n2ogw simulate analyser-log.csv --speed 60",
    ],
)
@click.argument("file", type=click.Path(path_type=Path), required=False)
@site_option
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="KIND[=SHARE][@DEVICE]",
    help=f"A fault to simulate: {', '.join(_FAULTS)}. For a fault of the line, SHARE is the share of "
    "requests affected, from 0 to 1. garble damages the reply, stray-zero puts a 0x00 byte before it, and "
    "too-hot overheats the gauzes. May be repeated.",
)
@click.option(
    "--span-drift", type=float, default=0.0, help="An amount to add to the reading of the span cell."
)
@click.option(
    "--speed",
    type=click.FloatRange(0, min_open=True),
    default=1.0,
    help="How many times faster than real time the plant or the file runs. [default: 1]",
)
@click.option(
    "--row-per-read",
    is_flag=True,
    help="Serve the next row of FILE at each reading, whatever the row's time.",
)
@click.option(
    "--wire-timing/--no-wire-timing",
    default=True,
    help="Delay each reply as the baud rate would. [default: on]",
)
@click.option("--seed", type=int, default=0, help="The seed for the random numbers. [default: 0]")
@table_options
def simulate(
    file: Path | None,
    site_file: Path,
    faults: tuple[str, ...],
    span_drift: float,
    speed: float,
    row_per_read: bool,
    wire_timing: bool,
    seed: int,
    table_options: TableOptions,
) -> None:
    """Simulate a plant's instruments as Modbus devices, to try the gateway without hardware.

    The values come from a model of a nitric acid plant, or from a logged FILE. Each serial bus in the site
    file gets a pseudo-terminal, and the bus's port becomes a link to it. The simulator runs until Ctrl-C.
    Start the gateway with `n2ogw run` in another terminal.
    """
    if not site_file.exists():
        raise InputError(f"{site_file}: does not exist; `n2ogw init --simulated` writes one")
    site = load_site(site_file)
    started_at = time.monotonic()

    def elapsed_seconds() -> float:
        return (time.monotonic() - started_at) * speed

    source: Source = SimulatedPlant(elapsed_seconds, seed)
    if file:
        table = read_logged_file(file, site, table_options)
        clock = None if row_per_read else elapsed_seconds
        source = LoggedFile(table, site, clock)
    devices = SimulatedDevices(site, source, seed)
    devices.drift["span"] = span_drift
    parsed_faults = [_parse_fault(text, site) for text in faults]
    for fault in parsed_faults:
        _apply_to_devices(fault, devices)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        for name, port in _serial_ports(site).items():
            line = stack.enter_context(contextlib.closing(SimulatedLine(devices, name, port, wire_timing)))
            line.faults = parsed_faults
            if port:
                click.echo(f"{name}: {line.path}, linked from {port}")
            else:
                click.echo(f"{name}: {line.path}; set the bus's port to it")
        click.echo("Serving until Ctrl-C.", err=True)
        while True:
            signal.pause()


def _serial_ports(site: Site) -> dict[str, Path | None]:
    """Return, for each serial bus, the path at which to link its pseudo-terminal.

    The path is None for a port under /dev, because a real adapter belongs there.
    """
    ports = {name: Path(str(bus.port)) for name, bus in site.bus.items() if bus.is_serial}
    if not ports:
        raise InputError("the site has no serial bus to simulate; add one")
    links: dict[str, Path | None] = {}
    for name, port in ports.items():
        if site.bus[name].parity != "N" or site.bus[name].databits != 8:
            advice = 'set parity = "N" and databits = 8 to simulate it'
            raise InputError(f"bus.{name}: a pseudo-terminal has no parity, and always 8 bits; {advice}")
        links[name] = None if port.is_relative_to("/dev") else port
    return links


def _parse_fault(text: str, site: Site) -> LineFault:
    """Parse a value of --fault, which has the form KIND[=SHARE][@DEVICE]."""
    rest, _, device = text.partition("@")
    kind, _, share = rest.partition("=")
    if kind not in _FAULTS:
        raise InputError(f'--fault: unknown kind "{kind}"; {suggest(kind, _FAULTS)}')
    if device and device not in site.device:
        raise InputError(f'--fault: unknown device "{device}"; {suggest(device, site.device)}')
    with contextlib.suppress(ValueError):
        if not share or (kind in LINE_FAULTS and 0 <= float(share) <= 1):
            return LineFault(kind, float(share or 1), device or None)
    raise InputError(f"--fault {text}: a share is from 0 to 1, and only for {', '.join(LINE_FAULTS)}")


def _apply_to_devices(fault: LineFault, devices: SimulatedDevices) -> None:
    """Apply a fault of a device or of the plant. `SimulatedLine` applies the faults of the line."""
    names = [fault.device] if fault.device else list(devices.site.device)
    if fault.kind in _STATUS_FAULTS:
        devices.status |= {(name, fault.kind) for name in names}
    elif fault.kind == "frozen":
        devices.frozen.update(names)
    elif fault.kind == "too-hot" and isinstance(devices.source, SimulatedPlant):
        devices.source.is_too_hot = True
