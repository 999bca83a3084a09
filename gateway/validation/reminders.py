"""Lists the dates that fall due: the annual surveillance test (AST), the next QAL2, and certificates."""

from collections.abc import Iterator
from typing import NamedTuple

from config.site import Reminders, Site
from config.times import epoch_seconds
from gateway.validation.qa_state import QaState

DAY_SECONDS = 86_400


class Reminder(NamedTuple):
    """One thing that falls due."""

    channel: str
    kind: str  # "annual_test", "qal2", or the part whose certificate expires
    seconds: float  # when it is due, since 1970
    what: str  # its description, for a message
    advice: str


def due_dates(standing: QaState, site: Site) -> Iterator[Reminder]:
    """Yield every due date, past or future, that follows from the QA state `standing`."""
    intervals = site.reminders or Reminders()
    for name in site.all_channels:
        channel = standing.of(name)
        if channel.calibrations:
            calibrated_seconds = channel.calibrations[-1][0]
            if intervals.annual_test_days:
                tested_seconds = max(calibrated_seconds, channel.annual_test_seconds or 0)
                due_seconds = tested_seconds + intervals.annual_test_days * DAY_SECONDS
                advice = "order it, then log `n2ogw qal2 annual-test`"
                yield Reminder(name, "annual_test", due_seconds, f"the annual test of {name}", advice)
            if intervals.qal2_days:
                due_seconds = calibrated_seconds + intervals.qal2_days * DAY_SECONDS
                advice = "order it, then log `n2ogw qal2 enter`"
                yield Reminder(name, "qal2", due_seconds, f"a new QAL2 of {name}", advice)
        for part, entry in channel.equipment.items():
            if entry.expires:
                description = f"a new certificate for the {part} of {name}"
                advice = "log it with `n2ogw equipment`"
                yield Reminder(name, part, epoch_seconds(entry.expires), description, advice)
