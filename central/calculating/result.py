"""What the results of all methodologies have in common."""

from collections.abc import Iterable
from typing import Any, Protocol, TypeVar

import msgspec

from central.calculating.choices import Choice
from central.calculating.fates import Fates, count_fates
from central.calculating.timeline import Timeline, data_findings
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding, by_severity
from central.plant.model import Plant
from config.errors import InputError

T = TypeVar("T")


class Result(msgspec.Struct, frozen=True, kw_only=True):
    method: str
    plant: str
    synthetic: bool
    findings: list[Finding]
    fates: dict[str, int]
    choices: list[Choice]
    inputs: dict[str, str]  # SHA-256 by name


class Calculation(Protocol):
    """A result, and what a report needs to show how it came about. Each methodology's own has more."""

    @property
    def plant(self) -> Plant: ...
    @property
    def timeline(self) -> Timeline: ...
    @property
    def result(self) -> Result: ...
    @property
    def fates(self) -> Fates: ...
    @property
    def tonnes(self) -> HourlyTonnes: ...


def common_fields(
    method: str, plant: Plant, timeline: Timeline, fates: Fates, findings: Iterable[Finding]
) -> dict[str, Any]:
    return {
        "method": method,
        "plant": plant.general.name,
        "synthetic": plant.general.synthetic,
        "findings": by_severity([*findings, *data_findings(timeline)]),
        "fates": count_fates(fates),
        "inputs": input_hashes(plant, timeline),
    }


def input_hashes(plant: Plant, timeline: Timeline) -> dict[str, str]:
    return {"plant": plant.sha256, **timeline.hours.inputs}


def required(plant: Plant, method: str, setting: T | None, what: str) -> T:
    if setting is None:
        raise InputError(f"{plant.path}: {method} needs {what}; add it")
    return setting


def crediting_settings(plant: Plant, method: str) -> tuple[float, float]:
    """The GWP and the design capacity."""
    return (
        required(plant, method, plant.general.gwp, '"gwp" under [plant]'),
        required(plant, method, plant.general.design_capacity_t, '"design_capacity_t" under [plant]'),
    )
