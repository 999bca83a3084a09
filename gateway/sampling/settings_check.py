"""Loads the site file, and checks it against what the buses and the schedule allow."""

from collections.abc import Iterator
from pathlib import Path

from config.errors import InputError
from config.loader import load_site
from config.site import Site
from drivers.modbus.plan import cycle_seconds
from gateway.validation.schedule import schedule_warnings

POLLING_SHARE = 0.9  # of a cycle; the rest is for storing and switching
TYPICAL_DEVICE_SECONDS = 0.02
_COMFORTABLE_SHARE = 0.8


def load_runnable_site(path: Path) -> Site:
    site = load_site(path)
    sample_seconds = site.gateway.sample_seconds
    too_slow = [
        f"{path}: bus.{name}: its requests need {needed:.2f} s, which does not fit into {POLLING_SHARE:.0%} of "
        f"sample_seconds = {sample_seconds:g}; sample less often, raise the baudrate, or add a bus"
        for name in site.bus
        if (needed := cycle_seconds(site, name)) > POLLING_SHARE * sample_seconds
    ]
    if too_slow:
        raise InputError(*too_slow)
    return site


def refuse_changes_that_need_a_restart(old: Site, new: Site) -> None:
    for key in ("id", "data_dir", "control_socket"):
        if getattr(new.gateway, key) != getattr(old.gateway, key):
            raise InputError(f"gateway.{key} cannot change while running; restart the gateway")


def spare_seconds(site: Site) -> float:
    """How late a cycle may begin and still read every device."""
    needed_seconds = max(cycle_seconds(site, name, TYPICAL_DEVICE_SECONDS) for name in site.bus)
    return max(POLLING_SHARE * site.gateway.sample_seconds - needed_seconds, 0.0)


def site_warnings(site: Site) -> Iterator[str]:
    for name in site.bus:
        if (
            cycle_seconds(site, name, TYPICAL_DEVICE_SECONDS)
            > _COMFORTABLE_SHARE * site.gateway.sample_seconds
        ):
            yield f"bus.{name}: little time is left for slow devices or a time-out; samples may be lost"
    yield from schedule_warnings(site)
