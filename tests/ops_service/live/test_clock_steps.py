"""No step of a clock ends, suspends or revives an order, or deletes a record."""

from datetime import datetime, timedelta

import pytest

from ops_service.live.records.housekeeping import Housekeeping
from tests.support.control.bench import MORNING, hours
from tests.support.control.sites import DISTRICT, HILL

YEAR = hours(24 * 365)
STEPS = pytest.mark.parametrize(
    "step", [hours(-3), hours(24), YEAR], ids=["3 h back", "a day ahead", "a year ahead"]
)


@STEPS
@pytest.mark.parametrize(
    "has_monotonic",
    [
        pytest.param(True, id="monotonic"),
        pytest.param(False, id="by its size", marks=pytest.mark.long),
    ],
)
async def test_a_hold_lasts_as_long_as_it_was_given_for_across_a_step(start, step, has_monotonic):
    bench = await start(HILL, {"lift": 0}, levels={"hill": 4}, has_monotonic=has_monotonic)
    await bench.hold("pump", "lift", 1, minutes=60)
    await bench.run(20)
    bench.clock_error = step
    await bench.react()
    assert "the clock was set" in (await bench.alarms("clock"))["clock"]
    (hold,) = await bench.get("/holds")
    assert datetime.fromisoformat(hold["end"]) == MORNING + hours(1) + step

    async for _ in bench.steps(35):
        assert bench.follows("lift") == 1
        assert (await bench.shown("lift"))["owner"] == "operator"
    await bench.run(5)
    assert await bench.get("/holds") == []
    assert bench.follows("lift") == 0


async def test_a_hold_outlives_a_clock_that_is_a_day_ahead_for_one_tick(start):
    bench = await start(HILL, {"lift": 0}, levels={"hill": 4})
    hold = await bench.hold("pump", "lift", 1)
    bench.clock_error = hours(24)
    await bench.service.tick()
    bench.clock_error = hours(0)
    async for _ in bench.steps(30):
        assert bench.follows("lift") == 1
    assert await bench.get("/holds") == [hold]


async def test_a_step_back_does_not_revive_a_hold_that_has_ended(start):
    bench = await start(HILL, {"lift": 0}, levels={"hill": 4})
    await bench.hold("pump", "lift", 1, minutes=20)
    await bench.run(40)
    bench.clock_error = hours(-0.5)
    async for _ in bench.steps(30):
        assert bench.follows("lift") == 0
    assert await bench.get("/holds") == []


@STEPS
async def test_an_isolation_stands_across_a_step(start, step):
    bench = await start(DISTRICT, {"lift": 1})
    await bench.isolate("trunk")
    bench.clock_error = step
    async for _ in bench.steps(15):
        assert not bench.is_on("trunk")
        assert (await bench.shown("trunk"))["isolated"]
    assert set(bench.written("trunk_isolation")) == {1}


async def test_a_step_ahead_does_not_cut_a_minimum_run_short(start):
    bench = await start(HILL, {"lift": 1})
    await bench.hold("pump", "lift", 0)
    bench.clock_error = hours(3)
    async for _ in bench.steps(10):
        assert bench.is_on("lift")
    await bench.run(5)
    assert not bench.is_on("lift")


@pytest.mark.parametrize("has_monotonic", [True, False], ids=["a restart", "a reboot"])
async def test_one_start_a_year_ahead_erases_no_plan_estimate_or_hold(start, has_monotonic):
    bench = await start(HILL, {"lift": 1}, has_monotonic=has_monotonic)
    hold = await bench.hold("pump", "lift", 1, minutes=7 * 1440)
    await bench.run(30)

    def history():
        bench.service.journal.flush()
        span = MORNING, MORNING + hours(0.4)
        series = ("estimate", "tank/hill/level_m"), ("reading", "hill_level")
        return [bench.service.store.points(kind, name, *span) for kind, name in series]

    plan, points = await bench.get("/plans/1"), history()
    assert all(points)
    for error in (YEAR, hours(0)):
        await bench.stop()
        bench.clock_error = error
        await bench.start(has_monotonic=has_monotonic)
        await Housekeeping(bench.site.keys.store, bench.service.time, bench.service.journal).tidy()
        await bench.run(5)
        assert bench.follows("lift") == 1
    assert await bench.get("/plans/1") == plan
    assert history() == points
    assert await bench.get("/holds") == [hold]


async def test_a_step_back_overwrites_no_history(start):
    bench = await start(HILL, {"lift": 1})
    await bench.run(60)
    span = "figure", "power_kw", MORNING, MORNING + hours(1)
    before = bench.service.store.points(*span)
    bench.clock_error -= hours(1)
    await bench.hold("pump", "lift", 0)
    await bench.run(60)
    after = bench.service.store.points(*span)
    assert len(before) > 10 and set(before) < set(after)


@pytest.mark.parametrize("has_monotonic", [True, False], ids=["a restart", "a reboot"])
async def test_the_audit_log_has_the_whole_time_that_the_service_was_down(start, has_monotonic):
    bench = await start(HILL, {"lift": 1}, has_monotonic=has_monotonic)
    await bench.run(10)
    await bench.stop()
    await bench.drift(40)
    await bench.start(has_monotonic=has_monotonic)
    await bench.run(5)
    (gap,) = [e["detail"] for e in await bench.get("/audit") if e["subject"] == "service"]
    began, ended = MORNING + timedelta(minutes=10), MORNING + timedelta(minutes=50)
    assert gap == f"{began:%F %T} to {ended:%F %T} UTC: the service was stopped"
