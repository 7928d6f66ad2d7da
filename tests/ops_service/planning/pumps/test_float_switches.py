from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.planning.budget import Budget
from ops_service.planning.pumps.evaluation import STRICT, Evaluator
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.playback.float_switches import mended
from ops_service.planning.pumps.problem import Hold
from ops_service.planning.pumps.schedule import obeys_rules
from tests.ops_service.planning.pumps.test_live_search import LOW_LATE, live_problem, running
from tests.support.basics import DATA

RULES = {"min_run_minutes": 30, "min_rest_minutes": 30, "max_starts": 12}


def before_and_after(problem, speeds):
    evaluator = Evaluator(problem, Budget(evaluations=100))
    before = evaluator(speeds)
    return before, mended(evaluator, before, STRICT)


@settings(max_examples=25)
@given(st.lists(st.booleans(), min_size=12, max_size=12))
def test_any_schedule_ends_inside_the_tanks_limits_and_the_pumps_rules(hours):
    problem, shares = live_problem(0.3, **RULES), np.repeat([hours], 8, axis=1).astype(float)
    _, after = before_and_after(problem, round_schedule(problem, shares, shares))
    assert after.breach == 0
    assert obeys_rules(problem, 0, after.speeds[0] > 0)


def test_a_sound_schedule_and_an_offline_one_are_left_alone():
    before, after = before_and_after(live_problem(), LOW_LATE)
    assert after is before and not before.breach
    before, after = before_and_after(replace(live_problem(), soft_margins=False), running())
    assert after is before and before.breach


def test_a_hold_is_kept_though_the_tank_runs_low():
    problem = live_problem(0.3, **RULES)
    problem = replace(problem, pumps=(replace(problem.pumps[0], holds=(Hold(0, 43_200, 0),)),))
    before, after = before_and_after(problem, running())
    assert 0 < after.breach < before.breach
    assert not after.speeds[0, :48].any() and after.speeds[0, 48]


def test_a_pump_is_started_for_the_pressures_that_it_can_lift(tmp_path):
    text = (DATA / "sim_district.inp").read_text().replace("outlet  hill", "outlet cross")
    (tmp_path / "direct.inp").write_text(text.replace("500     250", "500     150"))
    problem = live_problem(network=tmp_path / "direct.inp", **RULES)
    trace = before_and_after(problem, LOW_LATE)[0].trace
    floors_m = trace.pressures_m(problem.network.consumers).min(axis=0) + 0.2
    problem = replace(problem, limits=replace(problem.limits, min_pressures_m=floors_m))
    before, after = before_and_after(problem, LOW_LATE)
    for outcome, short in ((before, 6), (after, 1)):  # a valve holds one pressure, whatever runs
        pressures_m = outcome.trace.pressures_m(problem.network.consumers)
        assert (pressures_m < floors_m).any(axis=0).sum() == short
    assert after.speeds.sum() > before.speeds.sum()
