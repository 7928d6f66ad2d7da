"""The whole loop, over real sockets."""

import asyncio
import re
from dataclasses import replace
from datetime import datetime, timedelta

import pytest

from ops_service.rehearsal.faults import Faults
from ops_service.rehearsal.lockstep import until
from tests.support.basics import MONDAY, NET3
from tests.support.rig import NO_RESERVE, OPERATOR, audited, get, minutes, rig

DEAR_HOURS = MONDAY + timedelta(hours=16)


def setpoints(loop):
    return [raw for name, raw in loop.field.writes if name.endswith("setpoint")]


async def test_a_changed_level_changes_the_plan_and_all_of_it_reaches_influxdb(
    tmp_path, mosquitto, influxdb
):
    more = f'[influxdb]\nurl = "{influxdb.url}"\ndatabase = "loop"'
    async with rig(tmp_path, DEAR_HOURS, network=NET3, more=more, mqtt_port=mosquitto.port) as (
        loop,
        api,
    ):
        before = await get(api, "/plans/latest")
        assert loop.field.plant.setpoints() == {"10": 0, "335": 0}
        for tank, level in (("1", 0.4), ("2", 3.5), ("3", 5)):
            loop.field.plant.set_level(tank, level)
        await loop.run_for(minutes(25))
        after = await get(api, "/plans/latest")
        assert after["reason"].startswith(("drift of tank", "tank 1 is nearing its low level"))
        assert after["plan"]["cost"] > before["plan"]["cost"]
        assert any(loop.field.plant.setpoints().values())
        commands = await get(api, "/commands")
        assert {command["outcome"] for command in commands} == {"confirmed"}
        assert any(
            command["speed"] == 1 and command["plan_id"] > before["id"] for command in commands
        )

        await loop.react()
        assert await until(lambda: not len(loop.service.store.outbox), 30)
        stored = await get(api, "/history", name="tank_1_level")
        exported = influxdb.rows(
            "loop", "SELECT value FROM reading WHERE \"name\" = 'tank_1_level'"
        )
        assert [row["value"] for row in exported] == [point["value"] for point in stored["points"]]
        assert len(influxdb.rows("loop", "SELECT speed FROM command")) == len(commands)
        for measurement in ("estimate", "residual", "figure", "plan", "planned"):
            assert influxdb.rows("loop", f"SELECT * FROM {measurement} LIMIT 1"), measurement


@pytest.mark.long
async def test_the_outbox_outlives_an_outage_and_a_restart(tmp_path, influxdb):
    more = f'[influxdb]\nurl = "{influxdb.url}"\ndatabase = "outage"'
    influxdb.stop()
    try:
        async with rig(tmp_path, more=more) as (loop, api):
            await loop.run_for(minutes(30))
            assert await until(lambda: loop.service.exporter.problem, 30)
            assert "cannot reach InfluxDB" in (await get(api, "/state"))["problems"][-1]
            assert loop.field.plant.setpoints()
    finally:
        influxdb.start()
    async with rig(tmp_path, MONDAY + minutes(60), more=more) as (loop, _):
        assert await until(lambda: not len(loop.service.store.outbox), 30)
    query = "SELECT value FROM reading WHERE \"name\" = 'tank_hill_level' AND time < '2026-03-02T00:30:00Z'"
    assert len(influxdb.rows("outage", query)) == 6


@pytest.mark.long
async def test_actions_go_out_at_their_minute_and_starts_are_counted(tmp_path):
    async with rig(tmp_path, MONDAY + timedelta(hours=4), more=NO_RESERVE) as (loop, api):
        await loop.run_for(timedelta(hours=5, minutes=30))
        commands = (await get(api, "/commands"))[::-1]
        assert len(commands) > 1
        for command in commands:
            record = await get(api, f"/plans/{command['plan_id']}")
            at_s = (
                datetime.fromisoformat(command["at"]) - datetime.fromisoformat(record["start"])
            ).total_seconds()
            assert {
                "at_s": at_s,
                "kind": "pump_speed",
                "target": "lift",
                "value": command["speed"],
            } in record["plan"]["actions"]
            assert record["plan"]["horizon_s"] >= 86_400
        assert [p["reason"] for p in await get(api, "/plans")].count("hourly") == 5
        starts = sum(command["speed"] > 0 for command in commands)
    async with rig(tmp_path, MONDAY + timedelta(hours=10), mode="advisory") as (_, api):
        assert (await get(api, "/state"))["pumps"][0]["starts_today"] == starts > 0


@pytest.mark.long
async def test_stale_data_stops_dispatch_until_it_is_fresh_again(tmp_path, mosquitto):
    async with rig(tmp_path, mqtt_port=mosquitto.port) as (loop, api):
        assert loop.field.plant.setpoints()
        mosquitto.stop()
        assert await until(lambda: not loop.service.connectors["outstations"].connected, 30)
        await loop.run_for(minutes(30))
        written = len(loop.field.writes)
        await loop.run_for(minutes(45))
        assert len(loop.field.writes) == written
        assert not loop.field.plant.setpoints()
        assert len(await get(api, "/plans")) == 1
        ready = await api.get("/ready")
        assert ready.status_code == 503
        assert "tank_hill_level: stale" in ready.json()["problems"][0]
        assert "stale" in (await audited(api, "local_rules"))[0]["detail"]

        mosquitto.start()
        assert await until(lambda: loop.service.connectors["outstations"].connected, 30)
        assert await until(
            lambda: all(getattr(s, "connected", True) for s in loop.field.servers.values()), 30
        )
        await loop.run_for(minutes(15))
        assert loop.field.plant.setpoints()
        assert (await get(api, "/ready"))["ok"]


@pytest.mark.long
async def test_a_plc_that_stops_behind_a_live_server_is_stale(tmp_path):
    async with rig(tmp_path) as (loop, api):
        loop.field.tamper = lambda r: None if loop.site.tags[r.tag].keys.connector == "plc" else r
        await loop.run_for(minutes(45))
        assert "pump_lift_speed: stale" in (await get(api, "/state"))["problems"][0]
        assert not loop.field.plant.setpoints()


@pytest.mark.long
async def test_a_crashed_planner_stops_dispatch_until_a_retry_works(tmp_path):
    def slow(text):
        return text.replace("evaluations = 40", "evaluations = 400")

    async with rig(tmp_path, edit=slow) as (loop, api):
        cycle = loop.service.cycle
        await api.post("/plans", json=OPERATOR)
        await loop.service.tick()
        await asyncio.sleep(0)  # the cycle has found its workers alive
        for process in cycle.workers.processes():
            process.kill()
        await cycle.task
        written = len(loop.field.writes)
        await loop.react()
        assert len(loop.field.writes) == written
        assert (await get(api, "/state"))["pumps"][0]["setpoint"] is None
        assert "the planner failed: a worker process died" in (await get(api, "/state"))["problems"]
        assert await audited(api, "plan_failed")
        assert (await get(api, "/health"))["ok"]
        await loop.run_for(minutes(10))
        assert (await get(api, "/state"))["pumps"][0]["setpoint"] is not None


@pytest.mark.long
async def test_advisory_writes_nothing_and_the_mode_outlives_a_restart(tmp_path):
    async with rig(tmp_path) as (loop, api):
        await api.put("/mode", json={"mode": "advisory", **OPERATOR})
    async with rig(tmp_path, MONDAY + minutes(10)) as (loop, api):
        refused = await api.post("/commands", json={"pump": "lift", "speed": 1, **OPERATOR})
        await loop.run_for(minutes(60))
        assert (refused.status_code, refused.json()["outcome"]) == (409, "rejected")
        assert loop.field.writes == []
        assert len(await get(api, "/plans")) >= 3
        assert (await audited(api, "command_rejected"))[0]["by"] == "duty operator"


@pytest.mark.long
async def test_only_what_is_approved_goes_out_and_approval_expires(tmp_path):
    async with rig(tmp_path, mode="approve") as (loop, api):
        await loop.run_for(minutes(65))
        assert loop.field.writes == []
        assert (await api.post("/plans/1/approval", json=OPERATOR)).status_code == 409
        latest = (await get(api, "/plans/latest"))["id"]
        assert (await api.post(f"/plans/{latest}/approval", json=OPERATOR)).status_code == 200
        await loop.run_for(minutes(115))
        assert loop.field.plant.setpoints()
        assert {(c["plan_id"], c["by"]) for c in await get(api, "/commands")} == {
            (latest, "duty operator")
        }
        assert "lift = " in (await audited(api, "approval"))[0]["detail"]
        await loop.run_for(minutes(25))
        assert not loop.field.plant.setpoints()
        assert "no approval is in force" in (await get(api, "/state"))["problems"]


@pytest.mark.long
async def test_a_tag_off_the_allow_list_is_never_written(tmp_path):
    async with rig(tmp_path, edit=lambda text: text.replace('["pump_lift_setpoint", ', "[")) as (
        loop,
        api,
    ):
        await loop.run_for(minutes(15))
        assert loop.field.writes == []
        assert (
            "not listed in dispatch.writable" in (await get(api, "/state"))["pumps"][0]["why_local"]
        )


@pytest.mark.long
async def test_an_operator_outranks_the_plan_but_not_the_guard(tmp_path):
    def on_mqtt(text):
        return re.sub(
            r'connector = "plc", address = "nsu=[^;]*;s=',
            'connector = "outstations", address = "water/',
            text,
        )

    async with rig(tmp_path, DEAR_HOURS, edit=on_mqtt, more=NO_RESERVE) as (loop, api):
        sent = await api.post(
            "/commands", json={"pump": "lift", "speed": 1, "minutes": 45, **OPERATOR}
        )
        assert sent.json()["outcome"] == "confirmed"
        await loop.run_for(minutes(10))
        assert (await get(api, "/plans/latest"))["plan"]["actions"][0]["value"] == 1
        for speed, rule in ((0, "min_run"), (0.5, "range")):
            refused = await api.post("/commands", json={"pump": "lift", "speed": speed, **OPERATOR})
            assert refused.json()["detail"].startswith(rule)
        await loop.run_for(minutes(45))
        assert setpoints(loop) == [0, 100, 0]
        assert await get(api, "/holds") == []


@pytest.mark.long
async def test_a_large_change_of_speed_goes_in_steps(tmp_path):
    def variable(text):
        return text.replace("# speed_range", "speed_range").replace(
            "[dispatch]", "[dispatch]\nmax_speed_change_per_minute = 0.05"
        )

    async with rig(tmp_path, DEAR_HOURS, more=NO_RESERVE, edit=variable) as (loop, api):
        await api.post("/commands", json={"pump": "lift", "speed": 1, **OPERATOR})
        await api.post(
            "/holds", json={"pump": "lift", "speed": 0.88, "end": "2026-03-02T18:00", **OPERATOR}
        )
        await loop.run_for(minutes(25))
        assert [round(raw) for raw in setpoints(loop)[-4:]] == [100, 95, 90, 88]


@pytest.mark.long
async def test_a_pump_that_does_not_answer_is_left_to_its_rules(tmp_path, monkeypatch):
    monkeypatch.setattr("ops_service.live.service.SETTLE_S", 0.2)
    async with rig(tmp_path, DEAR_HOURS) as (loop, api):
        loop.field.tamper = lambda r: replace(r, value=0.0) if r.tag == "pump_lift_speed" else r
        await api.post(
            "/holds", json={"pump": "lift", "speed": 1, "end": "2026-03-02T18:00", **OPERATOR}
        )
        await loop.run_for(minutes(30))
        assert (await get(api, "/commands"))[0]["outcome"] == "timed_out"
        assert "not read back" in (await get(api, "/state"))["pumps"][0]["why_local"]


@pytest.mark.long
async def test_bad_sensors_are_named_and_no_limit_breaks(tmp_path):
    async with rig(tmp_path, network=NET3) as (loop, api):
        loop.field.tamper = Faults(
            MONDAY + minutes(30), "tank_1_level", "pump_10_flow", lost_share=0.2
        )
        # A meter's gain shows only while its pump runs.
        end = (MONDAY + timedelta(hours=14)).isoformat()
        hold = {"pump": "10", "speed": 1, "end": end, "by": "operator", "why": "meter check"}
        assert (await api.post("/holds", json=hold)).is_success
        await loop.run_for(timedelta(hours=14))
        state = await get(api, "/state")
        assert {alarm["subject"] for alarm in state["alarms"]} == {"tank_1_level", "pump_10_flow"}
        assert not state["tanks"][0]["measured"]
        assert abs(state["tanks"][0]["level_m"] - loop.field.plant.levels_m()[0]) < 0.5

        await loop.run_for(timedelta(hours=14))  # in which the model must learn nothing from them
        assert {alarm["kind"] for alarm in await get(api, "/alarms", history=True)} == {"sensor"}
        assert [each["subject"] for each in (await get(api, "/twin"))["findings"]] == ["sensor"]
        assert loop.summary()["limit_violation_minutes"] == 0
