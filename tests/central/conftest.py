import pytest

from central.store.database import CentralStore
from tests.central.imports.office import Office
from tests.support.postgres import database_url, postgres  # noqa: F401


@pytest.fixture
def office(tmp_path):
    url = f"sqlite:///{tmp_path}/central.db"
    with CentralStore(url) as store:
        yield Office(tmp_path, url, store)
