"""Transport, locating and the response planner."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service import plan, site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.response.harm_models import KnownSourceModel, MeanSourceModel
from ops_service.planning.response.planner import respond
from ops_service.rehearsal.demo_networks import town
from ops_service.site.errors import SiteError
from ops_service.site.problems.contamination import known_problem
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.model import Action, Model
from simulator_twin.quality.sources import Injection, Observation, injected, locate
from simulator_twin.quality.transport import Flows, Transport
from tests.support.basics import HILL, NET3, hill_site, waterops

HOUR = 3600
RESPONSE = {
    "valves": ["trunk2", "trunk3", "trunk4", "trunk5"],
    "hydrants": ["t3", "t4", "east3", "east6", "south3", "south6"],
    "pumps": ["lift"],
    "max_operations": 6,
}
INCIDENT = {
    "source": "t4",
    "rate_g_per_s": 0.5,
    "start_minute": 720,
    "end_minute": 1020,
    "respond_minute": 780,
}


def town_site(**response):
    return site_from_network(
        town().network,
        hydraulics={"step_minutes": 15},
        limits={"min_pressure_m": 15},
        response=RESPONSE | response,
        incident=INCIDENT,
    )


@pytest.fixture(scope="module")
def flows(net3):
    return Flows.of(Engine(Model(net3)).run([], 14 * HOUR, "demands"), 300)


@pytest.mark.parametrize("source", ["101", "120", "169", "River"])
def test_the_mean_source_model_agrees_with_epanet(source):
    incident = {
        "source": source,
        "rate_g_per_s": 6,
        "start_minute": 300,
        "end_minute": 700,
        "respond_minute": 240,
    }
    site = site_from_network(
        NET3,
        hydraulics={"step_minutes": 5},
        response={"valves": ["177"], "hydrants": ["185"]},
        incident=incident,
    )
    problem, actions = (
        known_problem(site),
        [Action(0, "hydrant_flow", "185", 10), Action(HOUR, "link_status", "177", 0)],
    )
    assert MeanSourceModel(problem)(actions).mass_kg == pytest.approx(
        KnownSourceModel(problem)(actions).mass_kg, rel=0.05
    )


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
def test_backward_is_the_transpose_of_forward(net3, flows, seed):
    rng = np.random.default_rng(seed)
    transport = Transport(net3, flows.first(40), sharp=rng if seed % 2 else None)
    rates, weights = rng.random((2, *transport.shape, 1))
    mg_per_l = transport.forward(rates)
    assert mg_per_l.min() >= 0
    assert (weights * mg_per_l).sum() == pytest.approx((transport.backward(weights) * rates).sum())


def test_carrying_on_from_the_past_equals_one_run(net3, flows):
    rates = injected(
        [Injection(net3.nodes["101"], HOUR, 9 * HOUR, 5)],
        len(net3.node_ids),
        300,
        range(len(flows)),
    )
    whole = Transport(net3, flows).forward(rates)
    assert Transport(net3, flows, 60).forward(rates[60:], whole[:60]) == pytest.approx(
        whole[60:], abs=1e-6
    )


def test_silent_sensors_and_samples_narrow_the_sources(net3, flows):
    def chances(*more):
        tripped = Observation(net3.nodes["161"], 0, 12 * HOUR, 0.1, dirty_s=11 * HOUR)
        belief = locate(net3, [flows], [tripped, *more], (1, 10), np.random.default_rng(0))
        return dict(zip(net3.node_ids, belief.by_node(len(net3.node_ids)), strict=True))

    alone = chances()
    assert sum(alone.values()) == pytest.approx(1)
    assert alone["River"] > 0.005 > 1e-9 > alone["255"]
    assert chances(Observation(net3.nodes["119"], 0, 12 * HOUR, 0.1))["River"] < alone["River"] / 3
    found_upstream = chances(
        Observation(net3.nodes["123"], 12 * HOUR, 12 * HOUR, 0.01, 12 * HOUR, kind="sample")
    )
    assert found_upstream["River"] > 2 * alone["River"] > 0
    assert found_upstream["159"] < alone["159"] / 3


@pytest.mark.parametrize(
    ("objective", "figure"),
    [("mass", "mass_kg"), ("nodes", "node_hours"), ("recovery", "recovery_minutes")],
)
def test_each_objective_gains_within_the_limits(objective, figure):
    found = plan(town_site(objective=objective), "response", evaluations=300)
    figures = found.response
    assert not found.shortfalls
    assert 0 < len(found.actions) == figures.operations <= 6
    assert all(action.at_s >= 780 * 60 and action.at_s % HOUR == 0 for action in found.actions)
    assert getattr(figures, figure) < (getattr(figures.no_action, figure) or np.inf)
    assert ("recovery lies beyond the horizon" in " ".join(found.notices)) == (
        figures.recovery_minutes is None
    )
    assert [each.operations for each in figures.trade_off] == sorted(
        {each.operations for each in figures.trade_off}
    )
    assert getattr(figures.trade_off[0], figure) == getattr(figures.no_action, figure)


def test_crews_need_time_and_a_live_response_reopens_nothing():
    problem = known_problem(town_site(crew_delay_minutes=90, max_operations=12))
    actions = respond(
        SearchJob(replace(problem, keeps_shut=True, known=None), Budget(evaluations=150), 0, 0)
    ).actions
    assert actions
    assert all(action.at_s >= 2 * HOUR for action in actions if action.kind != "pump_speed")
    assert not any(action.value for action in actions if action.kind == "link_status")


@pytest.mark.long
def test_a_response_under_way_is_kept_unless_another_is_clearly_better():
    problem = replace(known_problem(town_site()), known=None)
    first = respond(SearchJob(problem, Budget(evaluations=200), 0, 0))
    assert not respond(
        SearchJob(replace(problem, standing=tuple(first.actions)), Budget(evaluations=100), 1, 0)
    ).is_worth_changing
    assert respond(
        SearchJob(replace(problem, standing=()), Budget(evaluations=100), 1, 0)
    ).is_worth_changing


@pytest.mark.long
def test_the_command_and_its_refusals(tmp_path):
    keys = '[response]\nhydrants = ["village"]\n[incident]\nsource = "hill"\nrate_g_per_s = 1\nstart_minute = 0\nend_minute = 300\nrespond_minute = 0'
    arguments = ("plan", "response", hill_site(tmp_path, keys), "--evaluations", 60, "--fixed")
    found = json.loads(waterops(*arguments, "--method", "ga", "--plot", tmp_path / "p.png").stdout)
    assert [(a["at_s"], a["target"]) for a in found["actions"]] == [(0, "village")]
    assert found["response"]["mass_kg"] < found["response"]["no_action"]["mass_kg"]
    with pytest.raises(SiteError, match="response: add this section"):
        plan(site_from_network(HILL), "response")
    with pytest.raises(SiteError, match="after start_minute"):
        site_from_network(HILL, incident={**INCIDENT, "source": "hill", "end_minute": 5})
