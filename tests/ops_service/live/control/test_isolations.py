"""An isolation is done only on a believable read-back or a crew's word, and is released once."""

import asyncio

import pytest

from ops_service.planning.devices import Device
from tests.support.control.sites import DISTRICT, TWO_ZONES


@pytest.fixture
async def bench(start):
    return await start(DISTRICT, {"lift": 1})


async def stages(bench):
    latest = (await bench.get("/isolations", history=True))[0]
    return [step["stage"] for step in latest["steps"]]


async def test_an_isolation_is_recorded_from_its_order_to_its_verified_release(bench):
    hold = await bench.isolate("trunk")
    assert bench.is_latched("trunk") and not bench.is_on("trunk")
    assert (await bench.shown("trunk"))["isolated"]
    await bench.run(10)
    await bench.lift(hold)
    assert bench.is_on("trunk")
    assert bench.written("trunk_isolation") == [1, 0]
    life = ["ordered", "sent", "shut", "release_ordered", "release_sent", "released"]
    assert await stages(bench) == life
    assert await bench.get("/isolations") == await bench.get("/tasks") == []


@pytest.mark.parametrize(
    "reading",
    [{"value": -32768.0}, {"value": 0.0, "quality": "bad"}],
    ids=["out of range", "bad quality"],
)
async def test_an_unbelievable_position_does_not_confirm_an_isolation(bench, reading):
    bench.at_panel("ring", hand=bench.plant.positions()["ring"])
    bench.misread("ring_valve_position", **reading)
    await bench.run(5)
    await bench.isolate("ring")
    await bench.run(30)
    assert bench.is_on("ring")
    valve = await bench.shown("ring")
    assert (valve["isolated"], valve["isolation"], valve["measured"]) == (False, "sent", False)
    outcomes = [command["outcome"] for command in await bench.commands("ring")]
    assert "timed_out" in outcomes and "confirmed" not in outcomes
    assert "not known to be shut" in (await bench.alarms("isolation"))["ring"]
    assert await bench.tasks() == {"ring": 0}


async def test_a_valve_that_sticks_open_alarms_and_gets_a_crew(bench):
    bench.at_panel("trunk", hand=bench.plant.positions()["trunk"])
    await bench.isolate("trunk")
    await bench.run(10)
    assert "reads as open" in (await bench.alarms("isolation"))["trunk"]
    (task,) = await bench.get("/tasks")
    await bench.send("POST", f"/tasks/{task['id']}/cancellation", 409)
    assert await bench.tasks() == {"trunk": 0}


async def test_an_isolation_with_the_link_down_alarms_and_tasks_a_crew_until_it_is_shut(bench):
    bench.links["street"].cut()
    await bench.isolate("trunk")
    assert await bench.tasks() == {"trunk": 0}
    await bench.run(5)
    valve = await bench.shown("trunk")
    assert bench.is_on("trunk")
    assert (valve["isolated"], valve["isolation"]) == (False, "ordered")
    assert "trunk" in await bench.alarms("isolation")

    bench.links["street"].mend()
    await bench.run(5)
    assert bench.is_latched("trunk") and (await bench.shown("trunk"))["isolated"]
    assert await bench.tasks() == await bench.alarms("isolation") == {}


async def test_a_crews_word_completes_an_isolation_that_cannot_be_read_back(bench):
    bench.links["street"].cut()
    await bench.run(25)
    await bench.isolate("trunk")
    await bench.run(5)
    (task,) = [each for each in await bench.get("/tasks") if each["target"]]
    bench.field.work_by_hand(Device("valve", "trunk"), 0)
    await bench.send("POST", f"/tasks/{task['id']}/confirmation", 200)
    await bench.run(5)
    assert (await bench.shown("trunk"))["isolated"]
    (record,) = await bench.get("/isolations")
    assert (record["shut_by_crew"], record["steps"][-1]["by"]) == (True, "duty operator")
    assert await bench.tasks() == await bench.alarms("isolation") == {}


async def test_a_lift_clears_the_latch_once_and_leaves_a_later_one_set(bench):
    await bench.lift(await bench.isolate("trunk"))
    await bench.run(10)
    bench.at_panel("trunk", latched=True)
    await bench.run(30)
    await bench.stop()
    await bench.start()
    await bench.run(30)
    assert bench.written("trunk_isolation") == [1, 0]
    assert not bench.is_on("trunk")
    assert (await bench.shown("trunk"))["value"] == 0


@pytest.mark.parametrize("route", ["/commands", "/holds"])
@pytest.mark.parametrize("is_program", [True, False], ids=["a program", "a person"])
async def test_an_order_to_set_a_latch_to_0_is_refused_and_writes_nothing(bench, route, is_program):
    bench.at_panel("trunk", latched=True)
    bench.api.headers.update(bench.token() if is_program else {})
    await bench.send("POST", route, 400, kind="isolation", target="trunk", value=0)
    await bench.run(10)
    assert bench.written("trunk_isolation") == []
    assert not bench.is_on("trunk")
    assert await bench.get("/holds") == []


async def test_an_isolated_valve_takes_no_order_to_open(bench):
    await bench.isolate("ring")
    await bench.hold("valve", "ring", 100, expect=409)
    await bench.send("POST", "/commands", 409, kind="valve", target="ring", value=100)
    await bench.run(10)
    assert not bench.is_on("ring")
    assert set(bench.written("ring_valve_setpoint")) == {0}


async def test_a_valve_with_two_isolations_reopens_only_when_both_are_lifted(bench):
    first, second = await bench.isolate("trunk"), await bench.isolate("trunk")
    await bench.lift(first)
    await bench.run(10)
    assert not bench.is_on("trunk")
    await bench.lift(second)
    assert bench.is_on("trunk")


async def test_an_isolation_holds_while_the_service_is_down_and_after_it_returns(bench):
    await bench.isolate("ring")
    await bench.stop()
    await bench.drift(120)
    assert not bench.is_on("ring")
    await bench.start()
    await bench.run(10)
    assert not bench.is_on("ring") and (await bench.shown("ring"))["isolated"]
    assert set(bench.written("ring_isolation")) == {1}


async def test_a_lift_in_advisory_tasks_a_crew_and_is_still_carried_out_days_later(bench):
    hold = await bench.isolate("trunk")
    await bench.set_mode("advisory")
    bench.writes.clear()
    await bench.lift(hold)
    await bench.run(10)
    (task,) = await bench.get("/tasks")
    assert (task["target"], task["value"]) == ("trunk", 100)
    assert "clear its latch" in task["text"]
    assert "release of valve trunk" in await bench.alarms("order")

    await bench.drift(50 * 60)
    await bench.run(5)
    assert bench.writes == [] and not bench.is_on("trunk")
    assert await bench.tasks() == {"trunk": 100}
    await bench.set_mode("automatic")
    assert bench.is_on("trunk") and bench.written("trunk_isolation") == [0]
    assert await bench.get("/isolations") == await bench.get("/tasks") == []


async def test_an_isolation_in_advisory_writes_nothing_and_tasks_a_crew(bench):
    await bench.set_mode("advisory")
    await bench.isolate("trunk")
    await bench.run(5)
    assert bench.written("trunk_isolation") == []
    assert await bench.tasks() == {"trunk": 0}
    assert "trunk" in await bench.alarms("isolation")


def lose_writes(bench, tag):
    """As when a broker acknowledges them for an outstation that is off the air."""
    receive = bench.receive
    bench.receive = lambda name, value: asyncio.sleep(0) if name == tag else receive(name, value)
    return receive


async def test_a_latch_is_written_again_when_its_valve_has_shut_by_its_setpoint_alone(bench):
    bench.spoilt["ring_valve_position"] = None
    await bench.run(25)
    receive = lose_writes(bench, "ring_isolation")
    await bench.isolate("ring")
    await bench.run(35)
    assert not bench.is_on("ring") and not bench.is_latched("ring")
    bench.receive = receive
    bench.spoilt.clear()
    await bench.run(5)
    assert bench.is_latched("ring") and (await bench.shown("ring"))["isolated"]


async def test_a_latch_that_was_lost_unseen_is_set_again_within_the_hour(bench):
    await bench.isolate("ring")
    bench.at_panel("ring", latched=False)
    await bench.run(65)
    assert bench.is_latched("ring")


async def test_a_valve_that_reads_as_open_undoes_a_crews_word(bench):
    await bench.set_mode("advisory")
    await bench.isolate("ring")
    (task,) = await bench.get("/tasks")
    await bench.send("POST", f"/tasks/{task['id']}/confirmation", 200)
    assert not (await bench.shown("ring"))["isolated"]
    await bench.run(5)
    assert (await bench.shown("ring"))["isolation"] == "ordered"
    assert await bench.tasks() == {"ring": 0}


@pytest.mark.parametrize("silent_minutes", [0, 25])
async def test_a_release_that_a_silent_outstation_may_miss_is_not_called_done(
    start, silent_minutes
):
    bench = await start(TWO_ZONES, {"lift": 1, "booster": 1})
    hold = await bench.isolate("feed")
    bench.spoilt["feed_valve_position"] = None
    await bench.run(5 + silent_minutes)
    receive = lose_writes(bench, "feed_isolation")
    await bench.lift(hold)
    await bench.run(30)
    assert "feed" in await bench.tasks() and "release of valve feed" in await bench.alarms("order")
    bench.receive = receive
    bench.spoilt.clear()
    await bench.run(10)
    was_kept_back = bool(silent_minutes)
    assert bench.is_latched("feed") != was_kept_back
    assert bool(await bench.get("/isolations")) == bool(await bench.tasks()) != was_kept_back
