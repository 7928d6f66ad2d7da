"""Leaks on pipes, and links that crews have shut off."""

from dataclasses import replace

import numpy as np
import pytest

from ops_service.rehearsal.demo_networks import town
from ops_service.site.load import read_network
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Action, Conditions, Mains, Model, PipeLeak

TOWN = read_network(town().network)
LEAK = PipeLeak("west_main2", 5.0, 40.0)


def state(engine):
    trace = Trace(TOWN, "demands", "positions", rows=1)
    engine.solve(trace)
    return trace


def flow_lps(trace, link):
    return trace.field("flows")[:, TOWN.links[link]]


@pytest.mark.parametrize("background", [0, 0.006])
def test_a_leak_follows_the_pressure_and_leaves_no_trace_once_mended(background):
    engine = Engine(Model(TOWN, leak_lps_per_km=background))
    before = state(engine)
    engine.set_mains(Mains((LEAK,)))
    leaking = state(engine)
    ends_m = leaking.pressures_m(TOWN.link_ends[TOWN.links[LEAK.pipe]])[0]
    expected_lps = 5 * np.mean((ends_m / 40) ** (1.18 if background else 0.5))
    assert leaking.leakage_lps - before.leakage_lps == pytest.approx(expected_lps, rel=0.02)
    assert leaking.delivered_lps == pytest.approx(before.delivered_lps)
    pressures_m = leaking.pressures_m(np.arange(len(TOWN.node_ids)))[0]
    assert engine.emitters.leaks_lps(pressures_m) == pytest.approx(expected_lps)
    engine.set_mains(Mains())
    assert state(engine).leakage_lps == pytest.approx(before.leakage_lps, abs=1e-2)


def test_a_pipe_that_is_shut_off_does_not_leak_and_those_beyond_it_are_owed_nothing():
    mains = Mains((PipeLeak("service", 5, 40),), ("service",))
    engine = Engine(Model(TOWN), Conditions(mains=mains))
    for _ in range(2):
        trace = engine.run([], 7200, "demands")
        is_hospital = TOWN.nodes["hospital"] == TOWN.consumers
        assert (trace.supplied == ~is_hospital).all()
        assert trace.delivered_lps[:, is_hospital].max() < 1e-6
        assert trace.leakage_lps.max() < 0.01
    engine.set_mains(replace(mains, shut=()))
    reopened = state(engine)
    assert reopened.supplied.all() and reopened.leakage_lps > 4


def test_neither_a_rule_nor_an_action_starts_a_pump_that_is_shut_off():
    conditions = Conditions(levels_m={"tower": 3.0}, mains=Mains(shut=("lift",)))
    engine = Engine(Model(TOWN), conditions)
    assert not flow_lps(engine.run([], 3600), "lift").any()
    engine.set_mains(Mains())
    assert flow_lps(state(engine), "lift") > 50, "its own rule starts it again"
    assert not flow_lps(engine.run([Action(0, "pump_speed", "lift", 1)], 3600), "lift").any()


def test_a_reducing_valve_returns_to_its_setting():
    engine = Engine(Model(TOWN))
    engine.set_mains(Mains(shut=("east_inlet",)))
    assert abs(flow_lps(state(engine), "east_inlet")) < 1e-3
    engine.set_mains(Mains())
    assert state(engine).pressures_m(np.array([TOWN.nodes["east0"]])) == pytest.approx(48)


def test_a_part_that_was_cut_off_in_one_run_does_not_leak_in_the_next():
    engine = Engine(Model(TOWN, isolators=["service"]))
    engine.run([Action(0, "link_status", "service", 0)], 3600)
    assert engine.run([], 3600, "demands").leakage_lps == pytest.approx(0, abs=1e-6)
