"""The ledger's entries: corrections, explanations, closed periods and withdrawals."""

from typing import Literal

from msgspec import Struct

from config.numbers import format_number, format_tonnes
from config.times import epoch_seconds

Kind = Literal["rescale", "rename", "invalidate", "operating", "explain", "close", "withdraw"]
CORRECTING: tuple[Kind, ...] = ("rescale", "rename", "invalidate", "operating")


class Effect(Struct, frozen=True):
    """The result with a correction, less the result without it."""

    method: str
    measure: str  # what `tco2e` is: emissions or reductions
    tco2e: float
    n2o_t: float

    def __str__(self) -> str:
        tco2e = format_number(self.tco2e, 1, signed=True)
        return f"{self.measure} {tco2e} tCO2e, N2O {format_tonnes(self.n2o_t, signed=True)} t"


class ClosedResult(Struct, frozen=True):
    """What a closed period came to, and what that rested on."""

    method: str
    measure: str
    tco2e: float
    n2o_t: float
    rests_on: dict[str, str]  # a SHA-256 for each kind of input
    corrections: tuple[int, ...]  # those in force for it


class Correction(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One entry of any kind. It bears on [start, end)."""

    number: int  # from 1, through all gateways of a store
    time: str
    gateway: str
    kind: Kind
    start: str
    end: str
    who: str
    why: str
    channel: str | None = None
    factor: float | None = None  # rescale: value × factor + offset, in the channel's unit
    offset: float | None = None
    was: str | None = None  # rename
    share: float | None = None  # operating
    withdraws: int | None = None
    reported: ClosedResult | None = None  # close
    effect: Effect | None = None
    effects: tuple[Effect, ...] = ()  # under each methodology, where the plant file has several
    favours_operator: bool | None = None  # under any of them; None if the effect is not known
    names: tuple[str, ...] = ()  # central's names that it bears on; filled in on loading hours
    prev: str | None = None

    def __post_init__(self) -> None:
        if not self.start_s < self.end_s:  # a ValueError here makes msgspec refuse the entry
            raise ValueError("its period is empty")

    @property
    def start_s(self) -> float:
        return epoch_seconds(self.start)

    @property
    def end_s(self) -> float:
        return epoch_seconds(self.end)

    def meets(self, other: "Correction") -> bool:
        return self.start_s < other.end_s and other.start_s < self.end_s

    @property
    def what(self) -> str:
        """In a few words: "n2o × 10", "n2o is invalid"."""
        if self.kind == "rescale":
            return f"{self.channel} × {self.factor:.12g}" + (f" {self.offset:+.12g}" if self.offset else "")
        return {
            "rename": f"{self.was} is {self.channel}",
            "invalidate": f"{self.channel} is invalid",
            "operating": f"operating share {self.share or 0:g}",
            "explain": f"{self.channel} explained",
            "close": f"closed under {self.reported and self.reported.method}",
            "withdraw": f"withdraws {self.withdraws}",
        }[self.kind]
