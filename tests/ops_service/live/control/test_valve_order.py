"""Of the valves that a plan moves together, those that open are read back before others shut."""

import pytest

from tests.support.control.sites import DISTRICT


@pytest.fixture
async def bench(start):
    bench = await start(DISTRICT, {"lift": 1, "ring": 0, "gate": 1}, step_s=60)
    await bench.run(2)
    assert (bench.is_on("ring"), bench.is_on("gate")) == (False, True)
    return bench


async def test_a_valve_stays_open_until_a_slow_one_has_been_read_back_as_open(bench):
    bench.at_panel("ring", hand=0.0)
    await bench.replan(ring=1, gate=0)
    async for _ in bench.steps(3):
        assert bench.written("ring_valve_setpoint") == [0, 100]
        assert bench.written("gate_valve_setpoint") == [100]
        assert bench.is_on("gate")

    bench.at_panel("ring", hand=None)
    await bench.run(1)
    assert (bench.is_on("ring"), bench.is_on("gate")) == (True, False)
    assert [command["outcome"] for command in await bench.commands("gate")] == ["confirmed"] * 2


async def test_a_valve_that_never_opens_is_planned_around_and_the_other_is_not_shut(bench):
    bench.at_panel("ring", hand=0.0)
    await bench.replan(ring=1, gate=0)
    bench.planner.wishes = {"lift": 1, "gate": 1}
    async for _ in bench.steps(7):
        assert bench.is_on("gate")
    assert "valve ring" in (await bench.get("/plans/latest"))["left_out"]
    assert "does not answer" in (await bench.alarms("device"))["valve ring"]


async def test_an_isolation_waits_for_no_other_valve(bench):
    bench.at_panel("ring", hand=0.0)
    await bench.replan(ring=1)
    await bench.isolate("gate")
    assert not bench.is_on("gate")
    assert (await bench.shown("gate"))["isolated"]
