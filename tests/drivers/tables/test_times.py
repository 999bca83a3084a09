from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from config.errors import InputError

BERLIN = ZoneInfo(
    "Europe/Berlin"
)  # in 2026, 02:00 to 03:00 is skipped on 29 March and repeated on 25 October


def column(*cells):
    return "time;x\n" + "".join(f"{cell};1\n" for cell in cells)


def utc(table):
    return [f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M}" for seconds in table.times()]


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-13T14:30:00Z",
        "2026-03-13T15:30:00+01:00",
        "2026-03-13 09:30:00 -0500",
        "2026-03-13 15:30 CET",
        "2026-03-13 14:30:00.000",
        "2026/3/13 14:30",
        "2026-03-13 14.30",
        "13.03.2026 15.30+01:00",
        "2026-03-13T09.30-05:00",
        "13.03.2026 14:30:00",
        "13/03/2026, 14:30",
        "3/13/2026 2:30:00 PM",
        "3/13/26 2:30 pm",
        "13-Mar-26 14:30:00",
        "13. März 2026 14:30",
        "March 13, 2026 14:30",
        "2026年3月13日 14:30",
        "20260313T143000Z",
        "202603131430",
        "1773412200",
        "1773412200000",
        "46094.604167",
    ],
)
def test_spellings_of_one_moment(read, cell):
    assert read(column(cell)).times() == [1_773_412_200]  # date -ud '2026-03-13 14:30' +%s


def test_a_range_with_dots_is_not_taken_for_an_offset(read):
    periods = read(column("13.03.2026 6.00-14")).periods()
    assert (periods.stamps, periods.lengths) == ([1_773_360_000 + 6 * 3600], [8 * 3600])


def test_midnight_noon_and_fractions(read):
    cells = (
        "2026-03-13",
        "2026-03-13 12:00 AM",
        "2026-03-13 12:00 PM",
        "2026-03-13 24:00",
        "2026-03-13 0:00:01,5",
    )
    times = read(column(*cells)).times()
    assert [time - 1_773_360_000 for time in times] == [0, 0, 43_200, 86_400, 1.5]


@pytest.mark.parametrize(
    ("content", "time_column"),
    [
        ("Datum;Uhrzeit;x\n13.03.2026;14:30;1\n", None),
        ("x;TIME;DATE\n1;14:30;2026-03-13 00:00:00\n", None),
        ("x;logged\n1;2026-03-13 14:30\n", None),
        ("time;logged\n0;2026-03-13 14:30\n", None),
        ("start;end\n2026-03-13 14:30;2026-03-13 15:30\n", None),
        ("a;b\n2026-03-13 13:30;2026-03-13 14:30\n", "B"),
        ("dag;tid\n2026-03-13;14:30\n", "tid"),
        ("date;time\n2026-03-13;14:30\n", "date"),
    ],
)
def test_the_time_columns_are_found(read, content, time_column):
    assert utc(read(content, time_column=time_column)) == ["2026-03-13 14:30"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;2\n", "no time column.*--time-column"),
        ("a;b\n2026-03-13 13:30;2026-03-13 14:30\n", "more than one column.*--time-column"),
        ("date;downtime\n2026-03-13;02:30\n", "more than one column.*--time-column"),
        ("date;time\n2026-03-13;14.30\n", 'column "time": "14.30" is not a time of day'),
        (column("14:30"), "no date"),
        (column("2026-03-13 10:00", ""), "row 3.*has no date"),
        (column("2026-03-13 10:00", "2026-02-30 10:00"), 'row 3.*"2026-02-30" is not a date'),
        (column("2026-03-13 10:00", "2026-03-13 25:00"), "row 3.*not a time of day"),
        (column("2026-03-13 10:00", "2026-03-13 10.5"), "row 3.*not a date"),
        (column("2026-03-13 10:00", "2026-03-13 10.75"), "row 3.*not a time of day"),
        (column("0001-01-01 00:00:00"), "not a date"),
        (column("2026-03-13 10:00 CST"), "not a time of day"),
        (column("1900-01-01 10:00:00"), "not a date"),
        (column("0", "2"), "not a date and time"),
        (column("36000", "36002"), "not a date and time"),
        (column("2026031314"), "not a date and time"),
        (column("13/03/2026", "14/03/2026", "03/15/2026"), "row 4.*not a date in the order dmy"),
        (column("26/03/13 10:00"), "--date-order"),
    ],
)
def test_what_is_not_a_time_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).times()


def test_day_and_month_are_settled_by_another_row_or_the_option(read):
    with pytest.raises(InputError, match=r'row 3, column "time": "01/02/2026".*--date-order'):
        read(column("01/01/2026", "01/02/2026")).times()
    assert utc(read(column("01/02/2026"), date_order="dmy")) == ["2026-02-01 00:00"]
    assert utc(read(column("01/02/2026"), date_order="mdy")) == ["2026-01-02 00:00"]
    assert utc(read(column("01/02/2026", "01/13/2026")))[0] == "2026-01-02 00:00"


def test_the_zone_holds_only_for_times_that_state_none(read):
    cells = "2026-01-10 12:00", "2026-07-10 12:00", "2026-07-10 12:00Z"
    assert utc(read(column(*cells), zone=BERLIN)) == [
        "2026-01-10 11:00",
        "2026-07-10 10:00",
        "2026-07-10 12:00",
    ]
    assert utc(read("Time (UTC);x\n2026-07-10 12:00;1\n", zone=BERLIN)) == ["2026-07-10 12:00"]


def autumn(*clocks):
    return column(*(f"2026-10-25 {clock}" for clock in clocks))


@pytest.mark.parametrize(
    ("local", "expected"),
    [
        ("02:00 02:00 03:00", "00:00 01:00 02:00"),
        ("02:00 02:30 02:00 02:30 03:00", "00:00 00:30 01:00 01:30 02:00"),
        ("03:00 02:30 02:00 02:30 02:00 01:30", "02:00 01:30 01:00 00:30 00:00 23:30"),
        ("02:58 02:59 02:00 02:01", "00:58 00:59 01:00 01:01"),
    ],
)
def test_the_order_of_rows_settles_the_repeated_hour(read, local, expected):
    assert [time[-5:] for time in utc(read(autumn(*local.split()), zone=BERLIN))] == expected.split()


@pytest.mark.parametrize("local", ["01:00 02:00 03:00", "02:00 02:00 02:30 02:30", "01:59 02:10 02:09 02:11"])
def test_a_repeated_hour_that_order_does_not_settle_is_refused(read, local):
    with pytest.raises(InputError, match=r"comes twice in Europe/Berlin.*--repeated-hour"):
        read(autumn(*local.split()), zone=BERLIN).times()


def test_the_option_settles_the_repeated_hour(read):
    assert utc(read(autumn("02:30"), zone=BERLIN, repeated_hour="first")) == ["2026-10-25 00:30"]
    assert utc(read(autumn("02:30"), zone=BERLIN, repeated_hour="second")) == ["2026-10-25 01:30"]


def test_a_skipped_hour_is_refused(read):
    with pytest.raises(InputError, match=r"row 2.*clocks skip 2026-03-29 02:30.*--timezone"):
        read(column("2026-03-29 02:30"), zone=BERLIN).times()
