from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service import site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.response.evaluation import Evaluator
from ops_service.planning.response.harm_models import MeanSourceModel
from ops_service.planning.response.moves import Moves
from ops_service.planning.response.sections import Sections
from ops_service.rehearsal.demo_networks import example_network
from ops_service.site.problems.contamination import known_problem
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.graph.topology import without_source
from simulator_twin.network.model import Action
from simulator_twin.quality.plug_flow import Contents

VALVES = ["105", "107", "111", "116", "155", "173", "175", "177", "204", "221", "229", "247", "299"]


@cache
def problem():
    times = {"start_minute": 0, "end_minute": 300, "respond_minute": 600}
    site = site_from_network(
        example_network("Net3"),
        limits={"min_pressure_m": 1},
        response={"valves": VALVES},
        incident={"source": "120", "rate_g_per_s": 6, **times},
    )
    return known_problem(site)


def dries_somebody(shut):
    network = problem().scenario.network
    return without_source(network, [network.links[each] for each in shut])[network.consumers].any()


@settings(deadline=None)
@given(st.sets(st.sampled_from(VALVES)))
def test_sections_know_who_is_cut_off_as_the_whole_network_does(shut):
    sections = Sections(problem(), problem().scenario.limits)
    actions = [Action(0, "link_status", each, 0) for each in shut]
    assert sections.cuts_off(actions) == dries_somebody(shut)


def test_no_move_cuts_anybody_off_however_many_valves_it_shuts():
    evaluator = Evaluator(problem(), MeanSourceModel(problem()), Budget(evaluations=99))
    moves, current, most = (
        Moves(problem(), np.arange(len(VALVES)), np.random.default_rng(0)),
        evaluator.idle,
        0,
    )
    for _ in range(60):
        current = evaluator(moves(current))
        most = max(most, (current.tactic == 0).sum(axis=0).max())
        for column in np.unique(current.tactic, axis=1).T:
            assert not dries_somebody(np.array(VALVES)[column == 0])
    assert most >= 6


@pytest.mark.parametrize("source", ["120", "River"])
def test_plug_flow_loses_no_mass_and_can_go_on_from_where_it_stopped(source):
    model = problem().scenario.model
    network, trace = model.network, Engine(model).run([], 86_400, "demands")
    rates = np.zeros((96, len(network.node_ids)))
    rates[24:40, network.nodes[source]] = 2.0
    steps_s, flows, heads = trace.steps_s[:-1], trace.field("flows")[:-1], trace.field("heads")
    end, means = Contents.clean(network).after(steps_s, flows, heads, rates, 900)
    drawn_mg = steps_s @ (means[:, network.consumers] * trace.delivered_lps[:-1]).sum(axis=1)
    piped_mg = sum(
        ring[(first + np.arange(count)) % len(ring)].prod(axis=1).sum()
        for ring, (first, count) in zip(end.parcels, end.rings, strict=True)
    )
    stored_mg = sum(
        1000 * tank.volume_m3(level_m) * end.mg_per_l[tank.node]
        for tank, level_m in zip(network.tanks, trace.levels_m[-1], strict=True)
    )
    assert drawn_mg + piped_mg + stored_mg == pytest.approx(2000 * 16 * 900, rel=0.01, abs=1)

    noon = trace.row_at(43_200)
    half, _ = Contents.clean(network).after(steps_s[:noon], flows[:noon], heads, rates, 900)
    _, later = half.after(steps_s[noon:], flows[noon:], heads[noon:], rates[48:], 900)
    assert later == pytest.approx(means[noon:], rel=0.01, abs=0.01)
