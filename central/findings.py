"""What a calculation has to say about its data."""

from collections.abc import Iterable
from typing import Literal

import msgspec

Severity = Literal["error", "warning", "note"]


class Finding(msgspec.Struct, frozen=True):
    """An error: a result is absent or cannot be claimed. A warning: check it. A note: for the record."""

    severity: Severity
    code: str  # for programs: lower case with underscores
    message: str  # for people: where, what, and what to do
    # Where it is about certain hours: the start of the first and the end of the last, in UTC, and how many.
    start: str | None = None
    end: str | None = None
    hours: int | None = None
    instrument: str | None = None  # one of central's names
    n2o_t_at_stake: float | None = None  # by how much the result may be wrong, or was changed
    answer: str | None = None  # the ledger's entries that answer a warning, which is then a note
    source: str | None = None  # the gateway, where a result adds up several


def by_severity(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(dict.fromkeys(findings), key=lambda f: ("error", "warning", "note").index(f.severity))
