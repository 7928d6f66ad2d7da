"""Each reason is checked against a verification of the plan as it was changed."""

from dataclasses import replace

import numpy as np
import pytest

from ops_service import site_from_network
from ops_service.planning.pumps.problem import Hold
from ops_service.planning.pumps.schedule import from_actions
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.what_ifs.reasons import Switch, explain, switches_of
from ops_service.site.problems.planning import offline_problem
from simulator_twin.network.model import Action
from tests.support.basics import HILL, MONDAY, NIGHT_IS_CHEAP


def running(*hours):
    """On at the first, off at the second, and so on."""
    return [Action(3600 * h, "pump_speed", "lift", 1.0 - k % 2) for k, h in enumerate(hours)]


@pytest.fixture(scope="module")
def problem():
    return offline_problem(site_from_network(HILL, tariff={"hourly": NIGHT_IS_CHEAP}), MONDAY)


def verified(problem, actions):
    return Verifier(problem).verify(from_actions(problem, actions, np.nan), "")


def test_a_start_and_a_stop_are_explained_by_doing_otherwise(problem):
    actions = running(0, 8, 20)
    switches = switches_of(problem, actions)
    assert switches == [(0, "lift", True), (28_800, "lift", False), (72_000, "lift", True)]
    start, stop, _ = explain((problem, actions, switches))
    never, later = start.alternatives
    assert (never.instead, later.instead, later.minutes) == ("never", "later", 60)
    without = verified(problem, [Action(0, "pump_speed", "lift", 0.0), *running(20)])
    assert never.breaks == without.shortfalls[0] and never.breaks.limit == "low_level"

    planned, longer = verified(problem, actions), verified(problem, running(0, 9, 20))
    assert 0 < stop.alternatives[0].extra_cost < longer.cost - planned.cost  # it stores more water
    assert stop.alternatives[0].lower_tank is None and stop.alternatives[1].lower_tank == "hill"
    assert [each.instead for each in stop.alternatives] == ["later", "earlier"]


def test_what_a_hold_forbids_is_not_offered_as_an_alternative(problem):
    held = replace(problem, pumps=(replace(problem.pumps[0], holds=(Hold(28_800, 36_000, 0),)),))
    switches = [Switch(0, "lift", True), Switch(28_800, "lift", False)]
    start, stop = explain((held, running(0, 8, 20), switches))
    assert [each.instead for each in start.alternatives] == ["never"]
    assert (stop.is_held, stop.alternatives) == (True, [])
