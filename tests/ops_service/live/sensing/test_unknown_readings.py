"""A stale, bad, out-of-range or frozen reading never counts as a value."""

from dataclasses import replace

import pytest

from tests.support.control.bench import hours
from tests.support.control.sites import HILL, PUMP

WITH_AVAILABLE = HILL.wired("plc", lift=f"{PUMP} available")


async def test_a_bad_available_tag_leaves_a_held_pump_to_its_own_rules_and_never_stops_it(start):
    bench = await start(WITH_AVAILABLE, {"lift": 1}, levels={"hill": 2.5})
    await bench.hold("pump", "lift", 1)
    await bench.run(20)
    bench.misread("lift_available", quality="bad", value=0.0)
    await bench.run(30)
    assert set(bench.written("lift_speed_setpoint")) == {1}
    assert bench.follows("lift") is None and bench.is_on("lift")
    pump = await bench.shown("lift")
    assert pump["control"] == "own_rules"
    assert "lift_available" in pump["why_local"]
    assert "lift_available" in (await bench.alarms("order"))["pump lift"]

    bench.spoilt.clear()
    await bench.run(5)
    assert bench.follows("lift") == 1


@pytest.mark.parametrize(
    "spoil",
    [
        None,
        lambda reading: replace(reading, quality="bad", value=0.0),
        lambda reading: replace(reading, value=-32768.0),
    ],
    ids=["silent", "bad quality", "out of range"],
)
async def test_a_pump_whose_read_back_is_unknown_is_not_taken_to_be_off(start, spoil):
    bench = await start(HILL, {"lift": 1}, levels={"hill": 2.5})
    bench.spoilt["lift_speed"] = spoil
    await bench.run(40)
    pump = await bench.shown("lift")
    assert (pump["control"], pump["measured"], pump["speed"]) == ("unknown", False, 1)
    assert "lift_speed" in pump["why_local"]
    assert bench.follows("lift") is None and bench.is_on("lift")

    bench.spoilt.clear()
    await bench.run(10)
    assert bench.follows("lift") == 1
    assert (await bench.shown("lift"))["starts_today"] == 0  # it has run since before


async def test_a_gateway_that_repeats_old_values_with_new_stamps_confirms_nothing(start):
    bench = await start(HILL, {"lift": 1})
    for tag in ("lift_speed", "lift_flow", "plc_watchdog"):
        bench.misread(tag, value=bench.field.published[tag].value)
    await bench.run(45)
    assert (await bench.shown("lift"))["control"] == "unknown"
    assert bench.follows("lift") is None


@pytest.mark.parametrize("wanted, steps", [(0.88, [0.88]), (1.0, [0.91, 0.96, 1.0])])
async def test_a_pump_with_only_a_status_tag_ramps_from_its_last_setpoint(start, wanted, steps):
    works = replace(
        HILL.wired("plc", lift="status speed_setpoint heartbeat"),
        pumps="speed_range = [0.8, 1.0]",
        dispatch="max_speed_change_per_minute = 0.05",
    )
    bench = await start(works, {"lift": 0.86}, step_s=60)
    await bench.hold("pump", "lift", wanted)
    await bench.run(8)
    assert bench.written("lift_speed_setpoint") == pytest.approx([0.86, *steps])
    assert bench.plant.positions()["lift"] == pytest.approx(wanted)
    pump = await bench.shown("lift")
    assert (pump["speed"], pump["measured"]) == (wanted, False)


@pytest.mark.parametrize("keeps_order", [False, True], ids=["by stamps", "by the protocol's order"])
async def test_a_trip_is_seen_after_the_plcs_clock_is_put_back(start, keeps_order):
    bench = await start(HILL.wired("plc", **{"": ""}), {"lift": 1}, step_s=60)
    bench.links["plc"].keeps_order = bench.links["plc"].reports_changes_only = keeps_order
    await bench.run(2)
    for tag in ("lift_speed", "lift_flow"):
        bench.spoilt[tag] = lambda reading: replace(reading, at=reading.at - hours(1))
    bench.at_panel("lift", hand=0.0)
    await bench.run(1)
    assert bench.service.live_state.telemetry.value("lift_speed") == (0 if keeps_order else None)
    await bench.run(7)
    pump = await bench.shown("lift")
    assert (pump["speed"], pump["measured"]) == (0, True)
    assert bench.follows("lift") is None
    # By stamps alone, the stop was first unknown. The pump was handed back, and owes no answer.
    assert ("lift" in await bench.alarms("pump")) == keeps_order
    assert "60 min behind" in (await bench.alarms("clock"))["clock"]


async def test_a_reading_that_is_overdue_is_not_shown_as_live_before_it_is_stale(start):
    async def level():
        state = (await bench.api.get("/state")).json()
        (tag,) = (each for each in state["tags"] if each["name"] == "hill_level")
        return tag["is_late"], tag["problem"], state["tags_late"]

    bench = await start(HILL, {"lift": 1})
    await bench.run(5)
    assert await level() == (False, None, 0)
    bench.spoilt["hill_level"] = None
    await bench.run(20)
    assert await level() == (True, None, 1)
    bench.spoilt.clear()
    await bench.run(3)
    assert await level() == (False, None, 0)
