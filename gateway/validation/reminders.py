"""What falls due by the calendar: the annual test, the next QAL2, and certificates that expire."""

from collections.abc import Iterator
from typing import NamedTuple

from config.site import Reminders, Site
from config.times import epoch_seconds
from gateway.validation.qa_state import QaState

DAY_SECONDS = 86_400


class Reminder(NamedTuple):
    channel: str
    kind: str
    seconds: float
    what: str
    advice: str


def due_dates(standing: QaState, site: Site) -> Iterator[Reminder]:
    every = site.reminders or Reminders()
    for name in site.all_channels:
        own = standing.of(name)
        if own.calibrations:
            calibrated = own.calibrations[-1][0]
            if every.annual_test_days:
                seconds = max(calibrated, own.annual_test_seconds or 0) + every.annual_test_days * DAY_SECONDS
                advice = "order it, then log `n2ogw qal2 annual-test`"
                yield Reminder(name, "annual_test", seconds, f"the annual test of {name}", advice)
            if every.qal2_days:
                advice = "order it, then log `n2ogw qal2 enter`"
                yield Reminder(
                    name, "qal2", calibrated + every.qal2_days * DAY_SECONDS, f"a new QAL2 of {name}", advice
                )
        for part, entry in own.equipment.items():
            if entry.expires:
                what, advice = f"a new certificate for the {part} of {name}", "log it with `n2ogw equipment`"
                yield Reminder(name, part, epoch_seconds(entry.expires), what, advice)
