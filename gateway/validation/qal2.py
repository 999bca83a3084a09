"""The weekly count of valid hours outside a calibration function's range."""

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
    """An entry for each finished week, Monday to Sunday, that has calibrated hours and no entry yet."""
    today = datetime.fromtimestamp(sealed_until_seconds, zone).date()
    monday = today - timedelta(today.weekday())
    bounds = [
        datetime.combine(monday - timedelta(weeks=n), time(), zone).timestamp()
        for n in range(_LOOK_BACK_WEEKS + 1)
    ]
    # A week that was counted while the clock ran ahead must not hold up the real ones.
    counted_until_seconds = max(
        (end for end in standing.counted_weeks if end <= sealed_until_seconds), default=0
    )
    entries = []
    for start, end in reversed(list(zip(bounds[1:], bounds, strict=False))):
        if end <= max(counted_until_seconds, standing.calibrations[0][0]):
            continue
        hours = {True: 0.0, False: 0.0}
        # Hours under a function that has since been replaced say nothing about the present one.
        current = [function for since, function in standing.calibrations if since < end][-1]
        for row in store.periods(round(start * 1000), round(end * 1000)):
            members = parse_record(row.payload).members
            for name_then, function in members.get("calibrations", {}).items():
                inside = members["channels"][name_then].get("in_calibration_range")
                if function["entry"] == current.entry and inside is not None:
                    hours[inside] += ((row.end_ms or 0) - row.time_ms) / 3_600_000
        if valid_hours := sum(hours.values()):
            entries.append(
                LogbookEntry(
                    time=iso_utc(end),
                    type="qal2_week",
                    channel=name,
                    a=current.a,
                    b=current.b,
                    valid_hours=valid_hours,
                    outside_hours=hours[False],
                )
            )
    return entries
