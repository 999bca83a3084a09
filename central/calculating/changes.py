"""Lists the changes between a gateway's signed records and a result, in the order of the reconciliation.

The order is imports, plant file, logbook, and corrections log. Imports come first, because reductions cannot
be calculated without production. Anything that was withdrawn appears twice: as it was made, and then undone.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from central.calculating.steps import StepKind
from central.corrections.entries import CORRECTING_KINDS, Correction
from central.hours.trail import AuditTrail, HoursState, ImportStep, LogbookStep
from central.hours.values import Hours
from central.methodologies import FOLDERS, Method, methodology
from central.plant.model import Plant
from central.plant.names import ALWAYS, UNITS, Span
from config.numbers import format_number, format_tonnes

_MOST_SINGLE_IMPORTS = 12  # with more, those of one kind form one step, because each step is a calculation
_COLUMNS = "column"
# The optional keys of [plant] that can change a result.
_PLANT_KEYS = (
    "idle_ammonia_t_per_h", "invalidating_flags", "abatement_out", "conditions_hold_hours",
    "gauze_tolerance_percent", "acid_outside_data_t",
)  # fmt: skip


class State(NamedTuple):
    """A stage of the reconciliation: the state of the hours, and the keys of the plant file that apply."""

    hours: HoursState
    settings: frozenset[str] = frozenset()

    def with_hours(self, **changes: Any) -> "State":
        """Return the state with these fields of `hours` changed."""
        return self._replace(hours=self.hours._replace(**changes))


AS_MEASURED = State(HoursState(frozenset(), default_channels=True, logbook_steps=0, corrections_before=0))


class Change(NamedTuple):
    """One thing that a person did, with the states before and after it."""

    kind: StepKind
    description: str
    before: State
    after: State
    span_s: Span = ALWAYS  # the time that it concerns
    who: str | None = None
    time: str | None = None
    number: int | None = None
    instrument: str = "n2o"  # under which a warning about it is explained
    is_always_shown: bool = False  # even if it moves no tonnes


def changes_of(
    method: Method, plant: Plant, trail: AuditTrail[Hours], span_s: Span
) -> tuple[list[Change], State]:
    """Return the changes that concern `span_s`, and the last state, which is the reported one."""
    changes = _ChangeList(span_s)
    changes.add_imports(trail.imports)
    changes.add_settings(method, plant, trail.remapped)
    changes.add_logbook(trail.logbook_steps, plant)
    changes.add_corrections(trail.log, method)
    return changes.listed, changes.state


def plant_in(state: State, method: Method, plant: Plant, remapped: list[str]) -> Plant:
    """Return the plant with defaults for the optional keys that do not apply in a state."""
    for key, table, field, default in _optional_settings(method, plant):
        if key not in state.settings:
            plant = replace(plant, **{table: replace(getattr(plant, table), **{field: default})})
    if _COLUMNS not in state.settings:
        plant = plant.without_columns(remapped)
        plant = replace(
            plant, columns={name: replace(source, basis="dry") for name, source in plant.columns.items()}
        )
    return plant


def _optional_settings(method: Method, plant: Plant) -> Iterator[tuple[str, str, str, Any]]:
    """Yield each optional key that the plant file sets, with its table, field and default in `Plant`."""
    rules, table = methodology(method), FOLDERS[method]
    general_keys = _PLANT_KEYS if rules.credits else (*_PLANT_KEYS, "gwp")
    for name, attribute in ((table, table), ("plant", "general")):
        settings = getattr(plant, attribute)
        for field in msgspec.structs.fields(settings):
            is_choice = field.name in general_keys if name == "plant" else field.name not in rules.premises
            if field.required or not is_choice:
                continue
            default = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
            if getattr(settings, field.name) != default:
                yield f"{name}.{field.encode_name}", attribute, field.name, default


class _ChangeList:
    """Moves through the states from `AS_MEASURED`, and lists the changes that concern one span of time."""

    def __init__(self, span_s: Span) -> None:
        self.state = AS_MEASURED
        self.listed: list[Change] = []
        self._span_s = span_s

    def _concerns(self, span_s: Span) -> bool:
        return span_s[0] < self._span_s[1] and self._span_s[0] < span_s[1]

    def _move(self, after: State, kind: StepKind, description: str, **facts: Any) -> None:
        change = Change(kind, description, self.state, after, **facts)
        if self._concerns(change.span_s):
            self.listed.append(change)
        self.state = after

    def _with_imports(self, steps: list[ImportStep]) -> State:
        numbers = {step.source.number for step in steps}
        return self.state.with_hours(imports=(self.state.hours.imports or frozenset()) | numbers)

    def add_imports(self, steps: list[ImportStep]) -> None:
        """Add the imports. Those of other periods come first, all at once."""
        if others := [step for step in steps if not (self._concerns(step.span_s) or step.source.withdrawn)]:
            self.state = self._with_imports(others)
        steps = [step for step in steps if self._concerns(step.span_s)]
        if len(steps) > _MOST_SINGLE_IMPORTS:
            plain = [step for step in steps if not (step.replaces or step.source.withdrawn)]
            steps = [step for step in steps if step not in plain]
            plain.sort(key=lambda step: step.source.kind)
            for kind, of_kind in groupby(plain, key=lambda step: step.source.kind):
                self._add_import_group(kind, list(of_kind))
        for step in steps:
            source, earlier = step.source, self.state
            description = f"Import {source.number} of {source.kind}, {source.file}"
            if step.replaces:
                description += ", which replaces earlier values"
            facts = {
                "span_s": step.span_s,
                "number": source.number,
                "is_always_shown": bool(source.withdrawn),
            }
            step_kind: StepKind = "replacing_import" if step.replaces and not source.withdrawn else "import"
            self._move(
                self._with_imports([step]),
                step_kind,
                description,
                who=source.who,
                time=source.imported,
                **facts,
            )
            if source.withdrawn:
                description = f"Withdrawal of import {source.number}, {source.file}"
                self._move(
                    earlier,
                    "withdrawal",
                    description,
                    who=source.withdrawn_by,
                    time=source.withdrawn,
                    **facts,
                )

    def _add_import_group(self, kind: str, steps: list[ImportStep]) -> None:
        first, last = steps[0].source, steps[-1].source
        description = f"Imports of {kind}: {len(steps):,}, from number {first.number} to {last.number}"
        who = ", ".join(sorted({step.source.who for step in steps if step.source.who}))
        self._move(self._with_imports(steps), "import", description, who=who or None, time=last.imported)

    def add_settings(self, method: Method, plant: Plant, remapped: list[str]) -> None:
        """Add the plant file's choice of channels, and each of its optional keys."""
        choices = [f"{name} is read from {plant.source_name(name)}" for name in remapped]
        choices += [f"{name} is wet" for name, source in plant.columns.items() if source.basis == "wet"]
        if choices:
            after = State(self.state.hours._replace(default_channels=False), frozenset([_COLUMNS]))
            self._move(after, "plant_file", f"Plant file: {', '.join(choices)}")
        for key, table, field, _ in _optional_settings(method, plant):
            value = getattr(getattr(plant, table), field)
            stated = (
                key if isinstance(value, tuple | dict) else f"{key} = {msgspec.json.encode(value).decode()}"
            )
            after = self.state._replace(settings=self.state.settings | {key})
            self._move(after, "plant_file", f"Plant file: {stated}")

    def add_logbook(self, steps: list[LogbookStep], plant: Plant) -> None:
        """Add the entries of the logbook that were not in the sealed records."""
        for count, step in enumerate(steps, 1):
            entry = step.entry
            kind: StepKind = "qal2" if entry.type == "calibration" else "logbook"
            names = (name for name in UNITS if plant.source_name(name) == step.subject.channel)
            self._move(
                self.state.with_hours(logbook_steps=count),
                "withdrawal" if entry.corrects else kind,
                _logbook_text(step),
                span_s=step.span_s,
                who=entry.who,
                time=entry.logged,
                number=entry.entry,
                instrument=next(names, "n2o"),
                is_always_shown=bool(entry.corrects),
            )

    def add_corrections(self, log: list[Correction], method: Method) -> None:
        """Add each correction, and each withdrawal of a correction or a closing."""
        withdrawals = {entry.withdraws: entry for entry in log if entry.withdraws}
        for entry in log:
            earlier, withdrawal = self.state, withdrawals.get(entry.number)
            what = f"correction {entry.number} ({entry.what})"
            if entry.kind in CORRECTING_KINDS:
                after = earlier.with_hours(corrections_before=entry.number + 1)
                if withdrawal:
                    after = earlier.with_hours(withdrawn=entry.number)
                description = (
                    f"Correction {entry.number}, {entry.what} from {entry.start} to {entry.end}: {entry.why}"
                )
                self._move(after, "correction", description, **_facts(entry, entry))
            elif entry.reported and entry.reported.method == method:
                n2o_t, tco2e = format_tonnes(entry.reported.n2o_t), format_number(entry.reported.tco2e, 1)
                what = f"the closing in entry {entry.number}, which stated {n2o_t} t N2O and {tco2e} tCO2e"
            else:
                continue
            if withdrawal:
                description = f"Withdrawal {withdrawal.number} of {what}: {withdrawal.why}"
                self._move(earlier, "withdrawal", description, **_facts(withdrawal, entry))


def _facts(entry: Correction, subject: Correction) -> dict[str, Any]:
    """Return the fields of a `Change` for an entry of the corrections log, which is about `subject`."""
    return {
        "span_s": (subject.start_s, subject.end_s),
        "who": entry.who,
        "time": entry.time,
        "number": entry.number,
        "is_always_shown": True,
    }


def _logbook_text(step: LogbookStep) -> str:
    entry, subject = step.entry, step.subject
    if subject.type == "calibration":
        what = f"the QAL2 function of {subject.channel} with a = {subject.a:g} and b = {subject.b:g}"
    elif subject.type == "check":
        what = f"the check of {subject.channel}"
    else:
        what = f"the {subject.type} of {subject.channel}, which ends its QAL2 function"
    if entry.corrects:
        text = f"Logbook entry {entry.entry} withdraws entry {entry.corrects}, about {what} of {subject.time}"
    elif subject.type == "check":
        text = f"Logbook entry {entry.entry}, {what} at {entry.time}, entered by hand"
    else:
        text = f"Logbook entry {entry.entry}, entered late: {what}, dated back to {entry.time}"
    return f"{text}: {entry.why}" if entry.why else text
