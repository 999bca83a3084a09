"""Finds each gateway's plant file, and assumes a plant for a gateway that has none."""

from collections.abc import Collection, Mapping
from pathlib import Path

from central.findings import Finding
from central.hours.assumed_plant import default_plant
from central.methodologies import DAILY_METHOD, methodology
from central.plant.file import load_plant
from central.plant.model import Plant
from config.site import Site

EVERY_GATEWAY = "*"
STACK_FLOW_ASSUMED = "There is no air balance, so the measured stack flow is used."
STACK_FLOW_WARNING = Finding("warning", "stack_flow_assumed", STACK_FLOW_ASSUMED).advising(
    'Set flow = "stack" under [eu_ets].'
)


def names_behind_tonnes(plant: Plant, names: Collection[str]) -> list[str]:
    """Return those of `names` from which the daily tonnes are calculated."""
    needed = methodology(DAILY_METHOD).columns(plant)[0]
    return [name for name in names if name in needed or (name == "air_secondary" and "air_primary" in needed)]


class PlantFiles:
    """The plant files by gateway. A file is read at each use, so a change to it needs no restart."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self._files = files
        self.gateways = files.keys() - {EVERY_GATEWAY}
        for path in files.values():
            load_plant(path)  # reports a mistake in the file at start-up

    def file_of(self, gateway: str) -> Path | None:
        """Return the gateway's plant file, or else the one for all gateways, or None."""
        return self._files.get(gateway) or self._files.get(EVERY_GATEWAY)

    def stamp(self, gateway: str) -> object:
        """Return something that changes when the gateway's file does."""
        path = self.file_of(gateway)
        return path and path.exists() and (path.stat().st_mtime_ns, path.stat().st_size)

    def of(self, gateway: str, site: Site, units: Mapping[str, str] | None = None) -> Plant:
        """Return the gateway's plant from its file. Without a file, assume one from settings and units."""
        if path := self.file_of(gateway):
            return load_plant(path).for_source(gateway)
        return default_plant(gateway, site, units or {})
