"""The whole service, through seeded histories of orders, faults, restarts and clock steps.

A failure prints its shrunk history. To replay one, paste it into `check(...)` here.
"""

import pytest

from tests.simulation import events
from tests.simulation.defects import DEFECTS, hunt
from tests.simulation.drawing import draw
from tests.simulation.runner import run
from tests.simulation.shrinking import report, shrink

SHORT, LONG, BATCH = 10, 300, 25


def check(history):
    outcome = run(history)
    if outcome.breaks:
        pytest.fail(report(shrink(outcome)), pytrace=False)
    return outcome


@pytest.mark.parametrize("seed", range(SHORT))
def test_the_invariants_hold(seed):
    check(draw(seed))


def test_a_printed_history_replays_exactly():
    history = draw(3)
    first, again = run(history), run(eval(str(history), vars(events).copy()))
    assert first.writes
    assert (first.writes, first.trace) == (again.writes, again.trace)


@pytest.mark.long
@pytest.mark.parametrize("first", range(SHORT, SHORT + LONG, BATCH))
def test_the_invariants_hold_in_many_histories(first):
    for seed in range(first, first + BATCH):
        check(draw(seed))


@pytest.mark.long
@pytest.mark.parametrize("name", DEFECTS)
def test_a_defect_that_is_put_back_is_found(name):
    _, outcome = hunt(name, most_hours=2000)
    assert outcome is not None
