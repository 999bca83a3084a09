"""The state of the gateway at one moment, as plain values. Alarms, LEDs and `status` are derived from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from buffer.store import Store
from config.site import Site
from gateway.averaging.samples import Sample
from gateway.gas_path.controller import GasPathState
from gateway.gas_path.plant_observer import PlantState
from gateway.health.problems import Problem


class ClockState(NamedTuple):
    """How far the gateway's time can be trusted."""

    is_guess: bool  # the gateway started with a clock that is known to be wrong
    doubt_seconds: float  # the size of a step of the system clock that is not accepted yet, or 0
    is_behind: bool  # the clock went back to a time that is already recorded
    unsynced_seconds: float | None  # the time since it was last synchronised; None while it is


class UplinkState(NamedTuple):
    """The state of the connection to the broker and to central."""

    connected: bool
    fault: str | None
    backlog: int  # the number of records not yet sent
    set_aside: int  # the number of records that the broker rejects
    central_is_ahead: bool  # central has records that this gateway lacks
    receipt: dict[str, Any] | None  # the latest from central
    silent_seconds: float  # since the last receipt, while connected


class Condition(NamedTuple):
    """Everything that `gateway.health.diagnosis` needs to find the faults of one moment."""

    site: Site
    time_seconds: float  # UTC
    sample: Sample | None  # None until the first sample after a start or a reload
    write_fault: str | None  # why the store cannot be written
    memory_is_full: bool  # no more frames can wait in memory for the store
    device_faults: dict[str, str]
    bus_faults: dict[str, str]  # by bus: the signs of a second Modbus master
    gas_path: GasPathState
    clock: ClockState
    uplink: UplinkState | None  # None if no broker is set
    found_elsewhere: list[Problem]  # from detectors that keep a state, or do not run in every cycle


class StatusDetails(NamedTuple):
    """The values that `status` needs in addition to the `Condition`."""

    channels: dict[str, dict[str, Any]]  # each channel's live value, unit and quality
    coverage: dict[str, float | None]  # by channel: the share of valid samples so far in the open period
    period_start_ms: int | None
    checks: dict[str, dict[str, Any]]
    store: Store | None
    broker_terms: list[str]  # descriptions of the broker's limits and features
    plant: PlantState = "unknown"
    suppressed: Sequence[Problem] = ()


class ObservedGateway(Protocol):
    """A running gateway, as this package sees it. `problems` were found after its last scan cycle."""

    problems: list[Problem]

    def condition(self) -> Condition:
        """Return the gateway's current state."""

    def details(self) -> StatusDetails:
        """Return the further values that `status` shows."""
