import math

import pytest

from config.errors import InputError


def column(*cells):
    return "row;x\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("12", 12),
        ("+1.5", 1.5),
        ("−1,5", -1.5),
        (".5", 0.5),
        ("007", 7),
        ("1,5E-3", 0.0015),
        ("0,123", 0.123),
        ("1234.567", 1234.567),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1.234.567", 1234567),
        ("1\xa0234,5", 1234.5),
        ("1'234.5", 1234.5),
    ],
)
def test_spellings_of_a_number(read, cell, value):
    assert read(column(cell)).numbers("x") == [value]


@pytest.mark.parametrize("cell", ["", " ", "Bad", "N/A", "#N/A", "NaN", "I/O Timeout", "---", "#DIV/0!"])
def test_known_markers_are_missing_values(read, cell):
    first, gap, second_gap, last = read(column("1.5", cell, cell, "2")).numbers("x")
    assert (first, last) == (1.5, 2)
    assert math.isnan(gap) and math.isnan(second_gap)


@pytest.mark.parametrize(
    "cell",
    ["about 3", "<0.5", "inf", "1e999", "1_000", "3-", "(3)", "1 2", "10²", "12 ppm", "1,5", "1\0\0002"],
)
def test_other_text_is_an_error_with_its_location(read, cell):
    with pytest.raises(InputError, match=r'log.csv: row 3, column "x": .* is (not a number|too large)'):
        read(column("1.5", cell)).numbers("x")


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("\t1,234", 1234, 1.234)])
def test_an_ambiguous_mark_needs_the_option(read, cell, point, comma):
    with pytest.raises(InputError, match=r'row 3, column "x".*--decimal'):
        read(column("7", cell)).numbers("x")
    assert read(column(cell), decimal=".").numbers("x") == [point]
    assert read(column(cell), decimal=",").numbers("x") == [comma]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x;y\n1.234;1\n2.5;1\n", [1.234, 2.5]),
        ("x;y\n1.234;2,5\n", [1234]),
        ("x;y\n1.234;2.5\n", [1.234]),
        ("x,y\n1.234,1\n", [1.234]),
        ('x,y\n1.234,"2,5"\n', [1234]),
        ('x,y\n"1,234",2.5\n', [1234]),
    ],
)
def test_the_rest_of_the_file_settles_the_mark(read, content, values):
    assert read(content).numbers("x") == values


@pytest.mark.parametrize("content", ['x,y\n"1,234",2\n', "x;y;z\n1.234;2,5;2.5\n"])
def test_a_file_that_does_not_settle_the_mark_is_refused(read, content):
    with pytest.raises(InputError, match="--decimal"):
        read(content).numbers("x")


def test_a_bad_column_is_refused_only_when_requested(read):
    assert read("x,y\n1,fine\n2,3\n").numbers("x") == [1, 2]
