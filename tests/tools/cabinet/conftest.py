import pytest

from tests.support.desk import desk_at
from tests.support.rig import Rig
from tests.tools.cabinet.site import SITE


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path, SITE, stack=300.0).run(100)


@pytest.fixture
def n2ogw(rig):
    with desk_at(rig) as desk:
        yield desk
