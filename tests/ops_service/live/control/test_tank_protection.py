"""A tank that runs low has its feeders running or on their own rules, whatever the plan says."""

from dataclasses import replace
from datetime import timedelta

import pytest

from ops_service.store.records import Hold
from tests.support.control.sites import HILL, LOW_M, STATION, TWO_ZONES

ALL_OFF = {"duty": 0, "standby": 0}


async def test_one_feeder_is_started_against_a_plan_that_would_empty_the_tank(start):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 2.9})
    assert bench.plant.setpoints() == ALL_OFF
    await bench.until(lambda: bench.is_on("duty"), 90)
    assert bench.follows("duty") == 1 and bench.level("hill") > LOW_M
    assert (await bench.shown("duty"))["owner"] == "safety"
    assert "tank hill is nearing its low level" in (await bench.commands("duty"))[-1]["why"]
    assert 1 not in bench.written("standby_speed_setpoint")


@pytest.mark.long
async def test_hours_of_bad_plans_never_take_the_tank_below_its_limit(start):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 2.5})
    levels = [bench.level("hill") async for _ in bench.steps(300)]
    assert min(levels) > LOW_M - 0.05


async def test_a_tank_found_below_its_limit_gets_water_against_the_plan(start):
    bench = await start(HILL, {"lift": 0}, levels={"hill": 1.5})
    await bench.run(30)
    assert bench.is_on("lift") and bench.level("hill") > 1.5
    assert 0 not in bench.written("lift_speed_setpoint")


async def test_with_no_plan_at_all_the_feeders_are_on_their_own_rules_and_fill_the_tank(start):
    bench = await start(STATION, fails=True, levels={"hill": 1.8})
    await bench.run(30)
    assert bench.is_on("duty") and bench.is_on("standby") and bench.level("hill") > LOW_M
    assert bench.writes == []
    assert "the planner failed" in (await bench.shown("duty"))["why_local"]


async def test_a_planner_that_has_never_worked_raises_one_alarm_that_stands(start):
    bench = await start(STATION, fails=True, step_s=60)
    await bench.run(10)
    standing = [await bench.alarms("dispatch") async for _ in bench.steps(20)]
    assert standing == [{"planning": "the planner failed: out of memory"}] * 20


async def test_a_planner_that_dies_after_a_bad_plan_does_not_leave_the_pumps_stopped(start):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 2.9})
    bench.planner.fails = True
    async for _ in bench.steps(150):
        assert bench.level("hill") > LOW_M
    assert bench.plant.setpoints() == {} and bench.is_on("duty")


async def test_an_approved_plan_that_would_empty_the_tank_gives_way_to_own_rules(start):
    bench = await start(STATION, dict(ALL_OFF), mode="approve", levels={"hill": 2.9})
    await bench.send("POST", "/plans/1/approval", 200)
    await bench.react()
    assert bench.plant.setpoints() == ALL_OFF
    await bench.until(lambda: bench.is_on("duty"), 90)
    assert bench.follows("duty") is None and bench.level("hill") > LOW_M - 0.05
    assert bench.written("duty_speed_setpoint")[-1] == 0  # nobody has approved a start


async def test_the_standby_is_started_when_a_person_holds_the_duty_pump_off(start):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 2.9})
    await bench.hold("pump", "duty", 0)
    await bench.until(lambda: bench.is_on("standby"), 90)
    assert bench.plant.setpoints() == {"duty": 0, "standby": 1}
    assert (await bench.shown("standby"))["owner"] == "safety"


async def test_protection_gives_way_to_a_persons_hold_and_alarms(start):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 2.9})
    hold = await bench.hold("pump", "duty", 0)
    await bench.hold("pump", "standby", 0)
    await bench.until(lambda: bench.level("hill") < LOW_M - 0.1, 120)
    assert bench.plant.setpoints() == ALL_OFF
    assert (
        f"pump duty is kept off by hold {hold['id']}" in (await bench.alarms("protection"))["hill"]
    )

    await bench.lift(hold)
    assert bench.follows("duty") == 1


async def test_protection_does_not_give_way_to_a_programs_hold(start):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 2.9})
    bench.api.headers.update(bench.token())
    for pump in ALL_OFF:
        await bench.hold("pump", pump, 0)
    await bench.until(lambda: bench.is_on("duty"), 120)
    assert bench.follows("duty") is None and bench.level("hill") > LOW_M - 0.25
    assert "tank hill" in (await bench.alarms("order"))["pump duty"]


async def test_protection_gives_way_to_an_isolation_and_alarms(start):
    bench = await start(TWO_ZONES, {"lift": 1, "booster": 0}, levels={"high": 2.9})
    bench.at_panel("booster", hand=0.0)
    await bench.isolate("feed")
    await bench.until(lambda: bench.level("high") < LOW_M - 0.1, 150)
    assert bench.is_latched("feed") and not bench.is_on("feed")
    assert "valve feed is kept off by hold 1" in (await bench.alarms("protection"))["high"]


async def test_a_feed_valve_that_a_plan_shuts_is_handed_back_when_its_tank_runs_low(start):
    bench = await start(TWO_ZONES, {"lift": 1, "booster": 0, "feed": 0}, levels={"high": 2.9})
    await bench.hold("pump", "booster", 0)
    assert bench.follows("feed") == 0
    await bench.until(lambda: bench.is_on("feed"), 120)
    assert bench.follows("feed") is None and bench.level("high") > LOW_M - 0.05


async def test_a_programs_hold_neither_replaces_nor_weakens_a_persons(start):
    bench = await start(HILL, {"lift": 1}, levels={"hill": 1.9})
    await bench.hold("pump", "lift", 0)
    bench.api.headers.update(bench.token())
    assert "cannot override" in (await bench.hold("pump", "lift", 1, expect=409))["detail"]
    await bench.send("POST", "/commands", 409, pump="lift", speed=1)
    await bench.hold("pump", "lift", 0)
    await bench.run(60)
    assert bench.follows("lift") == 0 and "hold 1" in (await bench.alarms("protection"))["hill"]


SLOW = replace(STATION, pumps="max_starts = 12\nspeed_range = [0.7, 1.0]")


@pytest.mark.parametrize("whose", ["plan", "token", "person"])
async def test_a_feeder_that_runs_too_slowly_is_treated_as_a_stopped_one(start, whose):
    bench = await start(SLOW, {"duty": 0.87, "standby": 0}, levels={"hill": 2.3})
    await bench.hold("pump", "standby", 0, minutes=600)
    if whose == "token":
        bench.api.headers.update(bench.token())
    if whose != "plan":
        await bench.hold("pump", "duty", 0.87, minutes=600)
    async for _ in bench.steps(120):
        assert whose == "person" or bench.level("hill") > LOW_M - 0.15
    if whose == "plan":
        assert 1 in bench.written("duty_speed_setpoint")
    if whose == "person":
        assert "pump duty is kept low" in (await bench.alarms("protection"))["hill"]


async def test_a_plan_that_would_overfill_the_tank_has_its_pump_stopped_in_time(start):
    bench = await start(STATION, {"duty": 1, "standby": 0}, levels={"hill": 5.6})
    top_m = bench.site.limits.high_levels_m[0]
    levels = [bench.level("hill") async for _ in bench.steps(90)]
    assert top_m - 0.2 < max(levels) < top_m - 0.01
    stops = [each for each in await bench.commands("duty") if not each["value"]]
    assert "tank hill is nearing its high level" in stops[0]["why"]


async def test_a_tank_that_may_fill_is_left_to_fill(start):
    works = replace(STATION, pumps="max_starts = 12\ntanks_may_fill = true")
    bench = await start(works, {"duty": 1, "standby": 0}, levels={"hill": 5.6})
    levels = [bench.level("hill") async for _ in bench.steps(90)]
    assert max(levels) > bench.site.limits.high_levels_m[0] - 0.01
    assert 0 not in bench.written("duty_speed_setpoint")


@pytest.mark.parametrize("incident_id", [1, None])
async def test_an_incidents_hold_does_not_overfill_a_tank_but_a_persons_may(start, incident_id):
    bench = await start(STATION, dict(ALL_OFF), levels={"hill": 5.6})
    now, top_m = bench.service.clock(), bench.site.limits.high_levels_m[0]
    when = {"start": now, "end": now + timedelta(hours=4)}
    hold = Hold(target="duty", value=1, by="duty operator", why="", incident_id=incident_id, **when)
    bench.service.orders.holds.add(hold)
    levels = [bench.level("hill") async for _ in bench.steps(90)]
    assert max(levels) > top_m - 0.2
    stops = [each for each in await bench.commands("duty") if "its high level" in each["why"]]
    assert bool(stops) == bool(incident_id) and (max(levels) < top_m - 0.01 or not incident_id)
