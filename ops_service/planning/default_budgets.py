"""The budget that each kind of search gets where nobody has set one, mostly in seconds.

A live search gets more time on a larger network, since a simulation takes about as much longer.
The factors were chosen by judgement; docs/reference/benchmarks.md shows the times that they give.
"""

from __future__ import annotations

from simulator_twin.network.elements import Network

COMMAND_S = 30.0
"""For `waterops plan` and the Python API."""
COLD_START_FACTOR = 3
"""A cycle with no earlier plan to start from gets this many times as long."""
MOST_WARM_S = 26.0
"""For the pumps. It leaves time to verify the plan within half a minute."""
TIMETABLE_EVALUATIONS = 1000
"""In place of `timetable_s`, for a site whose plans have a budget in evaluations."""


def cycle_s(network: Network, valve_planners: int, is_warm: bool) -> float:
    """`valve_planners` counts those of pressure and rotation that run before the pumps'."""
    nodes = len(network.node_ids)
    pumps_s = _within(nodes * len(network.pumps) / 500, 1.8, MOST_WARM_S)
    valves_s = valve_planners * _within(nodes / 30, 2, 120)
    return (pumps_s + valves_s) * (1 if is_warm else COLD_START_FACTOR)


def assessment_evaluations(network: Network, has_valves: bool) -> int:
    """For each hourly plan of `waterops assess`, in simulations, so that its figures do not depend
    on the machine. The least is what one new shape and its polishing take.
    """
    return round(_within(9000 / len(network.node_ids), 22, 100)) * (1 + has_valves)


def timetable_s(network: Network) -> float:
    """On top of a cycle's, for drawing up a timetable of supply, which may then stand for weeks."""
    return _within(len(network.node_ids) / 10, 6, 120)


def response_s(network: Network) -> float:
    """For the proposal in a contamination, which people are waiting for."""
    return _within(len(network.node_ids) / 25, 4, 12)


def what_if_s(network: Network) -> float:
    return _within(len(network.node_ids) * len(network.pumps) / 1000, 3, 60)


def _within(seconds: float, least: float, most: float) -> float:
    return min(max(seconds, least), most)
