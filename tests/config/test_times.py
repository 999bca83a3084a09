import pytest

from config.errors import InputError
from config.times import epoch_seconds, iso_utc, parse_time, time_zone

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
