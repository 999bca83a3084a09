import pytest

from central.store.database import CentralStore
from tests.central.hours.works import Works
from tests.central.imports.office import Office
from tests.support.postgres import database_url, postgres  # noqa: F401


@pytest.fixture
def office(tmp_path):
    url = f"sqlite:///{tmp_path}/central.db"
    with CentralStore(url) as store:
        yield Office(tmp_path, url, store)


@pytest.fixture
def works(office):
    return Works(office)


@pytest.fixture(params=[1, 2], ids=["first rules", "second rules"])
def rules(request, monkeypatch):
    """The version of the averaging rules by which the gateway seals."""
    monkeypatch.setattr("gateway.recording.recorder.RULES", request.param)
    return request.param
