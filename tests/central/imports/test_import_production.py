import pytest

from config.times import iso_utc
from tests.central.collecting.senders import Sender, channel, deliver, rows
from tests.central.imports.office import codes, column

SHIFT = "time,acid (t)\n2026-03-01 10:00,35\n"
FOUR_HOURS = ("--period-hours", 4)


def run(office, *shares):
    """Hours from 10:00 with these operating shares; None is an hour with no record."""
    sender = Sender()
    for start, share in enumerate(shares):
        if share is not None:
            sender.hour(start, operating=share)
    deliver(office.store, sender)


def spans(office):
    found = rows(office.store, "SELECT start_s, end_s FROM imported_values ORDER BY 1")
    return [(iso_utc(start)[5:16], (end - start) / 3600) for start, end in found]


def test_a_shift_is_distributed_over_its_operating_hours(office):
    run(office, 1.0, 0.5, 0.0, 1.0, 1.0)
    office.send("production", SHIFT, *FOUR_HOURS)
    hours = office.hours()
    assert column(hours, "acid_production") == [14, 14, 0, 14, None]  # 35 t in 2.5 h
    assert (hours.origins["acid_production"][0], codes(hours)) == ("production.csv, spread", [])


def test_metered_hours_keep_their_value_and_the_others_get_the_rest(office):
    sender = Sender()
    for start, rate in enumerate((10.0, None, 11.0, None, 10.0, 10.0, 10.0, 10.0)):
        sender.hour(start, n2o=channel(1.0), acid_production=channel(rate, "t/h", count=1800 if rate else 0))
    deliver(office.store, sender)
    office.send("production", SHIFT + "2026-03-01 14:00,50\n", *FOUR_HOURS)
    hours = office.hours()
    assert column(hours, "acid_production") == [10, 7, 11, 7, 10, 10, 10, 10]
    [finding] = hours.findings
    assert (finding.code, "row 3" in finding.message, "+10.0 t" in finding.message) == (
        "production_differs", True, True
    )  # fmt: skip


def test_tonnes_that_find_no_operating_hour_are_named(office):
    run(office, 1.0, None, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0)
    office.send("production", SHIFT.replace("35", "40") + "2026-03-01 14:00,7\n", *FOUR_HOURS)
    hours = office.hours()
    assert column(hours, "acid_production")[:3] == [10, 10, 10]
    messages = {finding.code: finding.message for finding in hours.findings}
    assert "10.0 t" in messages["production_unplaced"]
    assert "7.0 t" in messages["production_while_stopped"]


def test_an_hour_between_two_shifts_gets_its_share_of_each(office):
    run(office, 1.0, 1.0, 1.0)
    text = "start,end,acid (kg)\n2026-03-01 10:00,2026-03-01 11:30,15000\n2026-03-01 11:30,2026-03-01 13:00,30000"
    office.send("production", text)
    assert column(office.hours(), "acid_production") == [10, 15, 20]


def test_solution_is_made_pure_by_its_own_strength_or_the_labs(office):
    run(office, 1.0, 1.0, 1.0, 1.0)
    cells = ("10:00,20,", "11:00,20,", "12:00,20,", "13:00,20,50")
    text = "time,solution,strength\n" + "".join(f"2026-03-01 {row}\n" for row in cells)
    office.send("production", text, "--period-hours", 1)
    office.send(
        "strength", "time,strength (%)\n2026-02-01 09:00,99\n2026-03-01 11:10,58\n2026-03-01 11:50,62\n"
    )
    hours = office.hours()
    assert column(hours, "acid_production") == [None, 12, 12.4, 10]
    assert hours.origins["acid_production"][1] == "production.csv × strength.csv, spread"
    assert codes(hours) == ["strength_missing"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "date,acid\n2026-03-28,1\n2026-03-29,1",
            ("--day-starts", "06:00"),
            [("03-28T05:00", 23), ("03-29T04:00", 24)],
        ),
        (
            "time,acid\n2026-10-24 22:00,1\n2026-10-25 06:00,1",
            ("--period-hours", 8),
            [("10-24T20:00", 9), ("10-25T05:00", 8)],
        ),
        (
            "date,shift,acid\n2026-03-13,Night,1\n2026-03-13,day,1",
            ("--shifts", "Day=08:00,Night=00:00"),
            [("03-13T07:00", 16), ("03-13T23:00", 8)],
        ),
        (
            "date,start,end,acid\n2026-03-13,14:00,22:00,1\n2026-03-13,22:00,06:00,1",
            (),
            [("03-13T13:00", 8), ("03-13T21:00", 8)],
        ),
    ],
)
def test_shifts_keep_to_the_plants_wall_clock(office, text, options, expected):
    office.send("production", text, "--timezone", "Europe/Berlin", *options)
    assert spans(office) == expected


@pytest.mark.parametrize(
    ("kind", "text", "options", "message"),
    [
        ("production", SHIFT, (), "how long each row lasts"),
        ("production", SHIFT, ("--day-starts", "06:00"), "row 2: it has a time of day"),
        ("production", SHIFT + "2026-03-01 12:00,1\n", FOUR_HOURS, "rows 2 and 3 both cover"),
        ("production", SHIFT.replace("35", "-1"), FOUR_HOURS, 'row 2, column "acid (t)": -1'),
        ("production", SHIFT.replace("(t)", "(t/h)"), FOUR_HOURS, 'unit "t/h"'),
        ("production", "time,acid,strength\n2026-03-01,1,60\n", FOUR_HOURS, "may not be 100 % HNO3"),
        ("production", "start,end,acid\n2026-03-01,2026-03-31,1\n", (), "whether that day counts"),
        (
            "production",
            "start,end,acid\n2026-03-02 10:00,2026-03-01 10:00,1\n",
            (),
            "must end after its start",
        ),
        (
            "production",
            "date,shift,acid\n2026-03-01,D,1\n",
            ("--shifts", "A=06:00,B=18:00"),
            'column "shift"',
        ),
        ("production", "date,shift,acid\n2026-03-01,A,1\n", ("--shifts", "A=6,B=18"), "not a time of day"),
        ("production", "date,shift,acid\n2026-03-01,A,1\n", ("--shifts", "A=6.5,B=18"), "not a time of day"),
        ("strength", "time,strength\n2026-03-01,0.6\n", (), "per cent by mass"),
        (
            "gauzes",
            "campaign,composition\nP1,Pt 93\nP1,Pt 90\n",
            (),
            'row 2, column "campaign": "P1" is given 2',
        ),
        ("gauzes", "campaign,composition\nP1,Pt 93\nP2,\n", (), 'row 3, column "composition"'),
    ],
)
def test_mistakes_are_refused_by_row_and_column(office, kind, text, options, message):
    assert message in office.send(kind, text, *options, expect=2)
    assert rows(office.store, "SELECT * FROM imports") == []


def test_a_day_and_a_shift_of_it_cannot_both_count(office):
    run(office, 1.0, 1.0)
    office.send("production", "date,solution,strength\n2026-03-01,400,60\n", "--day-starts", "06:00")
    assert "add --replace" in office.send("production", SHIFT, *FOUR_HOURS, expect=2)
    assert column(office.hours(), "acid_production") == [10, 10]


def test_gauze_certificates_reach_their_campaigns(office):
    office.send("gauzes", 'Campaign,Supplier,Composition\nP1,Müller,"Pt\xa093,  Rh 7"\nP9,B,Pt 90\n')
    hours = office.hours(campaign=[{"name": "P1", "role": "project", "start": "2026-01-01"}])
    assert (hours.gauzes["P1"].supplier, hours.gauzes["P1"].composition) == ("Müller", "Pt 93, Rh 7")
    assert codes(hours) == ["certificate_not_used"]
    assert "differs from row 2" in office.send("gauzes", "campaign,composition\nP1,Pt 95\n", expect=2)


def test_shifts_start_at_times_that_are_spelt_as_in_a_table(office):
    text = "date,shift,acid\n2026-03-01,A,1\n2026-03-01,B,1\n"
    office.send("production", text, "--shifts", "A=6.30,B=2:30 PM")
    assert spans(office) == [("03-01T06:30", 8), ("03-01T14:30", 16)]
