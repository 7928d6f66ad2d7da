"""What is approved goes out, or visibly does not. What is rejected does not."""

from dataclasses import replace

from tests.support.control.sites import DISTRICT, HILL

HAND_INLET = replace(
    DISTRICT,
    sections=f"{DISTRICT.sections}\n[rotation]\navailable_share = 0.9\n"
    'zones.farms = { nodes = ["farms"], inlets = ["branch"] }',
)


async def approvals(bench):
    return [each["stage"] for each in reversed(await bench.get("/approvals"))]


async def test_an_approved_plan_goes_out_and_its_approval_is_recorded_as_carried_out(start):
    bench = await start(HILL, {"lift": 1}, mode="approve")
    assert bench.writes == []
    await bench.send("POST", "/plans/1/approval", 200)
    assert await approvals(bench) == ["given"]
    await bench.replan(lift=0)
    await bench.run(20)
    assert bench.follows("lift") == 1
    assert await approvals(bench) == ["carried_out"]


async def test_an_approval_that_a_change_of_mode_overtakes_is_visibly_superseded(start):
    bench = await start(HILL, {"lift": 1}, mode="approve")
    await bench.send("POST", "/plans/1/approval", 200)
    await bench.set_mode("advisory")
    await bench.set_mode("approve")
    assert await approvals(bench) == ["superseded"]
    assert bench.writes == []


async def test_rejecting_a_plan_cancels_its_crew_task_and_hands_its_pump_back(start):
    bench = await start(HAND_INLET, {"lift": 1, "branch": 0})
    (task,) = await bench.get("/tasks")
    assert (task["target"], task["value"], task["plan_id"]) == ("branch", 0, 1)
    await bench.send("POST", "/plans/1/rejection", 200)
    await bench.run(15)
    (task,) = await bench.get("/tasks", closed_too=True)
    assert (task["state"], task["note"]) == ("cancelled", "plan 1 was rejected")
    assert bench.follows("lift") is None and bench.is_on("branch")
