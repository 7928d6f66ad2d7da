"""In-process workers with stand-in planners, since the invariants hold whatever a plan says.

| Style | Plans |
|---|---|
| sensible | Fill a tank that is below 3.5 m, and rest otherwise |
| all_off, all_on | Every pump stopped, or running |
| restless | Anything, each 20 minutes, heedless of starts and of run and rest times |
| slow | As `restless`, and the answer comes only at the next tick; so does a proposal |
| failing | None: the planner raises |
| real | The product's own, on a few evaluations |

A stand-in never admits a shortfall, so nothing but the control core protects the tanks.
"""

import asyncio
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from ops_service.planning import combined
from ops_service.planning.figures import ResponseFigures, ResponseOutcome
from ops_service.planning.plan import Plan
from ops_service.planning.pumps import planner as pumps
from ops_service.planning.response.assessment import Assessment, Suspect
from ops_service.planning.response.planner import Response
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.model import Action

SLOT_S, SLOTS = 1200, 9
RESPONSE_S = 7200


def forecast_by_pattern(outlook, hour, hours):
    """In place of the demand forecast, which would take half of a history's time."""
    shape = hours, len(outlook._patterns_lps(hour))
    return np.ones(shape), np.full(shape, 0.1)


class InPlace:
    """Does a worker process's work at once: simulated time would not wait for a real one."""

    count = 1

    async def start(self):
        pass

    def stop(self):
        pass

    def processes(self):
        return []

    async def map(self, function, items, timeout_s):
        return [function(item) for item in items]


class Workers(InPlace):
    def __init__(self, history, layout, clocks):
        self.style, self._seed = history.planner, history.seed
        self._layout, self._clocks = layout, clocks
        self.latest = None
        """The last plan: when it was asked for, truly and by the service's clock, and its actions."""
        self.cycles = []
        """The true time of each plan that was asked for."""
        self.has_failed, self.answers = False, 0
        self.waiting = []

    def release(self):
        """Lets the slow ones answer."""
        waiting, self.waiting = self.waiting, []
        for answer in waiting:
            if not answer.done():
                answer.set_result(None)

    async def map(self, function, items, timeout_s):
        stand_in = {"run_job": self._plan, "assess": self._assess, "respond": self._respond}
        is_cycle = function.__name__ == "run_job"
        if is_cycle:
            self.cycles.append(self._clocks.true_s)
            self.has_failed = self.style == "failing"
        if self.style == "failing":
            raise RuntimeError("a worker process died")
        work = function if is_cycle and self.style == "real" else stand_in[function.__name__]
        results, asked = (
            [work(item) for item in items],
            (self._clocks.true_s, self._clocks.service()),
        )
        if self.style == "slow" and function.__name__ != "assess":
            self.waiting.append(asyncio.get_running_loop().create_future())
            await self.waiting[-1]
        self.answers += 1
        if is_cycle:
            self.latest = *asked, results[0].pumps.plan.actions
        return results

    def _choose(self, name, at_s, values):
        """By true time, so that a new plan agrees with the last, and shrinking changes little."""
        slot = (self._clocks.true_s + at_s) // SLOT_S
        return random.Random(f"{self._seed} {name} {slot}").choice(values)

    def _speed(self, pump, at_s, levels_m):
        device = self._layout.device(pump)
        speeds = self._layout.values[device]
        if self.style == "sensible":
            return speeds[-1] * (levels_m[self._layout.tanks_fed_by(device)[0]] < 3.5)
        if self.style in ("all_off", "all_on"):
            return speeds[-1] * (self.style == "all_on")
        return self._choose(pump, at_s, [0.0, 0.0, *speeds, speeds[0]])

    def _plan(self, job):
        inputs, problem, layout = job.problem, job.problem.pumps, self._layout
        actions, told = [], {}
        for slot in range(SLOTS):
            at_s = max(slot * SLOT_S - self._clocks.true_s % SLOT_S, 0)
            wishes = [
                ("pump_speed", pump.id, self._speed(pump.id, at_s, problem.conditions.levels_m))
                for pump in problem.pumps
            ]
            wishes += [
                (v.action_kind, v.id, self._choose(v.id, at_s, layout.values[layout.device(v.id)]))
                for v in (inputs.pressure.valves if inputs.pressure else ())
            ]
            if self.style == "restless":
                zones = layout.hand_inlets.values()
                wishes += [("supply", z, self._choose(z, at_s, [0.0, 1.0, 1.0])) for z in zones]
            for kind, target, value in wishes:
                if told.get(target) != value:
                    told[target] = value
                    actions.append(Action(at_s, kind, target, value))
        times_s = list(range(0, SLOTS * SLOT_S + 1, 1800))
        engine = Engine(replace(problem.model, step_s=1800), problem.conditions)
        levels = engine.run(actions, times_s[-1]).levels_at(times_s).T.tolist()
        plan = Plan(
            actions=actions,
            horizon_s=problem.horizon_s,
            method=self.style,
            cost=0,
            peak_cost=0,
            energy_kwh=0,
            peak_kw=0,
            pumps=[],
            own_rules=None,
            indices={},
            shortfalls=[],
            binding=[],
            margins=[],
            times_s=times_s,
            levels_m=dict(zip((tank.id for tank in problem.network.tanks), levels, strict=True)),
            prices_per_kwh=[0.1] * len(times_s),
        )
        return combined.Found(pumps.Found(plan, 0.0, []))

    def _assess(self, question):
        at = self._clocks.service()
        suspect = Suspect(
            node="cross", probability=1, credible=True, start=at, earliest=at, latest=at
        )
        found = Assessment(
            at=at, suspects=[suspect], credible_count=1, plumes=[], priority=[], samples=[]
        )
        return found, SimpleNamespace(scenario=SimpleNamespace(horizon_s=RESPONSE_S))

    def _respond(self, job):
        actions = [
            Action(0, "link_status", self._choose("valve", 0, ["trunk", "ring", "gate"]), 0.0),
            Action(0, "hydrant_flow", "north", 4.0),
            Action(0, "pump_speed", "lift", 0.0),
        ]
        outcome = ResponseOutcome(
            mass_kg=1, node_hours=1, recovery_minutes=60, recovery_chance=1, served_share=1
        )
        figures = ResponseFigures(
            objective="mass", operations=3, no_action=outcome, trade_off=[], **outcome.model_dump()
        )
        return Response(actions, figures, [], 1.0, 1, is_worth_changing=True)
