"""Defects that the service once had, each put back by patching one function, to try the checker."""

from tests.simulation.drawing import draw
from tests.simulation.runner import run

DEFECTS = {}


def put_back(name):
    return DEFECTS[name]()


def hunt(name, most_hours, first_seed=0):
    """The hours lived, and the first outcome with a break that the sound service does not show."""
    lived, seed = 0.0, first_seed
    while lived < most_hours:
        with put_back(name):
            outcome = run(draw(seed))
        lived, seed = lived + outcome.hours, seed + 1
        if outcome.breaks and not run(outcome.history).breaks:
            return lived, outcome
    return lived, None
