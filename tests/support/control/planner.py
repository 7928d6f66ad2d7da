"""Takes the place of the worker processes, so that a test can dictate, delay or fail a plan."""

import asyncio
from dataclasses import replace

from ops_service.planning import combined
from ops_service.planning.plan import Plan
from ops_service.planning.pumps import planner as pumps
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.model import Action

FORESEEN_S = 4 * 3600


class Planner:
    count = 1

    def __init__(self, wishes=None, fails=False):
        self.wishes = wishes and dict(wishes)
        """By pump or valve: its position in every plan. With None the product's planner decides."""
        self.fails = fails
        self.briefs = []
        """What each cycle asked."""
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def start(self):
        pass

    def stop(self):
        pass

    async def map(self, function, items, timeout_s):
        is_cycle = function is combined.run_job
        if is_cycle:
            self.briefs.append(items[0].problem)
        await self.may_answer.wait()
        if self.fails:
            raise RuntimeError("out of memory")
        work = self._dictate if is_cycle and self.wishes is not None else function
        return [work(item) for item in items]

    def _dictate(self, job):
        """The plan admits no shortfall, however bad it is."""
        problem = job.problem.pumps
        all_pumps = {pump.id for pump in problem.network.pumps}
        free = {pump.id for pump in problem.pumps}
        actions = [
            Action(0, "pump_speed" if name in all_pumps else "link_status", name, float(value))
            for name, value in self.wishes.items()
            if name in free or name not in all_pumps
        ]
        times_s = list(range(0, FORESEEN_S + 1, 1800))
        trace = Engine(replace(problem.model, step_s=1800), problem.conditions).run(
            actions, FORESEEN_S
        )
        tanks = [tank.id for tank in problem.network.tanks]
        plan = Plan(
            actions=actions,
            horizon_s=problem.horizon_s,
            method="dictated",
            times_s=times_s,
            levels_m=dict(zip(tanks, trace.levels_at(times_s).T.tolist(), strict=True)),
            prices_per_kwh=[0.1] * len(times_s),
            own_rules=None,
            indices={},
            **dict.fromkeys(("cost", "peak_cost", "energy_kwh", "peak_kw"), 0),
            **{name: [] for name in ("pumps", "shortfalls", "binding", "margins")},
        )
        return combined.Found(pumps.Found(plan, 0.0, []))
