"""Keeps the module, class and function names of earlier releases working.

`MOVED` is the one table of old names, and an import hook applies it. No other module needs a line for this,
and the project itself uses only the new names.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# The key is a module. The value lists the modules that now hold its names, and `Old=New` for each name that
# changed. `Class.old=new` is a renamed method or attribute, under the class's present module and name.
MOVED = {
    "central.alarms.episodes": "central.alarms.from_hours",
    "central.calculating.arithmetic": "central.arrays config.numbers",
    "central.calculating.doubts": "central.calculating.instrument_findings spell_finding=anomaly_finding",
    "central.calculating.fates": "central.calculating.hour_status Fate=HourStatus Fates=HourStatuses "
    "count_fates=count_statuses fate_keys=status_keys",
    "central.calculating.hindsight": "central.calculating.correction_impact Review=CorrectionImpact "
    "review=correction_impact reported=closing_result",
    "central.calculating.operation": "central.operation",
    "central.calculating.result": "Calculation.stakes=sensitivities",
    "central.calculating.stakes": "central.calculating.sensitivities Stakes=Sensitivities",
    "central.calculating.timeline": "central.hours.prepared central.hours.preparation central.plant.names "
    "Timeline=PreparedHours lay_out=prepare_hours",
    "central.collector": "central.collecting.collector",
    "central.crosscheck.physics": "central.plant.names central.operation",
    "central.crosscheck.series": "central.arrays",
    "central.crosscheck.signs": "central.crosscheck.flatline_and_spike",
    "central.crosscheck.spells": "central.anomalies Spell=Anomaly",
    "central.database_url": "central.store.url",
    "central.example": "central.plant.example",
    "central.hours": "central.hours.values central.plant.names central.methodologies",
    "central.hours.assumed_plant": "central.methodologies ASSUMED_METHOD=DAILY_METHOD",
    "central.hours.layers": "central.hours.scenarios Layers=CorrectionScenarios",
    "central.hours.mending": "",
    "central.hours.mending.changes": "central.hours.reprocessing.changes Wiring=ChannelDependencies",
    "central.hours.mending.from_means": "central.hours.reprocessing.from_means Line=LinearChange",
    "central.hours.mending.from_samples": "central.hours.reprocessing.from_samples",
    "central.hours.mending.logbook": "central.hours.reprocessing.logbook Held=CalibrationInterval "
    "Failure=OutOfControlInterval",
    "central.hours.mending.mender": "central.hours.reprocessing.reprocessor Mender=RecordReprocessor",
    "central.hours.mending.names": "central.hours.reprocessing.channel_names Names=ChannelNames",
    "central.hours.mending.remarks": "central.hours.reprocessing.remarks",
    "central.hours.prepared": "PreparedHours.spread=on_grid PreparedHours.long=long_gaps",
    "central.hours.reprocessing.reprocessor": "RecordReprocessor.mend=reprocess",
    "central.hours.stored.basis": "central.hours.basis",
    "central.hours.stored.columns": "central.hours.superseded",
    "central.hours.stored.history": "central.hours.stored.imported central.hours.superseded",
    "central.hours.stored.periods": "central.hours.stored.records Period=StoredRecord "
    "PeriodReader=RecordReader",
    "central.hours_file": "central.hours.from_file",
    "central.methods.am0034.calculation": "Am0034Calculation.stakes=sensitivities",
    "central.methods.am0034.hourly": "HourlyShares.stakes=sensitivities",
    "central.methods.am0051.calculation": "Am0051Calculation.stakes=sensitivities",
    "central.methods.arithmetic": "central.calculating.arithmetic",
    "central.methods.calculate": "central.calculating.calculate",
    "central.methods.choices": "central.calculating.choices",
    "central.methods.estimates": "central.methods.am0034.estimate central.methods.am0051.estimate",
    "central.methods.eu_ets.calculation": "EuEtsCalculation.stakes=sensitivities",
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
    "central.summary.forms": "config.numbers percent=format_availability",
    "central.summary.periods": "Period=PeriodTotals Figures=ResultsByPeriod figures_of=results_by_period",
    "central.summary.plants": "central.methodologies central.hours.assumed_plant",
    "central.summary.pulse": "central.summary.heartbeat Pulse=Heartbeat pulses=heartbeats",
    "config.site": "config.bus config.kinds",
    "drivers.tables.dates": "config.dates",
    "drivers.tables.unit_words": "config.units config.unit_spellings Unit=WrittenUnit",
    "gateway.cabinet": "gateway.gas_path.cabinet",
    "gateway.commands": "gateway.control.commands",
    "gateway.control": "gateway.control.socket",
    "gateway.health": "gateway.health.diagnosis",
    "gateway.health.known": "gateway.health.alarm_store KnownFaults=AlarmStore",
    "gateway.health.plausibility": "gateway.averaging.operation",
    "gateway.health.problems": "gateway.health.alarms gateway.health.areas ProblemLog=AlarmList",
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
            for home, new_name in _candidates(module, name, set()):
                if new_name in (names := vars(import_module(home))):
                    return names[new_name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _new_homes(module: str) -> list[str]:
    return [word for word in MOVED.get(module, "").split() if "=" not in word]


def _renames(module: str) -> dict[str, str]:
    return dict(word.split("=") for word in MOVED.get(module, "").split() if "=" in word)


def _candidates(module: str, name: str, visited: set[str]) -> Iterator[tuple[str, str]]:
    """Yield each module that may hold a name now, with its name there. A name may have moved twice."""
    visited.add(module)
    renames = _renames(module)
    while name in renames:
        name = renames.pop(name)
    yield module, name
    for home in _new_homes(module):
        if home not in visited:
            yield from _candidates(home, name, visited)


def _member_alias(cls: type, new_name: str) -> object:
    """Return what an old member name stands for: the method itself, or a property for an attribute."""
    member = vars(cls).get(new_name)
    if callable(member) or isinstance(member, property | classmethod):
        return member
    return property(lambda self: getattr(self, new_name), lambda self, value: setattr(self, new_name, value))


class _ChangedModuleLoader(SourceFileLoader):
    """Loads a module that still exists, and adds the old names from its line in the table."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = old_names(module.__name__)
        for old, new in _renames(module.__name__).items():
            if "." in old:
                class_name, member = old.split(".")
                cls = vars(module)[class_name]
                setattr(cls, member, _member_alias(cls, new))


class _RemovedModuleLoader:
    """Makes a module whose file is gone, out of the modules that took its place."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        find = old_names(module.__name__)
        homes = _new_homes(module.__name__)
        if len(homes) != 1:
            vars(module)["__getattr__"] = find
            return
        # The old path gives the very same module, so that setting a name in it has its effect.
        home = sys.modules[module.__name__] = import_module(homes[0])
        for old in _renames(module.__name__):
            vars(home).setdefault(old, find(old))


class _OldNameFinder:
    """The import hook. It handles the modules in the table, and leaves all others to Python."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _ChangedModuleLoader(name, spec.origin)
            return spec
        is_package = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, _RemovedModuleLoader(), is_package=is_package)  # type: ignore[arg-type]


def keep_old_paths() -> None:
    """Install the import hook. Each top-level package calls this when it is imported."""
    if not any(isinstance(finder, _OldNameFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldNameFinder())
