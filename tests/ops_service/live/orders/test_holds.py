"""An order that is refused has no effect, and one that is accepted takes effect or visibly fails."""

from dataclasses import replace

import pytest

from tests.support.control.bench import hours
from tests.support.control.sites import DISTRICT, HILL, LOW_M, TWO_ZONES


async def pump_without_starts(start):
    bench = await start(replace(HILL, pumps="max_starts = 1"), {"lift": 1})
    await bench.run(15)
    await bench.replan(lift=0)
    await bench.run(15)
    assert (bench.follows("lift"), (await bench.shown("lift"))["starts_today"]) == (0, 1)
    return bench


async def test_a_persons_hold_starts_a_pump_that_has_had_its_starts(start):
    bench = await pump_without_starts(start)
    await bench.hold("pump", "lift", 1)
    before_m = bench.level("hill")
    await bench.run(30)
    assert bench.follows("lift") == 1
    assert bench.level("hill") > before_m
    pump = await bench.shown("lift")
    assert (pump["owner"], pump["starts_today"]) == ("operator", 2)
    assert (await bench.get("/state"))["problems"] == []


async def test_a_programs_hold_on_a_pump_that_has_had_its_starts_is_refused_whole(start):
    bench = await pump_without_starts(start)
    token = bench.token()
    refusal = await bench.hold("pump", "lift", 1, expect=409, headers=token)
    assert "only a person's hold" in refusal["detail"]
    await bench.run(10)
    bench.api.headers.update(token)
    assert await bench.get("/holds") == []
    assert bench.written("lift_speed_setpoint") == [1, 0]
    assert (await bench.shown("lift"))["owner"] == "plan"


async def test_a_programs_hold_that_the_guard_refuses_later_alarms_and_stops_the_heartbeat(start):
    bench = await pump_without_starts(start)
    bench.api.headers.update(bench.token())
    begin = bench.plant.now + hours(0.25)
    times = {"start": begin.isoformat(), "end": (begin + hours(4)).isoformat()}
    await bench.send("POST", "/holds", 201, pump="lift", speed=1, **times)
    await bench.run(40)
    assert bench.follows("lift") is None
    assert "has had its 1 starts" in (await bench.alarms("order"))["pump lift"]
    assert "pump lift" in (await bench.get("/plans/latest"))["left_out"]


@pytest.mark.parametrize("speed, rule", [(0, "min_run"), (0.5, "range")])
async def test_a_refused_command_writes_nothing_and_holds_nothing(start, speed, rule):
    bench = await start(HILL, {"lift": 1})
    command = await bench.send("POST", "/commands", 409, pump="lift", speed=speed)
    assert (command["outcome"], command["detail"].split(":")[0]) == ("rejected", rule)
    await bench.run(30)
    assert bench.written("lift_speed_setpoint") == [1]
    assert await bench.get("/holds") == []


async def test_a_hold_ends_at_its_time_and_the_plan_takes_over(start):
    bench = await start(HILL, {"lift": 0}, levels={"hill": 4})
    await bench.hold("pump", "lift", 1, minutes=30)
    await bench.run(25)
    assert bench.follows("lift") == 1
    await bench.run(5)
    assert bench.follows("lift") == 0
    assert await bench.get("/holds") == []


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param({"lift": 1, "booster": 0}, id="a dictated plan"),
        pytest.param(None, id="the planner's", marks=pytest.mark.long),
    ],
)
async def test_a_valve_with_rules_of_its_own_that_nothing_names_is_never_written(start, plan):
    bench = await start(TWO_ZONES, plan, levels={"high": 2.5})
    await bench.hold("pump", "booster", 0)
    await bench.until(lambda: bench.is_on("feed"), 120)
    async for _ in bench.steps(20):
        assert bench.level("high") > LOW_M
    assert {tag.partition("_")[0] for _, tag, _ in bench.writes} == {"lift", "booster"}
    feed = await bench.shown("feed")
    assert (feed["control"], feed["value"]) == ("own_rules", pytest.approx(100))


async def test_a_valve_and_a_hydrant_return_to_their_own_rules_when_their_holds_end(start):
    bench = await start(DISTRICT, {"lift": 1})
    await bench.hold("valve", "ring", 0, minutes=10)
    await bench.hold("hydrant", "north", 4, minutes=10)
    assert not bench.is_on("ring") and bench.plant.hydrants_lps()["north"] == 4
    await bench.run(30)
    bench.writes.clear()
    await bench.run(15)
    assert {tag for _, tag, _ in bench.writes} == {"lift_heartbeat"}
    assert bench.is_on("ring") and not bench.plant.hydrants_lps().get("north")


async def test_in_advisory_a_held_hydrant_gets_a_crew_to_open_it_and_one_to_shut_it(start):
    bench = await start(DISTRICT, {"lift": 1}, mode="advisory")
    await bench.hold("hydrant", "north", 4, minutes=60)
    (task,) = await bench.get("/tasks")
    assert (task["kind"], task["target"], task["value"]) == ("hydrant", "north", 4)

    with bench.plant.plc("north", of_hydrant=True) as plc:
        plc.by_hand = 4.0
    await bench.send("POST", f"/tasks/{task['id']}/confirmation", 200)
    await bench.run(10)
    assert await bench.tasks() == {}
    await bench.run(55)
    assert await bench.tasks() == {"north": 0}
    assert bench.writes == []
