"""Loads the site file, and checks that its Modbus requests and its schedule fit into the time available."""

from collections.abc import Iterator
from pathlib import Path

from config.errors import InputError
from config.loader import load_site
from config.site import Site
from drivers.modbus.plan import cycle_seconds
from gateway.validation.schedule import schedule_warnings

POLLING_SHARE = 0.9  # of the sample interval; the rest is for storing the frame and switching valves
TYPICAL_DEVICE_SECONDS = 0.02  # the time that a typical device takes to start its reply
_WARNING_SHARE = 0.8  # of the sample interval; a longer scan cycle gives a warning


def load_runnable_site(path: Path) -> Site:
    """Load the site file. Raise InputError if a bus's requests cannot fit into the sample interval."""
    site = load_site(path)
    sample_seconds = site.gateway.sample_seconds
    errors = []
    for name in site.bus:
        needed_seconds = cycle_seconds(site, name)
        if needed_seconds > POLLING_SHARE * sample_seconds:
            errors.append(
                f"{path}: bus.{name}: its requests need {needed_seconds:.2f} s, which does not fit into "
                f"{POLLING_SHARE:.0%} of sample_seconds = {sample_seconds:g}; "
                "sample less often, raise the baudrate, or add a bus"
            )
    if errors:
        raise InputError(*errors)
    return site


def refuse_changes_that_need_a_restart(old: Site, new: Site) -> None:
    """Raise InputError if the new settings differ in a key that a reload cannot change."""
    for key in ("id", "data_dir", "control_socket"):
        if getattr(new.gateway, key) != getattr(old.gateway, key):
            raise InputError(f"gateway.{key} cannot change while running; restart the gateway")


def spare_seconds(site: Site) -> float:
    """Return how late a scan cycle may begin and still read every device."""
    needed_seconds = max(cycle_seconds(site, name, TYPICAL_DEVICE_SECONDS) for name in site.bus)
    return max(POLLING_SHARE * site.gateway.sample_seconds - needed_seconds, 0.0)


def site_warnings(site: Site) -> Iterator[str]:
    """Yield warnings about valid but risky settings: a nearly full bus, and the schedule of checks."""
    for name in site.bus:
        typical_seconds = cycle_seconds(site, name, TYPICAL_DEVICE_SECONDS)
        if typical_seconds > _WARNING_SHARE * site.gateway.sample_seconds:
            yield f"bus.{name}: little time is left for slow devices or a time-out; samples may be lost"
    yield from schedule_warnings(site)
