import subprocess
import sys
from datetime import timedelta

import pytest

from config.errors import InputError
from config.times import epoch_seconds, iso_utc, parse_time, time_of_day, time_zone

BERLIN = time_zone("Europe/Berlin")
NOW = epoch_seconds("2026-03-29T10:00:00Z")  # the clocks went forward at 01:00Z


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("now", "2026-03-29T10:00:00Z"),
        ("-24h", "2026-03-28T10:00:00Z"),
        ("−90min", "2026-03-29T08:30:00Z"),
        ("+2w", "2026-04-12T10:00:00Z"),
        ("today", "2026-03-28T23:00:00Z"),
        (" Yesterday ", "2026-03-27T23:00:00Z"),
        ("tomorrow 8:00", "2026-03-30T06:00:00Z"),
    ],
)
def test_times_relative_to_now(text, expected):
    assert iso_utc(parse_time(text, BERLIN, "--from", NOW)) == expected


@pytest.mark.parametrize("text", ["24h", "-3 months", "-999999w", "yesterday noon", "today 02:30", ""])
def test_what_is_no_time_or_no_single_time_is_refused(text):
    with pytest.raises(InputError, match="--from"):
        parse_time(text, BERLIN, "--from", NOW)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-03-01 11.30", "2026-03-01T10:30:00Z"),
        ("2026-03-01T11.30.15Z", "2026-03-01T11:30:15Z"),
        ("yesterday 6.30", "2026-03-28T05:30:00Z"),
        ("yesterday 2:30 pm", "2026-03-28T13:30:00Z"),
        ("13.03.2026 11.30 Uhr", "2026-03-13T10:30:00Z"),
        ("2026-02-28 24:00", "2026-02-28T23:00:00Z"),
        ("２０２６年３月１日\u3000１１：３０", "2026-03-01T10:30:00Z"),
        ("31.12.2150 12:00Z", "2150-12-31T12:00:00Z"),
        ("46082.5", "2026-03-01T11:00:00Z"),
        # ISO 8601 that no table has.
        ("2026-W09-7", "2026-02-28T23:00:00Z"),
        ("2026-03-01 10:00-05:00", "2026-03-01T15:00:00Z"),
        ("2026-03-01t1130", "2026-03-01T10:30:00Z"),
        ("2026-03-01T11-05", "2026-03-01T16:00:00Z"),
        ("20260301T113015,25+0100", "2026-03-01T10:30:15.250Z"),
        ("today 0600", "2026-03-29T04:00:00Z"),
        ("0026-03-01T00:00Z", "0026-03-01T00:00:00Z"),
        ("9999-12-31T00:00Z", "9999-12-31T00:00:00Z"),
    ],
)
def test_spellings_of_a_time(text, expected):
    assert iso_utc(parse_time(text, BERLIN, "--from", NOW)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2026-03-01 11.5", "no fraction of an hour or minute"),
        ("2026-03-01 11.75", "no fraction of an hour or minute"),
        ("2026-03-01T11,30", "no fraction of an hour or minute"),
        ("2026-03-01T11:30.5Z", "no fraction of an hour or minute"),
        ("20260301T1130.5", "no fraction of an hour or minute"),
        ("yesterday 6.5", "no fraction of an hour or minute"),
        ("01/02/2026", "the order of day, month and year is ambiguous"),
        ("13.03.26 10:00", "the order of day, month and year is ambiguous"),
        ("2026030110", "ambiguous: it may be a Unix time, or a date and an hour"),
        ("13.03.2026 10:00-11:00", "ambiguous: it may be a range"),
        ("46082", "ambiguous: it may count a spreadsheet's days"),
        ("2026-10-25 02.30", "the clocks change"),
        ("2026-03-01+01:00", "is not a time"),
        ("2026-02-30", "is not a time"),
        ("11:30", "is not a time"),
        ("9999-12-31 24:00", "years from 1 to 9999"),
    ],
)
def test_a_refusal_names_the_option_the_text_and_the_cause(text, cause):
    with pytest.raises(InputError) as refusal:
        parse_time(text, BERLIN, "--from", NOW)
    assert str(refusal.value).startswith("--from: ")
    assert f'"{text}"' in str(refusal.value)
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("06:00", 360),
        (" 6:30", 390),
        ("6.30", 390),
        ("0630", 390),
        ("2:30 PM", 870),
        ("22 Uhr", 1320),
    ],
)
def test_a_time_of_day_is_spelt_as_after_a_date(text, minutes):
    assert time_of_day(text) == timedelta(minutes=minutes)


@pytest.mark.parametrize("text", ["", "6", "6.5", "06:30.5", "25:00", "24:00", "06:00Z", "-05:00", "noon"])
def test_what_is_no_time_on_the_wall_clock_is_refused(text):
    with pytest.raises(ValueError, match=r"write (it like 06:00|00:00)"):
        time_of_day(text)


def test_the_daemon_starts_without_the_spellings_of_times_and_units():
    program = """
import sys, gateway.daemon
from config import unit_spellings, units
units.conversion("kg/h", "t/h")
print("config.dates" in sys.modules, unit_spellings.compiled.cache_info().currsize)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["False", "0"]
