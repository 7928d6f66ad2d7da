"""A gauge that falls under its floor, as in a fire, has its zone's pump run against the plan."""

from dataclasses import replace

from tests.support.control.sites import HILL

BEHIND_THE_TANK = replace(
    HILL.wired("radio", farm="pressure"), sections="[limits]\nmin_pressure_m = 20"
)
GAUGED = replace(BEHIND_THE_TANK, network="floating_tank.inp")
FULL_ENOUGH = {"hill": 4.0}


def draw_down(bench, metres):
    bench.spoilt["farm_pressure"] = lambda reading: replace(reading, value=reading.value - metres)


async def test_the_pump_runs_and_the_alarm_stands_until_the_gauge_is_back(start):
    bench = await start(GAUGED, {"lift": 0}, levels=FULL_ENOUGH)
    await bench.run(30)
    draw_down(bench, 25)
    await bench.until(lambda: bench.is_on("lift"), 10)
    shown = await bench.shown("lift")
    assert shown["owner"] == "safety" and "the pressure at farm" in shown["why_override"]

    async for _ in bench.steps(120):
        assert bench.follows("lift") == 1
    assert "farm_pressure" in bench.service.live_state.estimate.suspects
    assert await bench.alarms("pressure_low")

    del bench.spoilt["farm_pressure"]
    await bench.until(lambda: bench.follows("lift") == 0, 30)


async def test_a_gauge_that_the_twin_already_doubts_still_counts_when_it_falls(start):
    bench = await start(GAUGED, {"lift": 0}, levels=FULL_ENOUGH)
    await bench.run(30)
    draw_down(bench, -20)
    await bench.until(lambda: "farm_pressure" in bench.service.live_state.estimate.suspects, 90)
    assert not bench.is_on("lift")
    draw_down(bench, 25)
    await bench.until(lambda: bench.is_on("lift"), 10)


async def test_one_low_reading_or_a_drop_that_stays_above_the_floor_starts_nothing(start):
    bench = await start(GAUGED, {"lift": 0}, levels=FULL_ENOUGH)
    for metres, minutes in ((25, 5), (0, 15), (5, 30)):
        draw_down(bench, metres)
        await bench.run(minutes)
    assert bench.written("lift_speed_setpoint") == [0]


async def test_a_low_pressure_that_the_twin_foresees_is_left_to_the_planner(start):
    works = replace(GAUGED, sections="[limits]\nmin_pressure_m = 60")
    bench = await start(works, {"lift": 0}, levels=FULL_ENOUGH)
    await bench.run(60)
    assert await bench.alarms("pressure_low") and bench.written("lift_speed_setpoint") == [0]


async def test_a_low_pressure_overrides_no_hold(start):
    bench = await start(GAUGED, {"lift": 0}, levels=FULL_ENOUGH)
    await bench.hold("pump", "lift", 0, headers=bench.token())
    draw_down(bench, 25)
    async for _ in bench.steps(30):
        assert bench.follows("lift") == 0


async def test_a_pump_that_reaches_the_gauge_only_through_a_tank_is_left_alone(start):
    bench = await start(BEHIND_THE_TANK, {"lift": 0}, levels=FULL_ENOUGH)
    draw_down(bench, 25)
    await bench.run(30)
    assert await bench.alarms("pressure_low") and bench.written("lift_speed_setpoint") == [0]
