"""What a response achieves: over the likely sources, for their mean, or exactly for a known one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ops_service.planning.limits import Limits
from ops_service.planning.margins import PRESSURE_SLACK_M
from ops_service.planning.response.problem import Harm, ResponseProblem
from ops_service.planning.response.sections import Sections
from simulator_twin.arrays import Floats, Ints
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError
from simulator_twin.quality.sources import Injection, injected
from simulator_twin.quality.transport import Flows, Transport

INFEASIBLE = Harm(math.inf, math.inf, math.inf, 0, math.inf, 0, math.inf)

# The values here, and the unnamed factors in this module, were chosen by judgement.
MOST_CASES = 12
"""The most injections that are simulated one by one."""
END_DROP_SHARE = 0.15
"""A live response may leave a tank this share of its range below where it starts or would end,
whichever is lower.
"""
SEARCH_HYDRAULICS_S = 3600
"""The hydraulic step while a search works on the mean of the injections."""
NEAR_BEST, NEAR_LIMIT = 1.03, 0.85
"""Relative to the least mass so far, and to the demand that may go unserved."""
PER_SHARE_UNSERVED = 100
"""The breach for serving too little: 1% of the demand counts like an hour of a drained tank."""

Carry = Callable[[Trace], tuple[Ints, Floats, Floats]]
"""Gives the edges of some steps; concentrations by step, node and case; and the water drawn."""


class Hydraulics:
    """What a response does to the flows, and the limits that it is held to."""

    def __init__(self, problem: ResponseProblem, step_s: int) -> None:
        self._problem, scenario, network = problem, problem.scenario, problem.scenario.network
        self.engine = Engine(replace(scenario.model, step_s=step_s), scenario.conditions)
        self.limits, self._end_levels_m = scenario.limits, np.full(len(network.tanks), -np.inf)
        if problem.known is None:  # what falls short anyway is not the response's to mend
            usual = self.run([])
            pressures = usual.pressures_m(network.consumers)
            # An isolation outlasts the horizon, so it must not be draining the tanks.
            drop_m = END_DROP_SHARE * (self.limits.high_levels_m - self.limits.low_levels_m)
            self._end_levels_m = np.minimum(usual.levels_m[-1], usual.levels_m[0]) - drop_m
            self.limits = replace(
                self.limits,
                min_pressures_m=np.minimum(
                    self.limits.min_pressures_m, usual.while_supplied(pressures).min(axis=0) - 0.1
                ),
                max_pressure_m=max(self.limits.max_pressure_m, pressures.max() + 0.1),
                low_levels_m=np.minimum(
                    self.limits.low_levels_m, usual.levels_m.min(axis=0) - 0.02
                ),
            )

        self._cuts_off = Sections(problem, self.limits).cuts_off

    def run(self, actions: Sequence[Action]) -> Trace:
        taken = {a.target: a.at_s for a in reversed(actions) if a.kind == "pump_speed"}
        usual = [
            a
            for a in self._problem.usual
            if a.kind != "pump_speed" or a.at_s < taken.get(a.target, math.inf)
        ]
        engine, horizon_s = self.engine, self._problem.scenario.horizon_s
        engine.restart()
        engine.follow([*usual, *actions])
        engine.max_solves = engine.solves + 3 * horizon_s // engine.step_s + 600
        trace = Trace(engine.network, "demands", rows=horizon_s // engine.step_s + 16)
        engine.advance(horizon_s, trace)
        engine.solve(trace)
        return trace

    def harm(self, actions: Sequence[Action], carry: Carry) -> Harm:
        try:
            if self._cuts_off(actions):
                return INFEASIBLE
            trace = self.run(actions)
        except SolverError:
            return INFEASIBLE
        problem, (edges_s, mg_per_l, delivered_lps) = self._problem, carry(trace)
        drawn = mg_per_l[:, trace.network.consumers]
        harm = _harm(problem, edges_s, drawn, delivered_lps, trace, self.limits)
        drained = float((self._end_levels_m - trace.levels_m[-1]).clip(0).sum())
        exposure = _exposure(problem, edges_s, mg_per_l.mean(axis=2))
        return replace(harm, breach=harm.breach + drained, exposure=exposure)


class LikelySourcesModel:
    """The expected harm over a sample of the likely injections, by the linear transport."""

    def __init__(self, problem: ResponseProblem) -> None:
        self._problem, past, injections = problem, problem.past, problem.injections
        self.hydraulics, network = Hydraulics(problem, past.step_s), problem.scenario.network
        picks = np.linspace(0, len(injections), min(MOST_CASES, len(injections)) * 2 + 1)[1::2]
        rates = _rates(problem, [injections[int(k)] for k in picks])
        self._rates, self._before = rates[len(past) :], None
        if len(past):
            transport = Transport(network, past, sharp=np.random.default_rng(0))
            self._before = transport.forward(rates[: len(past)])

    def __call__(self, actions: Sequence[Action]) -> Harm:
        return self.hydraulics.harm(actions, self._carry)

    def _carry(self, trace: Trace) -> tuple[Ints, Floats, Floats]:
        past, horizon_s = self._problem.past, self._problem.scenario.horizon_s
        flows = Flows.of(trace, past.step_s)
        transport = Transport(trace.network, past.then(flows), len(past), np.random.default_rng(0))
        edges_s = np.minimum(past.step_s * np.arange(len(flows) + 1), horizon_s)
        return edges_s, transport.forward(self._rates, self._before), flows.delivered_lps


class MeanSourceModel:
    """One injection, the mean of the likely ones, stands for them all.

    That is quick, and right for the mass consumed, which is linear in the sources.
    """

    def __init__(self, problem: ResponseProblem) -> None:
        from simulator_twin.quality.plug_flow import Contents  # Numba is slow to import

        past, injections = problem.past, problem.injections
        self.hydraulics, self._step_s = Hydraulics(problem, SEARCH_HYDRAULICS_S), past.step_s
        self._problem, self._least_kg = problem, math.inf
        rates = sum(_rates(problem, [each])[:, :, 0] for each in injections) / len(injections)
        self._rates = np.asarray(rates)[len(past) :]
        self._contents = Contents.clean(problem.scenario.network)
        if len(past):
            seconds = np.full(len(past), past.step_s)
            self._contents, _ = self._contents.after(
                seconds, past.links_lps, past.heads_m, np.asarray(rates), past.step_s
            )

    def __call__(self, actions: Sequence[Action]) -> Harm:
        """The best responses often lie at the limit on the water served, which long steps misjudge.
        So one that is near both is checked on short steps.
        """
        harm, allowed = self.hydraulics.harm(actions, self._carry), 1 - self._problem.min_served
        if harm.breach or harm.mass_kg > NEAR_BEST * self._least_kg:
            return harm
        if 1 - harm.served_share > NEAR_LIMIT * allowed + 1e-6:
            fine = self._fine.harm(actions, self._carry)
            harm = replace(harm, served_share=fine.served_share, breach=fine.breach)
        if not harm.breach and len(actions) <= self._problem.max_operations:
            self._least_kg = min(self._least_kg, harm.mass_kg)
        return harm

    @cached_property
    def _fine(self) -> Hydraulics:
        model = self._problem.scenario.model.no_coarser_than(self._step_s)
        own_s = model.step_s or model.network.times.step_s
        return Hydraulics(self._problem, own_s if self._problem.known else self._step_s)

    def _carry(self, trace: Trace) -> tuple[Ints, Floats, Floats]:
        flows, heads = trace.field("flows")[:-1], trace.field("heads")
        _, mg_per_l = self._contents.after(
            trace.steps_s[:-1], flows, heads, self._rates, self._step_s
        )
        return trace.times_s, mg_per_l[:, :, None], trace.delivered_lps[:-1]


def _rates(problem: ResponseProblem, injections: Sequence[Injection]) -> Floats:
    """By step from the start of the past, node and injection."""
    past, scenario = problem.past, problem.scenario
    steps = range(len(past) + math.ceil(scenario.horizon_s / past.step_s))
    return injected(injections, len(scenario.network.node_ids), past.step_s, steps)


class KnownSourceModel:
    """EPANET's own water quality, from the start of the file's day, with nothing added to it."""

    def __init__(self, problem: ResponseProblem) -> None:
        assert problem.known is not None
        self._problem, self._known = problem, problem.known
        scenario, injection = self._known.scenario, self._known.injection
        self.engine = Engine(replace(scenario.model, isolators=()), scenario.conditions)
        self.engine.retries = 0
        self._cuts_off = Sections(problem, scenario.limits).cuts_off
        marks = [injection.start_s, injection.end_s, self._known.respond_s, scenario.horizon_s]
        times = np.union1d(np.arange(0, scenario.horizon_s, self.engine.step_s), marks).astype(int)
        self._stops = times[(times > 0) & (times <= scenario.horizon_s)].tolist()

    def __call__(self, actions: Sequence[Action]) -> Harm:
        engine, injection, respond_s = self.engine, self._known.injection, self._known.respond_s
        if self._cuts_off(actions):
            return INFEASIBLE
        engine.restart()
        engine.follow([replace(action, at_s=action.at_s + respond_s) for action in actions])
        engine.quality.start_contaminant(engine.step_s)
        engine.max_solves = engine.solves + 3 * len(self._stops) + 600
        earlier = Trace(engine.network, rows=len(self._stops))
        trace, is_on = Trace(engine.network, "demands", "quality", rows=len(self._stops)), False
        try:
            for stop_s in self._stops:
                if is_on != (injection.start_s <= engine.now_s < injection.end_s):
                    engine.quality.inject(injection.node, injection.g_per_s * (is_on := not is_on))
                engine.advance(stop_s, trace if engine.now_s >= respond_s else earlier)
            engine.solve(trace)
        except SolverError:
            return INFEASIBLE
        mg_per_l = trace.field("quality")[:, engine.network.consumers, None]
        edges_s = np.append(trace.times_s, trace.times_s[-1]) - respond_s
        harm = _harm(
            self._problem,
            edges_s,
            mg_per_l,
            trace.delivered_lps,
            trace,
            self._known.scenario.limits,
        )
        exposure = _exposure(self._problem, edges_s, trace.field("quality"))
        return replace(harm, breach=harm.breach + 0.01 * len(trace.unbalanced_s), exposure=exposure)


def _exposure(problem: ResponseProblem, edges_s: Ints, mg_per_l: Floats) -> Floats:
    """By lever: about how much contaminant passes it. Concentrations are by step and node."""
    return np.asarray(np.diff(edges_s) @ mg_per_l[:, problem.lever_nodes].max(axis=2))


def _harm(
    problem: ResponseProblem,
    edges_s: Ints,
    mg_per_l: Floats,
    delivered_lps: Floats,
    trace: Trace,
    limits: Limits,
) -> Harm:
    """Concentrations are by step, consumer and case."""
    seconds, consumers = np.diff(edges_s), trace.network.consumers
    mass_kg = seconds @ np.einsum("tck,tc->tk", mg_per_l, delivered_lps.clip(0)) / 1e6
    contaminated = (
        (mg_per_l > problem.threshold_mg_per_l) & (delivered_lps > 1e-6)[:, :, None]
    ).sum(axis=1)
    recovery_s = (edges_s[1:, None] * (contaminated > 0)).max(axis=0)

    served = trace.served_share
    pressures, hours = trace.pressures_m(consumers), trace.steps_s / HOUR_S
    room = trace.while_supplied(
        np.minimum(pressures - limits.min_pressures_m, limits.max_pressure_m - pressures)
    )
    short = np.log1p(np.maximum(-room.min(axis=1) - PRESSURE_SLACK_M, 0))
    drained = limits.near_low(trace.levels_m, 0.01).sum(axis=1)
    breach = hours @ (short + drained) + PER_SHARE_UNSERVED * max(
        problem.min_served + 2e-5 - max(served, 0), 0
    ) * (served < 1 - 1e-6)
    return Harm(
        float(mass_kg.mean()),
        float((seconds @ contaminated).mean() / HOUR_S),
        float(recovery_s.mean()),
        float((contaminated[-1] == 0).mean()),
        float(contaminated[-1].mean()),
        served,
        float(breach),
    )
