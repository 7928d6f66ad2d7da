"""Simulates a schedule in full, on the unaltered model, and writes it up as a plan."""

from __future__ import annotations

from functools import cached_property
from typing import get_args

import numpy as np

from ops_service.planning.costs.stored_water import worth_per_m3
from ops_service.planning.hourly_simulation import bounded_run
from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.margins import clock, end_margins, level_margins, pressure_margins
from ops_service.planning.plan import Limit, Margin, OwnRules, Plan, PumpUse
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import obeys_rules, speeds_in, start_slots, to_actions
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.indices import NEEDS, Index, reliability
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.toolkit import SolverError

# Both were chosen by judgement.
BINDING_M = 0.05
"""A level this near to its limit and safety margin is reported as binding. A pressure may be twice
as far.
"""
SAMPLE_S = 900
"""The plan lists its levels this often, and at each action and change of price."""


def verification_engine(problem: PumpProblem) -> Engine:
    """The model with its real tanks, at the hydraulic step on which plans are verified."""
    return Engine(problem.model.no_coarser_than(problem.verify_step_s), problem.conditions)


class Verifier:
    """Runs the file's own rules once, as the baseline, and then schedules on the same engine."""

    def __init__(self, problem: PumpProblem) -> None:
        self.problem, self._engine = problem, verification_engine(problem)
        self._own: Trace | None
        try:  # first, while the engine still has its rules
            self._own = bounded_run(self._engine, [], problem.horizon_s, "demands")
        except SolverError:
            self._own = None

    def own_rules_shares(self) -> Floats | None:
        """The share of each slot in which the file's rules have each pump deliver."""
        if self._own is None:
            return None
        trace, edges = self._own, self.problem.edges_s
        running = trace.pump_flows_lps[:, self.problem.columns] > MIN_PUMP_FLOW_LPS
        seconds = running * trace.steps_s[:, None]
        totals = np.cumsum(seconds, axis=0) - seconds
        shares = [np.diff(np.interp(edges, trace.times_s, each)) for each in totals.T]
        return np.asarray(np.array(shares).reshape(-1, self.problem.slots) / np.diff(edges))

    def own_rules_fill(self) -> Flags | None:
        """The tanks that fill under the file's rules."""
        return None if self._own is None else self._own.tanks_filled()

    def own_rules_empty_a_tank(self) -> bool:
        return self._own is not None and bool(self._own.tanks_emptied().any())

    def tanks_emptied(self, speeds: Floats) -> list[str]:
        try:
            emptied = self._run(speeds).tanks_emptied()
        except SolverError:
            return []
        return [
            tank.id
            for tank, empty in zip(self.problem.network.tanks, emptied, strict=True)
            if empty
        ]

    def _run(self, speeds: Floats, *details: Detail) -> Trace:
        actions = to_actions(self.problem, speeds)
        return bounded_run(self._engine, actions, self.problem.horizon_s, *details)

    def verify(self, speeds: Floats, method: str) -> Plan:
        problem, network, prices = self.problem, self.problem.network, self.problem.prices
        actions = to_actions(problem, speeds)
        trace = self._run(speeds, *NEEDS["combined"])
        indices = {
            each: round(reliability(trace, each, problem.age_hours), 5) for each in get_args(Index)
        }
        margins = (
            self._margins(trace) + self._pump_margins(trace, speeds) + self._index_margins(indices)
        )
        peak_kw = trace.peak_kw
        costs = prices.energy_costs(trace.times_s, trace.power_kw)
        energies = trace.steps_s @ trace.power_kw / HOUR_S
        cost = float(costs.sum()) + prices.peak_cost(peak_kw)
        running = trace.pump_flows_lps[:-1] > MIN_PUMP_FLOW_LPS
        starts = (running & ~np.roll(running, 1, axis=0)).sum(axis=0)
        for k, column in enumerate(problem.columns):
            starts[column] = len(start_slots(problem, k, speeds[k] > 0))
        times = np.union1d(
            np.arange(0, problem.horizon_s, SAMPLE_S), [*prices.edges_s, *(a.at_s for a in actions)]
        )
        notices = list(prices.notices)
        if problem.pumps and not prices.per_kwh.any():
            notices.append(
                "electricity has no price here, so the plan uses the least energy; set [tariff]"
            )
        if bottomless := problem.conditions.bottomless_tanks:
            notices.append(
                f"EPANET cannot solve the network once tank {' or '.join(bottomless)} is empty; "
                "from then on, the plan's figures assume that it goes on supplying"
            )
        if trace.unbalanced_s:
            notices.append(
                f"EPANET needs more trials than the file allows at {clock(trace.unbalanced_s[0])}; "
                "raise Trials in [OPTIONS] before replaying the plan there"
            )
        return Plan(
            actions=actions,
            horizon_s=problem.horizon_s,
            method=method,
            cost=round(cost, 4),
            peak_cost=round(prices.peak_cost(peak_kw), 4),
            energy_kwh=round(energies.sum(), 3),
            peak_kw=round(peak_kw, 3),
            pumps=[
                PumpUse(
                    id=pump.id,
                    scheduled=k in problem.columns,
                    cost=round(costs[k], 4),
                    energy_kwh=round(energies[k], 3),
                    hours=round(float(trace.steps_s[:-1] @ running[:, k]) / HOUR_S, 3),
                    starts=starts[k],
                )
                for k, pump in enumerate(network.pumps)
            ],
            own_rules=self._against_own_rules(trace, cost),
            indices=indices,
            shortfalls=[each for each in margins if each.amount < 0],
            binding=[each for each in margins if 0 <= each.amount <= self._binds_within(each)],
            margins=margins,
            times_s=times.tolist(),
            levels_m={
                tank.id: np.maximum(levels, tank.min_level_m).round(3).tolist()
                for tank, levels in zip(network.tanks, trace.levels_at(times).T, strict=True)
            },
            prices_per_kwh=(prices.at(times).sum(axis=1) / max(len(network.pumps), 1))
            .round(6)
            .tolist(),
            notices=notices,
        )

    def _margins(self, trace: Trace) -> list[Margin]:
        problem = self.problem
        return [
            *level_margins(trace, problem.limits),
            *end_margins(trace, problem.end_levels_m, problem.end_tolerance_m),
            *pressure_margins(trace, problem.limits),
        ]

    @cached_property
    def _tanks(self) -> dict[str, int]:
        return {tank.id: k for k, tank in enumerate(self.problem.network.tanks)}

    def _binds_within(self, margin: Margin) -> float:
        limits = self.problem.limits
        if margin.limit in ("low_level", "high_level"):
            reserves_m = np.maximum(limits.reserves_m, limits.outage_reserves_m)
            kept = reserves_m if margin.limit == "low_level" else limits.headrooms_m
            return float(kept[self._tanks[margin.asset]]) + BINDING_M
        if margin.limit == "low_pressure":
            network = self.problem.network
            consumer = np.searchsorted(network.consumers, network.nodes[margin.asset])
            return float(limits.pressure_margins_m[consumer]) + 2 * BINDING_M
        return BINDING_M if margin.unit == "m" else 0.002

    def _pump_margins(self, trace: Trace, speeds: Floats) -> list[Margin]:
        problem, found = self.problem, []
        told = speeds_in(problem, trace, speeds).T > 0
        stalled = told & (trace.pump_flows_lps[:, problem.columns].T < MIN_PUMP_FLOW_LPS / 2)

        def add(
            pump: str,
            limit: Limit,
            at_s: int,
            amount: float,
            unit: str,
            says: str,
            lasting: int = 0,
        ) -> None:
            text = f"pump {pump} {says}"
            found.append(
                Margin(
                    asset=pump,
                    limit=limit,
                    at_s=at_s,
                    amount=amount,
                    unit=unit,
                    duration_s=lasting,
                    text=text,
                )
            )

        for k, pump in enumerate(problem.pumps):
            if lasting := int(trace.steps_s @ stalled[k]):
                at_s = int(trace.times_s[stalled[k].argmax()])
                says = (
                    f"runs without flow for {lasting / 60:.0f} min in all, first at {clock(at_s)}"
                )
                add(pump.id, "pump_flow", at_s, -lasting / 60, "min", says, lasting)
            slots, allowed = start_slots(problem, k, speeds[k] > 0), problem.starts_allowed(k)
            spare = int((allowed - np.bincount(problem.days[slots], minlength=len(allowed))).min())
            if spare <= 0 and len(slots):
                says = f"starts {-spare} more than" if spare else "uses all"
                add(
                    pump.id,
                    "starts",
                    int(problem.edges_s[slots[-1]]),
                    spare,
                    "starts",
                    f"{says} its {pump.max_starts} starts a day",
                )
            if spare >= 0 and not obeys_rules(problem, k, speeds[k] > 0):
                add(
                    pump.id,
                    "run_or_rest",
                    0,
                    -1,
                    "rules",
                    "is held against its minimum run or rest time",
                )
        return found

    def _index_margins(self, indices: dict[str, float]) -> list[Margin]:
        if self.problem.index_floor is None:
            return []
        index, floor = self.problem.index_floor
        text = f"the {index} index is {indices[index]:.3f}, against a floor of {floor:g}"
        amount = round(indices[index] - floor, 4) + 0.0
        return [Margin(asset=index, limit="index", at_s=0, amount=amount, unit="index", text=text)]

    def _against_own_rules(self, trace: Trace, cost: float) -> OwnRules | None:
        """The saving, after crediting the plan with any water that it leaves beyond the rules."""
        own, network, prices = self._own, self.problem.network, self.problem.prices
        if own is None:
            return None
        energy_cost = float(prices.energy_costs(own.times_s, own.power_kw).sum())
        own_cost = energy_cost + prices.peak_cost(own.peak_kw)
        start, own_end, end = map(
            network.stored_m3, (own.levels_m[0], own.levels_m[-1], trace.levels_m[-1])
        )
        supplied_m3 = own.delivered_m3 + own_end - start
        credit = (end - own_end) * worth_per_m3(energy_cost, own.pumped_m3, supplied_m3)
        saving = own_cost + credit - cost
        return OwnRules(
            cost=round(own_cost, 4),
            stored_water_credit=round(credit, 4),
            saving=round(saving, 4),
            saving_share=round(saving / (own_cost + credit), 4) if own_cost + credit > 0 else None,
            shortfalls=[each for each in self._margins(own) if each.amount < 0],
        )
