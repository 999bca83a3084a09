"""Lists the dates that fall due: tests of the analyser, certificates, calibrations, inspections and sign-offs.

Central uses the functions that give a single due date too, so the gateway's reminders and central's findings
agree.
"""

import math
from collections.abc import Iterator
from datetime import datetime, time, timedelta, tzinfo
from typing import NamedTuple

from config.site import Instrument, Reminders, Site
from config.times import epoch_seconds, iso_utc, local_text, time_zone
from gateway.validation.entries import LogbookEntry
from gateway.validation.qa_state import QaState

DAY_SECONDS = 86_400
_NOTICE_SHARE = 1 / 6  # of a short interval, so that a weekly task's notice does not show all week


class Reminder(NamedTuple):
    """One thing that falls due."""

    channel: str  # or the name of the instrument or inspection
    kind: str  # "annual_test", "qal2", "calibration", "inspection", "sign_off", or a part with a certificate
    seconds: float  # when it is due, since 1970; 0 if it has never been done
    what: str  # its description, for a message
    advice: str
    longest_notice_days: float = math.inf


def due_dates(standing: QaState, site: Site) -> Iterator[Reminder]:
    """Yield every due date, past or future, that follows from the QA state `standing`."""
    yield from _analyser_dates(standing, site)
    yield from _calibration_dates(standing, site)
    yield from _inspection_dates(standing, site)
    sign_off_days = (site.reminders or Reminders()).sign_off_days
    if sign_off_days and standing.oldest_unsigned:
        entry = standing.oldest_unsigned
        # An old certificate that is logged today cannot have been signed off earlier.
        due_seconds = epoch_seconds(entry.logged or entry.time) + sign_off_days * DAY_SECONDS
        what = f"the sign-off of entry {entry.entry}"
        yield Reminder("logbook", "sign_off", due_seconds, what, "run `n2ogw equipment sign-off`", 0)


def due_date_text(reminder: Reminder, site: Site) -> str:
    """Return a due date as "2027-03-01". An inspection's is a local day; certificates are dated in UTC."""
    if reminder.kind == "inspection":
        return local_text(reminder.seconds, time_zone(site.gateway.timezone))[:10]
    return iso_utc(reminder.seconds)[:10]


def calibration_due_seconds(entry: LogbookEntry, instrument: Instrument) -> float:
    """Return when a calibration ends: by its certificate or by the site's interval, whichever is earlier."""
    due_seconds = epoch_seconds(entry.expires) if entry.expires else math.inf
    if instrument.calibration_days:
        return min(due_seconds, entry.seconds + instrument.calibration_days * DAY_SECONDS)
    return due_seconds


def inspection_due_seconds(last_seconds: float, every_days: int, zone: tzinfo) -> float:
    """Return the end of the local day on which the next inspection is due. Its time of day does not matter."""
    day_after = datetime.fromtimestamp(last_seconds, zone).date() + timedelta(days=every_days + 1)
    return datetime.combine(day_after, time(), zone).timestamp() - 1


def _analyser_dates(qa_state: QaState, site: Site) -> Iterator[Reminder]:
    intervals = site.reminders or Reminders()
    for name in site.all_channels:
        channel = qa_state.of(name)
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


def _calibration_dates(qa_state: QaState, site: Site) -> Iterator[Reminder]:
    for name, instrument in (site.instrument or {}).items():
        entry = qa_state.calibrated.get(name)
        what, advice = f"the calibration of {name}", f"log it with `n2ogw equipment calibrate {name}`"
        if entry is None:
            if instrument.calibration_days:
                yield Reminder(name, "calibration", 0, what, advice)
            continue
        due_seconds = calibration_due_seconds(entry, instrument)
        if due_seconds < math.inf:
            notice_days = _NOTICE_SHARE * (due_seconds - entry.seconds) / DAY_SECONDS
            yield Reminder(name, "calibration", due_seconds, what, advice, notice_days)


def _inspection_dates(qa_state: QaState, site: Site) -> Iterator[Reminder]:
    for name, inspection in (site.inspection or {}).items():
        due_seconds = 0.0
        if entry := qa_state.inspected.get(name):
            zone = time_zone(site.gateway.timezone)
            due_seconds = inspection_due_seconds(entry.seconds, inspection.every_days, zone)
        what, advice = f"the inspection {name}", f"log it with `n2ogw equipment inspect {name}`"
        yield Reminder(name, "inspection", due_seconds, what, advice, _NOTICE_SHARE * inspection.every_days)
