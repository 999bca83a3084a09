"""Fixtures for a throw-away PostgreSQL cluster. Import them into a conftest.py to use them."""

import pytest

from tools.bench.scratch_postgres import Cluster, find_programs


@pytest.fixture(scope="session")
def postgres():
    programs = find_programs()
    if programs is None:
        pytest.skip("PostgreSQL is not installed")
    with Cluster(programs, durable=False) as cluster:
        yield cluster


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/central.db"
    return request.getfixturevalue("postgres").new_database()
