"""What the control room asks: what-ifs, the map through time, trends and plan changes."""

import csv
from datetime import timedelta

import pytest

from ops_service.rehearsal.demo_networks import net3
from tests.support.basics import MONDAY
from tests.support.rig import NO_RESERVE, OPERATOR, get, minutes, rig


@pytest.mark.long
async def test_a_what_if_compares_and_never_touches_the_field(tmp_path):
    async with rig(tmp_path) as (loop, api):
        writes, plans = list(loop.field.writes), await get(api, "/plans")

        async def ask(**change):
            answer = await api.post("/what-ifs", json=change)
            assert answer.is_success, answer.text
            return answer.json()

        out = await ask(pumps_out=["lift"])
        assert out["current"]["shortfalls"] == []
        assert "tank hill runs empty" in out["replanned"]["shortfalls"][0]["text"]
        assert out["unanswered"]["served_share"] < 0.9
        assert out["unanswered"]["cost"] < out["current"]["cost"]  # which is no saving
        assert out["unanswered"]["extra_cost"] is out["replanned"]["extra_cost"] is None
        assert (
            out["unanswered"]["unserved_m3"] > 100
            and "farm" in out["unanswered"]["low_pressures_m"]
        )
        dear = await ask(price_factor=2)
        assert dear["unanswered"]["cost"] == pytest.approx(2 * dear["current"]["cost"], rel=1e-3)
        assert dear["unanswered"]["extra_cost"] == pytest.approx(dear["current"]["cost"], abs=0.1)
        more = await ask(demand_factor=1.5)
        assert (
            more["replanned"]["levels_m"]["hill"][-1]
            > more["unanswered"]["levels_m"]["hill"][-1] + 0.5
        )
        assert more["replanned"]["extra_cost"] is None
        fire = await ask(fire={"node": "farm", "flow_lps": 12})
        assert fire["unanswered"]["lowest_pressure_m"] < fire["current"]["lowest_pressure_m"] - 10
        assert (await ask(links_closed=["lane"]))["unanswered"]["served_share"] == pytest.approx(
            0.75, abs=0.02
        )
        assert (
            "did you mean 'lane'"
            in (await api.post("/what-ifs", json={"links_closed": ["lanes"]})).text
        )
        shut = (await api.post("/shutdowns", json={"pipe": "lane", "hours": 4})).json()
        assert (shut["cut_off"]["consumers"], len(shut["valves"])) == (["farm"], 2)
        assert shut["replanned"]["unserved_m3"] > 0 and shut["plan"]["actions"]
        dry = (await api.post("/shutdowns", json={"pipe": "lift", "plan": False})).json()
        assert 0 < dry["unanswered"]["tanks_last_hours"]["hill"] < 24 and dry["plan"] is None
        assert (await api.post("/shutdowns", json={"pipe": "lanes"})).status_code == 400
        assert (await api.post("/fronts", json={"index": "age"})).json()["points"]
        assert (loop.field.writes, await get(api, "/plans")) == (writes, plans)


@pytest.mark.long
async def test_the_map_the_trends_and_the_days_figures_follow_the_plant(tmp_path):
    async with rig(tmp_path) as (loop, api):
        await loop.run_for(timedelta(hours=7, minutes=10))
        await loop.react()
        today, meter = await get(api, "/today"), loop.field.meter
        assert today["cost"] == pytest.approx(meter.energy_cost, rel=0.12)
        assert today["energy_kwh"] == pytest.approx(meter.energy_kwh, rel=0.12) != 0

        tank = [node["id"] for node in (await get(api, "/network"))["nodes"]].index("hill")
        record, past, ahead = (
            await get(api, "/plans/latest"),
            await get(api, "/map", at="2026-03-02T02:00"),
            await get(api, "/map", at="2026-03-02T15:00"),
        )
        reading = (
            await get(api, "/history", name="tank_hill_level", start="2026-03-02T02:00", limit=1)
        )["points"][0]
        planned = await get(
            api,
            "/history",
            kind="planned",
            name="tank/hill/level_m",
            start="2026-03-02T15:00",
            end="2026-03-02T15:10",
        )
        assert (past["kind"], ahead["kind"]) == ("past", "forecast")
        assert past["pressures_m"][tank] == pytest.approx(reading["value"], abs=0.06)
        assert ahead["pressures_m"][tank] == pytest.approx(planned["points"][0]["value"], abs=0.06)
        assert 5 < ahead["ages_h"][tank] < 100
        low, high = record["plan"]["level_bands_m"]["hill"]
        assert low[0] == high[0] and low[40] < record["plan"]["levels_m"]["hill"][40] < high[40]

        export = await api.get(
            "/history.csv",
            params={"series": ["reading:tank_hill_level", "planned:tank/hill/level_m"]},
        )
        assert {row["kind"] for row in csv.DictReader(export.text.splitlines())} == {
            "reading",
            "planned",
        }
        assert (
            len((await get(api, "/history", name="tank_hill_level", every_seconds=3600))["points"])
            == 8
        )


@pytest.mark.long
async def test_a_plans_changes_are_told_and_a_rejected_plan_is_not_followed(tmp_path):
    async with rig(tmp_path, MONDAY + timedelta(hours=16), more=NO_RESERVE) as (loop, api):
        await api.post(
            "/holds",
            json={
                "pump": "lift",
                "speed": 1,
                "start": "2026-03-02T17:00",
                "end": "2026-03-02T18:00",
                **OPERATOR,
            },
        )
        await loop.run_for(minutes(5))
        first = (await get(api, "/plans/2/changes"))[0]
        assert (first["target"], first["start"], first["before"], first["after"]) == (
            "lift",
            "2026-03-02T17:00:00Z",
            0,
            1,
        )
        await api.post("/plans/2/rejection", json=OPERATOR)
        await loop.run_for(minutes(20))
        assert not loop.field.plant.setpoints()
        assert "plan 2 was rejected" in (await get(api, "/state"))["problems"]
        await api.post("/plans", json=OPERATOR)
        await loop.run_for(minutes(5))
        assert loop.field.plant.setpoints()


@pytest.mark.long
async def test_a_what_if_counts_a_zone_behind_its_inlet_and_no_saving_out_of_the_tanks(tmp_path):
    async with rig(tmp_path, network=net3()) as (_, api):
        shut = (await api.post("/what-ifs", json={"links_closed": ["247"]})).json()
        fire = {"pumps_out": ["335"], "fire": {"node": "123"}}
        out = (await api.post("/what-ifs", json=fire)).json()
    for way in ("unanswered", "replanned"):
        course, lost_m3 = shut[way], shut["current"]["delivered_m3"] - shut[way]["delivered_m3"]
        assert course["low_pressures_m"] == dict.fromkeys(["215", "217", "219", "225"], 0)
        assert course["unserved_m3"] == pytest.approx(lost_m3, rel=0.02) and lost_m3 > 500
        assert course["extra_cost"] is None
        assert out[way]["stored_m3"] < out["current"]["stored_m3"] - 1000
        assert out[way]["cost"] < out["current"]["cost"] and out[way]["extra_cost"] is None
