"""A live plan is made anew each hour, so a margin that it misses far ahead is no reason to drop it."""

from dataclasses import replace

import numpy as np
import pytest

from ops_service import site_from_network
from ops_service.planning.budget import Budget
from ops_service.planning.parallel_search import SearchJob, split
from ops_service.planning.pumps.evaluation import SOUND, Evaluator
from ops_service.planning.pumps.fallbacks import Candidates
from ops_service.planning.pumps.linear.hourly_effects import EffectsMeter, Survey
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.linear.shift import trims
from ops_service.planning.pumps.planner import run_job
from ops_service.planning.pumps.schedule import from_actions, start_slots, to_actions
from ops_service.planning.pumps.verification.best_cases import BestCases
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import Rank
from ops_service.site.problems.planning import offline_problem
from tests.support.basics import DATA, MONDAY


def live_problem(reserve_m=0.0, outage_m=0.0, network=DATA / "sim_district.inp", **pumps):
    site = site_from_network(network, tariff={"hourly": [0.1] * 12 + [0.3] * 12}, pumps=pumps)
    problem = offline_problem(site, MONDAY)
    limits = replace(
        problem.limits, reserves_m=np.array([reserve_m]), outage_reserves_m=np.array([outage_m])
    )
    return replace(
        problem, limits=limits, soft_margins=True, midnights_s=(), end_levels_m=np.zeros(1)
    )


def running(*spans):
    speeds = np.zeros((1, 96))
    for first, end in spans:
        speeds[0, round(4 * first) : round(4 * end)] = 1
    return speeds


def outcome(speeds, **keys):
    return Evaluator(live_problem(**keys), Budget(evaluations=100))(speeds)


LOW_LATE = running((0, 2), (6, 9), (12, 15), (20.5, 24))
LOW_EARLY = running((4, 9), (12, 15), (17, 20), (22, 24))


def room_m(speeds):
    return float(outcome(speeds).trace.levels_m.min()) - 0.3


def test_a_margin_ranks_in_the_first_hours_and_later_only_costs_money():
    late = outcome(LOW_LATE, reserve_m=3 * room_m(LOW_LATE))
    early = outcome(LOW_EARLY, reserve_m=3 * room_m(LOW_EARLY))
    assert late.breach > 0 and late.worst == SOUND
    assert early.breach > 0 and early.worst == Rank.TARGETS


def test_a_limit_and_an_outage_reserve_rank_however_far_ahead():
    assert outcome(running((0, 2), (6, 9), (12, 15))).worst == Rank.SUPPLY
    assert outcome(LOW_LATE, outage_m=room_m(LOW_LATE) + 0.05).worst == Rank.TARGETS


@pytest.mark.parametrize("may_fill", [False, True])
def test_water_that_a_tank_cannot_hold_is_never_counted_on(may_fill):
    problem = live_problem(reserve_m=0.6, tanks_may_fill=may_fill)
    evaluator = Evaluator(problem, Budget(evaluations=100), fills=np.zeros(1, bool))
    assert evaluator(running((0, 24))).worst == Rank.EQUIPMENT


def test_a_rest_that_cannot_be_shortened_can_be_removed():
    speeds = running((0, 2), (6, 9), (12, 15), (19.5, 20), (21, 24))
    problem = live_problem(1.5 * room_m(speeds), min_rest_minutes=60, min_run_minutes=30)
    evaluator = Evaluator(problem, Budget(evaluations=1000))
    base = evaluator(speeds)
    tried = trims(Survey(EffectsMeter(evaluator), base), base, np.random.default_rng(0), 30)
    assert any(each[0, 80:84].all() for each in tried)


def test_a_distant_shortfall_is_met_shortly_before_it_and_not_from_now_on():
    speeds, verifier = running((0, 2), (6, 9), (12, 15)), Verifier(live_problem())
    assert verifier.assess(speeds).shortfalls
    chosen = Candidates(verifier, BestCases(verifier), lambda: True).choose([speeds])
    assert not chosen.shortfalls
    assert np.array_equal(chosen.speeds[:, :60], speeds[:, :60])


def test_every_pump_on_is_the_last_resort():
    verifier = Verifier(live_problem(tanks_may_fill=True, max_starts=1))
    candidates = Candidates(verifier, BestCases(verifier), lambda: False)
    assert not verifier.own.shortfalls or all(m.limit == "starts" for m in verifier.own.shortfalls)
    chosen = candidates.choose([running()])
    all_on = verifier.assess(running((0, 24)))
    assert not any(chosen.severities[: Rank.END_LEVELS])
    assert chosen.costs.bill < all_on.costs.bill


@pytest.mark.parametrize("speeds", [running((0, 2), (6, 9), (12, 15)), running((0, 24))])
def test_a_plan_in_force_is_mended_even_with_no_time_to_search(speeds):
    problem = live_problem(reserve_m=0.3)
    assert outcome(speeds).is_unfit
    problem = replace(problem, previous=tuple(to_actions(problem, speeds)))
    plan = run_job(SearchJob(problem, Budget(deadline=0), 0, 0)).plan
    assert not plan.shortfalls
    assert np.array_equal(from_actions(problem, plan.actions)[:, :4], speeds[:, :4])


@pytest.mark.parametrize("seed", range(2))
def test_the_two_jobs_of_a_cycle_begin_in_different_ways(seed):
    problem, speeds = live_problem(), running((0, 3), (6, 9), (12, 15), (18, 21))
    problem = replace(problem, previous=tuple(to_actions(problem, speeds)))
    jobs = split(problem, Budget(evaluations=20), seed)
    first, second = (run_job(job).plan for job in jobs)
    assert first.actions != second.actions


def test_a_charge_for_starts_merges_short_runs_and_keeps_their_hours():
    problem, shares = live_problem(), running((1, 4), (4.5, 5), (12, 15), (15.5, 16))
    assert np.array_equal(round_schedule(problem, shares, shares), shares)
    merged = round_schedule(problem, shares, shares, start_weight=3)
    assert len(start_slots(problem, 0, merged[0] > 0)) == 2
    assert merged.sum() == shares.sum()
