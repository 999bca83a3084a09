"""The gateway at one moment, as plain values: all that health, lamps and `status` are worked out from."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from buffer.store import Store
from config.site import Site
from gateway.averaging.samples import Sample
from gateway.gas_path.controller import GasPathState
from gateway.gas_path.plant_observer import PlantState
from gateway.health.problems import Problem


class ClockState(NamedTuple):
    is_guess: bool
    doubt_seconds: float
    is_behind: bool  # at a time that is recorded already
    unsynced_seconds: float | None  # None while synchronised


class UplinkState(NamedTuple):
    connected: bool
    fault: str | None
    backlog: int
    set_aside: int
    central_is_ahead: bool
    receipt: dict[str, Any] | None
    silent_seconds: float  # since the last receipt, while connected


class Condition(NamedTuple):
    site: Site
    time_seconds: float
    sample: Sample | None
    write_fault: str | None
    memory_is_full: bool
    device_faults: dict[str, str]
    bus_faults: dict[str, str]
    gas_path: GasPathState
    clock: ClockState
    uplink: UplinkState | None
    found_elsewhere: list[Problem]  # by those that keep a state, or need not look in every cycle


class StatusDetails(NamedTuple):
    """What only `status` needs."""

    channels: dict[str, dict[str, Any]]
    coverage: dict[str, float | None]
    period_start_ms: int | None
    checks: dict[str, dict[str, Any]]
    store: Store | None
    broker_terms: list[str]
    plant: PlantState = "unknown"
    suppressed: Sequence[Problem] = ()


class ObservedGateway(Protocol):
    """A running gateway. `problems` were found in `condition`, after its last step."""

    problems: list[Problem]

    def condition(self) -> Condition: ...

    def details(self) -> StatusDetails: ...
