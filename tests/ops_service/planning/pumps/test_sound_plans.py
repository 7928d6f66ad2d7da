"""However little the search may do, no plan is worse than the plain ones. What is missed has a cause."""

import re
import tomllib
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service import plan_pumps, site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.pumps import planner
from ops_service.planning.pumps.fallbacks import Candidates
from ops_service.planning.pumps.schedule import from_actions
from ops_service.planning.pumps.verification.best_cases import BestCases
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import Rank, is_worse, severities
from ops_service.site.problems.planning import offline_problem
from simulator_twin.network.model import Conditions
from tests.support.basics import DATA, HILL, MONDAY, NET3, NIGHT_IS_CHEAP
from tests.support.model_files import town

TWO_SOURCES = DATA / "two_sources.inp"


def site(network=HILL, **keys):
    return site_from_network(network, **{"tariff": {"hourly": NIGHT_IS_CHEAP}, **keys})


def written(folder, text):
    (path := folder / "changed.inp").write_text(text)
    return path


def missed(plan):
    return {(each.limit, each.asset): each for each in plan.shortfalls}


@settings(max_examples=12)
@given(
    level_m=st.floats(0.6, 5.9),
    demand=st.floats(0.2, 3.5),
    floor_m=st.sampled_from([0, 20, 41]),
    evaluations=st.integers(1, 25),
)
def test_no_plan_is_worse_than_the_own_rules_or_supplies_less_than_every_pump_on(
    level_m, demand, floor_m, evaluations
):
    made = site(TWO_SOURCES, limits={"min_pressure_m": floor_m})
    conditions = Conditions({"hill": level_m}, demand_scales=np.full((1, 1), demand))
    problem = replace(offline_problem(made, MONDAY), conditions=conditions)
    plan = planner.plan_pumps(problem, Budget(evaluations=evaluations))
    ours, theirs = severities(plan.shortfalls), severities(plan.own_rules.shortfalls)
    assert not is_worse(ours, theirs)
    assert is_worse(theirs, ours) or plan.cost <= plan.own_rules.cost
    every = Verifier(problem).assess(np.ones((3, problem.slots))).severities
    assert every[Rank.BALANCE] or ours[Rank.SUPPLY] <= 1.02 * every[Rank.SUPPLY] + 0.05


def test_a_feeder_is_not_rested_while_its_tank_would_stand_empty():
    """As in a burst, with a plan in force that rests the pump, and no time to search."""
    made = site(NET3, pumps={"bypasses": {"335": "330"}})
    conditions = Conditions({"2": 3.0}, demand_scales=np.full((1, len(made.model.zones)), 1.3))
    problem = replace(offline_problem(made, MONDAY), conditions=conditions, midnights_s=())
    rested = np.array([[0.0] * problem.slots, [1.0] * problem.slots])
    verifier = Verifier(problem)
    assert "tank 2 runs empty" in verifier.assess(rested).shortfalls[0].text
    chosen = Candidates(verifier, BestCases(verifier), lambda: False).choose([rested])
    assert chosen.severities[Rank.SUPPLY] == 0


def test_a_run_that_does_not_balance_is_not_chosen(tmp_path):
    network = written(tmp_path, TWO_SOURCES.read_text().replace("Units", "Trials 4\nUnits"))
    problem = offline_problem(site(network), MONDAY)
    cheapest = from_actions(problem, plan_pumps(site(TWO_SOURCES), evaluations=40).actions)
    verifier = Verifier(problem)
    assert verifier.assess(cheapest).shortfalls[0].limit == "balance"
    chosen = Candidates(verifier, BestCases(verifier), lambda: True).choose([cheapest])
    assert chosen.trace.unbalanced_s == []


def test_supply_comes_before_a_licence_and_the_plan_says_why():
    well = {"daily_licence_m3": 100, "yearly_licence_m3": 10_000_000}
    plan = plan_pumps(site(sources={"well": well}), evaluations=60)
    assert min(plan.levels_m["hill"]) > 0.5
    assert [(m.limit, m.unavoidable) for m in plan.shortfalls] == [
        ("daily_licence", True),
        ("end_level", True),
    ]
    assert "the sources may give 100 m3, and it takes 597 m3" in plan.shortfalls[0].cause


def test_limits_that_could_each_be_met_alone_are_not_called_unavoidable():
    licences = {"river": {"daily_licence_m3": 100}, "well": {"daily_licence_m3": 100}}
    plan = plan_pumps(site(TWO_SOURCES, sources=licences), evaluations=20)
    assert {m.unavoidable for m in plan.shortfalls if m.limit == "daily_licence"} == {False}
    two_tanks = site(DATA / "two_tanks.inp", sources={"well": {"daily_licence_m3": 1200}})
    plan = plan_pumps(two_tanks, evaluations=80)
    assert {m.unavoidable for m in plan.shortfalls if m.limit == "end_level"} == {False}


@pytest.mark.parametrize("may_stop", [False, True])
def test_a_least_flow_that_only_full_tanks_prevent_is_not_called_unavoidable(may_stop):
    well = {"min_flow_lps": 90 if may_stop else 45, "may_stop": may_stop}
    plan = plan_pumps(site(sources={"well": well}), evaluations=10)
    assert not missed(plan)["low_flow", "well"].unavoidable


def test_water_lost_at_a_full_tank_meets_no_least_flow(tmp_path):
    """EPANET 2.3 goes on filling this tank, and 2.2 does not."""
    network = written(tmp_path, TWO_SOURCES.read_text().replace("6    32", "6    20"))
    made = site(network, pumps={"tanks_may_fill": True}, sources={"river": {"min_flow_lps": 45}})
    problem = offline_problem(made, MONDAY)
    plan = Verifier(problem).verify(np.outer([1.0, 1, 0], np.ones(problem.slots)), "given")
    assert ("low_flow", "river") in missed(plan)
    assert re.search(r"tank hill takes in [\d,]+ m3 while it is full", str(plan.notices))


def test_a_short_hold_gives_up_starts_before_it_overfills_a_tank(tmp_path):
    text = HILL.read_text().replace("6    20", "6    6")
    hold = {"start": datetime(2026, 3, 2, 12), "end": datetime(2026, 3, 2, 12, 15)}
    made = site(written(tmp_path, text), pumps={"each": {"lift": {"holds": [hold]}}})
    plan = plan_pumps(made, evaluations=20)
    assert not any(severities(plan.shortfalls)[: Rank.END_LEVELS])
    assert plan.speed_at("lift", 12 * 3600) == 0
    assert "the own rules' figures leave out the holds on lift" in str(plan.notices)


@pytest.mark.parametrize(
    ("change", "keys", "limit", "cause", "waiver"),
    [
        (("hc 50", "hc 5"), {}, "low_level", "even with pump P1 running", "tanks.T.may_empty = true"),
        (
            ("hc 50", "hc 17"), {}, "end_level",
            "even with pump P1 running", "tanks.T.end_level_m = 0.5",
        ),
        (
            (), {"limits": {"node_min_pressure_m": {"E": 50}}}, "low_pressure",
            "", "limits.node_min_pressure_m.E = 20",
        ),
        (
            (), {"tanks": {"T": {"min_level_m": 4}}}, "low_level",
            "even with pump P1 running", "tanks.T.min_level_m = 1",
        ),
        (
            (), {"tanks": {"T": {"min_level_m": 2, "reserve_m": 2}}}, "low_level",
            "even with pump P1 running", "tanks.T.reserve_m = 0",
        ),
        (
            (), {"sources": {"R": {"min_flow_lps": 90}}}, "low_flow",
            "even with pump P1 running", "sources.R.min_flow_lps = 0",
        ),
    ],
)  # fmt: skip
def test_what_nothing_could_meet_has_its_cause_and_a_key_that_waives_it(
    tmp_path, change, keys, limit, cause, waiver
):
    network = written(tmp_path, town(*change))
    plan = plan_pumps(site(network, **keys), evaluations=40)
    found = next(each for each in plan.shortfalls if each.limit == limit)
    assert found.unavoidable
    assert cause in found.cause != ""
    assert waiver.startswith(f"{found.waiver} = ")
    waived = plan_pumps(site(network, **keys | tomllib.loads(waiver)), evaluations=40)
    assert (limit, found.asset) not in missed(waived)


def test_what_only_this_plan_misses_is_not_called_unavoidable():
    """One pump could fill the tank to its end level, or keep to its cap, but not both."""
    stations = {"intake": {"pumps": ["lift"], "max_power_kw": 5}}
    plan = plan_pumps(site(stations=stations), evaluations=40)
    assert not missed(plan)["power", "intake"].unavoidable
    assert ("low_level", "hill") not in missed(plan)


def test_where_no_schedule_does_better_the_own_rules_keep_the_pumps(tmp_path):
    """The tank is too small for the shortest run that a schedule may have."""
    network = written(tmp_path, HILL.read_text().replace("6    20", "6    2"))
    plan = plan_pumps(site(network, pumps={"min_run_minutes": 60}), evaluations=40)
    assert plan.actions == []
    assert plan.cost == plan.own_rules.cost
    assert "they keep every pump" in plan.notices[-1]
