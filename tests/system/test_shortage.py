"""Valves and rotation in the whole loop, judged by the plant's own meters."""

import re
from dataclasses import replace
from datetime import timedelta

import pytest

from ops_service.rehearsal.demo_networks import town
from ops_service.rehearsal.simulated_people import play_the_operator
from ops_service.site.proposal.tags import ProposedTag
from tests.support.basics import MONDAY
from tests.support.rig import OPERATOR, audited, get, minutes, rig, with_keys


def hours(count):
    return timedelta(hours=count)


def thorough(text):
    return text.replace("evaluations = 40", "evaluations = 100")


def by_hand(place, valve):
    return replace(
        place, tags=tuple(t for t in place.tags if t.element != valve or t.measure == "flow")
    )


@pytest.mark.long
async def test_three_days_of_shortage_keep_the_budget_the_timetable_and_the_hospital(tmp_path):
    place, meter = town({"available_m3_per_day": 3200}), None
    place = with_keys(place, pressure={"valves": []}, plant={"demand_error": 0.1})
    for start, span in ((MONDAY, hours(31)), (MONDAY + hours(31), hours(41))):
        async with rig(tmp_path, start, network=place) as (loop, api):
            if meter:  # the service restarts; the plant's meters run on
                loop.field.meter.supply = meter.supply
            while loop.field.plant.now < start + span:
                play_the_operator(loop)
                await loop.step()
            meter, plans = loop.field.meter, loop.service.store.plans.latest(999)
            assert loop.summary()["commands_failed"] == 0
            assert meter.violation_s == 0
            assert loop.summary()["largest_outage_shift_minutes"] <= 15
            assert "BEGIN:VEVENT" in (await api.get("/supply/timetable.ics")).text
    summary = meter.supply.summary()
    assert len(summary["supplied_m3_by_day"]) == 3
    assert max(summary["supplied_m3_by_day"]) <= 3200
    assert sum(summary["supplied_m3_by_day"]) >= 0.97 * 3 * 3200
    assert 60 <= summary["longest_outage_minutes"] <= 240
    assert summary["priority_dry_minutes"] == 0
    assert summary["lowest_share"] > 0.48
    assert sum(record.plan.rotation.changed_hours > 0 for record in plans) <= 6


@pytest.mark.long
async def test_hourly_valve_control_lowers_the_plants_leakage(tmp_path):
    async with rig(tmp_path, MONDAY + hours(3), network=town()) as (loop, api):
        await loop.run_for(hours(6))
        summary = loop.summary()
        assert summary["leaked_m3"] < 0.9 * summary["baseline_leaked_m3"]
        assert summary["limit_violation_minutes"] == summary["longest_outage_minutes"] == 0
        east = next(d for d in (await get(api, "/state"))["devices"] if d["id"] == "east_inlet")
        assert abs(east["value"] - loop.field.plant.positions()["east_inlet"]) < 0.01

        order = {"kind": "valve", "target": "east_inlet", **OPERATOR}
        assert (
            "range" in (await api.post("/commands", json={**order, "value": 500})).json()["detail"]
        )
        assert (await api.post("/commands", json={**order, "value": 44})).json()[
            "outcome"
        ] == "confirmed"
        await loop.run_for(minutes(20))
        assert loop.field.plant.positions()["east_inlet"] == 44

        await api.put("/mode", json={"mode": "advisory", **OPERATOR})
        await loop.run_for(minutes(20))
        assert loop.field.plant.positions()["east_inlet"] == pytest.approx(48)


@pytest.mark.long
async def test_an_operator_or_a_tag_says_how_much_water_there_is(tmp_path):
    place = town()
    place = replace(
        place, tags=(*place.tags, ProposedTag("works", "", "water_available", "outstations", "%"))
    )
    async with rig(tmp_path, MONDAY + hours(6), network=place) as (loop, api):
        assert (await get(api, "/supply"))["rotation"] is None
        assert (
            await api.put("/supply", json={"share": 0.5, "m3_per_day": 9, **OPERATOR})
        ).status_code == 422
        await api.put("/supply", json={"share": 0.5, **OPERATOR})
        await loop.run_for(hours(2))
        assert (await get(api, "/supply"))["rotation"]["supplied_share"] < 0.55
        assert 0 in loop.field.plant.positions().values()

        loop.field.water_available = 1.0
        await loop.run_for(minutes(15))
        assert all(
            position for name, position in loop.field.plant.positions().items() if name != "lift"
        )
        assert [entry["by"] for entry in await audited(api, "supply")] == [
            "tag works_water_available",
            "duty operator",
        ]


@pytest.mark.long
async def test_a_hand_operated_valve_counts_once_a_person_confirms_it(tmp_path):
    place = by_hand(town(), "east_inlet")
    async with rig(tmp_path, network=place, edit=thorough) as (loop, api):
        await loop.run_for(minutes(70))
        (task,) = await get(api, "/tasks")
        assert re.match(r"Set valve east_inlet to (3\d|4[0-5])\.?\d* m", task["text"])
        assert "east_inlet" in (await api.get("/tasks/sheet")).text
        east = loop.site.network.nodes["east0"]
        assert round(loop.service.live_state.estimate.pressures_m[east]) == 48

        done = await api.post(f"/tasks/{task['id']}/confirmation", json={"value": 40, **OPERATOR})
        assert done.json()["closed_by"] == "duty operator"
        assert (
            await api.post(f"/tasks/{task['id']}/confirmation", json=OPERATOR)
        ).status_code == 409
        await loop.run_for(minutes(10))
        assert round(loop.service.live_state.estimate.pressures_m[east]) == 40
    async with rig(tmp_path, MONDAY + hours(2), network=place) as (loop, api):
        assert round(loop.service.live_state.estimate.pressures_m[east]) == 40


@pytest.mark.long
async def test_a_hand_operated_inlet_becomes_timed_tasks(tmp_path):
    async with rig(
        tmp_path, MONDAY + hours(6), network=by_hand(town({"available_share": 0.5}), "north_inlet")
    ) as (loop, api):
        while not (tasks := await get(api, "/tasks")):
            await loop.step()
            assert loop.field.plant.now < MONDAY + hours(20)
        assert tasks[0]["text"].startswith("Shut valve north_inlet")
        assert (await get(api, "/supply"))["account"]["zones"]["north"]["is_on"]
        await api.post(f"/tasks/{tasks[0]['id']}/confirmation", json=OPERATOR)
        await loop.run_for(minutes(10))
        assert not (await get(api, "/supply"))["account"]["zones"]["north"]["is_on"]
