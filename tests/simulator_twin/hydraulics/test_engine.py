import math
from dataclasses import replace
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import wntr
from hypothesis import given, settings
from hypothesis import strategies as st

import ops_service
from ops_service.rehearsal.demo_networks import example_network
from ops_service.site.load import read_network
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.indices import NEEDS, reliability
from simulator_twin.hydraulics.simulation import simulate
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.graph.layout import layout
from simulator_twin.network.graph.topology import find_bypasses
from simulator_twin.network.inp import parse_network
from simulator_twin.network.model import Action, Conditions, Model, file_time_s
from simulator_twin.network.toolkit import NetworkError, SolverError
from tests.support.basics import HILL, MONDAY, NET3, shared

DAY = 86_400


def hill_with(*pairs):
    text = HILL.read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return parse_network(text)


@pytest.mark.parametrize("name", ["Net1", "Net3", "ky4"])
def test_results_are_those_of_another_epanet(name, tmp_path):
    model = wntr.network.WaterNetworkModel(str(example_network(name)))
    model.options.time.duration = DAY
    theirs = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
    ours = ops_service.simulate(ops_service.site_from_network(model))
    assert ours["times_s"] == list(theirs.node["pressure"].index)
    for node in model.junction_name_list + model.tank_name_list:
        assert ours["nodes"][node]["pressure_m"] == pytest.approx(
            list(theirs.node["pressure"][node]), abs=0.02
        )
    for pump in model.pump_name_list:  # ky4's are rated in horsepower
        assert ours["links"][pump]["flow_lps"] == pytest.approx(
            list(1000 * theirs.link["flowrate"][pump]), abs=0.1
        )


@pytest.mark.long
def test_every_public_network_opens_and_runs():
    paths = sorted(shared("networks").rglob("*.inp"))
    for path in paths:
        network = read_network(path)
        assert np.isfinite(simulate(Model(network), 7200).pressures_m).all(), path
        assert np.isfinite(layout(network)).all(), path
    assert len(paths) > 20


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_accents_survive_any_encoding(tmp_path, encoding):
    path = tmp_path / "réseau à l'été.inp"
    path.write_text(
        HILL.read_text().replace("village", "église"), encoding=encoding, newline="\r\n"
    )
    assert "église" in read_network(path).nodes


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("800     250", "800     wide", "line 19: illegal numeric value wide"),
        ("HEAD curve", "HEAD other", "line 24: undefined curve other"),
        ("village  farm ", "village  barn ", "line 21: undefined node barn"),
        ("60    3 ", "60    9 ", "line 15: invalid lower/upper levels"),
    ],
)
def test_a_broken_file_gets_its_line_and_cause(old, new, said):
    with pytest.raises(NetworkError, match=said):
        hill_with(old, new)


def test_hourly_runs_add_up_to_the_day(net3):
    day = Engine(Model(net3)).run([], DAY)
    conditions = Conditions()
    for hour in range(24):
        engine = Engine(Model(net3), replace(conditions, file_times_s=(3600 * hour,)))
        trace = engine.run([], 3600)
        conditions = Conditions(
            dict(zip("123", trace.levels_m[-1], strict=True)),
            engine.positions(net3.controlled_links),
        )
    assert trace.levels_m[-1] == pytest.approx(day.levels_m[-1], abs=0.002)


def test_a_commanded_pump_takes_its_bypass_along(net3):
    assert find_bypasses(net3) == {"335": "330"}
    actions = [Action(0, "pump_speed", "335", 0.0), Action(3600, "pump_speed", "335", 1.0)]
    trace = Engine(Model(net3, bypasses={"335": "330"})).run(actions, 7200)
    bypass = trace.field("flows")[:, net3.links["330"]]
    assert abs(bypass[0]) > 100
    assert bypass[-1] == 0


def test_a_rule_keeps_its_other_links_and_comes_back_whole():
    network = hill_with(
        "[STATUS]",
        "[RULES]\nRULE 1\nIF SYSTEM TIME >= 2\nTHEN PUMP lift SETTING IS 0.95\nAND PIPE lane STATUS IS CLOSED\n[STATUS]",
    )
    engine, lift = Engine(Model(network)), network.links["lift"]
    trace = engine.run([Action(0, "pump_speed", "lift", 0.0)], 3 * 3600, "positions")
    assert trace.positions(np.array([lift, network.links["lane"]]))[-1].tolist() == [0, 0]
    engine.rules.resume(lift)
    assert engine.run([], 3 * 3600, "positions").positions(np.array([lift]))[-1] == pytest.approx(
        0.95
    )


@settings(max_examples=25)
@given(st.lists(st.sampled_from([0.0, 0.9, 1.0]), min_size=8, max_size=8))
def test_water_is_conserved(hill, speeds):
    actions = [Action(1800 * k, "pump_speed", "lift", speed) for k, speed in enumerate(speeds)]
    trace = Engine(Model(hill)).run(actions, 4 * 3600, "demands")
    net_lps = trace.pump_flows_lps[:, 0] - trace.field("delivered")[:, hill.consumers].sum(axis=1)
    gained = hill.stored_m3(trace.levels_m[-1]) - hill.stored_m3(trace.levels_m[0])
    assert gained == pytest.approx(trace.steps_s @ net_lps / 1000, abs=0.05)


def test_extended_tanks_change_nothing_within_their_limits():
    network = hill_with(
        "20    0\n\n[PIPES]",
        "20    0  cone\n\n[PIPES]",
        "curve  50  58",
        "curve 50 58\ncone 0 0\ncone 3 700\ncone 6 1900",
    )
    real = Engine(Model(network)).run([], DAY)
    extended = Engine(Model(network), deep_tanks=["hill"], tall_tanks=["hill"])
    assert extended.run([], DAY).levels_m == pytest.approx(real.levels_m, abs=1e-3)
    assert extended.run([Action(0, "pump_speed", "lift", 0.0)], DAY).levels_m.min() < 0


def test_a_run_in_tiny_steps_is_stopped_and_names_the_tank(hill):
    engine = Engine(Model(hill))
    engine.max_solves = 5
    with pytest.raises(SolverError, match="tank hill"):
        engine.advance(DAY, Trace(hill))


def test_cut_off_consumers_are_unsupplied():
    network = hill_with("[CONTROLS]", "[CONTROLS]\nLINK lane CLOSED AT TIME 2")
    results = simulate(Model(network), 3 * 3600)
    assert results.unsupplied == {"farm": [7200, 10_800]}
    assert results.demands_lps[:, network.nodes["farm"]] == pytest.approx([2, 1.6, 0, 0])


def test_leakage_follows_pipe_length_and_pressure(hill):
    results = simulate(Model(hill, leak_lps_per_km=0.01, leak_exponent=1.18), 0)
    farm = hill.nodes["farm"]
    assert results.demands_lps[0, farm] - 2 == pytest.approx(
        0.01 * 0.35 * results.pressures_m[0, farm] ** 1.18, rel=0.01
    )


def test_a_leak_draws_no_water_in():
    network = hill_with("farm     25", "farm     95")
    assert simulate(Model(network, leak_lps_per_km=1), 0).demands_lps[
        0, network.nodes["farm"]
    ] == pytest.approx(2, abs=0.01)


def test_demand_follows_the_local_clock(hill):
    rome = ZoneInfo("Europe/Rome")
    assert file_time_s(hill, MONDAY, rome) == 3600
    assert file_time_s(hill, MONDAY + timedelta(days=35), rome) == 7200


def test_timers_come_round_again():
    assert read_network(NET3).times.cycle_s == 7 * DAY


def test_indices_follow_their_formulas(hill):
    trace = Engine(Model(hill)).run([Action(0, "pump_speed", "lift", 1.0)], 900, *NEEDS["combined"])
    village, farm = (1 - (p - 30) / 70 for p in trace.pressures_m(hill.consumers)[0])
    hydraulic = (3 * village + farm) / 4
    assert reliability(trace, "hydraulic") == pytest.approx(hydraulic)
    assert reliability(trace, "pump") == reliability(trace, "age") == 1
    assert reliability(trace, "combined") == pytest.approx(math.sqrt(0.7 * hydraulic + 0.3))
    day = Engine(Model(hill)).run([], DAY, *NEEDS["age"])
    assert reliability(day, "age", (1, 2)) < 0.15 < reliability(day, "age") < 0.6


def test_a_layout_keeps_neighbours_near(hill):
    places = dict(zip(hill.node_ids, layout(hill), strict=True))
    assert math.dist(places["village"], places["farm"]) < math.dist(
        places["outlet"], places["farm"]
    )


def test_a_run_that_cuts_consumers_off_is_the_same_after_a_water_age_run(net3):
    shut = [
        Action(at_s=0, kind="link_status", target=name, value=0)
        for name in ("10", "335", "330", "20", "40", "50")
    ]
    engine = Engine(Model(net3))
    ages = engine.run([], DAY, "quality").field("quality").copy()
    assert engine.run([], DAY, "quality").field("quality") == pytest.approx(ages)
    expected = Engine(Model(net3)).run(shut, 7200)
    assert engine.run(shut, 7200).levels_m == pytest.approx(expected.levels_m)
