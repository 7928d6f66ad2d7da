"""Groups the pumps whose effects do not add up, so that their combinations are measured whole."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from ops_service.planning.pumps.problem import PumpProblem
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.toolkit import SolverError

Setting = tuple[float, ...]
"""The speeds of a group of pumps."""

# These were chosen by judgement.
MAX_SETTINGS = 48
"""Pumps with more combinations than this are not tried in all of them."""
MAX_JOINED_SETTINGS = 16
SPEED_STEPS = 3
"""Speeds tried for a station with variable speed, from its fastest to its slowest."""
COUPLED_SHARE = 0.25
"""Two stations are one group if stopping one changes the other's flow by this share."""


def find_groups(problem: PumpProblem, engine: Engine) -> list[list[int]]:
    """All the pumps if they are few. Otherwise each station, with any that boosts it."""
    every = list(range(len(problem.pumps)))
    if can_list_settings(problem, every):
        return [every]
    groups, coupling = list(problem.stations), _coupling(problem, engine)
    for flat in np.argsort(-coupling, axis=None)[: (coupling > COUPLED_SHARE).sum()]:
        firsts = {problem.stations[each][0] for each in divmod(int(flat), len(coupling))}
        joined = sorted(k for group in groups if firsts & set(group) for k in group)
        if _count_settings(problem, joined) <= MAX_JOINED_SETTINGS:
            groups = sorted([joined, *(group for group in groups if not firsts & set(group))])
    return groups


def can_list_settings(problem: PumpProblem, pumps: list[int]) -> bool:
    """Whether these pumps have few enough distinct settings to try them all."""
    return len(pumps) <= 10 and _count_settings(problem, pumps) <= MAX_SETTINGS


def settings_of(problem: PumpProblem, pumps: list[int]) -> list[Setting]:
    """All settings of these pumps, where the running pumps of a station change speed together."""
    choices = []
    order: list[int] = []
    for station in problem.stations:
        if members := [k for k in station if k in pumps]:
            slowest, fastest = problem.slowest[members], problem.fastest[members]
            speeds = np.linspace(fastest, slowest, SPEED_STEPS).round(3)
            flags = list(product((0, 1), repeat=len(members)))
            choices.append(sorted({tuple((s * on).tolist()) for s in speeds for on in flags}))
            order += members
    places = [order.index(k) for k in pumps]
    joined = (sum(parts, ()) for parts in product(*choices))
    return [tuple(speeds[k] for k in places) for speeds in joined]


def _count_settings(problem: PumpProblem, pumps: list[int]) -> int:
    count = math.prod(len(each) + 1 for each in problem.identical if each[0] in pumps)
    is_variable = problem.slowest < problem.fastest
    return int(
        count * SPEED_STEPS ** sum(s[0] in pumps and is_variable[s].any() for s in problem.stations)
    )


def _coupling(problem: PumpProblem, engine: Engine) -> Floats:
    """By station that stops and station that runs on: the share by which its flow changes."""
    network, stations = problem.network, problem.stations
    trace, positions = Trace(network), (problem.fastest * problem.full_positions).tolist()
    engine.jump(0, [tank.min_level_m + tank.range_m / 2 for tank in network.tanks])
    try:
        for stopped in ([], *stations):
            for k, link in enumerate(problem.links):
                engine.set_position(link, positions[k] * (k not in stopped))
            engine.solve(trace)
    except SolverError:
        return np.zeros((len(stations), len(stations)))
    by_pump = np.abs(trace.field("flows")[:, problem.links])
    flows = np.column_stack([by_pump[:, station].sum(axis=1) for station in stations])
    shares = np.abs(flows[1:] - flows[0]) / np.maximum(flows[0], flows[1:]).clip(1)
    return np.asarray(shares * (1 - np.eye(len(stations))))
