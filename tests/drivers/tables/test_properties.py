import contextlib
import csv
import io
import math
from datetime import datetime
from unittest import mock
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from config.errors import InputError

pytestmark = pytest.mark.slow

# Each example overwrites the one file.
shared_file = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
values = st.none() | st.floats(allow_nan=False, allow_infinity=False)
notes = st.text(' abé温,;"\t', max_size=6) | st.just("two\nlines")
rows = st.lists(st.tuples(st.integers(10**9, 2 * 10**9), values, notes), min_size=1, max_size=12)


@shared_file
@given(
    rows=rows,
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "gb18030"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%d %b %Y %I:%M:%S %p"]),
    title=st.sampled_from(["", "Stack 1\n\n", "Exported;2026-01-01\n"]),
    block_characters=st.sampled_from([1, 50, 1 << 17]),
)
def test_what_the_csv_module_writes_is_read_back(
    read, rows, separator, decimal, encoding, line_end, spelling, title, block_characters
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end)
    writer.writerow(["time", "n2o", "note"])
    for seconds, value, note in rows:
        stamp = datetime.fromtimestamp(seconds, ZoneInfo("UTC")).strftime(spelling)
        writer.writerow([stamp, "" if value is None else repr(value).replace(".", decimal), note])
    with mock.patch("drivers.tables.body.BLOCK_CHARACTERS", block_characters):
        data = (title + text.getvalue()).encode(encoding)
        table = read(data, date_order="dmy", decimal=decimal, encoding=encoding)
    numbers = [None if math.isnan(value) else value for value in table.numbers("n2o")]
    expected = [(seconds, value, note.replace("\n", " ").strip()) for seconds, value, note in rows]
    assert list(zip(table.times(), numbers, table.texts("note"), strict=True)) == expected


@shared_file
@given(
    numbers=st.lists(st.integers(-(10**7), 10**7), min_size=1, max_size=4),
    places=st.integers(0, 4),
    grouping=st.sampled_from(["", ","]),
    marks=st.sampled_from([".,", ",."]),
)
def test_without_an_option_a_number_is_right_or_refused(read, numbers, places, grouping, marks):
    expected = [number / 10**places for number in numbers]
    cells = [f"{value:{grouping}.{places}f}".translate(str.maketrans(".,", marks)) for value in expected]
    try:
        assert read("row;x\n" + "".join(f"1;{cell}\n" for cell in cells)).numbers("x") == expected
    except InputError as error:
        assert "--decimal" in str(error)


@shared_file
@given(
    change=st.sampled_from(
        [
            ("Europe/Berlin", 1_792_890_000),
            ("Europe/Berlin", 1_774_746_000),
            ("America/Santiago", 1_775_358_000),  # back across midnight
            ("Australia/Lord_Howe", 1_775_314_800),  # by half an hour
        ]
    ),
    start=st.integers(-8000, 4000),
    step=st.sampled_from([60, 600, 1800, 3600]),
    count=st.integers(1, 30),
    newest_first=st.booleans(),
)
@example(change=("Europe/Berlin", 1_792_890_000), start=-60, step=60, count=2, newest_first=True)
def test_a_local_time_is_right_or_refused(read, change, start, step, count, newest_first):
    zone = ZoneInfo(change[0])
    expected = sorted((change[1] + start + row * step for row in range(count)), reverse=newest_first)
    cells = [f"{datetime.fromtimestamp(seconds, zone):%Y-%m-%d %H:%M:%S},1\n" for seconds in expected]
    try:
        assert read("time,x\n" + "".join(cells), zone=zone).times() == expected
    except InputError as error:
        assert "--repeated-hour" in str(error)


fragments = st.sampled_from(
    [
        *',;\t \n\r"\0\x01#.-:()é²',
        "time",
        "date",
        "x",
        "ppm",
        "1",
        "1.234",
        "1e",
        "Bad",
        "Total",
        "DATAH",
        "2026-03-13",
        "01/02/26",
        "10:00",
        "1773412200",
        "time,x\n",
        "2026-03-13 10:00,1\n",
    ]
).map(str.encode)


@settings(shared_file, max_examples=400)
@given(st.lists(fragments | st.binary(max_size=2), max_size=30).map(b"".join))
def test_any_bytes_give_whole_columns_or_an_input_error(read, data):
    with contextlib.suppress(InputError):
        table = read(data, ["x"])
        for name in table.columns:
            for convert in (table.numbers, table.texts, table.times):
                with contextlib.suppress(InputError):
                    assert len(convert(name)) == len(table)
        assert len(table.times()) == len(table)
