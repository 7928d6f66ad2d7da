"""Bursts and leaks in the running service: found, located, counted and ended."""

import pytest

from tests.support.basics import MONDAY
from tests.support.control.bench import hours
from tests.support.control.sites import GAUGED_DISTRICT

OWN_RULES = {"mode": "advisory", "start": MONDAY}


async def leaks(bench):
    return (await bench.get("/leaks"))["leaks"]


async def burst_found(start, pipe="branch", flow_lps=9):
    bench = await start(GAUGED_DISTRICT, {}, step_s=600, **OWN_RULES)
    bench.field.drill.burst(pipe, flow_lps, MONDAY + hours(10))
    await bench.run(60 * 10)
    assert await leaks(bench) == []
    await bench.until(lambda: bench.service.leakage.register.known, 60 * 5)
    await bench.run(10)
    return bench


@pytest.mark.long
async def test_a_burst_on_the_first_day_is_located_and_counted_from_its_start(start):
    bench = await burst_found(start)
    (leak,), meter = await leaks(bench), bench.field.meter
    assert leak["since"] == "2026-03-02T10:00:00Z" and leak["area"]["pipe"] == "branch"
    assert (await bench.get("/today"))["leakage_m3"] == pytest.approx(meter.leaked_m3, rel=0.15)
    assert leak["cost_per_day"] == pytest.approx(0.5 * 86.4 * leak["size_lps"], abs=0.01)
    assert list(await bench.alarms("burst")) == ["zone1"] and not await bench.alarms("leak")

    estimate, planned = bench.service.live_state.estimate, bench.planner.briefs[-1].pumps
    assert estimate.leakage_lps == pytest.approx(leak["size_lps"], rel=0.05)
    assert "branch" in [each.pipe for each in planned.conditions.mains.leaks]
    assert planned.conditions.demand_scales[:6].mean() == pytest.approx(1, abs=0.2), "not twice"

    await bench.run(60 * 4)
    assert len(await leaks(bench)) == 1 and not await bench.alarms("sensor")
    assert (await bench.get("/twin"))["findings"] == []


@pytest.mark.long
async def test_a_restart_keeps_the_leak_its_alarm_and_what_crews_have_heard(start):
    bench = await burst_found(start, "gate")
    before = (await leaks(bench))[0]["area"]
    after = await bench.send(
        "POST", "/leaks/1/findings", 200, pipe=before["listen_at"], found=False
    )
    chances = [
        dict(area["likeliest"]).get(before["listen_at"], 0) for area in (before, after["area"])
    ]
    assert chances[1] < chances[0] - 0.2 and after["area"]["listen_at"] != before["listen_at"]
    await bench.stop()
    await bench.start()
    await bench.run(120)
    (leak,) = await leaks(bench)
    assert leak["silent_pipes"] == [before["listen_at"]] and not leak["ending"]
    assert await bench.alarms("burst") and len(await bench.get("/incidents")) == 1
    assert bench.service.live_state.estimate.mains.leaks


@pytest.mark.long
async def test_a_fire_that_ends_leaves_no_alarm_and_no_loss(start):
    bench = await burst_found(start)
    bench.field.drill.burst("branch", 0, bench.plant.now)
    await bench.run(60 * 2)
    assert not bench.service.live_state.estimate.mains.leaks
    await bench.run(60 * 6)
    assert [leak["ending"] for leak in await leaks(bench)] == ["withdrawn"]
    assert not await bench.alarms("burst") and not await bench.alarms("leak")
    assert (await bench.get("/today"))["leakage_m3"] == 0
    assert not [task for task in await bench.get("/tasks") if task["work"]]


@pytest.mark.long
async def test_more_demand_everywhere_is_put_on_no_pipe(start):
    bench = await start(GAUGED_DISTRICT, {}, step_s=600, **OWN_RULES)
    await bench.run(60 * 10)
    bench.plant.extra_demand[:] = 0.6
    await bench.run(60 * 5)
    (leak,) = await leaks(bench)
    assert leak["area"]["probability"] < 0.3 and leak["in_twin"] == []


@pytest.mark.long
async def test_the_daily_search_finds_a_small_leak_and_outlives_a_restart(start):
    bench = await start(GAUGED_DISTRICT, {}, step_s=900, **OWN_RULES)
    bench.field.drill.burst("branch", 1.5, MONDAY + hours(24 * 6 + 7))
    await bench.run(60 * 24 * 6)
    assert await leaks(bench) == []
    await bench.stop()
    await bench.start()
    await bench.run(60 * 24 * 4)
    leakage = await bench.get("/leaks")
    (leak,), (district,) = leakage["leaks"], leakage["districts"]
    assert leak["area"]["pipe"] == "branch" and leak["size_lps"] == pytest.approx(1.5, rel=0.3)
    assert district["found_lps"] == leak["size_lps"] and district["cost_per_year"] > 0
    assert list(await bench.alarms("leak")) == ["leak 1"]

    await bench.stop()
    await bench.start()
    await bench.run(60 * 24)
    assert [each["id"] for each in await leaks(bench)] == [1]
    bench.field.drill.burst("branch", 0, bench.plant.now)
    await bench.run(60 * 24 * 3)
    assert [each["ending"] for each in await leaks(bench)] == ["gone"]
    assert not await bench.alarms("leak") and not bench.service.live_state.estimate.mains.leaks


async def searched_for(bench):
    return [task["leak_id"] for task in await bench.get("/tasks") if task["work"] == "locate"]


async def repair(bench):
    await bench.react()
    await bench.send("POST", "/incidents/1/steps/5", 200)
    await bench.react()
    while mine := [t for t in await bench.get("/tasks") if t["leak_id"] == 1]:
        await bench.send("POST", f"/tasks/{mine[0]['id']}/confirmation", 200)
        await bench.run(10)


async def is_counted(bench):
    lost_m3 = sum(leak["lost_m3"] or 0 for leak in await leaks(bench))
    return lost_m3 == pytest.approx(bench.field.meter.leaked_m3, rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize(("pipe", "sought"), [("street", [2]), ("branch", [])])
async def test_only_a_burst_that_outlasts_the_repair_is_sought_again(start, pipe, sought):
    bench = await burst_found(start)
    await bench.send("POST", "/leaks/1/findings", 200, pipe=pipe, found=True)
    await repair(bench)
    await bench.run(60 * 10)
    assert await searched_for(bench) == sought and await is_counted(bench)


@pytest.mark.long
@pytest.mark.parametrize("subject", ["zone1", "street"])
async def test_a_burst_is_not_lost_in_a_dismissed_report_or_an_older_one(start, subject):
    bench = await start(GAUGED_DISTRICT, {}, step_s=600, **OWN_RULES)
    bench.field.drill.burst("branch", 9, MONDAY + hours(10))
    await bench.run(620 if subject == "zone1" else 120)
    await bench.send("POST", "/incidents", 201, trigger="burst", subject=subject)
    if subject == "zone1":
        await bench.send("POST", "/leaks/1/ending", 200, ending="dismissed")
    await bench.until(lambda: len(bench.service.leakage.register.known) == 2, 60 * 13)
    await bench.run(60)
    assert await searched_for(bench) == [2] and await is_counted(bench)


@pytest.mark.long
async def test_a_burst_gets_its_own_incident_while_a_fires_is_still_open(start):
    bench = await burst_found(start)
    bench.field.drill.burst("branch", 0, bench.plant.now)
    await bench.run(60 * 20)
    bench.field.drill.burst("gate", 12, bench.plant.now)
    await bench.run(60 * 8)
    assert await searched_for(bench) == [2]
    assert [(await bench.get(f"/incidents/{k}"))["cleared"] for k in (1, 2)] == [True, False]
