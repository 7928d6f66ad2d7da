import re
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ops_service.live.service import Service
from ops_service.site.load import load_site
from tests.support.basics import MONDAY
from tests.support.rig import OPERATOR, audited, get, rig, rig_site


@pytest.mark.long
async def test_every_route_is_typed_and_answers(tmp_path):
    async with rig(tmp_path) as (loop, api):
        await loop.step()
        paths = (await get(api, "/openapi.json"))["paths"]
        for path, methods in paths.items():
            assert path.startswith("/api/v1/")
            for operation in methods.values():
                fine = next(
                    answer for code, answer in operation["responses"].items() if code < "300"
                )
                assert all(kind["schema"] for kind in fine.get("content", {}).values()), path
            if "get" in methods and not re.search(
                "events|incident_id|leak_id|entry_id|timetable|outages", path
            ):
                answer = await api.get(
                    path[7:].replace("{plan_id}", "1"),
                    params={
                        "name": "tank_hill_level",
                        "series": "reading:tank_hill_level",
                        "of": "node",
                        "element": "farm",
                    },
                )
                assert answer.status_code == 200, path
        farm = next(node for node in (await get(api, "/network"))["nodes"] if node["id"] == "farm")
        assert 30 < farm["pressure_m"] < 38
        assert 0 < farm["pressure_spread_m"] < 1
        (zone,) = await get(api, "/forecast")
        assert zone["low_lps"][7] < zone["demand_lps"][7] == pytest.approx(16 * 1.6, rel=0.1)
        metrics = {
            m.name: m.samples
            for m in text_string_to_metric_families((await api.get("/metrics")).text)
        }
        assert metrics["waterops_tank_level_meters"][0].value == pytest.approx(3, abs=0.2)
        assert metrics["waterops_cycles"][0].value == 1


async def test_bad_requests_are_refused_with_the_cause(tmp_path):
    hold = {"pump": "lift", "speed": 1, "end": "2026-03-03T00:00", **OPERATOR}
    price = {"start": "2026-03-02T01:00", "end": "2026-03-02T00:00", "per_kwh": 1}
    async with rig(tmp_path) as (_, api):
        for method, path, options, status, said in [
            ("PUT", "/mode", {"json": {"mode": "automatic"}}, 422, "by"),
            ("PUT", "/mode", {"json": {"mode": "on", **OPERATOR}}, 422, "advisory"),
            ("PUT", "/mode", {"content": b'{"mode": "approve", "by": "\\ud800"}', "headers": {"content-type": "application/json"}}, 422, "by"),
            ("POST", "/commands", {"content": b'{"pump": "lift", "speed": NaN, "by": "a"}', "headers": {"content-type": "application/json"}}, 422, "finite"),
            ("POST", "/holds", {"json": {**hold, "pump": "lifts"}}, 400, "did you mean 'lift'"),
            ("POST", "/holds", {"json": {**hold, "speed": 0.5}}, 400, "takes a speed of 0 or 1"),
            ("POST", "/holds", {"json": {**hold, "end": "2020-01-01T00:00"}}, 400, "must end after"),
            ("POST", "/holds", {"json": {**hold, "end": "9999-12-31T23:59-05:00"}}, 422, "year"),
            ("POST", "/plans/1/approval", {"json": OPERATOR}, 409, "approve mode"),
            ("POST", "/prices", {"json": {"prices": [price], **OPERATOR}}, 400, "ends before"),
            ("POST", "/prices/file?by=a", {"content": b"nothing"}, 400, "no column of dates"),
            ("POST", "/prices/file?by=a", {"content": b"0" * 5_000_000}, 413, "limit"),
            ("DELETE", "/holds/7?by=a", {}, 404, "no hold 7"),
            ("GET", "/plans/99", {}, 404, "no plan 99"),
            ("GET", "/history?name=x", {}, 404, "/series"),
            ("GET", "/state", {"headers": {"host": "elsewhere.example"}}, 403, "Host"),
            ("POST", "/plans", {"json": OPERATOR, "headers": {"origin": "http://elsewhere.example"}}, 403, "other sites"),
        ]:  # fmt: skip
            answer = await api.request(method, path, **options)
            assert (answer.status_code, said in answer.text) == (status, True), (path, answer.text)
        assert await get(api, "/holds") == []


@pytest.mark.long
async def test_new_prices_change_the_plan_and_outlive_a_restart(tmp_path):
    noon = MONDAY + timedelta(hours=16)
    async with rig(tmp_path, noon) as (loop, api):
        assert loop.field.plant.setpoints() == {"lift": 0}
        text = "Datum;Preis [€/MWh]\n02.03.2026 16:00;-80,0\n02.03.2026 17:00;-75,5\n"
        answer = await api.post(
            "/prices/file", params={"by": "trading"}, content=text.encode("cp1252")
        )
        assert "tariff.hourly stands in" in answer.json()["notices"][0]
        await loop.react()
        assert loop.field.plant.setpoints() == {"lift": 1}
        assert (await audited(api, "prices"))[0]["by"] == "trading"
    async with rig(tmp_path, noon + timedelta(hours=1)) as (_, api):
        assert [p["per_kwh"] for p in (await get(api, "/prices"))["prices"][:2]] == pytest.approx(
            [-0.0755, 0.3]
        )


async def test_the_cycle_is_scheduled_on_each_utc_hour(tmp_path):
    service = Service(load_site(rig_site(tmp_path)), tmp_path)
    async with service.running():
        job = service.scheduler.get_job("hourly")
        assert job.trigger.get_next_fire_time(
            None, MONDAY + timedelta(seconds=1)
        ) == MONDAY + timedelta(hours=1)
        assert job.misfire_grace_time is None
        await job.func()
        assert "hourly" in service.cycle.wanted
