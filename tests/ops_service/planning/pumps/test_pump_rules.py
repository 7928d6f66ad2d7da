from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.planning.pumps.evaluation import Outcome
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.pareto_archive import Archive
from ops_service.planning.pumps.perturbation import perturb
from ops_service.planning.pumps.problem import Hold, PumpRules
from ops_service.planning.pumps.schedule import from_actions, obeys_rules, to_actions
from ops_service.site.load import site_from_network
from ops_service.site.problems.planning import offline_problem
from tests.support.basics import HILL, MONDAY

DAY = offline_problem(site_from_network(HILL), MONDAY)
HOUR = 3600


def problem(rules, slots=24, **more):
    return replace(DAY, pumps=(rules,), step_s=HOUR, horizon_s=slots * HOUR, **more)


@pytest.mark.parametrize(
    ("rules", "midnights", "pattern", "allowed"),
    [
        ({"max_starts": 1}, None, "##..##", True),  # the day repeats, so this is one run
        ({"max_starts": 1}, None, "#.##..", False),
        ({"max_starts": 1}, (), "##..##", False),
        ({"max_starts": 1, "running": True}, (), "##..##", True),
        ({"max_starts": 2, "starts_made": 2}, (), "....##", False),
        ({"max_starts": 2, "starts_made": 2}, (4 * HOUR,), "....##", True),
        ({"min_run_s": 2 * HOUR}, (), ".#....", False),
        ({"min_run_s": 2 * HOUR}, (), ".....#", True),  # it runs on into the next plan
        ({"min_rest_s": 2 * HOUR, "unchanged_for_s": 600}, (), ".#####", False),
        ({"min_rest_s": 2 * HOUR, "unchanged_for_s": 600}, (), "..####", True),
        ({"holds": (Hold(1800, 5400, 0.0),)}, (), ".#####", False),
    ],
)
def test_switching_rules(rules, midnights, pattern, allowed):
    day = problem(PumpRules("lift", **rules), 6, midnights_s=midnights)
    assert obeys_rules(day, 0, np.array([mark == "#" for mark in pattern])) == allowed


some_rules = st.builds(
    PumpRules,
    st.just("lift"),
    max_starts=st.integers(0, 3),
    min_run_s=st.sampled_from([0, 5400, 3 * HOUR]),
    min_rest_s=st.sampled_from([0, 2 * HOUR]),
    running=st.booleans(),
    unchanged_for_s=st.sampled_from([0, 4000, 86_400]),
    starts_made=st.integers(0, 2),
    holds=st.sampled_from([(), (Hold(3 * HOUR, 5 * HOUR, 0.0),), (Hold(4 * HOUR, 5 * HOUR, 1.0),)]),
)


@settings(max_examples=150)
@given(
    some_rules,
    st.sampled_from([None, (), (4 * HOUR,)]),
    st.sampled_from([0, 1200]),
    st.integers(0, 999),
)
def test_rounding_obeys_the_rules_whenever_any_schedule_does(rules, midnights, offset_s, seed):
    day = problem(rules, 7, midnights_s=midnights, offset_s=offset_s)
    rng = np.random.default_rng(seed)
    shares = rng.random((1, day.slots))
    speeds = round_schedule(day, shares, 0 * shares)
    possible = any(
        obeys_rules(day, 0, np.array(on)) for on in product((False, True), repeat=day.slots)
    )
    assert obeys_rules(day, 0, speeds[0] > 0) == possible
    assert (from_actions(day, to_actions(day, speeds)) == speeds).all()
    if possible:
        assert obeys_rules(day, 0, perturb(day, speeds, rng, 2 * HOUR)[0] > 0)


def test_rounding_keeps_the_amount_pumped():
    shares = np.full((1, 24), 1 / 3)
    assert round_schedule(problem(PumpRules("lift", max_starts=2)), shares, 0 * shares).sum() == 8


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), min_size=1))
def test_the_archive_holds_exactly_the_undominated(points):
    archive = Archive()
    archive.extend(Outcome(np.zeros(0), cost, 0.0, index=index) for cost, index in points)
    best = {p for p in points if not any(q != p and q[0] <= p[0] and q[1] >= p[1] for q in points)}
    assert [(p.cost, p.index) for p in archive.points] == sorted(best)
