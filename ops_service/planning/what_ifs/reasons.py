"""Why a plan starts or stops a pump: what doing otherwise would cost or break."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ops_service.planning.costs.stored_water import water_credit
from ops_service.planning.hourly_simulation import bounded_run
from ops_service.planning.plan import Margin
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import from_actions, to_actions
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.verifier import verification_engine
from ops_service.planning.ranks import RANK_OF
from ops_service.planning.value import Value
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.indices import NEEDS
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError

Instead = Literal["never", "later", "earlier"]
WITH_MARGINS = ("low_level", "high_level", "low_pressure")
NOTICEABLE = 0.02
"""A limit that the plan reaches anyway counts if it gets worse by more, in its own unit."""


class Switch(NamedTuple):
    at_s: int
    pump: str
    starts: bool


class Alternative(Value):
    """The plan with one thing changed, and nothing done to make up for it."""

    instead: Instead
    """For a start: the run is left out, or all of it is moved. For a stop: the stop is moved."""
    minutes: int
    """By how much it is moved."""
    extra_cost: float | None
    """Corrected for the water left in the tanks. None if the network could not be solved."""
    breaks: Margin | None = None
    """The gravest limit that would be broken, or broken further."""
    nears: Margin | None = None
    """Else a limit whose safety margin would be used, or used further."""
    lower_tank: str | None = None
    lower_by_m: float = 0.0
    """The tank that would end furthest below the plan's level. Later plans would have to fill it,
    at a price that is not known yet.
    """


class Reason(Value):
    pump: str
    at_s: int
    starts: bool
    is_held: bool = False
    """A hold or a fault left the planner no choice."""
    alternatives: list[Alternative] = []


def switches_of(problem: PumpProblem, actions: Sequence[Action]) -> list[Switch]:
    """Soonest first. At 0 s, those pumps count that are told to do otherwise than they did."""
    running = {each.id: each.running for each in problem.pumps if each.open_position is None}
    found = []
    for action in sorted(actions, key=lambda each: each.at_s):
        is_on = action.value > 0
        if action.kind == "pump_speed" and running.get(action.target, is_on) != is_on:
            running[action.target] = is_on
            found.append(Switch(action.at_s, action.target, is_on))
    return found


def explain(task: tuple[PumpProblem, Sequence[Action], Sequence[Switch]]) -> list[Reason]:
    """`actions` are the whole plan's, of which the valves' are left as they are."""
    problem, actions, switches = task
    others = [a for a in actions if a.kind != "pump_speed" and a.target not in problem.valves]
    given = (*problem.conditions.given, *others)
    problem = replace(problem, conditions=replace(problem.conditions, given=given))
    speeds, rows = from_actions(problem, actions, np.nan), [each.id for each in problem.pumps]
    planned, reasons = _run(problem, speeds), []
    for at_s, pump, starts in switches:
        row, slot = rows.index(pump), int(np.searchsorted(problem.edges_s[1:], at_s, side="right"))
        is_held = not np.isnan(problem.held[row, slot])
        tried = []
        for instead, slots, own in () if is_held else _otherwise(problem, speeds[row], row, slot):
            other = speeds.copy()
            other[row] = own
            minutes = slots * problem.step_s // 60
            tried.append(_compared(planned, other, instead, minutes))
        reasons.append(
            Reason(pump=pump, at_s=at_s, starts=starts, is_held=is_held, alternatives=tried)
        )
    return reasons


def _otherwise(
    problem: PumpProblem, own: Floats, row: int, slot: int
) -> Iterator[tuple[Instead, int, Floats]]:
    """One pump's other schedules that keep its holds, each with the slots by which it moves."""
    by, is_on = max(round(HOUR_S / problem.step_s), 1), own > 0
    same = np.append(is_on[slot:] == is_on[slot], False)
    end = slot + int(same.argmin())
    options: list[tuple[Instead, int, Floats]] = []
    if is_on[slot]:
        never = own.copy()
        never[slot:end] = 0
        options.append(("never", 0, never))
        if slot + by < len(own):
            later = never.copy()
            later[slot + by : end + by] = own[slot:end][: len(own) - slot - by]
            options.append(("later", by, later))
    else:
        later = own.copy()
        longer = min(by, end - slot)
        later[slot : slot + longer] = own[slot - 1] if slot else problem.fastest[row]
        options.append(("later", longer, later))
        if slot >= by and is_on[slot - by : slot].all():
            earlier = own.copy()
            earlier[slot - by : slot] = 0
            options.append(("earlier", by, earlier))
    held = problem.held[row]
    return (each for each in options if ((each[2] == own) | np.isnan(held)).all())


def _run(problem: PumpProblem, speeds: Floats) -> Assessment:
    needed = NEEDS[problem.index_floor[0]] if problem.index_floor else ()
    details = dict.fromkeys(["demands", "positions", *needed])
    engine, actions = verification_engine(problem), to_actions(problem, speeds)
    return Assessment(problem, speeds, bounded_run(engine, actions, problem.horizon_s, *details))


def _compared(planned: Assessment, speeds: Floats, instead: Instead, minutes: int) -> Alternative:
    try:
        run = _run(planned.problem, speeds)
    except SolverError:
        return Alternative(instead=instead, minutes=minutes, extra_cost=None)
    before = {(each.asset, each.limit): each for each in planned.margins}

    def is_worse(margin: Margin) -> bool:
        was = before.get((margin.asset, margin.limit))
        if was is None or was.unit != margin.unit:  # such as a tank that now runs empty
            return margin.amount < 0 and (was is None or was.amount >= 0)
        return margin.amount < 0 <= was.amount or margin.amount < was.amount - NOTICEABLE

    def first(margins: Sequence[Margin]) -> Margin | None:
        return min(filter(is_worse, margins), key=lambda m: RANK_OF[m.limit], default=None)

    credit = water_credit(planned.problem.network, run.costs, planned.costs)
    breaks = first(run.shortfalls)
    tanks, drops = (
        planned.problem.network.tanks,
        planned.trace.levels_m[-1] - run.trace.levels_m[-1],
    )
    is_lower = drops.max(initial=0) > NOTICEABLE
    return Alternative(
        instead=instead,
        minutes=minutes,
        lower_tank=tanks[drops.argmax()].id if is_lower else None,
        lower_by_m=round(drops.max(), 2) if is_lower else 0.0,
        extra_cost=round(run.costs.bill - credit - planned.costs.bill, 2) + 0.0,
        breaks=breaks,
        nears=None if breaks else first([m for m in run.binding if m.limit in WITH_MARGINS]),
    )
