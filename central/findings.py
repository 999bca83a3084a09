"""Findings: the errors, warnings and notes that a calculation reports about its data."""

from collections.abc import Iterable
from typing import Literal

import msgspec
from msgspec.structs import replace

Severity = Literal["error", "warning", "note"]
State = Literal["error", "open", "answered", "note"]
# The findings that only say that values are missing. Another finding about the same hours gives the cause.
GAP_CODES = ("long_gap", "value_set_aside", "stopped_but_producing")


class Finding(msgspec.Struct, frozen=True):
    """One error, warning or note about the data behind a result.

    An error means that a result is absent or cannot be claimed. A warning asks a person to check something. A
    note is only for information.
    """

    severity: Severity
    code: str  # for programs: lower case with underscores
    message: str  # for people: where, what, and what to do
    # For a finding about certain hours: the start of the first, the end of the last (UTC), and their number.
    start: str | None = None
    end: str | None = None
    hours: int | None = None
    instrument: str | None = None  # central's name for it, such as "stack_flow"
    n2o_t_at_stake: float | None = None  # the affected tonnes: the possible error, or the change made
    answer: str | None = None  # the corrections log's entries that answer a warning, and so make it a note
    source: str | None = None  # the gateway, where a result adds up several
    action: str = ""  # what to do. It ends with a command in backticks, if there is one.
    problem: str = ""  # the message without its hours, tonnes and action, for a table that has those columns
    part_of: str | None = None  # the code of the finding that gives the cause for the same hours

    @property
    def state(self) -> State:
        """Whether it is an error, a warning that is open or answered, or a note."""
        if self.answer:
            return "answered"
        return "open" if self.severity == "warning" else self.severity

    def extended(self, sentence: str) -> "Finding":
        """Return the finding with one more sentence in its message, but not in its problem."""
        return replace(self, message=f"{self.message} {sentence}", problem=self.problem or self.message)

    def advising(self, action: str) -> "Finding":
        """Return the finding with what to do about it. An empty action changes nothing."""
        return replace(self.extended(action), action=action) if action else self


def by_severity(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings without duplicates: errors, warnings and notes, each with most tonnes first."""
    order = ("error", "warning", "note")

    def rank(finding: Finding) -> tuple[int, float]:
        return order.index(finding.severity), -(finding.n2o_t_at_stake or 0)

    return sorted(dict.fromkeys(findings), key=rank)
