"""`n2ogw init` and `n2ogw config`: write and check a gateway's site file, and show the device profiles."""

from pathlib import Path

import click

from config.errors import InputError, suggest
from config.profiles import SHIPPED, profile_paths
from drivers.modbus.plan import cycle_seconds, plan_requests
from gateway.sampling.settings_check import TYPICAL_DEVICE_SECONDS, load_runnable_site, site_warnings
from tools.cli.help import DocumentedCommand, DocumentedGroup
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_option

EXAMPLES = SHIPPED.with_name("examples")


@click.command(cls=DocumentedCommand, examples=["n2ogw init", "n2ogw init --simulated"])
@click.argument("path", type=click.Path(path_type=Path), required=False)
@click.option(
    "-c", "--config", "config_path", type=click.Path(path_type=Path), help="Another way to give PATH."
)
@click.option("--simulated", is_flag=True, help="Write a site file that works with `n2ogw simulate`.")
def init(path: Path | None, config_path: Path | None, simulated: bool) -> None:
    """Write an example site file (the gateway's settings), for you to edit.

    PATH is the new file, or an existing folder for it (default: site.toml). No file is overwritten.
    """
    path = path or config_path or Path()
    if path.is_dir():
        path = path / "site.toml"
    if path.exists():
        raise InputError(f"{path}: exists already; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    if simulated:
        example, next_step = "simulated.toml", "run `n2ogw simulate`"
    else:
        example, next_step = "site.toml", "replace its placeholders, then run `n2ogw config check`"
    path.write_bytes((EXAMPLES / example).read_bytes())
    click.echo(f"Wrote {path}. Now {next_step}.")


@click.group(cls=DocumentedGroup, examples=["n2ogw config check", "n2ogw config profiles"])
def config() -> None:
    """Check the site file, or list the device profiles."""


@config.command(examples=["n2ogw config check -c site.toml"])
@site_option
@json_option
def check(site_file: Path, as_json: bool) -> None:
    """Check the site file, and report every mistake in it.

    For a valid file, it lists each bus's Modbus requests, and the share of the scan cycle that they take. No
    device is contacted.

    Exit status: 2 if the file has a mistake.
    """
    site = load_runnable_site(site_file)
    cycle_s = site.gateway.sample_seconds
    warnings = list(site_warnings(site))
    if as_json:
        buses = {
            name: {
                "requests": [request._asdict() for request in plan_requests(site, name)],
                "wire_seconds": cycle_seconds(site, name),
                "cycle_share": cycle_seconds(site, name) / cycle_s,
            }
            for name in site.bus
        }
        print_json({"channels": list(site.all_channels), "buses": buses, "warnings": warnings})
        return
    click.echo(
        f"{site_file} is valid: {len(site.channel)} measured and {len(site.derived)} derived channels."
    )
    for name in site.bus:
        wire_s = cycle_seconds(site, name)
        typical_s = cycle_seconds(site, name, TYPICAL_DEVICE_SECONDS)
        click.echo(
            f"Bus {name} needs {wire_s * 1000:.0f} ms, {wire_s / cycle_s:.0%} of the {cycle_s:g} s cycle "
            f"({typical_s / cycle_s:.0%} if each reply takes {TYPICAL_DEVICE_SECONDS * 1000:.0f} ms more):"
        )
        for request in plan_requests(site, name):
            click.echo(f"  {request.device}: {request}")
    for warning in warnings:
        click.echo(f"Warning: {warning}")


@config.command(examples=["n2ogw config profiles", "n2ogw config profiles abb-el3020-template > el3020.toml"])
@click.argument("name", required=False)
@site_option
@json_option
def profiles(name: str | None, site_file: Path, as_json: bool) -> None:
    """List the device profiles, or print one.

    A device profile is the register map of one type of instrument. Give its NAME to print it.
    """
    paths = profile_paths(site_file.parent)
    if name is None and as_json:
        print_json({profile: str(path) for profile, path in paths.items()})
    elif name is None:
        click.echo("\n".join(paths))
    elif name in paths:
        click.echo(paths[name].read_bytes(), nl=False)
    else:
        raise InputError(f'unknown profile "{name}"; {suggest(name, paths)}')
