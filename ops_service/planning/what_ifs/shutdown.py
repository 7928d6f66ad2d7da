"""What shutting a pipe off takes, whom it affects, and how to pump meanwhile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.combined import PlannerInputs, run_job
from ops_service.planning.hourly_simulation import bounded_run
from ops_service.planning.limits import TANK_EDGE_M
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.plan import Plan
from ops_service.planning.pumps.problem import Hold, PumpProblem
from ops_service.planning.value import Value
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.engine import SHUT_LOSS, Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import DAY_S, HOUR_S, Network
from simulator_twin.network.isolation.segments import IsolationValve, Segment, segment_of
from simulator_twin.network.model import Action, SupplyZone
from simulator_twin.network.toolkit import SolverError

CUT_OFF = "cut off by the shutdown"
# Both were chosen by judgement.
WORSE_BY_M = 0.1
"""A pressure that is under its limit anyway is put down to the shutdown if it falls by more."""
LEAST_REQUIRED_M = 5.0
"""Consumers get their whole demand from their least allowed pressure, or from this."""


@dataclass(frozen=True)
class ShutdownRequest:
    pipe: str
    valves: Sequence[IsolationValve]
    stuck: Sequence[str] = ()
    from_s: int = 0
    hours: float = 24.0
    priority: Sequence[str] = ()
    litres_per_person_day: float = 200.0
    notices: Sequence[str] = ()
    stopped_leaks: Sequence[str] = ()
    """Other pipes on which the twin has a part of the leak that this shutdown stops."""


class ValveToShut(Value):
    name: str
    link: str
    node: str


class Affected(Value):
    consumers: list[str]
    people: int
    """Estimated from their demand."""
    priority: list[str]


class Effects(Value):
    """While the pipe is shut, with one way of pumping."""

    low_pressure: Affected
    """Those not cut off who fall under their least allowed pressure because of the shutdown."""
    lowest_pressures_m: dict[str, float]
    """Of those."""
    tanks_last_hours: dict[str, float | None]
    """From the shutting until each is empty. None if it outlasts the shutdown."""
    unserved_m3: float
    """Beyond what would go unserved anyway."""


class Shutdown(Value):
    pipe: str
    from_s: int
    hours: float
    valves: list[ValveToShut]
    stuck: list[str]
    """Those that would otherwise have been shut."""
    sources_inside: list[str]
    """The tanks and reservoirs that no valve parts from the pipe. Until their outlets are shut too,
    it is not isolated. The effects take them to be shut.
    """
    pumps_to_stop: list[str]
    links: list[str]
    nodes: list[str]
    """Of the valve segment."""
    cut_off: Affected
    """Those inside it, and those beyond it whom no source then reaches."""
    unanswered: Effects | None
    """With the pumps run as they would have been. None if that cannot be simulated."""
    replanned: Effects | None = None
    plan: Plan | None = None
    notices: list[str] = []
    closed: list[str] = []
    """The links that then carry nothing: its own, and those that end at its nodes."""


def study_shutdown(task: tuple[PlannerInputs, ShutdownRequest, Budget | None]) -> Shutdown:
    """With a budget, it also plans the pumps."""
    inputs, asked, budget = task
    problem, network = inputs.pumps, inputs.pumps.network
    segment = segment_of(network, asked.valves, asked.pipe, asked.stuck)
    closed = [network.link_ids[k] for k in segment.closed]
    problem = _without_leaks(problem, {*closed, *asked.stopped_leaks})
    span_s = asked.from_s, min(asked.from_s + round(asked.hours * HOUR_S), problem.horizon_s)
    shut = _with_segment_shut(problem, segment, *span_s)
    judge = _Judge(problem, shut, asked, span_s, segment.cut_off[network.consumers])
    notices = [*asked.notices]
    stuck = [
        valve.name
        for valve in asked.valves
        if valve.name in asked.stuck and network.links[valve.link] in segment.links
    ]
    notices += [
        f"{name} is not needed here, so it changes nothing that it will not shut"
        for name in asked.stuck
        if name not in stuck
    ]
    notices += [f"tank {tank} empties even with no shutdown" for tank in judge.empty_anyway()]
    plan = replanned = None
    if (unanswered := judge.effects(problem.previous)) is None:
        notices.append("EPANET cannot solve the network with these valves shut")
    if budget and shut.pumps:
        try:
            plan = run_job(SearchJob(PlannerInputs(shut), budget, 0, 0)).pumps.plan
            replanned = judge.effects(plan.actions)
        except SolverError as error:
            notices.append(f"no pump plan could be made: {error}")
    return Shutdown(
        pipe=asked.pipe,
        from_s=span_s[0],
        hours=(span_s[1] - span_s[0]) / HOUR_S,
        valves=[ValveToShut(**valve._asdict()) for valve in segment.valves],
        stuck=stuck,
        sources_inside=[
            network.node_ids[k] for k in segment.nodes if network.node_kinds[k] != "junction"
        ],
        pumps_to_stop=_stopped_pumps(network, segment),
        links=[network.link_ids[k] for k in segment.links],
        nodes=[network.node_ids[k] for k in segment.nodes],
        cut_off=judge.affected(segment.cut_off[network.consumers]),
        unanswered=unanswered,
        replanned=replanned,
        plan=plan,
        notices=notices,
        closed=closed,
    )


def _without_leaks(problem: PumpProblem, pipes: set[str]) -> PumpProblem:
    mains = problem.conditions.mains
    mains = replace(mains, leaks=tuple(leak for leak in mains.leaks if leak.pipe not in pipes))
    return replace(problem, conditions=replace(problem.conditions, mains=mains))


def _stopped_pumps(network: Network, segment: Segment) -> list[str]:
    ends = network.link_ends[network.pump_links]
    stranded = segment.cut_off[ends].any(axis=1) | segment.dead_ends[ends[:, 1]]
    is_stopped = stranded | np.isin(network.pump_links, segment.closed)
    return [network.pumps[k].id for k in np.flatnonzero(is_stopped)]


def _with_segment_shut(
    problem: PumpProblem, segment: Segment, from_s: int, until_s: int
) -> PumpProblem:
    """A link that the file's rules work is taken to stay open afterwards."""
    network, model, given = problem.network, problem.model, []
    scheduled, isolators = {pump.id for pump in problem.pumps}, []
    closed = {network.link_ids[k]: network.link_kinds[k] for k in segment.closed}
    closed |= dict.fromkeys(_stopped_pumps(network, segment), "pump")
    for name, kind in closed.items():
        link = network.links[name]
        was = network.open_position(name) if link in network.ruled_links else None
        was = was or float(network.initial_positions[link])
        if kind == "pump":
            given += [Action(from_s, "pump_speed", name, 0.0)]
            given += [Action(until_s, "pump_speed", name, abs(was))] * (name not in scheduled)
        elif kind == "check_valve":
            given += [
                Action(from_s, "throttle", name, SHUT_LOSS),
                Action(until_s, "throttle", name, 0),
            ]
        elif was and name not in scheduled:
            isolators.append(name)
            given += [
                Action(from_s, "link_status", name, 0),
                Action(until_s, "link_status", name, 1),
            ]
            given += [Action(until_s, "valve_setting", name, was)] * (was > 0)
    dry = tuple(network.node_ids[k] for k in network.consumers if segment.cut_off[k])
    if dry:
        model = replace(model, supply_zones={**model.supply_zones, CUT_OFF: SupplyZone(dry)})
        given += [Action(from_s, "supply", CUT_OFF, 0), Action(until_s, "supply", CUT_OFF, 1)]
    given = [action for action in given if action.at_s < problem.horizon_s]
    hold = Hold(from_s, until_s, 0.0)
    return replace(
        problem,
        model=replace(model, isolators=[*model.isolators, *isolators]),
        conditions=replace(problem.conditions, given=(*problem.conditions.given, *given)),
        pumps=tuple(
            replace(p, holds=(*p.holds, hold)) if p.id in closed else p for p in problem.pumps
        ),
    )


class _Judge:
    """Its runs let demand fall with the pressure, since a shutdown may starve a part."""

    def __init__(
        self,
        problem: PumpProblem,
        shut: PumpProblem,
        asked: ShutdownRequest,
        span_s: tuple[int, int],
        is_cut_off: Flags,
    ) -> None:
        self._problem, self._shut, self._asked = problem, shut, asked
        self._span_s, self._is_cut_off = span_s, is_cut_off
        self._usual = self._run(problem, problem.previous, max(span_s[1], DAY_S))
        steps_s = self._usual.steps_s * (self._usual.times_s < DAY_S)
        self._daily_l = steps_s @ self._usual.wanted_lps

    def affected(self, flags: Flags) -> Affected:
        network = self._problem.network
        names = [network.node_ids[k] for k in network.consumers[flags]]
        return Affected(
            consumers=names,
            people=round(float(self._daily_l[flags].sum()) / self._asked.litres_per_person_day),
            priority=[name for name in self._asked.priority if name in names],
        )

    def empty_anyway(self) -> list[str]:
        is_empty = self._is_empty(self._usual)[self._seconds_within(self._usual) > 0].any(axis=0)
        is_empty &= ~self._problem.limits.may_empty
        return [self._problem.network.tanks[k].id for k in np.flatnonzero(is_empty)]

    def effects(self, actions: Sequence[Action]) -> Effects | None:
        network, (from_s, until_s) = self._problem.network, self._span_s
        stopped = {a.target for a in self._shut.conditions.given if a.kind == "pump_speed"}
        kept = [a for a in actions if not (a.target in stopped and a.at_s >= from_s)]
        try:
            trace = self._run(self._shut, kept, until_s)
        except SolverError:
            return None
        lowest_m, usual_m = self._lowest_m(trace), self._lowest_m(self._usual)
        is_low = lowest_m < np.minimum(self._problem.limits.min_pressures_m, usual_m - WORSE_BY_M)
        low = self.affected(is_low := is_low & ~self._is_cut_off)
        is_empty = self._is_empty(trace) & (trace.times_s >= from_s)[:, None]
        is_empty &= ~self._problem.limits.may_empty
        return Effects(
            low_pressure=low,
            lowest_pressures_m=dict(
                zip(low.consumers, lowest_m[is_low].clip(0).round(1).tolist(), strict=True)
            ),
            tanks_last_hours={
                tank.id: round(float(trace.times_s[empty.argmax()] - from_s) / HOUR_S, 1)
                if empty.any()
                else None
                for tank, empty in zip(network.tanks, is_empty.T, strict=True)
            },
            unserved_m3=round(max(self._unserved_m3(trace) - self._unserved_m3(self._usual), 0), 1),
        )

    def _run(self, problem: PumpProblem, actions: Sequence[Action], until_s: int) -> Trace:
        required_m = max(float(problem.limits.min_pressures_m.min(initial=20)), LEAST_REQUIRED_M)
        model = replace(problem.model, demand_model="wagner", required_pressure_m=required_m)
        return bounded_run(Engine(model, problem.conditions), actions, until_s, "demands")

    def _seconds_within(self, trace: Trace) -> Floats:
        """By state."""
        starts_s = trace.times_s.clip(*self._span_s)
        return 1.0 * np.diff(starts_s, append=starts_s[-1])

    def _is_empty(self, trace: Trace) -> Flags:
        floors_m = np.array([tank.min_level_m for tank in trace.network.tanks])
        return np.asarray(trace.levels_m <= floors_m + TANK_EDGE_M)

    def _lowest_m(self, trace: Trace) -> Floats:
        pressures_m = trace.while_supplied(trace.pressures_m(self._problem.network.consumers))
        return np.asarray(pressures_m[self._seconds_within(trace) > 0].min(axis=0))

    def _unserved_m3(self, trace: Trace) -> float:
        """EPANET lets an empty tank that gets a trickle supply for a whole step. It cannot."""
        short_lps = (trace.wanted_lps - trace.delivered_lps).clip(0).sum(axis=1)
        short_lps += (self._is_empty(trace) * -trace.tank_inflows_lps).clip(0).sum(axis=1)
        return float(self._seconds_within(trace) @ short_lps) / 1000
