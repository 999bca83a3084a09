"""The entries of the corrections log: corrections, explanations, closed periods and withdrawals.

Entries are stored as JSON and hashed, so the field names are part of the stored format.
"""

from typing import Literal

from msgspec import Struct

from config.numbers import format_number, format_tonnes
from config.times import epoch_seconds

Kind = Literal["rescale", "rename", "invalidate", "operating", "explain", "close", "withdraw"]
# The kinds of entry that change the data.
CORRECTING_KINDS: tuple[Kind, ...] = ("rescale", "rename", "invalidate", "operating")


class Effect(Struct, frozen=True):
    """A correction's effect under one methodology: the result with it, minus the result without it."""

    method: str
    measure: str  # what `tco2e` is: emissions or reductions
    tco2e: float
    n2o_t: float

    def __str__(self) -> str:
        tco2e = format_number(self.tco2e, 1, signed=True)
        return f"{self.measure} {tco2e} tCO2e, N2O {format_tonnes(self.n2o_t, signed=True)} t"


class ClosedResult(Struct, frozen=True):
    """The result of a reporting period when it was closed, and the inputs on which it was based."""

    method: str
    measure: str  # what `tco2e` is: emissions or reductions
    tco2e: float
    n2o_t: float
    rests_on: dict[str, str]  # a SHA-256 for each kind of input that the result depends on
    corrections: tuple[int, ...]  # the numbers of the corrections that were in force for the period


class Correction(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One entry of the corrections log, of any kind. It applies to the period [start, end)."""

    number: int  # counts from 1, across all gateways of a store
    time: str  # when it was entered
    gateway: str
    kind: Kind
    start: str
    end: str
    who: str
    why: str
    channel: str | None = None
    factor: float | None = None  # rescale: value × factor + offset, in the channel's unit
    offset: float | None = None
    was: str | None = None  # rename: the name under which the gateway recorded `channel`
    share: float | None = None  # operating: the share of each hour in which the plant ran
    finding: str | None = None  # explain: the only warning that it answers, as that warning's action names it
    withdraws: int | None = None  # withdraw: the number of the withdrawn entry
    reported: ClosedResult | None = None  # close: the result at that time
    effect: Effect | None = None  # as calculated when the entry was made
    effects: tuple[Effect, ...] = ()  # under each methodology, where the plant file has several
    favours_operator: bool | None = None  # under any of them; None if the effect is not known
    names: tuple[str, ...] = ()  # central's names of the affected instruments; set when hours are loaded
    prev: str | None = None  # the hash of this gateway's previous entry

    def __post_init__(self) -> None:
        if not self.start_s < self.end_s:  # a ValueError here makes msgspec refuse the entry
            raise ValueError("its period is empty")

    @property
    def start_s(self) -> float:
        return epoch_seconds(self.start)

    @property
    def end_s(self) -> float:
        return epoch_seconds(self.end)

    def overlaps(self, other: "Correction") -> bool:
        """Whether the periods of the two entries overlap."""
        return self.start_s < other.end_s and other.start_s < self.end_s

    @property
    def what(self) -> str:
        """A short description of the entry, such as "n2o × 10" or "n2o is invalid"."""
        if self.kind == "rescale":
            description = f"{self.channel} × {self.factor:.12g}"
            if self.offset:
                description += f" {self.offset:+.12g}"
            return description
        if self.finding:
            return " of ".join(filter(None, (self.finding.partition(":")[0], self.channel))) + " explained"
        method = self.reported.method if self.reported else None
        return {
            "rename": f"{self.was} is {self.channel}",
            "invalidate": f"{self.channel} is invalid",
            "operating": f"operating share {self.share or 0:g}",
            "explain": f"{self.channel} explained",
            "close": f"closed under {method}",
            "withdraw": f"withdraws {self.withdraws}",
        }[self.kind]
