import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from ops_service.site.load import read_network
from tests.support import servers
from tests.support.basics import HILL, NET3
from tests.support.control.bench import benches

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def hill():
    return read_network(HILL)


@pytest.fixture(scope="session")
def net3():
    return read_network(NET3)


@pytest.fixture
def mosquitto(tmp_path):
    with servers.mosquitto(tmp_path) as server:
        yield server


@pytest.fixture(scope="session")
def influxdb(tmp_path_factory):
    with servers.influxdb(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


@pytest.fixture
async def start(tmp_path):
    """Starts a bench for the control core."""
    async with benches(tmp_path) as make:
        yield make
