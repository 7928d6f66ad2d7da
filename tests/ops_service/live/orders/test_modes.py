"""Which mode the service starts in."""

from tests.support.control.bench import site_of
from tests.support.control.sites import HILL


async def restart(bench, file_says, given=None):
    await bench.stop()
    await bench.drift(15)
    bench.site = site_of(bench.folder, HILL, file_says)
    bench.writes.clear()
    await bench.start(given)
    await bench.run(5)
    return (await bench.get("/mode"))["mode"]


async def test_an_operators_mode_outlives_a_restart_with_the_same_site_file(start):
    bench = await start(HILL, {"lift": 1}, mode="advisory")
    await bench.set_mode("automatic")
    assert await restart(bench, "advisory") == "automatic"
    assert bench.follows("lift") == 1


async def test_a_mode_that_the_site_file_has_superseded_never_comes_back(start):
    bench = await start(HILL, {"lift": 1}, mode="advisory")
    await bench.set_mode("automatic")
    assert await restart(bench, "approve") == "approve"
    assert await restart(bench, "advisory") == "advisory"
    assert bench.writes == [] and bench.follows("lift") is None


async def test_a_start_in_a_more_cautious_mode_ends_the_operators_choice(start):
    bench = await start(HILL, {"lift": 1}, mode="advisory")
    await bench.set_mode("automatic")
    assert await restart(bench, "advisory", given="advisory") == "advisory"
    assert await restart(bench, "advisory") == "advisory"
    assert bench.writes == []
