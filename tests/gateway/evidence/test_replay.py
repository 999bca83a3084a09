"""`replay` piece by piece, and a channel at a time, against the whole file and `PeriodAccumulator.add`."""

import math
import random
import tracemalloc
from array import array
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from buffer.frames import FrameSettings
from config.loader import load_site
from drivers.quality import Quality
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import RULES
from gateway.evidence.columns import ColumnAccumulator
from tests.drivers.tables.commands import Desk
from tests.support.rig import site_text, write_site

BERLIN = ZoneInfo("Europe/Berlin")
DERIVED = """
[derived.mass]
formula = "ppm_to_mg_nm3"
inputs = { concentration = "n2o" }
unit = "g/Nm3"
[operating]
channel = "flow"
above = 100
[signals.abatement_bypass]
channel = "n2o"
above = 390
"""
TOTALISER = '[derived.rate]\nformula = "totaliser_rate"\ninputs = { total = "flow" }'


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("drivers.tables.body.BLOCK_CHARACTERS", 60)


@pytest.mark.parametrize(
    ("more", "event", "is_uneventful"),
    [
        *((more, (0, 300.0, Quality.GOOD), True) for more in ("", DERIVED, TOTALISER)),
        *((more, (0, math.nan, Quality.MISSING), True) for more in ("", DERIVED)),
        *((more, (1, math.nan, Quality.NO_VALUE), True) for more in ("", DERIVED, TOTALISER)),
        ("", (0, 395.0, Quality.GOOD), True),
        ("", (0, 0.0, Quality.CALIBRATING), False),
        ("", (0, 900.0, Quality.GOOD), False),
        ("", (1, 1e200, Quality.GOOD), False),
        (DERIVED, (0, 395.0, Quality.GOOD), False),
        (DERIVED, (1, 0.0, Quality.GOOD), False),
        (TOTALISER, (1, 0.0, Quality.GOOD), False),
        (TOTALISER, (1, 90_000.0, Quality.GOOD), False),
    ],
)
def test_a_channel_at_a_time_gives_the_very_same_record_or_declines(tmp_path, more, event, is_uneventful):
    settings = FrameSettings.of(
        load_site(write_site(tmp_path, site_text(more, n2o="measuring_range = [0, 400]")))
    )
    chance, slots = random.Random(1), range(0, 400_000, 2000)
    values = [
        array("d", (level + slot * 1e-5 + chance.random() / 100 for slot in slots)) for level in (300, 45_000)
    ]
    qualities = [bytearray(len(slots)) for _ in values]
    position, values[position][7], qualities[position][7] = event
    by_sample, by_channel = (
        kind(0, 3_600_000, settings, None, True, RULES) for kind in (PeriodAccumulator, ColumnAccumulator)
    )
    for index, slot in enumerate(slots):
        by_sample.add(slot, [column[index] for column in values], [column[index] for column in qualities], 0)
    assert by_channel.add_columns(slots, values, qualities) == is_uneventful
    if is_uneventful:
        assert (by_channel.record(), by_channel.lead_ms()) == (by_sample.record(), by_sample.lead_ms())


def local(seconds):
    return f"{datetime.fromtimestamp(seconds, BERLIN):%d.%m.%Y %H:%M:%S}"


AUTUMN = range(1_761_429_600, 1_761_447_600, 300)  # 26 October 2025, 00:00 to 04:00 in Berlin: five hours
FILES = {
    "wide": ["time;n2o;flow", *(f"{local(t)};{n // 12};5" for n, t in enumerate(AUTUMN))],
    "newest first": ["time;n2o;flow", *[f"{local(t)};{n // 12};5" for n, t in enumerate(AUTUMN)][::-1]],
    "long": [
        "tag;time;value",
        *(line for n, t in enumerate(AUTUMN) for line in (f"n2o;{local(t)};{n // 12}", f"flow;{local(t)};5")),
    ],
    "tag after tag": [
        "tag;time;value",
        *(f"n2o;{local(t)};{n // 12}" for n, t in enumerate(AUTUMN)),
        *(f"flow;{local(t)};5" for t in AUTUMN),
    ],
}


@pytest.mark.parametrize("name", FILES)
def test_pieces_may_end_anywhere_in_the_hour_that_comes_twice(desk, small_pieces, name):
    records, said = desk.replay("\n".join([*FILES[name], "End"]), "--timezone", "Europe/Berlin")
    found = [
        (record["seq"], *((c["mean"], c["count"]) for c in record["channels"].values())) for record in records
    ]
    assert found == [(hour + 1, (hour, 12), (5, 12)) for hour in range(5)]
    assert f"{len(FILES[name]) - 1} rows; skipped: 1 in a footer" in said


def test_a_late_row_settles_the_dates_the_decimal_mark_and_the_codes_of_the_first(desk, small_pieces):
    rows = [f"01/02/2025 10:{minute:02};1.234;{minute % 2};1.234;0" for minute in range(40)]
    records, _ = desk.replay(
        "\n".join(["time;n2o;x;flow;flow quality", *rows, "13/02/2025 10:00;0,5;0;1;192"])
    )
    n2o, flow = records[0]["channels"].values()
    assert (records[0]["start"], n2o["mean"], flow["count"]) == ("2025-02-01T10:00:00Z", 1234, 0)


def test_a_late_mistake_prints_no_record(desk, small_pieces):
    records, refusal = desk.replay("\n".join([*FILES["wide"], f"{local(AUTUMN.stop)};high;5"]), expect=2)
    assert (records, "row 62" in refusal) == ([], True)


def test_a_totaliser_goes_on_across_hours_and_pieces(desk, small_pieces):
    rows = (f"2025-03-13 {10 + n // 12}:{n % 12 * 5:02},1,{1000 + n}" for n in range(36))
    records, _ = desk.replay("\n".join(["time,n2o,flow", *rows]), more=TOTALISER)
    assert [
        (record["channels"]["rate"]["mean"], record["channels"]["rate"]["count"]) for record in records
    ] == [
        (12, 11),
        (12, 12),
        (12, 12),
    ]


@pytest.mark.slow
def test_ten_times_the_rows_take_no_more_memory(desk, monkeypatch):
    monkeypatch.setattr("drivers.tables.body.BLOCK_CHARACTERS", 4000)
    monkeypatch.setattr("drivers.tables.content._PIECE_BYTES", 4000)
    peaks = []
    for count in (10, 2000, 20_000):  # the first loads the modules
        path = desk.file(
            "time,n2o,flow\n" + "".join(f"{1_741_860_000 + 2 * n},300.5,45000\n" for n in range(count))
        )
        tracemalloc.start()
        try:
            desk.replay(path)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
