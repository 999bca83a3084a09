"""`n2ogw simulate`."""

import contextlib
import signal
import time
from pathlib import Path

import click

from config.errors import InputError, suggest
from config.loader import load_site
from config.site import Site
from tools.cli.replay import read_logged_file
from tools.cli.site_file import site_option
from tools.cli.table_options import TableOptions, table_options
from tools.simulator.devices import SimulatedDevices, Source
from tools.simulator.line import LINE_FAULTS, LineFault, SimulatedLine
from tools.simulator.sources import LoggedFile, SimulatedPlant

_STATUS_FAULTS = ("failure", "maintenance", "calibrating", "maintenance_required")
_FAULTS = (*LINE_FAULTS, *_STATUS_FAULTS, "frozen", "too-hot")


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@site_option
@click.option("--fault", "faults", multiple=True, metavar="KIND[=SHARE][@DEVICE]", help=", ".join(_FAULTS))
@click.option("--span-drift", type=float, default=0.0, help="Added to what the span cell reads.")
@click.option(
    "--speed", type=click.FloatRange(0, min_open=True), default=1.0, help="Of the plant or the file."
)
@click.option("--row-per-read", is_flag=True, help="Give FILE's next row at each reading, whatever its time.")
@click.option("--wire-timing/--no-wire-timing", default=True, help="Reply as late as the baudrate would.")
@click.option("--seed", type=int, default=0)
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
    """Serve a made-up nitric acid plant, or a logged FILE, as the site's Modbus devices.

    Each serial bus gets a pseudo-terminal, and its `port` becomes a link to that.
    """
    if not site_file.exists():
        raise InputError(f"{site_file}: does not exist; `n2ogw init --simulated` writes one")
    site, started_at = load_site(site_file), time.monotonic()

    def elapsed_seconds() -> float:
        return (time.monotonic() - started_at) * speed

    source: Source = SimulatedPlant(elapsed_seconds, seed)
    if file:
        table = read_logged_file(file, site, table_options)
        source = LoggedFile(table, site, None if row_per_read else elapsed_seconds)
    devices = SimulatedDevices(site, source, seed)
    devices.drift["span"] = span_drift
    parsed = [_parse_fault(text, site) for text in faults]
    for fault in parsed:
        _apply_to_devices(fault, devices)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        for name, port in _serial_ports(site).items():
            line = stack.enter_context(contextlib.closing(SimulatedLine(devices, name, port, wire_timing)))
            line.faults = parsed
            click.echo(
                f"{name}: {line.path}" + (f", linked from {port}" if port else "; set the bus's port to it")
            )
        click.echo("Serving until Ctrl-C.", err=True)
        while True:
            signal.pause()


def _serial_ports(site: Site) -> dict[str, Path | None]:
    """No link is made under /dev, where a real adapter belongs."""
    ports = {name: Path(str(bus.port)) for name, bus in site.bus.items() if bus.is_serial}
    if not ports:
        raise InputError("the site has no serial bus to simulate; add one")
    if odd := [name for name in ports if site.bus[name].parity != "N" or site.bus[name].databits != 8]:
        advice = 'set parity = "N" and databits = 8 to simulate it'
        raise InputError(f"bus.{odd[0]}: a pseudo-terminal has no parity, and always 8 bits; {advice}")
    return {name: None if port.is_relative_to("/dev") else port for name, port in ports.items()}


def _parse_fault(text: str, site: Site) -> LineFault:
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
    names = [fault.device] if fault.device else list(devices.site.device)
    if fault.kind in _STATUS_FAULTS:
        devices.status |= {(name, fault.kind) for name in names}
    elif fault.kind == "frozen":
        devices.frozen.update(names)
    elif fault.kind == "too-hot" and isinstance(devices.source, SimulatedPlant):
        devices.source.is_too_hot = True
