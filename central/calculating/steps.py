"""The parts of a result that show what people did. Their field names are keys of its JSON."""

from typing import Literal

from msgspec import Struct

StepKind = Literal[
    "measured", "import", "replacing_import", "plant_file", "qal2", "logbook", "correction", "withdrawal",
    "other_periods",
]  # fmt: skip
Action = Literal["maintenance", "declared_shutdown", "out_of_control", "settings", "qal2", "qal2_ended"]


class ReconciliationStep(Struct, frozen=True):
    """The result as measured, or one change of it. The tonnes are not rounded."""

    step: StepKind
    description: str
    n2o_t: float  # emitted
    tco2e: float  # emissions or reductions, as the methodology reports
    who: str | None = None
    time: str | None = None  # when it was done
    number: int | None = None  # of the import, or of the entry in the logbook or the corrections log
    favours_operator: bool = False
    source: str | None = None  # the gateway, where a result adds up several


class CabinetAction(Struct, frozen=True, kw_only=True):
    """Something that was done at the gateway before its records were sealed, and so is in "as measured"."""

    gateway: str
    action: Action
    description: str
    start: str
    end: str
    who: str
    why: str
    # What the result would gain without it; None if that is not known.
    n2o_t: float | None
    tco2e: float | None
    favours_operator: bool


class Closing(Struct, frozen=True, kw_only=True):
    """A period that was closed, with its result at that time."""

    gateway: str
    number: int  # in the corrections log
    start: str
    end: str
    time: str
    who: str
    why: str
    n2o_t: float
    tco2e: float
    withdrawn_by: int | None  # the number of the withdrawal
