"""A burst's playbook, from a crew's finding to the reopening."""

from dataclasses import replace

import pytest

from tests.support.control.sites import GAUGED_DISTRICT


async def reported(start, pipe, works=GAUGED_DISTRICT):
    bench = await start(works, {"lift": 1})
    bench.plant.burst(pipe, 3)
    await bench.send("POST", "/incidents", 201, trigger="burst", subject=pipe)
    await bench.react()
    return bench


async def tasks(bench):
    return {task["work"]: task for task in await bench.get("/tasks") if task["work"]}


async def approve(bench):
    steps = (await bench.get("/incidents/1"))["steps"]
    await bench.send(
        "POST", f"/incidents/1/steps/{[s['do'] for s in steps].index('approve') + 1}", 200
    )
    await bench.react()


async def finish(bench, work):
    assert list(await tasks(bench)) == [work]
    await bench.send("POST", f"/tasks/{(await tasks(bench))[work]['id']}/confirmation", 200)
    await bench.run(10)


@pytest.mark.long
async def test_the_tasks_come_in_order_and_the_twin_follows_them(start):
    bench = await reported(start, "branch")
    assert await tasks(bench) == {}, "nothing is shut before a person has approved it"
    await approve(bench)
    assert "with priority consumers farms" in (await tasks(bench))["warn"]["text"]
    await finish(bench, "warn")
    assert "shut branch@south (pipe branch, at south)" in (await tasks(bench))["isolate"]["text"]
    await finish(bench, "isolate")
    assert bench.planner.briefs[-1].pumps.conditions.mains.shut == ("branch",)
    assert (~bench.service.live_state.estimate.supplied).sum() == 1
    await bench.run(60)
    assert not await bench.alarms("pressure_low") and not await bench.alarms("sensor")
    await finish(bench, "repair")
    await finish(bench, "reopen")
    assert bench.service.live_state.estimate.supplied.all() and bench.plant.mains.leaks == ()
    assert (await bench.get("/incidents/1"))["stage"] == "recovering"
    leak = await bench.get("/leaks/1")
    assert (leak["ending"], leak["current"]) == ("repaired", False)
    report = (await bench.api.get("/incidents/1/report")).text
    assert "branch@south" in report and "Leak 1" in report


async def test_a_valve_that_will_not_shut_widens_the_shutdown_and_needs_a_new_approval(start):
    bench = await reported(start, "street")
    await approve(bench)
    assert list(await tasks(bench)) == ["isolate"], "nobody has to be warned"
    await bench.send("POST", "/leaks/1/stuck-valves", 400, valve="main@hill")
    await bench.send("POST", "/leaks/1/stuck-valves", 200, valve="street@south")
    await bench.react()
    assert await tasks(bench) == {}
    assert (await bench.get("/leaks/1"))["shutdown"]["cut_off"]["consumers"] == ["south", "farms"]
    await approve(bench)
    await finish(bench, "warn")
    assert "ring@south" in (await tasks(bench))["isolate"]["text"]


async def test_a_finding_that_is_taken_back_withdraws_the_shutdown(start):
    bench = await reported(start, "street")
    await approve(bench)
    await bench.send("POST", "/leaks/1/findings", 200, pipe="street", found=False)
    await bench.react()
    assert list(await tasks(bench)) == ["locate"]
    await bench.send("POST", "/leaks/1/findings", 200, pipe="bypass", found=True)
    await bench.react()
    await approve(bench)
    assert "bypass@cross" in (await tasks(bench))["isolate"]["text"]


async def test_a_main_that_is_shut_off_is_never_forgotten(start):
    bench = await reported(start, "street")
    await approve(bench)
    await finish(bench, "isolate")
    await bench.send("POST", "/leaks/1/findings", 409, pipe="gate", found=True)
    refusal = await bench.send("PUT", "/incidents/1/stage", 409, stage="closed")
    assert "pipe street is still shut off" in refusal["detail"]
    await bench.send("PUT", "/incidents/1/stage", 200, stage="closed", reopen=True)
    await bench.send("POST", f"/tasks/{(await tasks(bench))['reopen']['id']}/cancellation", 409)
    await bench.stop()
    await bench.start()
    assert bench.service.live_state.estimate.mains.shut == ("street",)
    await finish(bench, "reopen")
    assert bench.service.live_state.estimate.mains.shut == ()
    assert (await bench.get("/leaks/1"))["ending"] is None, "nobody has repaired it"


async def test_a_pump_that_would_run_against_the_shutdown_is_held_off(start):
    bench = await reported(start, "rising")
    await approve(bench)
    await finish(bench, "warn")
    assert "lock pumps lift off" in (await tasks(bench))["isolate"]["text"]
    await finish(bench, "isolate")
    assert bench.follows("lift") == 0
    await finish(bench, "repair")
    await finish(bench, "reopen")
    await bench.until(lambda: bench.is_on("lift"), 90)
    assert await bench.get("/holds") == []


@pytest.mark.parametrize("comes_back", [False, True])
async def test_without_its_valve_list_the_playbook_goes_on_and_says_so(start, tmp_path, comes_back):
    (tmp_path / "valves.csv").write_text("link,node\nstreet,south\n")
    works = replace(
        GAUGED_DISTRICT, sections=f'{GAUGED_DISTRICT.sections}\nvalves_file = "valves.csv"'
    )
    bench = await start(works, {"lift": 1})
    (tmp_path / "valves.csv").unlink()
    await bench.send("POST", "/incidents", 201, trigger="burst", subject="street")
    await bench.react()
    assert "valves.csv" in (await bench.get("/leaks/1"))["why_no_shutdown"]
    await approve(bench)
    for work in ("warn", "isolate", "repair", "reopen"):
        if work == "repair" and comes_back:
            (tmp_path / "valves.csv").write_text("link,node\nstreet,south\n")
            await bench.run(15)
            await bench.send("PUT", "/incidents/1/stage", 409, stage="closed")
        await finish(bench, work)
    assert (await bench.get("/leaks/1"))["ending"] == "repaired"


@pytest.mark.parametrize(
    ("path", "status", "body"),
    [
        ("/leaks/1/findings", 400, {"pipe": "stret", "found": True}),
        ("/leaks/1/findings", 400, {"pipe": "lift", "found": True}),
        ("/leaks/2/findings", 404, {"pipe": "street", "found": True}),
        ("/leaks/1/ending", 422, {"ending": "gone"}),
        ("/incidents", 409, {"trigger": "burst", "leak_id": 1}),
        ("/incidents", 400, {"trigger": "pump_failure", "leak_id": 1}),
    ],
)
@pytest.mark.long
async def test_a_refused_order_changes_nothing(start, path, status, body):
    bench = await reported(start, "street")
    before = await bench.get("/leaks/1"), await bench.get("/incidents")
    await bench.send("POST", path, status, **body)
    assert (await bench.get("/leaks/1"), await bench.get("/incidents")) == before


async def test_the_shutdown_outranks_a_low_tank_and_outlasts_its_incident(start):
    bench = await start(GAUGED_DISTRICT, {"lift": 1}, levels={"hill": 2.0})
    await bench.send("POST", "/incidents", 201, trigger="burst", subject="rising")
    await bench.react()
    await approve(bench)
    await finish(bench, "warn")
    await finish(bench, "isolate")
    refusal = await bench.send("POST", "/holds", 409, pump="lift", speed=1, end="2026-04-01T00:00Z")
    assert "the shutdown for leak 1" in refusal["detail"]
    await bench.send("PUT", "/incidents/1/stage", 200, stage="closed", reopen=True)
    for _ in range(4):
        await bench.run(30)
        assert bench.follows("lift") == 0
    assert "the shutdown for leak 1" in (await bench.alarms("protection"))["hill"]
    await finish(bench, "reopen")
    await bench.until(lambda: bench.is_on("lift"), 90)


async def test_a_restart_before_the_first_reading_keeps_the_shutdown(start, monkeypatch):
    async def say_nothing():
        pass

    bench = await reported(start, "street")
    await approve(bench)
    before = await tasks(bench)
    await bench.stop()
    with monkeypatch.context() as patch:
        patch.setattr(bench.field, "publish", say_nothing)
        await bench.drift(1)
        await bench.start()
        await bench.run(12)
        assert await tasks(bench) == before
    await bench.run(15)
    await finish(bench, "isolate")
    assert bench.service.live_state.estimate.mains.shut == ("street",)


async def test_reopening_leaves_shut_what_another_shutdown_needs(start):
    async def task_of(leak):
        (task,) = [each for each in await bench.get("/tasks") if each["leak_id"] == leak]
        return task

    async def go_on(leak, times):
        for _ in range(times):
            await bench.send("POST", f"/tasks/{(await task_of(leak))['id']}/confirmation", 200)
            await bench.run(5)

    bench = await reported(start, "street")
    await bench.send("POST", "/leaks/1/stuck-valves", 200, valve="street@south")
    await bench.send("POST", "/incidents", 201, trigger="burst", subject="branch")
    await bench.run(5)
    await bench.send("POST", "/incidents/2/steps/5", 200)
    await bench.react()
    await go_on(2, 3)
    assert "open branch@south" in (await task_of(2))["text"]
    await approve(bench)
    await go_on(1, 2)
    text = (await task_of(2))["text"]
    assert "leave shut branch@south for leak 1" in text and "open branch@south" not in text
    await go_on(2, 1)
    await go_on(1, 1)
    assert "branch@south (pipe" in (await task_of(1))["text"]


async def test_an_isolation_that_is_dropped_is_said_so_and_its_valves_are_checked(start):
    bench = await reported(start, "street")
    await approve(bench)
    await bench.send("POST", f"/tasks/{(await tasks(bench))['isolate']['id']}/cancellation", 200)
    await bench.react()
    assert "NOT isolated" in (await tasks(bench))["repair"]["text"]
    await finish(bench, "repair")
    assert "check that nobody has left street@" in (await tasks(bench))["reopen"]["text"]


@pytest.mark.parametrize("is_taken_back", [False, True])
async def test_closing_during_the_isolation_leaves_a_check_of_its_valves(start, is_taken_back):
    bench = await reported(start, "street")
    await approve(bench)
    if is_taken_back:
        await bench.send("POST", "/leaks/1/findings", 200, pipe="street", found=False)
    await bench.send("PUT", "/incidents/1/stage", 200, stage="closed")
    await bench.react()
    assert "check that nobody has left street@" in (await tasks(bench))["reopen"]["text"]
    await finish(bench, "reopen")
    assert (await bench.get("/leaks/1"))["ordered_valves"] == []
