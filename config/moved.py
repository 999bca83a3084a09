"""Keeps the import paths of earlier releases working. The project itself uses none of them."""

import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module: the modules that now hold its names, and `Old=New` for each name that changed. Where the old
# path still exists, that module says `__getattr__ = old_names(__name__)`.
MOVED = {
    "central.alarms.episodes": "central.alarms.from_hours",
    "central.collector": "central.collecting.collector",
    "central.database_url": "central.store.url",
    "central.example": "central.plant.example",
    "central.hours": "central.hours.values central.plant.names central.methodologies",
    "central.hours_file": "central.hours.from_file",
    "central.methods.arithmetic": "central.calculating.arithmetic",
    "central.methods.calculate": "central.calculating.calculate",
    "central.methods.choices": "central.calculating.choices",
    "central.methods.estimates": "central.methods.am0034.estimate central.methods.am0051.estimate",
    "central.methods.fates": "central.calculating.fates",
    "central.methods.findings": "central.findings",
    "central.methods.gauzes": "central.calculating.gauzes",
    "central.methods.ranges": "central.calculating.ranges",
    "central.methods.result": "central.calculating.result",
    "central.methods.timeline": "central.calculating.timeline central.calculating.data_findings",
    "central.plant": "central.plant.model central.plant.kinds central.methods.am0034.definition "
    "central.methods.am0051.definition central.methods.eu_ets.definition",
    "central.plant_file": "central.plant.file",
    "central.reports.am0034_hours_sheet": "central.methods.am0034.hours_sheet",
    "central.reports.am0034_page": "central.methods.am0034.page",
    "central.reports.am0034_sheets": "central.methods.am0034.sheets",
    "central.reports.am0034_validity_sheets": "central.methods.am0034.validity_sheets",
    "central.reports.am0051_page": "central.methods.am0051.page",
    "central.reports.am0051_sheets": "central.methods.am0051.sheets",
    "central.reports.eu_ets_page": "central.methods.eu_ets.page",
    "central.reports.eu_ets_sheets": "central.methods.eu_ets.sheets",
    "central.schema": "central.store.schema",
    "central.scratch_postgres": "tools.scratch_postgres",
    "central.settings": "central.collecting.settings",
    "central.store": "central.store.database",
    "central.stored": "",
    "central.stored.basis": "central.hours.stored.basis",
    "central.stored.columns": "central.hours.stored.columns",
    "central.stored.export": "central.hours.stored.export",
    "central.stored.history": "central.hours.stored.history",
    "central.stored.measured": "central.hours.stored.measured",
    "central.stored.periods": "central.hours.stored.periods",
    "central.stored.production": "central.hours.stored.production",
    "central.stored_hours": "central.hours.from_store",
    "config.site": "config.bus config.kinds",
    "drivers.tables.dates": "config.dates",
    "drivers.tables.unit_words": "config.units config.unit_spellings Unit=WrittenUnit",
    "gateway.cabinet": "gateway.gas_path.cabinet",
    "gateway.commands": "gateway.control.commands",
    "gateway.control": "gateway.control.socket",
    "gateway.health": "gateway.health.diagnosis",
    "gateway.history": "gateway.evidence.history",
    "gateway.keeper": "gateway.recording.keeper",
    "gateway.maintenance": "gateway.gas_path.maintenance",
    "gateway.problems": "gateway.health.problems",
    "gateway.recorder": "gateway.recording.recorder",
    "gateway.replay": "gateway.evidence.replay",
    "gateway.rotation": "gateway.gas_path.rotation",
    "gateway.sampler": "gateway.sampling.sampler",
    "gateway.settings_check": "gateway.sampling.settings_check",
    "gateway.snapshot": "gateway.health.snapshot",
    "gateway.timeline": "gateway.sampling.timeline",
    "gateway.validation.checker": "gateway.gas_path.checker",
    "gateway.valves": "gateway.gas_path.valves",
    "gateway.verify": "gateway.evidence.verify",
    "tools.cli.output": "config.words",
    "tools.qal3.history": "gateway.validation.history",
    "tools.qal3.words": "gateway.validation.words",
}


def old_names(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for a module, which finds the names that were moved out of it or renamed."""

    def find(name: str) -> Any:
        if not name.startswith("__"):
            for home, new_name in _places(module, name, set()):
                if new_name in (names := vars(import_module(home))):
                    return names[new_name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _places(module: str, name: str, visited: set[str]) -> Iterator[tuple[str, str]]:
    """Yield each module that may hold a name now, with its name there. A name may have moved twice."""
    visited.add(module)
    words = MOVED.get(module, "").split()
    name = dict(word.split("=") for word in words if "=" in word).get(name, name)
    yield module, name
    for home in words:
        if "=" not in home and home not in visited:
            yield from _places(home, name, visited)


class _OldPaths:
    """Python asks it last, so only for a module that is no longer there."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        is_package = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED[module.__name__].split()
        if (
            len(homes) == 1 and "=" not in homes[0]
        ):  # the very same module, so that setting a name in it has its effect
            sys.modules[module.__name__] = import_module(homes[0])
        else:
            vars(module)["__getattr__"] = old_names(module.__name__)


def keep_old_paths() -> None:
    if not any(isinstance(finder, _OldPaths) for finder in sys.meta_path):
        sys.meta_path.append(_OldPaths())
