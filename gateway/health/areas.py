"""The table of alarm areas. An alarm's key is "area" or "area.name", and its area sets its delays and LED."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from config.site import Site

RAISE_AFTER_SECONDS = 10.0
CLEAR_AFTER_SECONDS = 30.0
_Subject = Literal["channel", "checked", "device", "bus"]  # "checked": a channel with a [validation] table
_DUE_KINDS = ("annual_test", "qal2", "analyser", "cell")


class Area(NamedTuple):
    """The properties that all alarms of one area share."""

    led: str  # the LED that shows the alarm
    names: _Subject | tuple[str, ...] = ()  # what may follow the dot: a kind of name, or fixed words
    is_instrument: bool = False  # a declared shutdown suppresses it
    on_delay_seconds: float = RAISE_AFTER_SECONDS
    off_delay_seconds: float = CLEAR_AFTER_SECONDS  # 0 for faults that cannot flicker, as in the logbook


_AREAS = {
    "device": Area("bus", "device", is_instrument=True),
    "bus": Area("bus", "bus"),
    "channel": Area("bus", "channel", is_instrument=True),
    "no_value": Area("bus", "channel", is_instrument=True, off_delay_seconds=0),
    "plant": Area("bus", ("air", "flowing")),
    "coverage": Area("bus", "channel", is_instrument=True, on_delay_seconds=0, off_delay_seconds=0),
    "valve": Area("qal3", "checked", is_instrument=True),
    "step": Area("qal3", "checked", is_instrument=True),
    "qal3": Area("qal3", "checked", off_delay_seconds=0),
    "check": Area("qal3", "checked", is_instrument=True, off_delay_seconds=0),
    "overdue": Area("qal3", "checked", is_instrument=True, off_delay_seconds=0),
    "qal2": Area("qal3", "channel", off_delay_seconds=0),
    "due": Area("qal3", "channel", off_delay_seconds=0),
    "uplink": Area("uplink", ("broker", "aside", "receipts", "central_ahead")),
    "certificate": Area("uplink", ("ca", "client", "broker"), off_delay_seconds=0),
    "disk": Area("run", ("write", "low", "damaged")),
    "clock": Area("run", ("wrong", "doubtful", "behind", "unsynced")),
    "data_gap": Area("run", on_delay_seconds=0, off_delay_seconds=0),
    "maintenance": Area("", off_delay_seconds=0),  # the run LED shows the mode itself
    "shutdown": Area("run", off_delay_seconds=0),
    "settings": Area("run", off_delay_seconds=0),
    "output": Area("run"),
}
_DEFAULT_AREA = Area("run")


def area_of(key: str) -> Area:
    """Return the area of an alarm key, or a default area if the key is not in the table."""
    return _AREAS.get(key.partition(".")[0], _DEFAULT_AREA)


def possible_keys(site: Site) -> Iterator[str]:
    """Yield the key of every alarm that these settings can raise."""
    subjects: dict[str, Iterable[str]] = {
        "channel": site.all_channels,
        "checked": site.validation,
        "device": site.device,
        "bus": site.bus,
    }
    for name, area in _AREAS.items():
        if not area.names:
            yield name
        names = subjects[area.names] if isinstance(area.names, str) else area.names
        for prefix in _prefixes(name):
            yield from (f"{prefix}.{subject}" for subject in names)
    yield from (f"valve.rotation.{name}" for name in site.rotation)
    yield from (f"due.calibration.{name}" for name in site.instrument or ())
    yield from (f"due.inspection.{name}" for name in site.inspection or ())
    if site.instrument or site.inspection:
        yield "due.sign_off.logbook"


def renamed_key(key: str, channels: Mapping[str, str], devices: Mapping[str, str]) -> str:
    """Return the key after channels and devices were renamed. Each mapping leads from old name to new."""
    names = area_of(key).names
    renames = {"channel": channels, "checked": channels, "device": devices}.get(str(names), {})
    for prefix in _prefixes(key.partition(".")[0]):
        subject = key.removeprefix(f"{prefix}.")
        if subject in renames:
            return f"{prefix}.{renames[subject]}"
    return key


def _prefixes(area: str) -> list[str]:
    """Return what can come before the name in this area's keys. Reminders are "due.kind.channel"."""
    if area == "due":
        return [f"due.{kind}" for kind in _DUE_KINDS]
    return [area]
