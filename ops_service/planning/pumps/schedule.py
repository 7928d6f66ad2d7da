"""Schedules as actions and back, and the rules on how a pump may be switched."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ops_service.planning.pumps.problem import PumpProblem
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Action


def to_actions(problem: PumpProblem, speeds: Floats) -> list[Action]:
    changed = np.ones(speeds.shape, dtype=bool)
    changed[:, 1:] = speeds[:, 1:] != speeds[:, :-1]
    slots, pumps = np.nonzero(changed.T)
    return [
        Action(at_s, "pump_speed", problem.pumps[pump].id, speed)
        for at_s, pump, speed in zip(
            problem.edges_s[slots].tolist(),
            pumps.tolist(),
            speeds[pumps, slots].tolist(),
            strict=True,
        )
    ]


def from_actions(problem: PumpProblem, actions: Iterable[Action]) -> Floats:
    rows = {pump.id: k for k, pump in enumerate(problem.pumps)}
    middles = (problem.edges_s[1:] + problem.edges_s[:-1]) / 2
    speeds = np.zeros((len(rows), problem.slots))
    for action in sorted(actions, key=lambda a: a.at_s):
        if action.kind == "pump_speed" and action.target in rows:
            speeds[rows[action.target], middles >= action.at_s] = action.value
    return speeds


def speeds_in(problem: PumpProblem, trace: Trace, speeds: Floats) -> Floats:
    """By state of the trace and scheduled pump: the speed that the schedule orders."""
    return speeds.T[np.searchsorted(problem.edges_s[1:-1], trace.times_s, side="right")]


def at_speed(problem: PumpProblem, on: Flags, target_speeds: Floats) -> Floats:
    """Running pumps at the allowed speed nearest the target, or the fastest if that is 0."""
    speeds = np.where(target_speeds > 0, np.round(target_speeds, 3), np.inf)
    speeds = np.clip(speeds, problem.slowest[:, None], problem.fastest[:, None])
    return np.where(np.isnan(problem.held), on * speeds, problem.held)


def switches(on: Flags) -> Ints:
    """The slots in which a pump does otherwise than in the slot before."""
    return np.flatnonzero(on[1:] != on[:-1]) + 1


def start_slots(problem: PumpProblem, pump: int, on: Flags) -> Ints:
    before = on[-1] if problem.cyclic else problem.pumps[pump].running
    return np.flatnonzero(on & ~np.append(before, on[:-1]))


def obeys_rules(problem: PumpProblem, pump: int, on: Flags) -> bool:
    """Whether a pump keeps its holds, its limit on starts, and its least run and rest times."""
    rules = problem.pumps[pump]
    if (problem.must[pump] == ~on).any():
        return False
    allowed = problem.starts_allowed(pump)
    made = np.bincount(problem.days[start_slots(problem, pump, on)], minlength=len(allowed))
    if (made > allowed).any():
        return False
    if not (rules.min_run_s or rules.min_rest_s):
        return True
    begins = np.append(0, switches(on))
    lengths = np.diff(problem.edges_s[np.append(begins, len(on))])
    short = lengths < np.where(on[begins], rules.min_run_s, rules.min_rest_s)
    if not problem.cyclic:
        short[0] &= on[0] != rules.running  # `must` sees a run that is under way to its end
        short[-1] = False
    return not short.any()
