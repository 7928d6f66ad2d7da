import itertools

import numpy as np
import pytest

from ops_service import load_site, plan_pumps, site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.pumps.evaluation import Evaluator
from ops_service.planning.pumps.linear.hourly_effects import EffectsMeter, Survey
from ops_service.planning.pumps.linear.reshape import reshape
from ops_service.planning.pumps.schedule import obeys_rules
from ops_service.planning.pumps.verification.hard_starts import HardStarts
from ops_service.site.problems.planning import offline_problem
from simulator_twin.hydraulics.trace import Trace
from tests.support.basics import DATA, HILL, MONDAY, shared


def evaluator_of(site):
    return Evaluator(offline_problem(site, MONDAY), Budget(evaluations=100_000))


@pytest.mark.parametrize("seed", range(3))
def test_whole_blocks_come_near_the_best_of_all_schedules(seed):
    """A slot of pumping is over half of the tank's band, and there are few enough to try all."""
    rng = np.random.default_rng(seed)
    site = site_from_network(
        HILL,
        tariff={"hourly": rng.uniform(0.05, 0.3, 24).tolist()},
        pumps={"step_minutes": 180, "max_starts": 3},
        tanks={"hill": {"min_level_m": 2, "max_level_m": 4.6}},
    )
    evaluator = evaluator_of(site)
    problem, meter = evaluator.problem, EffectsMeter(evaluator)
    every = (np.array([on], dtype=float) for on in itertools.product((0, 1), repeat=8))
    outcomes = [evaluator(speeds) for speeds in every if obeys_rules(problem, 0, speeds[0] > 0)]
    found = evaluator(np.array([[1.0, 0] * 4]))
    for _ in range(2):
        found = evaluator(reshape(Survey(meter, found), found, rng, 1.0, 0.0, whole=True))
    assert not found.breach
    assert found.cost <= 1.005 * min(each.cost for each in outcomes if not each.breach)


def test_a_booster_is_measured_with_its_station():
    evaluator = evaluator_of(load_site(shared("cases/pumps-poormond-1.toml")))
    names = [[evaluator.problem.pumps[k].id for k in g] for g in EffectsMeter(evaluator).groups]
    assert sorted(map(sorted, names)) == [["1A", "2A", "3A"], ["4B"], ["5C"], ["6D"], ["7F"]]


@pytest.mark.long
def test_small_tanks_on_a_coarse_grid_are_planned_near_the_published_bound():
    plan = plan_pumps(load_site(shared("cases/pumps-poormond-2.toml")), evaluations=600)
    assert plan.shortfalls == []
    assert plan.cost <= 1.01 * 111.15


def test_a_pump_whose_starts_often_fail_to_balance_is_named():
    problem = offline_problem(site_from_network(DATA / "two_sources.inp"), MONDAY)
    hard, trace = HardStarts(problem), Trace(problem.network)
    speeds = np.zeros((3, problem.slots))
    speeds[0, 4:8] = speeds[1, 4:12] = speeds[2, 20:30] = 1
    trace.unbalanced_s = [4 * 900, 20 * 900]  # nobody can tell which of two is to blame
    news = []
    for _ in range(4):
        hard.observe(speeds, trace)
        news.append(hard.review())
    assert news == [False, False, True, False]
    (notice,) = hard.notices(speeds)
    assert "a start of pump deep" in notice
