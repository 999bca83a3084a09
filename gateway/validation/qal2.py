"""Counts, for each week, the valid hours outside the valid range of the QAL2 calibration function.

EN 14181 asks for this weekly count. `qa_state` decides from it whether a new QAL2 is due.
"""

from datetime import datetime, time, timedelta, tzinfo

from buffer.records import parse_record
from buffer.store import Store
from config.times import iso_utc
from gateway.validation.entries import LogbookEntry
from gateway.validation.qa_state import ChannelQaState

_LOOK_BACK_WEEKS = 10


def uncounted_weeks(
    store: Store, name: str, standing: ChannelQaState, zone: tzinfo, sealed_until_seconds: float
) -> list[LogbookEntry]:
    """Return a `qal2_week` entry for each finished week that has calibrated hours and no entry yet.

    A week runs from Monday to Sunday in local time. `standing` is the QA state of the channel `name`, which
    must have a calibration function.
    """
    today = datetime.fromtimestamp(sealed_until_seconds, zone).date()
    monday = today - timedelta(today.weekday())
    mondays_seconds = [  # the latest first
        datetime.combine(monday - timedelta(weeks=weeks_ago), time(), zone).timestamp()
        for weeks_ago in range(_LOOK_BACK_WEEKS + 1)
    ]
    # A week that was counted while the clock was ahead must not keep the real weeks from being counted.
    counted_until_seconds = max(
        (end for end in standing.counted_weeks if end <= sealed_until_seconds), default=0
    )
    first_calibrated_seconds = standing.calibrations[0][0]
    entries = []
    for start, end in reversed(list(zip(mondays_seconds[1:], mondays_seconds, strict=False))):
        if end <= max(counted_until_seconds, first_calibrated_seconds):
            continue
        # Only the week's last function counts. Hours under an earlier one say nothing about it.
        function = [function for since, function in standing.calibrations if since < end][-1]
        inside_hours, outside_hours = _count_hours(store, start, end, function.entry)
        if valid_hours := inside_hours + outside_hours:
            entries.append(
                LogbookEntry(
                    time=iso_utc(end),
                    type="qal2_week",
                    channel=name,
                    a=function.a,
                    b=function.b,
                    valid_hours=valid_hours,
                    outside_hours=outside_hours,
                )
            )
    return entries


def _count_hours(
    store: Store, start_seconds: float, end_seconds: float, entry_number: int
) -> tuple[float, float]:
    """Return the valid hours inside and outside the range of the function that has this logbook entry."""
    inside_hours = outside_hours = 0.0
    for row in store.periods(round(start_seconds * 1000), round(end_seconds * 1000)):
        members = parse_record(row.payload).members
        for name, function in members.get("calibrations", {}).items():
            is_inside = members["channels"][name].get("in_calibration_range")
            if function["entry"] != entry_number or is_inside is None:
                continue
            hours = ((row.end_ms or 0) - row.time_ms) / 3_600_000
            if is_inside:
                inside_hours += hours
            else:
                outside_hours += hours
    return inside_hours, outside_hours
