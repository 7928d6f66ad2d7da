"""Holds a run against the rules on how pumps may be switched, and finds those that stall."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.margins import clock
from ops_service.planning.plan import Limit, Margin
from ops_service.planning.pumps.problem import PumpProblem, PumpRules
from ops_service.planning.pumps.schedule import (
    obeys_rules,
    running_in,
    speeds_in,
    stalled_in,
    start_slots,
    switches,
)
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.trace import Trace


def switching_margins(problem: PumpProblem, trace: Trace, speeds: Floats) -> Iterator[Margin]:
    """The starts of a pump on its own rules are told by its flow, in a day that repeats."""
    told = speeds_in(problem, trace, speeds)
    if np.isnan(told).any():
        told = np.where(np.isnan(told), trace.positions(np.array(problem.links)), told)
    stalled = stalled_in(problem, trace, told, MIN_PUMP_FLOW_LPS / 2).T
    running = running_in(problem, trace)[:-1].T
    for k, pump in enumerate(problem.pumps):
        if lasting := int(trace.steps_s @ stalled[k]):
            at_s = int(trace.times_s[stalled[k].argmax()])
            says = f"runs without flow for {lasting / 60:.0f} min in all, first at {clock(at_s)}"
            yield _margin(pump, "pump_flow", at_s, -lasting / 60, "min", says, lasting)
        if not np.isnan(speeds[k, 0]):
            yield from _as_scheduled(problem, k, speeds[k] > 0)
        elif problem.cyclic and pump.open_position is None:
            yield from _as_run(pump, trace, running[k])


def _as_scheduled(problem: PumpProblem, row: int, on: Flags) -> Iterator[Margin]:
    pump, slots, allowed = (
        problem.pumps[row],
        start_slots(problem, row, on),
        problem.starts_allowed(row),
    )
    spare = int((allowed - np.bincount(problem.days[slots], minlength=len(allowed))).min())
    if spare <= 0 and len(slots):
        yield _starts(pump, int(problem.edges_s[slots[-1]]), spare)
    if spare >= 0 and not obeys_rules(problem, row, on):
        says = "is held against its minimum run or rest time"
        yield _margin(pump, "run_or_rest", 0, -1, "rules", says)


def _as_run(pump: PumpRules, trace: Trace, running: Flags) -> Iterator[Margin]:
    starts = np.flatnonzero(running & ~np.roll(running, 1))
    if len(starts) > pump.max_starts:
        yield _starts(pump, int(trace.times_s[starts[-1]]), pump.max_starts - len(starts))
    changes = switches(running)
    least_s = np.where(running[changes[:-1]], pump.min_run_s, pump.min_rest_s)
    if (short := np.diff(trace.times_s[changes]) < least_s).any():
        at_s = int(trace.times_s[changes[short.argmax()]])
        says = f"runs or rests for less than its minimum time at {clock(at_s)}"
        yield _margin(pump, "run_or_rest", at_s, -1, "rules", says)


def _starts(pump: PumpRules, at_s: int, spare: int) -> Margin:
    verb, noun = ("starts", "starts") if pump.open_position is None else ("opens", "openings")
    says = f"{verb} {-spare} more than" if spare else "uses all"
    return _margin(
        pump, "starts", at_s, spare, "starts", f"{says} its {pump.max_starts} {noun} a day"
    )


def _margin(
    pump: PumpRules, limit: Limit, at_s: int, amount: float, unit: str, says: str, lasting: int = 0
) -> Margin:
    return Margin(
        asset=pump.id,
        limit=limit,
        at_s=at_s,
        amount=amount,
        unit=unit,
        duration_s=lasting,
        text=f"{pump.name} {says}",
    )
