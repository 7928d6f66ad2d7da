"""Questions that change nothing: what-ifs, fronts and the map through time. They have a worker
of their own, so they never hold up a plan, and no path to the field.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from ops_service.live.control.ordered_values import OrderedValues
from ops_service.live.cycle.cycle import GRACE_S, PATIENCE
from ops_service.live.cycle.snapshot import freeze, prepare, prepare_state
from ops_service.live.orders.orders import Orders
from ops_service.live.refusals import Busy, OrderConflict
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.sensing.state_history import StateHistory
from ops_service.live.workers.pools import WorkerError, Workers
from ops_service.planning import default_budgets
from ops_service.planning.budget import Budget
from ops_service.planning.combined import PlannerInputs
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.plan import Front
from ops_service.planning.pumps import planner
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.what_ifs.changes import Change, Comparison, compare
from ops_service.planning.what_ifs.reasons import Reason, Switch, explain
from ops_service.planning.what_ifs.shutdown import Shutdown, ShutdownRequest, study_shutdown
from ops_service.site.site import Site
from simulator_twin.estimation.map_frames import AGEING_HOURS, FrameRequest, Frames, make_frames
from simulator_twin.hydraulics.indices import Index
from simulator_twin.network.model import Action
from simulator_twin.network.toolkit import SolverError

MOST_WAITING = 4


class WhatIfs:
    def __init__(
        self,
        site: Site,
        live_state: LiveState,
        orders: Orders,
        ordered: OrderedValues,
        moments: StateHistory,
    ) -> None:
        self._site, self._live_state, self._orders, self._ordered, self._moments = (
            site,
            live_state,
            orders,
            ordered,
            moments,
        )
        self.workers = Workers(site.keys.planning.model_copy(update={"workers": 1}))
        self._turn, self._waiting = asyncio.Lock(), 0
        self._framing = asyncio.Lock()
        self._frames: tuple[int, Frames] | None = None
        self._seconds = default_budgets.what_if_s(site.network)

    async def what_if(self, change: Change) -> tuple[datetime, Comparison]:
        async with self._working() as (start, inputs):
            (found,) = await self.workers.map(
                compare, [(inputs, change, self._budget(PATIENCE))], self._patience_s
            )
        return start, found

    async def shutdown(self, asked: ShutdownRequest, with_plan: bool) -> tuple[datetime, Shutdown]:
        async with self._working() as (start, inputs):
            if self._orders.mode == "advisory":  # the plan in force is not being followed
                inputs = replace(inputs, pumps=replace(inputs.pumps, previous=()))
            task = inputs, asked, self._budget(PATIENCE) if with_plan else None
            (found,) = await self.workers.map(study_shutdown, [task], self._patience_s)
        return start, found

    async def front(self, index: Index) -> tuple[datetime, Front]:
        async with self._working() as (start, inputs):
            problem = inputs.pumps
            others = [
                action
                for action in problem.previous
                if action.kind != "pump_speed" and action.target not in problem.valves
            ]
            problem = replace(problem, conditions=inputs.scenario.given(others).conditions)
            # A front holds only plans that keep every margin, which none does from under a reserve.
            limits, levels = problem.limits, list(problem.conditions.levels_m.values())
            kept = np.minimum(limits.outage_reserves_m, 0.9 * (levels - limits.low_levels_m))
            limits = replace(limits, outage_reserves_m=kept, firm_pressure_margins_m=0.0)
            problem = replace(problem, limits=limits)
            job = SearchJob(problem, self._budget(None), 0, 0, pareto=index)
            (plan,) = await self.workers.map(planner.run_alone, [job], self._patience_s)
        return start, plan.front or Front(index=index, points=[])

    async def reasons(
        self, problem: PumpProblem, actions: list[Action], switches: list[Switch]
    ) -> list[Reason]:
        async with self._turn:
            await self.workers.start()
            task = problem, actions, switches
            return (await self.workers.map(explain, [task], self._patience_s))[0]

    async def frames(self) -> Frames:
        """Made anew for each plan."""
        async with self._framing:
            plan_id = self._ordered.plan.id if self._ordered.plan else 0
            if self._frames is None or self._frames[0] != plan_id:
                async with self._working() as (now, inputs):
                    problem, is_followed = inputs.pumps, self._orders.mode != "advisory"
                    moments = self._moments.hourly(now - timedelta(hours=AGEING_HOURS + 1), now)
                    request = FrameRequest(
                        problem.model, self._site.zone, moments, now, problem.conditions,
                        problem.previous * is_followed, problem.horizon_s,
                    )  # fmt: skip
                    self._frames = (
                        plan_id,
                        (await self.workers.map(make_frames, [request], self._patience_s))[0],
                    )
            return self._frames[1]

    @property
    def _patience_s(self) -> float:
        return 6 * self._seconds + GRACE_S

    def _budget(self, patience: int | None) -> Budget:
        evaluations = self._site.keys.planning.evaluations
        return Budget.of(None if evaluations else self._seconds, evaluations, patience)

    @contextlib.asynccontextmanager
    async def _working(self) -> AsyncIterator[tuple[datetime, PlannerInputs]]:
        if self._waiting >= MOST_WAITING:
            raise Busy(f"{MOST_WAITING} studies are waiting, which is the limit; try again shortly")
        if self._live_state.estimate is None:
            raise OrderConflict("there are no readings yet")
        self._waiting += 1
        try:
            async with self._turn:
                await self.workers.start()
                await prepare(self._live_state.site)
                async with self._live_state.turn:
                    await asyncio.to_thread(prepare_state, self._live_state)
                    start = self._live_state.estimate.at
                    inputs = freeze(
                        self._live_state.site,
                        self._live_state,
                        self._orders,
                        self._ordered.plan,
                        0.0,
                    )
                yield start, inputs
        except (SolverError, WorkerError) as error:
            raise OrderConflict(f"that could not be simulated: {error}") from None
        finally:
            self._waiting -= 1
