import pytest

from central.store.database import CentralStore
from tests.support.postgres import database_url, postgres  # noqa: F401


@pytest.fixture
def store(database_url):  # noqa: F811
    """Runs the test on each kind of database."""
    with CentralStore(database_url) as opened:
        yield opened


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path}/central.db"


@pytest.fixture
def lite(url):
    """An SQLite store, for tests that do not depend on the kind of database."""
    with CentralStore(url) as opened:
        yield opened
