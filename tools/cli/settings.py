"""`n2ogw init` and `n2ogw config`."""

from pathlib import Path

import click

from config.errors import InputError, suggest
from config.profiles import SHIPPED, profile_paths
from drivers.modbus.plan import cycle_seconds, plan_requests
from gateway.sampling.settings_check import TYPICAL_DEVICE_SECONDS, load_runnable_site, site_warnings
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_option

EXAMPLES = SHIPPED.with_name("examples")


@click.command()
@click.argument("path", type=click.Path(path_type=Path), required=False)
@click.option("-c", "--config", "named", type=click.Path(path_type=Path), help="The same as PATH.")
@click.option("--simulated", is_flag=True, help="A site that runs on `n2ogw simulate`.")
def init(path: Path | None, named: Path | None, simulated: bool) -> None:
    """Write a commented example of the site settings to PATH (default: site.toml)."""
    path = path or named or Path()
    path = path / "site.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path}: exists already; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((EXAMPLES / ("simulated.toml" if simulated else "site.toml")).read_bytes())
    then = "run `n2ogw simulate`" if simulated else "replace its placeholders, then run `n2ogw config check`"
    click.echo(f"Wrote {path}. Now {then}.")


@click.group()
def config() -> None:
    """Check the site settings, or list the device profiles."""


@config.command()
@site_option
@json_option
def check(site_file: Path, as_json: bool) -> None:
    """Report every mistake, and how much of the cycle each bus needs."""
    site = load_runnable_site(site_file)
    cycle, warnings = site.gateway.sample_seconds, list(site_warnings(site))
    if as_json:
        buses = {
            name: {
                "requests": [request._asdict() for request in plan_requests(site, name)],
                "wire_seconds": cycle_seconds(site, name),
                "cycle_share": cycle_seconds(site, name) / cycle,
            }
            for name in site.bus
        }
        print_json({"channels": list(site.all_channels), "buses": buses, "warnings": warnings})
        return
    click.echo(
        f"{site_file} is sound: {len(site.channel)} measured and {len(site.derived)} derived channels."
    )
    for name in site.bus:
        wire, typical = cycle_seconds(site, name), cycle_seconds(site, name, TYPICAL_DEVICE_SECONDS)
        click.echo(
            f"Bus {name} needs {wire * 1000:.0f} ms, {wire / cycle:.0%} of the {cycle:g} s cycle "
            f"({typical / cycle:.0%} if each reply takes {TYPICAL_DEVICE_SECONDS * 1000:.0f} ms more):"
        )
        for request in plan_requests(site, name):
            click.echo(f"  {request.device}: {request}")
    for warning in warnings:
        click.echo(f"Warning: {warning}")


@config.command()
@click.argument("name", required=False)
@site_option
@json_option
def profiles(name: str | None, site_file: Path, as_json: bool) -> None:
    """List the device profiles, or print the one called NAME."""
    paths = profile_paths(site_file.parent)
    if name is None and as_json:
        print_json({known: str(path) for known, path in paths.items()})
    elif name is None:
        click.echo("\n".join(paths))
    elif name in paths:
        click.echo(paths[name].read_bytes(), nl=False)
    else:
        raise InputError(f'unknown profile "{name}"; {suggest(name, paths)}')
