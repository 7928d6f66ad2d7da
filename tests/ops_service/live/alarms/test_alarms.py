import contextlib
import re
from datetime import timedelta
from types import SimpleNamespace

import pytest

from ops_service import site_from_network
from ops_service.live.alarms.foreseen import foreseen
from ops_service.live.alarms.panel import Condition, Panel
from ops_service.live.records.journal import Journal
from ops_service.live.records.webhook_notices import Notices
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.planning.plan import Margin
from ops_service.rehearsal.lockstep import until
from ops_service.store.store import Store
from tests.support.basics import HILL, MONDAY, NET3
from tests.support.rig import OPERATOR, get, minutes, rig
from tests.support.webhook_receiver import receiver


@contextlib.contextmanager
def panel(folder, start=MONDAY):
    site, clock = (
        site_from_network(
            HILL,
            alarms={
                "tank_low": {"delay_seconds": 60, "deadband": 0.2},
                "stale": {"enabled": False},
            },
        ),
        SimpleNamespace(now=start),
    )
    with contextlib.closing(Store(folder)) as store:
        journal = Journal(store, lambda: clock.now, "site", False)
        alarms = Panel(site, lambda: clock.now, journal, Notices(site, lambda: clock.now, journal))

        def after(seconds, beyond):
            clock.now += timedelta(seconds=seconds)
            alarms.update(
                [Condition("tank_low", "hill", "low", beyond), Condition("stale", "tag", "stale")]
            )
            return [
                (a.id, bool(a.cleared), bool(a.acknowledged), bool(a.shelved_until))
                for a in alarms.current
            ]

        yield alarms, after


def test_delay_deadband_and_acknowledgement(tmp_path):
    standing, returned = [(1, False, False, False)], [(1, True, False, False)]
    with panel(tmp_path) as (alarms, after):
        for seconds, beyond, expected in [
            (100, 0.1, []),
            (50, -0.01, []),  # it did not last
            (10, 0.1, []),
            (59, 0.1, []),
            (1, 0.1, standing),
            (10, -0.19, standing),
            (10, -0.21, returned),
            (10, 0.1, returned),
            (60, 0.1, standing),
        ]:
            assert after(seconds, beyond) == expected
        assert alarms.acknowledge(1, "duty operator", "").acknowledged_by == "duty operator"
        assert after(10, -1) == []
        with pytest.raises(OrderConflict, match="is over"):
            alarms.acknowledge(1, "duty operator", "")


def test_a_shelf_outlives_a_restart_and_expires(tmp_path):
    with panel(tmp_path) as (alarms, after):
        after(0, 1), after(60, 1)
        alarms.shelve(1, 30, "duty operator", "a test")
    with panel(tmp_path, MONDAY + minutes(5)) as (alarms, after):
        assert after(1, -1) == [(1, False, False, True)]
        assert after(24 * 60, 1) == [(1, False, False, True)]
        assert after(3 * 60, 1) == [(1, False, False, False)]


@pytest.mark.long
async def test_one_lost_connector_is_one_alarm_one_notice_and_one_incident(tmp_path, mosquitto):
    with receiver() as (url, calls):
        more = f'[webhooks.duty]\nurl = "{url}"\nalarms_from = "high"'
        async with rig(tmp_path, network=NET3, mqtt_port=mosquitto.port, more=more) as (loop, api):
            mosquitto.stop()
            assert await until(lambda: not loop.service.connectors["outstations"].connected, 30)
            await loop.run_for(minutes(45))
            (alarm,) = await get(api, "/alarms")
            assert (alarm["kind"], alarm["subject"], alarm["priority"]) == (
                "connector",
                "outstations",
                "high",
            )
            assert alarm["advice"]
            assert [each["trigger"] for each in await get(api, "/incidents")] == ["lost_telemetry"]
            assert await until(lambda: calls, 30)
            assert [call["alarm"]["id"] for call in calls if call["event"] == "alarm"] == [
                alarm["id"]
            ]
            answer = await api.post(f"/alarms/{alarm['id']}/acknowledgement", json=OPERATOR)
            assert answer.json()["acknowledged_by"] == "duty operator"


@pytest.mark.long
async def test_an_empty_tank_is_foreseen_with_its_time(tmp_path):
    async with rig(tmp_path, MONDAY + timedelta(hours=6)) as (loop, api):
        loop.field.plant.set_level("hill", 1.2)
        await api.post(
            "/holds", json={"pump": "lift", "speed": 0, "end": "2026-03-03T00:00", **OPERATOR}
        )
        await loop.run_for(minutes(65))
        alarm = next(
            each
            for each in await get(api, "/alarms")
            if (each["kind"], each["subject"]) == ("predicted", "hill")
        )
        assert re.fullmatch(r"tank hill empties at 0[89]:\d\d", alarm["text"])


def test_a_person_needs_a_reason_to_shelve_an_urgent_alarm(tmp_path):
    with panel(tmp_path) as (alarms, after):
        after(0, 1), after(60, 1)
        with pytest.raises(OrderError, match="is urgent; to shelve it, give a reason"):
            alarms.shelve(1, 60, "duty operator", " ")
        assert alarms.shelve(1, 60, "a released program", "", by_person=False).shelved_until
        assert alarms.shelve(1, 60, "duty operator", "a test").shelved_why == "a test"
        assert alarms.current[0].node == "hill"


@pytest.mark.parametrize(
    ("limit", "advice"), [("high_level", "stop a pump"), ("low_level", "free a pump")]
)
def test_the_advice_for_a_foreseen_limit_suits_that_limit(limit, advice):
    margin = Margin(asset="hill", limit=limit, at_s=600, amount=-1, unit="m", text="")
    record = SimpleNamespace(start=MONDAY, plan=SimpleNamespace(shortfalls=[margin]))
    (found,) = foreseen(site_from_network(HILL), record, True, MONDAY)
    assert (advice in found.advice, found.place.node) == (True, "hill")
    assert ("free a pump" in found.advice) == (limit == "low_level")
