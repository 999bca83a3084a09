"""Findings: the errors, warnings and notes that a calculation reports about its data."""

from collections.abc import Iterable
from typing import Literal

import msgspec

Severity = Literal["error", "warning", "note"]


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


def by_severity(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings without duplicates: errors, warnings and notes, each with most tonnes first."""
    order = ("error", "warning", "note")

    def rank(finding: Finding) -> tuple[int, float]:
        return order.index(finding.severity), -(finding.n2o_t_at_stake or 0)

    return sorted(dict.fromkeys(findings), key=rank)
