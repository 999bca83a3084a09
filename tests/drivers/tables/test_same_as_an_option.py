"""A time means the same in a table's cell as in an option."""

import random
from datetime import datetime, timedelta

from config.errors import InputError
from config.times import parse_time, time_zone

ZONE = time_zone("Asia/Kolkata")  # its clocks never change, and it is not on UTC's hours
DATES = (
    "%Y-%m-%d", "%Y/%-m/%-d", "%Y.%m.%d", "%Y%m%d", "%Y年%-m月%-d日", "%d.%m.%Y", "%-m/%-d/%Y", "%d-%b-%y",
    "%-d. %B %Y", "%B %-d, %Y", "%Y-%b-%d",
)  # fmt: skip
# Each with the seconds that it can tell apart.
CLOCKS = {
    " %H:%M": 60, "T%H:%M:%S": 1, ", %-H:%M": 60, "_%H:%M:%S,000": 1, " %H.%M": 60, "T%-H.%M": 60, " %H.%M.%S": 1,
    " %-I:%M %p": 60, " %-I.%M.%S %p": 1,
}  # fmt: skip
OFFSET_HOURS = {"": 5.5, "Z": 0, " UTC": 0, "+01:00": 1, " -0500": -5, " CEST": 2, " MEZ": 1}


def spelt_moment(chance):
    """Return a spelling of a random time, and its UTC seconds."""
    (clock, step_s), (zone, hours) = (chance.choice(list(table.items())) for table in (CLOCKS, OFFSET_HOURS))
    wall_s = chance.randrange(700_000_000, 3_000_000_000) // step_s * step_s
    wall = datetime.fromisoformat("1970-01-01") + timedelta(seconds=wall_s)
    utc_s = wall_s - round(3600 * hours)
    numbers = [
        (str(utc_s), utc_s),
        (f"{utc_s}000", utc_s),
        (f"{wall_s / 86_400 + 25_569:.7f}", wall_s - 19_800),
    ]
    if chance.random() < 0.1:
        return chance.choice(numbers)
    return wall.strftime(chance.choice(DATES) + clock) + zone, utc_s


def mistyped(chance, text):
    place = chance.randrange(len(text))
    return (
        text[:place] + chance.choice(["", "", *"0159.,:-/ T"]) + text[place + chance.randrange(2) :]
    ).strip()


def in_a_table(read, text, **options):
    try:
        periods = read(f"time;x\n{text};1\n", zone=ZONE, **options).periods()
    except InputError as error:
        return str(error)
    return "a range, which is no single time" if periods.lengths else periods.stamps[0]


def in_an_option(text):
    try:
        return parse_time(text, ZONE, "--from")
    except InputError as error:
        return str(error)


def test_both_give_the_moment_that_was_spelt_or_call_it_ambiguous(read):
    chance, ambiguous = random.Random(1), 0
    for text, utc_s in (spelt_moment(chance) for _ in range(600)):
        cell, option = in_a_table(read, text), in_an_option(text)
        if isinstance(option, str):
            ambiguous += 1
            assert "is ambiguous" in option, text
            assert isinstance(cell, str), text
        else:
            assert cell == option == utc_s, text
    assert 10 < ambiguous < 100


def test_whatever_a_table_takes_an_option_takes_alike(read):
    chance, taken = random.Random(2), 0
    for text in (mistyped(chance, spelt_moment(chance)[0]) for _ in range(1500)):
        cell, option = (
            in_a_table(read, text, date_order=chance.choice([None, "dmy", "mdy"])),
            in_an_option(text),
        )
        if not isinstance(cell, str):
            taken += 1
            assert option == cell or "is ambiguous" in str(option), text
    assert taken > 300
