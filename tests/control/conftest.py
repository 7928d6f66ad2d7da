import pytest

from tests.control.bench import benches


@pytest.fixture
async def start(tmp_path):
    async with benches(tmp_path) as make:
        yield make
