import pytest

from central.store.database import CentralStore
from tests.central.web.viewing import real_morning


@pytest.fixture(scope="session")
def morning(tmp_path_factory):
    return real_morning(tmp_path_factory.mktemp("morning"))


@pytest.fixture
def store(tmp_path):
    with CentralStore(str(tmp_path / "central.db")) as central_store:
        yield central_store
