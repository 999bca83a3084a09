import pytest

from drivers.tables import ReadOptions, read_table
from tests.drivers.tables.commands import Desk


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as the file log.csv."""

    def read(content, wanted=(), **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options), wanted)

    return read


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)
