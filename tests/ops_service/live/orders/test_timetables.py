"""Publishing a supply timetable, judged by the plant's own pressures."""

from datetime import datetime, timedelta

import pytest

from ops_service.rehearsal.demo_networks import town
from ops_service.rehearsal.lockstep import until
from tests.support.basics import MONDAY
from tests.support.rig import OPERATOR, audited, get, minutes, rig, with_keys
from tests.support.webhook_receiver import receiver
from tests.system.test_shortage import by_hand

pytestmark = pytest.mark.long


def short_town(**rotation):
    return with_keys(town({"available_share": 0.7}), pressure={"valves": []}, rotation=rotation)


async def publish(api, **order):
    return await api.post("/supply/publications", json={"by": "duty operator", **order})


def starting_before(outages, end):
    return [each for each in outages if datetime.fromisoformat(each["start"]) < end]


async def test_a_published_timetable_binds_through_a_restart_without_planner_or_approval(tmp_path):
    start = MONDAY + timedelta(hours=5)
    async with rig(tmp_path, start, network=short_town(refill_minutes=10)) as (loop, api):
        draft = (await get(api, "/supply"))["draft"]
        assert "not published" in (await get(api, "/state"))["alarms"][0]["text"]
        assert "has not been published" in (await api.get("/supply/timetable.html")).text
        assert (await publish(api, number=draft["number"] + 1)).status_code == 409
        assert (await publish(api, number=draft["number"])).status_code == 201
        assert (await publish(api)).status_code == 409
        await loop.step()
        (task,) = await get(api, "/tasks")
        assert "Pass this notice on yourself (the site has no webhook)" in task["text"]
        assert all(f"{each['start'][:5]} to " in task["text"] for each in draft["daily"])
        await api.put("/mode", json={"mode": "approve", **OPERATOR})
        told = await get(api, "/supply/outages")
    async with rig(tmp_path, start + minutes(5), network=short_town(refill_minutes=10)) as (
        loop,
        api,
    ):

        async def fail(reason):
            raise RuntimeError("a busy machine")

        loop.service.cycle._plan = fail
        assert (await get(api, "/supply/outages"))[:9] == told[:9]
        await loop.run_for(timedelta(hours=9))
        assert loop.service.cycle.failure
        assert sum(map(len, loop.field.meter.supply.switches.values())) >= 4
        for outage in starting_before(told, start + timedelta(hours=5)):
            real = loop.field.meter.supply.switches[outage["zone"]]
            for key, early in (("start", 0), ("end", 10)):
                due = datetime.fromisoformat(outage[key]) - minutes(early)
                assert min(abs(at - due) for at in real) <= minutes(15) or due < start + minutes(15)


async def test_less_water_changes_nothing_until_a_person_publishes_and_at_once_needs_a_reason(
    tmp_path,
):
    async with rig(tmp_path, MONDAY + timedelta(hours=4), network=short_town()) as (loop, api):
        await publish(api)
        told = await get(api, "/supply/outages")
        await api.put("/supply", json={"share": 0.6, **OPERATOR})
        await loop.step()
        await api.put("/supply", json={"share": 0.55, **OPERATOR})
        assert "was drawn up for 60% of demand" in (await publish(api)).json()["detail"]
        await loop.step()
        assert (await get(api, "/supply/outages"))[:20] == told[:20]
        alarms = [each["text"] for each in (await get(api, "/state"))["alarms"]]
        assert any("uses more water than there is" in text for text in alarms)

        refused = await publish(api, at_once=True, why=" ")
        assert (refused.status_code, "say why" in refused.json()["detail"]) == (409, True)
        noticed = (await publish(api)).json()
        assert noticed["changes"]
        assert not any(each["is_short_notice"] for each in noticed["changes"])
        notice_end = loop.field.plant.now + timedelta(hours=24)
        after = await get(api, "/supply/outages")
        assert starting_before(after, notice_end) == starting_before(told, notice_end)

        await loop.step()
        assert "only within the notice period" in (await publish(api)).json()["detail"]
        sudden = (await publish(api, at_once=True, why="<b>a well has failed</b>")).json()
        zone = next(each["zone"] for each in sudden["changes"] if each["is_short_notice"])
        sheet = (await api.get("/supply/timetable.html", params={"zone": zone})).text
        assert "Changed at short notice" in sheet
        assert "&lt;b&gt;a well has failed" in sheet
        assert sheet.count("<section>") == 1
        await loop.step()
        supply = await get(api, "/supply")
        assert supply["draft"] is None
        assert supply["rotation"]["used_m3"][0] <= supply["rotation"]["available_m3"][0]
        assert len(await audited(api, "timetable_changed")) == 2
        assert len(await get(api, "/supply/publications")) == 3

        while all(loop.field.plant.positions()[f"{n}_inlet"] for n in ("north", "west")):
            await loop.step()
        await api.put("/supply", json={"share": 1, **OPERATOR})
        await loop.run_for(minutes(15))
        assert all(loop.field.plant.positions()[f"{n}_inlet"] for n in ("north", "west"))
        assert (await api.get("/supply/timetable.html")).status_code == 404
        assert "VEVENT" not in (calendar := (await api.get("/supply/timetable.ics")).text)
        assert "VCALENDAR" in calendar
        assert "is withdrawn" in (await get(api, "/tasks"))[-1]["text"]


async def test_news_goes_to_the_webhooks_that_are_named(tmp_path):
    with receiver() as (address, calls), receiver() as (other, others):
        hooks = {"radio": {"url": address}, "managers": {"url": other}}
        place = with_keys(short_town(notify=["radio"]), webhooks=hooks)
        async with rig(tmp_path, MONDAY + timedelta(hours=20), network=place) as (loop, api):
            published = (await publish(api)).json()
            assert await until(lambda: calls)
            await loop.run_for(minutes(15))
            assert await get(api, "/tasks") == []
    assert [(each["event"], each["timetable"]) for each in calls] == [("timetable", published)]
    assert others == []


async def alarm_texts(api):
    alarms = (await get(api, "/state"))["alarms"]
    return [each["text"] for each in alarms if each["kind"] == "timetable" and not each["cleared"]]


async def test_the_end_of_a_shortage_reopens_every_inlet_without_a_plan_or_an_approval(tmp_path):
    place = by_hand(short_town(prefer_staggered=0, available_share=0.5), "north_inlet")
    async with rig(tmp_path, MONDAY + timedelta(hours=6), network=place, mode="approve") as (
        loop,
        api,
    ):
        assert "being cut off" not in (await alarm_texts(api))[0]
        assert not any(
            each["is_short_notice"] for each in (await get(api, "/supply"))["changes_with_notice"]
        )
        assert "say why" in (await publish(api, at_once=True)).json()["detail"]
        await publish(api, at_once=True, why="the river is dry")

        async def step():
            for task in await get(api, "/tasks"):
                if not task["due"] or datetime.fromisoformat(task["due"]) <= loop.field.plant.now:
                    await api.post(f"/tasks/{task['id']}/confirmation", json=OPERATOR)
            await loop.step()
            assert loop.field.plant.now < MONDAY + timedelta(hours=23)
            return {n for n, at in loop.field.plant.positions().items() if "inlet" in n and not at}

        while not (await step()) > {"north_inlet"}:
            pass
        assert (
            await api.post(f"/plans/{loop.service.cycle.latest.id}/approval", json=OPERATOR)
        ).is_success
        await api.put("/supply", json={"share": 1, **OPERATOR})
        assert [await step() for _ in range(24)][4:] == [set()] * 20


async def test_a_short_hold_asks_for_no_new_hours_and_a_changed_site_is_announced(tmp_path):
    start = MONDAY + timedelta(hours=1)
    async with rig(tmp_path, start, network=short_town()) as (loop, api):
        await publish(api)
        hold = {"kind": "valve", "target": "north_inlet", "value": 100, "minutes": 30, **OPERATOR}
        assert (await api.post("/commands", json=hold)).is_success
        await loop.run_for(minutes(10))
        assert await alarm_texts(api) == []
    place = short_town(priority=["hospital", "east3"])
    async with rig(tmp_path, start + minutes(15), network=place) as (loop, api):
        assert "east" not in {each["zone"] for each in await get(api, "/supply/outages")}
        assert {c["zone"] for c in (await get(api, "/supply"))["published"]["changes"]} == {"east"}
        assert "no longer part of the rotation" in (await get(api, "/tasks"))[-1]["text"]


async def test_where_nothing_fits_the_draft_stands_and_the_alarm_says_why(tmp_path):
    place = short_town(available_share=0.1)
    async with rig(tmp_path, MONDAY + timedelta(hours=20), network=place) as (loop, api):
        await loop.run_for(minutes(70))
        assert (await get(api, "/supply"))["draft"]["number"] == 1
        assert "cannot save enough water" in (await alarm_texts(api))[0]
