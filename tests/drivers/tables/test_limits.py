import tracemalloc

import pytest

from config.errors import InputError
from drivers.tables import read_table


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate((512 << 20) + 1)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="larger than 512 MiB"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a," * 1000 + "a\n" + "1," * 1000 + "1\n", "more than 1,000 columns"),
        ("a," * 2000 + "a\n" + "1," * 2000 + "1\n", "more than 1,000 columns"),
        ("a,b\n1," + "x" * 10_001 + "\n", 'row 2, column "b": has over 10,000 characters'),
        ("a,b\n" + "1,2\n" * 300 + "x" * 300_000, "row 302: is longer than 100,000 characters"),
        ("a,b\n1,2\n" + "\n" * 5_000_000, "more than 5,000,000 rows"),
    ],
    ids=["columns", "many columns", "cell", "line", "rows"],
)
def test_limits(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_widest_table_and_longest_titles_are_read(read):
    header, row = ",".join(f"c{n}" for n in range(1000)), ",".join(map(str, range(1000)))
    assert read("title\n" * 200 + f"{header}\n{row}\n").numbers("c999") == [999]


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_a_path_that_is_not_a_file_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / name)
