"""Each gateway's plant file, or what is assumed where it has none."""

from collections.abc import Collection, Mapping
from pathlib import Path

from msgspec.structs import replace

from central.methodologies import FOLDERS, Method, methodology
from central.plant.file import load_plant, plant_from_table
from central.plant.model import Plant
from config.site import Site

DAILY_METHOD: Method = "eu-ets"  # it alone gives tonnes for every hour, whatever the campaign
EVERY_GATEWAY = "*"
STACK_FLOW_ASSUMED = "There is no air balance, so the measured stack flow is used."


def with_usable_flow(plant: Plant, names: Collection[str]) -> Plant:
    """The plant itself, unless it asks for an air balance that `names` cannot give and a stack flow can replace."""
    needed = methodology(DAILY_METHOD).columns(plant)[0]
    if "air_primary" not in needed or "air_primary" in names or "stack_flow" not in names:
        return plant
    return replace(
        plant, **{FOLDERS[DAILY_METHOD]: replace(plant.method_settings()[DAILY_METHOD], flow="stack")}
    )


def names_behind_tonnes(plant: Plant, names: Collection[str]) -> list[str]:
    """Those of `names` that the tonnes are worked out from."""
    needed = methodology(DAILY_METHOD).columns(plant)[0]
    return [name for name in names if name in needed or (name == "air_secondary" and "air_primary" in needed)]


class Plants:
    """A file is read at each use, so a change to it needs no restart."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self._files = files
        self.gateways = files.keys() - {EVERY_GATEWAY}
        for path in files.values():
            load_plant(path)  # a mistake is better told at the start

    def file_of(self, gateway: str) -> Path | None:
        return self._files.get(gateway) or self._files.get(EVERY_GATEWAY)

    def stamp(self, gateway: str) -> object:
        """Changes when the gateway's file does."""
        path = self.file_of(gateway)
        return path and path.exists() and (path.stat().st_mtime_ns, path.stat().st_size)

    def of(self, gateway: str, site: Site) -> Plant:
        if path := self.file_of(gateway):
            return load_plant(path).for_source(gateway)
        return plant_from_table({"plant": {"name": gateway, "time_zone": site.gateway.timezone}})
