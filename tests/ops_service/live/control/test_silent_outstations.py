"""A fault hands back only the devices that depend on what was lost."""

import pytest

from tests.support.control.bench import Link
from tests.support.control.sites import HILL, STATION, TWO_ZONES

BOTH_ON = {"lift": 1, "booster": 1}


def cut_the_link(bench):
    bench.links["radio"].cut()


def silence(*tags):
    return lambda bench: bench.spoilt.update(dict.fromkeys(tags))


@pytest.mark.parametrize(
    "lose, lost, kept, cause",
    [
        pytest.param(cut_the_link, "booster", "lift", "radio", id="its link"),
        pytest.param(silence("booster_speed"), "booster", "lift", "booster_speed", id="its speed"),
        pytest.param(silence("high_level"), "booster", "lift", "high_level", id="the upper level"),
        pytest.param(silence("low_level"), "lift", "booster", "low_level", id="the lower level"),
    ],
)
async def test_only_the_pump_that_depends_on_a_silent_outstation_is_handed_back(
    start, lose, lost, kept, cause
):
    bench = await start(TWO_ZONES, dict(BOTH_ON), step_s=60)
    lose(bench)
    async for _ in bench.steps(10):
        assert bench.follows(kept) == 1
    assert bench.follows(lost) is None
    assert cause in (await bench.shown(lost))["why_local"]
    assert (await bench.shown(kept))["owner"] == "plan"
    left_out = (await bench.get("/plans/latest"))["left_out"]
    assert [name for name in left_out if name.startswith("pump")] == [f"pump {lost}"]
    assert [pump.id for pump in bench.planner.briefs[-1].pumps.pumps] == [kept]

    bench.spoilt.clear()
    bench.links["radio"].mend()
    await bench.run(5)
    assert bench.plant.setpoints() == BOTH_ON


async def test_a_silent_flow_meter_hands_nothing_back(start):
    bench = await start(TWO_ZONES, dict(BOTH_ON), step_s=60)
    bench.spoilt["booster_flow"] = None
    async for _ in bench.steps(10):
        assert bench.plant.setpoints() == BOTH_ON
    assert list(await bench.alarms("stale")) == ["booster_flow"]


async def test_a_persons_hold_goes_on_without_the_tanks_level(start):
    bench = await start(HILL, {"lift": 1}, step_s=60)
    await bench.hold("pump", "lift", 1)
    bench.links["radio"].cut()
    async for _ in bench.steps(10):
        assert bench.follows("lift") == 1
    assert "no tank level is fresh" in (await bench.get("/state"))["problems"][0]


async def test_a_pump_whose_only_level_is_frozen_is_handed_back_until_it_moves(start):
    bench = await start(STATION, {"duty": 0, "standby": 0}, levels={"hill": 5})
    bench.misread("hill_level", value=5.0)
    await bench.until(lambda: bench.service.live_state.estimate.suspects, 120)
    assert "frozen" in (await bench.shown("duty"))["why_local"]
    await bench.run(10)  # the PLC's timer
    async for _ in bench.steps(120):
        assert bench.plant.setpoints() == {}
    bench.spoilt.clear()
    await bench.until(lambda: bench.follows("duty") is not None, 120)


async def test_the_first_plan_waits_for_a_link_whose_readings_come_before_it_is_up(
    start, monkeypatch
):
    async def deliver_anyway(link, readings):
        for reading in readings:
            link._deliver(reading)

    with monkeypatch.context() as patch:
        patch.setattr(Link, "mend", Link.cut)
        patch.setattr(Link, "publish", deliver_anyway)
        bench = await start(HILL, {"lift": 1})
    for link in bench.links.values():
        link.mend()
    await bench.react()
    assert [plan["reason"] for plan in await bench.get("/plans")] == ["start-up"]
    assert bench.follows("lift") == 1
