"""The response to a contamination: who approves it, that it goes out, and that it stands."""

import asyncio
import re
from dataclasses import replace
from types import SimpleNamespace

import pytest
import shapely

from ops_service.live.incidents.proposal_changes import changes, with_waiting
from ops_service.planning.figures import ResponseOutcome
from ops_service.planning.response.problem import Lever, ResponseProblem
from ops_service.rehearsal.demo_networks import town
from simulator_twin.network.model import Action
from tests.support.basics import MONDAY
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


@pytest.fixture
def always_replaced(monkeypatch):
    monkeypatch.setattr("ops_service.planning.response.evaluation.WORTH_CHANGING", -1)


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
async def test_the_approval_of_a_replaced_proposal_is_refused_and_does_nothing(
    bench, always_replaced
):
    await bench.send("POST", "/incidents/1/evidence", 200, node="t3", positive=False)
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


async def test_a_waiting_proposal_stands_for_hours_unless_a_new_one_is_much_better(bench):
    first = (await bench.get("/incidents/1"))["proposal"]
    await bench.send("POST", "/incidents/1/proposals", 202)
    await bench.run(15)
    kept = (await bench.get("/incidents/1"))["proposal"]
    assert (kept["number"], kept["actions"]) == (1, first["actions"]) and kept["checked_at"]
    await bench.send("POST", "/incidents/1/proposals/1/approval", 200)
    approved_at = bench.plant.now
    await bench.run(5)
    incident = await bench.get("/incidents/1")
    assert min(each["at"] for each in incident["ordered"]) >= f"{approved_at:%Y-%m-%dT%H:%M}"
    report = (await bench.api.get("/incidents/1/report")).text
    assert re.search(r"Summary</h2>\s*<p>It was opened .* The response ordered \d+ oper", report)
    assert first["at"][11:16] not in report.split("Operations ordered")[1].split("</table>")[0]


async def test_a_new_proposal_names_the_one_that_it_replaces(bench, always_replaced):
    await bench.send("POST", "/incidents/1/evidence", 200, node="t3", positive=False)
    await bench.react()
    new = (await bench.get("/incidents/1"))["proposal"]
    assert (new["number"], new["changes"]["replaces"]) == (2, 1)
    assert new["figures"]["node_hours"] <= new["changes"]["before"]["node_hours"]


def test_what_differs_is_told_against_what_is_left_of_the_old_proposal():
    def flush(hour, name):
        return Action(3600 * hour, "hydrant_flow", name, 1.0)

    levers = tuple(Lever("hydrant_flow", name, 0) for name in "abcd")
    scenario = SimpleNamespace(horizon_s=8 * 3600)
    problem = ResponseProblem(scenario, None, (), levers, "mass", 0.01, 3600, 9, 0.9)
    old = SimpleNamespace(
        number=4, at=MONDAY, actions=[flush(0, "a"), flush(2, "b"), flush(3, "c")]
    )
    outcome = dict.fromkeys(ResponseOutcome.model_fields, 1)
    new = SimpleNamespace(actions=[flush(0, "a"), flush(0, "d"), flush(4, "b")], standing=outcome)
    found = changes(with_waiting(problem, old, MONDAY + hours(1)), old, new)
    assert (found.added, found.retimed) == ([flush(0, "d")], [flush(4, "b")])
    assert found.dropped == [flush(2, "c")]
    assert with_waiting(replace(problem, levers=levers[1:]), old, MONDAY) is None


async def test_a_notice_that_cannot_be_sent_is_a_persons_task(bench):
    await bench.send("POST", "/incidents/1/proposals/1/approval", 200)
    await bench.send("PUT", "/incidents/1/stage", 200, stage="credible")
    await bench.run(5)
    task = next(t for t in await bench.get("/tasks") if "health authority" in t["text"])
    assert "the site has no webhook" in task["text"] and task["due"]
    await bench.send("POST", f"/tasks/{task['id']}/confirmation", 200)
    await bench.react()
    step = next(s for s in (await bench.get("/incidents/1"))["steps"] if s["task_id"] == task["id"])
    assert (step["state"], step["by"]) == ("done", "duty operator")


async def test_reopening_asks_for_clean_samples_or_a_reason(bench):
    valves = await proposed_valves(bench)
    await bench.send("POST", "/incidents/1/proposals/1/approval", 200)
    await bench.run(10)
    closing = await bench.get("/incidents/1/closing")
    assert set(closing["isolated"]) == valves and len(closing["unsampled"]) > len(valves)
    assert "no clean sample has followed the finding at east0" in closing["standing"]
    close = {"stage": "closed", "reopen": True, "why": ""}
    refusal = await bench.send("PUT", "/incidents/1/stage", 409, **close)
    assert closing["unsampled"][0] in refusal["detail"]
    assert not any(map(bench.is_on, valves))

    for node in closing["unsampled"]:
        await bench.send("POST", "/incidents/1/evidence", 200, node=node, positive=False)
    closed = await bench.send("PUT", "/incidents/1/stage", 200, **close)
    assert "Left standing: no clean sample has followed" in closed["timeline"][-1]["text"]


async def test_closing_under_a_quality_alarm_takes_a_reason(bench):
    bench.misread("node_hospital_chlorine", value=0.0)
    await bench.run(5)
    refusal = await bench.send("PUT", "/incidents/1/stage", 409, stage="closed", why=" ")
    assert "the quality alarm stands at hospital" in refusal["detail"]
    await bench.send("PUT", "/incidents/1/stage", 200, stage="closed", why="the probe is dry")
    assert "At its closing, the quality alarm" in (await bench.api.get("/incidents/1/report")).text


async def test_the_do_not_drink_area_is_exported_with_its_consumers_inside_it(bench):
    notice = (await bench.get("/incidents/1"))["assessment"]["notice"]
    assert "east6" in notice["consumers"] and notice["people"] > 5000
    area, *points = (await bench.get("/incidents/1/do-not-drink.geojson"))["features"]
    assert [each["properties"]["node"] for each in points] == list(notice["consumers"])
    outline, network = shapely.geometry.shape(area["geometry"]), bench.site.network
    inside = shapely.contains_xy(outline, *network.coordinates[network.consumers].T)
    assert [network.node_ids[k] for k in network.consumers[inside]] == list(notice["consumers"])
    assert area["properties"]["people"] == notice["people"]
