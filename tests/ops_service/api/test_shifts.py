"""What a shift leaves on record: the logbook, handovers, and why each plan did what it did."""

import re
from datetime import timedelta

import pytest

from tests.support.basics import MONDAY
from tests.support.rig import NO_RESERVE, OPERATOR, get, minutes, rig

pytestmark = pytest.mark.long
ENDS = "The approval ends, and local rules take over"


def lines(summary, title):
    (section,) = (each for each in summary["sections"] if each["title"] == title)
    return [each["text"] for each in section["lines"]]


async def test_a_handover_keeps_its_summary_across_a_restart(tmp_path):
    hold = {"pump": "lift", "speed": 0, "end": "2026-03-02T03:00", **OPERATOR}
    async with rig(tmp_path) as (loop, api):
        await api.post("/holds", json=hold)
        await loop.run_for(minutes(10))
        assert (await api.post("/logbook", json={"text": " ", **OPERATOR})).status_code == 422
        assert (await api.get("/shift?since=2020-01-01T00:00")).status_code == 400
        entry = (await api.post("/handovers", json={"to": "<nights>", **OPERATOR})).json()
        summary = entry["summary"]
        assert lines(summary, "Held or isolated") == ["pump lift stopped, until 2026-03-02 03:00"]
        assert "Hold 1 ends: pump lift stopped" in lines(summary, "The next 12 hours")
        await api.delete("/holds/1", params=OPERATOR)
    async with rig(tmp_path, MONDAY + minutes(30)) as (_, api):
        assert (await get(api, "/shift"))["since"] == entry["at"]
        assert [(e["to"], e["summary"]) for e in await get(api, "/logbook")] == [("<nights>", None)]
        page = (await api.get(f"/handovers/{entry['id']}/report")).text
        assert "Pump lift stopped, until" in page and "&lt;nights&gt;" in page
        assert (await api.get("/handovers/9/report")).status_code == 404


async def test_a_switch_that_was_carried_out_has_its_reason_after_a_restart(tmp_path):
    async with rig(tmp_path, more=NO_RESERVE) as (loop, api):
        reasons = loop.service.reasons
        reasons.follows_plans = True
        for _ in range(12 * 10):
            await loop.step()
            if reasons.task:
                await reasons.task
        commands = (await get(api, "/commands"))[::-1]
        stop = next(each for each in commands[1:] if each["plan_id"] and not each["value"])
    async with rig(tmp_path, MONDAY + timedelta(hours=11), more=NO_RESERVE) as (_, api):
        path = f"/plans/{stop['plan_id']}"
        found, outcome = await get(api, f"{path}/reasons"), await get(api, f"{path}/outcome")
        assert not found["is_working"]
        (reason,) = (each for each in found["reasons"] if not each["starts"])
        assert reason["alternatives"][0]["instead"] == "later"
        assert (
            stop in outcome["commands"] and outcome["replaced_at"] and outcome["levels_m"]["hill"]
        )
        assert outcome["running_at_start"] == {"lift": True}
        assert outcome["switches"][0]["running"] is False
        marks = await get(api, "/marks")
        assert stop in marks["commands"] and stop["plan_id"] in [p["id"] for p in marks["plans"]]


async def test_an_approval_ends_when_its_dialog_said_that_it_would(tmp_path):
    async with rig(tmp_path, mode="approve") as (_, api):

        async def approve(until):
            return await api.post("/plans/1/approval", json={"until": until, **OPERATOR})

        assert (await approve("2026-03-01T23:00")).status_code == 409
        assert (await approve("2026-03-02T00:30")).json()["expires"].startswith("2026-03-02T00:30")
        assert (await approve("2026-03-09T00:00")).json()["expires"].startswith("2026-03-02T02:00")


async def test_a_summary_is_in_local_time_and_promises_only_what_will_go_out(tmp_path):
    def in_chicago(text):
        return re.sub(r"(?m)^(# )?timezone = .*", 'timezone = "America/Chicago"', text)

    title, options = "Cable cut 5 m below the valve", {"more": NO_RESERVE, "edit": in_chicago}
    async with rig(tmp_path, mode="approve", **options) as (_, api):
        await api.post("/plans/1/approval", json=OPERATOR)
        before = lines(await get(api, "/shift"), "The next 12 hours")
        late = [text for text in before[before.index(ENDS) :] if text.startswith("Plan")]
        assert late and all(text.startswith("Plan 1 (if approved)") for text in late)

        await api.post(
            "/holds", json={"pump": "lift", "speed": 0, "end": "2026-03-02T09:00", **OPERATOR}
        )
        await api.post("/incidents", json={"trigger": "burst", "title": title, **OPERATOR})
        summary = await get(api, "/shift")
        assert not any("pump lift" in text for text in lines(summary, "The next 12 hours"))
        assert lines(summary, "Orders given")[:2] == [
            "Approval: plan 1, until 2026-03-01 20:00",
            "Hold: lift, hold 1 at speed 0, 2026-03-01 18:00 to 2026-03-02 09:00",
        ]
        page = (await api.get("/shift/report?units=us")).text
        assert title in page and "16.40 ft" not in page and "UTC" not in page
