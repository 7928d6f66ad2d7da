"""Schedules as actions and back, and the rules on how a pump may be switched."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.pumps.problem import PumpProblem
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.model import Action, ActionKind


def to_actions(problem: PumpProblem, speeds: Floats) -> list[Action]:
    changed = ~np.isnan(speeds)
    changed[:, 1:] &= speeds[:, 1:] != speeds[:, :-1]
    slots, pumps = np.nonzero(changed.T)
    actions = []
    for at_s, pump, speed in zip(
        problem.edges_s[slots].tolist(), pumps.tolist(), speeds[pumps, slots].tolist(), strict=True
    ):
        rules = problem.pumps[pump]
        kind: ActionKind = "pump_speed" if rules.open_position is None else "link_status"
        actions.append(Action(at_s, kind, rules.id, speed))
        if speed and (rules.open_position or 0) > 0:  # opened, a valve would regulate no more
            actions.append(Action(at_s, "valve_setting", rules.id, rules.open_position or 0))
    return actions


def from_actions(problem: PumpProblem, actions: Iterable[Action], unnamed: float = 0.0) -> Floats:
    """`unnamed` fills the rows that have no action."""
    rows = {pump.id: k for k, pump in enumerate(problem.pumps)}
    middles = (problem.edges_s[1:] + problem.edges_s[:-1]) / 2
    speeds = np.full((len(rows), problem.slots), unnamed)
    for action in sorted(actions, key=lambda a: a.at_s):
        if action.kind in ("pump_speed", "link_status") and action.target in rows:
            speeds[rows[action.target], middles >= action.at_s] = action.value
    return speeds


def running_in(problem: PumpProblem, trace: Trace) -> Flags:
    """By state and row: the pump delivers, or water passes the valve."""
    return np.asarray(np.abs(trace.field("flows")[:, problem.links]) > MIN_PUMP_FLOW_LPS)


def stalled_in(problem: PumpProblem, trace: Trace, speeds: Floats, least_lps: float) -> Flags:
    """By state and row: told to run, but moving less than this. `speeds` is by state too."""
    return (speeds > 0) & (problem.by_row(trace.pump_flows_lps, np.inf) < least_lps)


def count_starts(problem: PumpProblem, trace: Trace, speeds: Floats) -> Ints:
    """By pump of the network. One that the schedule does not command is judged by its flow."""
    running = trace.pump_flows_lps[:-1] > MIN_PUMP_FLOW_LPS
    before = np.vstack([running[-1 if problem.cyclic else 0], running[:-1]])
    starts = (running & ~before).sum(axis=0)
    for k, column in enumerate(problem.columns):
        if column < len(starts) and not np.isnan(speeds[k, 0]):
            starts[column] = len(start_slots(problem, k, speeds[k] > 0))
    return np.asarray(starts)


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


def obeys_rules(problem: PumpProblem, pump: int, on: Flags, allowed: Ints | None = None) -> bool:
    """Whether a pump keeps its holds, its limit on starts, and its least run and rest times.

    `allowed` gives it fewer starts, by day.
    """
    rules = problem.pumps[pump]
    if (problem.must[pump] == ~on).any():
        return False
    allowed = problem.starts_allowed(pump) if allowed is None else allowed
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
