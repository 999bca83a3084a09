"""Which time a row belongs to."""

import pytest

from tests.drivers.tables.commands import SHEETS, table_warnings

TOA5 = (
    '"TOA5","Stack","CR1000","1","Std.32","CPU:a.CR1","7","Hourly"\n"TIMESTAMP","RECORD","Batt","{}"\n'
    '"TS","RN","Volts","ppm"\n"","","Min","{}"\n"2025-03-13 11:00:00",0,12.9,1\n"2025-03-13 12:00:00",1,12.9,2\n'
)


def test_hours_that_end_at_midnight_stay_in_their_year(desk):
    years = desk.calc(SHEETS / "hour-ending.csv")["years"]
    assert [(year["year"], year["n2o_t"]) for year in years] == [(2025, 0.100)]


@pytest.mark.parametrize("name", ["hour-range.csv", "date-hour.csv", "chinese-daily.csv"])
def test_hours_as_ranges_or_numbers(desk, name):
    assert desk.tonnes(SHEETS / name) == 0.120
    assert list(desk.means(SHEETS / name)) == [f"13T0{hour}:00" for hour in range(6)]


def test_an_hour_column_under_any_name_gives_a_record_an_hour(desk):
    assert list(desk.means(SHEETS / "op-hour.csv").values()) == [100, 200, 300, 400]


@pytest.mark.parametrize(
    ("heading", "first", "second", "options"),
    [
        ("Period end", "2025-03-13 11:00", "2025-03-13 12:00", ()),
        ("TIMESTAMP_END", "202503131100", "202503131200", ()),
        ("Zeit (Intervallende)", "13.03.2025 11:00", "13.03.2025 12:00", ()),
        ("结束时间", "2025-03-13 10:59:59", "2025-03-13 11:59:59", ()),
        ("Date;Hour ending", "2025-03-13;11:00", "2025-03-13;12:00", ()),
        ("Date;HE", "2025-03-13;11", "2025-03-13;12", ()),
        ("End Date;End Time", "13/03/2025;11:00:00", "13/03/2025;12:00:00", ()),
        ("Times mark the end of each hour\ntime", "2025-03-13 11:00", "2025-03-13 12:00", ()),
        ("time", "2025-03-13 11:00", "2025-03-13 12:00", ("--stamps", "end")),
        ("Datum;Stunde", "13.03.2025;11", "13.03.2025;12", ("--stamps", "end")),
        ("Datum;Stunde", "13.03.2025;10", ";11", ("--stamps", "start")),
        ("Year;Month;Day;Hour;Minute", "2025;3;13;10;0", "2025;3;13;11;0", ()),
        ("Date;Hour (1-24)", "2025-03-13;11", "2025-03-13;12", ()),
        ("Date;Time", "2025-03-13;1000-1100", "2025-03-13;1100-1200", ()),
        ("period", "2025-03-13T10:00/2025-03-13T11:00", "2025-03-13T11:00/2025-03-13T12:00", ()),
        ("Ende der Mittelungszeit", "13.03.2025 11:00", "13.03.2025 12:00", ()),
        ("time", "13-03-2025 10", "13-03-2025 11", ()),
        ("Date;Time", "2025-03-13;1000", "2025-03-13;1100", ()),
        ("From;To", "2025-03-13 10:00;2025-03-13 11:00", "2025-03-13 11:00;2025-03-13 12:00", ()),
        ("Datum;bis;von", "13.03.2025;10:59;10:00", "13.03.2025;11:59;11:00", ()),
        ("开始时间;结束时间", "2025/3/13 10:00;2025/3/13 11:00", "2025/3/13 11:00;2025/3/13 12:00", ()),
        ("time", "2025-03-13 10:00-11:00", "2025-03-13 11:00-12:00", ()),
        ("MTU", "13.03.2025 10:00 - 13.03.2025 11:00", "13.03.2025 11:00 - 13.03.2025 12:00", ()),
        ("Datum;Zeitraum", "13.03.2025;10 bis 11 Uhr", "13.03.2025;11 bis 12 Uhr", ()),
        ("监测日期：2025年3月13日\n时间", "10时~11时", "11时~12时", ()),
        ("时间", "2025-03-13 10时", "2025-03-13 11时", ()),
        ("Date;Time", "13/03/2025;10.00.00", "13/03/2025;11.00.00", ()),
        ("time", "13/03/2025 10.00.00", "13/03/2025 11.00.00", ()),
        ("time", "2025-03-13 09:00-01:00", "2025-03-13 10:00-01:00", ()),
        ("Date;Time", "2025-03-13;05:00-05:00", "2025-03-13;06:00-05:00", ()),
        ("Timezone: Asia/Shanghai\ntime", "2025-03-13 18:00", "2025-03-13 19:00", ()),
        ("Timezone: UTC+8\ntime", "2025-03-13 11:00", "2025-03-13 12:00", ("--timezone", "+01:00")),
        ("Report for the period ending March 2025\ntime", "2025-03-13 10:00", "2025-03-13 11:00", ()),
        ("All data GMT+1 hour ending\ntime", "2025-03-13 12:00", "2025-03-13 13:00", ()),
        ("time;tz", "2025-03-13 11:00;CET", "2025-03-13 13:00;CEST", ()),
        ("time_utc", "2025-03-13 10:00", "2025-03-13 11:00", ("--timezone", "+01:00")),
    ],
)
def test_ways_to_say_ten_and_eleven(desk, heading, first, second, options):
    assert desk.means(f"{heading};n2o\n{first};1\n{second};2\n", *options) == {"13T10:00": 1, "13T11:00": 2}


@pytest.mark.parametrize("heading", ["Date,Hour", "Datum,Std.", "Data,Godzina"])
def test_hours_from_1_to_24(desk, heading):
    means = desk.means(f"{heading},n2o\n" + "".join(f"2025-03-13,{hour},{hour}.0\n" for hour in range(1, 25)))
    assert (means["13T00:00"], means["13T23:00"], len(means)) == (1, 24, 24)


def test_hour_numbers_that_could_count_either_way_are_refused(desk):
    assert "--stamps" in desk.replay("Date,Hour,n2o\n2025-03-13,1,1\n2025-03-13,2,1\n", expect=2)[1]


@pytest.mark.parametrize("zone", ["EST", "(UTC+01:00) Amsterdam, Berlin"])
def test_a_zone_that_is_not_understood_is_named(desk, zone):
    (record,), messages = desk.replay(f"Time zone: {zone}\ntime;n2o\n2025-07-13 10:00;1\n")
    assert (record["start"], "is not understood; UTC is used" in messages) == ("2025-07-13T10:00:00Z", True)


def test_24_00_under_a_plain_heading_is_warned_of(desk):
    content = (SHEETS / "hour-ending.csv").read_text().replace("Hour ending", "time")
    assert "--stamps end" in table_warnings(desk.calc(content))


@pytest.mark.parametrize(
    ("name", "kind", "first"), [("N2O_Avg", "Avg", "13T10:00"), ("N2O", "Smp", "13T11:00")]
)
def test_a_campbell_logger_stamps_averages_with_their_end(desk, name, kind, first):
    assert desk.means(TOA5.format(name, kind))[first] == 1


def test_quarter_hours_that_end_their_period(desk):
    rows = "".join(f"2025-03-13 {clock},{n}\n" for n, clock in enumerate(("10:45", "11:00", "11:15"), 1))
    assert desk.means("Interval ending,n2o\n" + rows) == {"13T10:00": 1.5, "13T11:00": 3}


def test_ranges_on_the_night_when_the_clocks_go_back(desk):
    ranges = ("01:00-02:00", "02:00-02:00", "02:00-03:00", "03:00-04:00")
    content = "Date,Time,operating,n2o,stack_flow\n" + "".join(
        f"2025-10-26,{period},1,200,100000\n" for period in ranges
    )
    assert desk.tonnes(content, "--timezone", "Europe/Berlin") == 0.080


def test_a_mean_over_a_day_is_not_an_hour(desk):
    content = "from,to,operating,n2o,stack_flow\n2025-03-13 00:00,2025-03-14 00:00,1,200,100000\n"
    assert "it lasts 24 h" in desk.calc(content, expect=2)
