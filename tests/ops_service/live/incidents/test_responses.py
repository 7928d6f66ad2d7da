"""The response to a contamination: who approves it, that it goes out, and that it stands."""

import asyncio

import pytest

from ops_service.rehearsal.demo_networks import town
from tests.support.control.bench import hours
from tests.support.rig import rig_site, with_keys

SAMPLE = {"node": "t4", "mg_per_l": 9}


@pytest.fixture
async def bench(start, tmp_path):
    """With an open incident, whose first proposal shuts a valve."""
    keys = {"lookback_hours": 6, "horizon_hours": 8, "objective": "nodes"}
    place = with_keys(town(watched=True), response=keys)
    bench = await start(rig_site(tmp_path, place), {"lift": 1})
    await bench.run(20)
    await bench.send("POST", "/incidents", 201, evidence=[{"node": "east0", "mg_per_l": 9}])
    await bench.react()
    return bench


async def proposed_valves(bench):
    actions = (await bench.get("/incidents/1"))["proposal"]["actions"]
    valves = {a["target"] for a in actions if a["kind"] == "link_status" and a["at_s"] == 0}
    assert valves
    return valves


async def test_an_approved_response_goes_out_though_the_next_is_being_worked_out(bench):
    valves, responder = await proposed_valves(bench), bench.service.incidents.responder
    bench.planner.may_answer.clear()
    await bench.send("POST", "/incidents/1/evidence", 200, **SAMPLE)
    await bench.service.tick()
    assert (await bench.get("/state"))["responding"]
    await bench.send("POST", "/incidents/1/proposals/1/approval", 200)
    bench.planner.may_answer.set()
    await asyncio.wait([responder.task])
    await bench.run(10)

    assert (await bench.get("/incidents/1"))["carried_out"]["number"] == 1
    assert [each["stage"] for each in await bench.get("/approvals")] == ["carried_out"]
    for valve in valves:
        assert bench.is_latched(valve) and (await bench.shown(valve))["isolated"]


@pytest.mark.long
async def test_the_approval_of_a_replaced_proposal_is_refused_and_does_nothing(bench):
    await bench.send("POST", "/incidents/1/evidence", 200, **SAMPLE)
    await bench.react()
    refusal = await bench.send("POST", "/incidents/1/proposals/1/approval", 409)
    assert "look at proposal 2" in refusal["detail"]
    await bench.run(5)
    assert await bench.get("/holds") == await bench.get("/approvals") == []


async def test_a_token_can_neither_approve_a_response_nor_skip_its_approval(bench):
    valves = await proposed_valves(bench)
    steps = (await bench.get("/incidents/1"))["steps"]
    deciding = [k for k, step in enumerate(steps, 1) if step["do"] in ("approve", "dispatch")]
    assert deciding
    bench.api.headers.update(bench.token("administrator"))
    await bench.send("POST", "/incidents/1/proposals/1/approval", 403)
    for step in deciding:
        for done in (True, False):
            await bench.send("POST", f"/incidents/1/steps/{step}", 403, done=done)
    await bench.run(10)
    assert await bench.get("/holds") == await bench.get("/approvals") == []
    assert all(map(bench.is_on, valves))


async def test_closing_an_incident_after_the_clock_steps_back_reopens_no_valve_unasked(bench):
    valves = await proposed_valves(bench)
    await bench.send("POST", "/incidents/1/proposals/1/approval", 200)
    await bench.run(10)
    bench.clock_error = hours(-1)
    await bench.run(5)
    refusal = await bench.send("PUT", "/incidents/1/stage", 409, stage="closed")
    assert "still isolated" in refusal["detail"]
    await bench.run(10)
    for valve in valves:
        assert not bench.is_on(valve) and (await bench.shown(valve))["isolated"]
        assert set(bench.written(f"valve_{valve}_isolation")) == {1}

    await bench.send("PUT", "/incidents/1/stage", 200, stage="closed", reopen=True)
    await bench.run(5)
    assert all(map(bench.is_on, valves))
