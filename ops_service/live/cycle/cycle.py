"""The planning cycle: freeze the present state, have the workers plan, keep the result."""

from __future__ import annotations

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import date, datetime, timedelta
from time import perf_counter

from ops_service.live.cycle.drift import drift, licence_drift
from ops_service.live.cycle.shared_heartbeats import name_companions
from ops_service.live.cycle.snapshot import freeze, prepare, prepare_state
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.timekeeper import Timekeeper
from ops_service.live.workers.pools import Workers
from ops_service.planning import default_budgets
from ops_service.planning.budget import Budget
from ops_service.planning.combined import PlannerInputs, choose, run_job
from ops_service.planning.devices import Device, LeftOut
from ops_service.planning.parallel_search import split
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.ranks import affects_service
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.toolkit import SolverError

log = logging.getLogger(__name__)

PATIENCE = 3
"""A search that is within the limits stops after so many rounds that gain nothing."""
GRACE_S, FIRST_RETRY_S = 30, 5
"""What a worker may overrun before it is replaced; the first pause after a failed cycle."""
OVERDUE_S = 3720
"""A plan so old has missed its hour, as when the machine has slept."""
FIRST_READINGS_S = 30
"""The first plan waits so long for the pumps that have not reported yet."""
MOST_RETURNS_AN_HOUR = 3
"""Plans for a device that has come back. One that is lost gets a plan at once."""


class Cycle:
    def __init__(
        self, site: Site, time: Timekeeper, journal: Journal, live_state: LiveState, orders: Orders
    ) -> None:
        self._site, self._time, self._clock, self._journal = site, time, time.now, journal
        self._live_state, self._orders = live_state, orders
        self.workers = Workers(site.keys.planning)
        self.latest: PlanRecord | None = next(iter(journal.store.plans.latest(1)), None)
        self.failure: str | None = "no plan has been made since the service started"
        self.wanted: list[str] = ["start-up"]
        """The reasons for the next cycle. It runs as soon as the data allows."""
        self.task: asyncio.Task[None] | None = None
        self._ended_s = -math.inf
        self._shifted = timedelta(0)
        self._corrections_s: list[float] = []
        self._returns_s: list[float] = []
        """When plans were last asked for to correct the course, and to take a device back."""
        self._failures = 0
        self._may_mend = False
        """A plan that falls short gets one more try before the hour."""
        self._left_out: dict[Device, LeftOut] = {}
        """As the latest cycle had it."""
        self._bottomless: list[str] = []
        """The tanks whose emptying has made the network unsolvable, while their pumps are lost."""
        self._is_unsolvable = False
        self._crews_day: date | None = None
        """Hand-operated valves are looked at once a day."""
        self.inputs: tuple[datetime, PlannerInputs] | None = None
        """What the latest cycle was asked."""
        self.on_plan: list[Callable[[PlanRecord, PumpProblem], None]] = []

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def request(self, reason: str) -> None:
        if reason not in self.wanted:
            self.wanted.append(reason)

    def request_later(self, reason: str) -> None:
        """As `request`, unless a cycle has only just been run.

        Each such plan in the last hour doubles the pause: if planning again did not help, as with
        a burst or a wrong model, it will not help to do it every few minutes.
        """
        now_s, pause_s = self._time.steady_s(), 60 * self._site.keys.planning.retry_minutes
        self._corrections_s = [at_s for at_s in self._corrections_s if now_s - at_s < HOUR_S]
        if self._failures and self._is_unsolvable:  # the same state would fail again
            pause_s = min(pause_s * 2 ** min(self._failures - 2, 20), HOUR_S)
        elif self._failures:
            pause_s = min(pause_s, FIRST_RETRY_S * 2 ** min(self._failures - 1, 20))
        else:
            pause_s *= 2 ** len(self._corrections_s)
        if now_s - self._ended_s >= pause_s and not self.is_running and not self.wanted:
            self._corrections_s += [now_s] * (not self._failures)
            self.request(reason)

    def shift(self, step: timedelta) -> None:
        """After a step of the clock. The plan goes on where it was, until a new one is ready."""
        self._shifted += step
        if self.latest:
            self.latest = self.latest.model_copy(update={"start": self.latest.start + step})
        self.request("the clock")

    def tick(self, settle: Callable[[], Awaitable[None]], override: str | None = None) -> None:
        """`settle` waits for the commands under way, so that the snapshot shows their effect.

        `override` says why protection is overriding the plan.
        """
        if self.is_running or self._live_state.data_problem() or self._awaits_first_readings():
            return
        if self.inputs:
            self._follow_devices()
        if reason := "retry" if self.failure else self._drift() or override:
            self.request_later(reason)
        elif (
            self.latest
            and any(map(affects_service, self.latest.plan.shortfalls))
            and self._may_mend
        ):
            self.request_later("a shortfall")
        if self.latest and not 0 <= self.latest.elapsed_s(self._clock()) < OVERDUE_S:
            self.request_later("the clock")
        if self.wanted:
            reasons, self.wanted = ", ".join(self.wanted), []
            self.task = asyncio.create_task(self._run(reasons, settle))

    def _drift(self) -> str | None:
        site, estimate, accounts = self._site, self._live_state.estimate, self._live_state.accounts
        return drift(site, estimate, self.latest) or licence_drift(
            site, accounts, estimate, self.latest
        )

    def _awaits_first_readings(self) -> bool:
        if self._time.steady_s() - self._time.started_s >= FIRST_READINGS_S:
            return False
        telemetry, wiring = self._live_state.telemetry, self._site.wiring
        tags = (wiring.feedback(device) for device in wiring.remote)
        # A connector may deliver its first readings just before it counts as connected.
        return any(
            t.name not in telemetry.last_arrivals
            or not telemetry.connectors[t.keys.connector or ""].connected
            for t in tags
            if t and t.name in telemetry.values
        )

    def _follow_devices(self) -> None:
        now, planned, now_s = self._live_state.left_out, self._left_out, self._time.steady_s()
        if lost := [str(device) for device in now if device not in planned]:
            self.request(f"the loss of {_some(lost)}")
            return
        self._returns_s = [at_s for at_s in self._returns_s if now_s - at_s < HOUR_S]
        changed = [str(d) for d, was in planned.items() if _course(now.get(d)) != _course(was)]
        if changed and len(self._returns_s) < MOST_RETURNS_AN_HOUR:
            self._returns_s.append(now_s)
            self.request(f"a change in {_some(changed)}")

    async def _run(self, reason: str, settle: Callable[[], Awaitable[None]]) -> None:
        journal = self._journal
        try:
            await self.workers.start()
            await prepare(self._live_state.site)
            await settle()
            await self._live_state.refresh()
            try:
                record, day, shifted = await self._plan(reason)
            except SolverError:  # as when a tank that has lost its pump runs empty
                if not (unfed := self._unfed_tanks()) or unfed == self._bottomless:
                    raise
                self._bottomless = unfed
                record, day, shifted = await self._plan(reason)
            record = journal.plan(record)
            self.latest = record.model_copy(
                update={"start": record.start + self._shifted - shifted}
            )
            assert self.inputs is not None
            for call in self.on_plan:
                call(record, self.inputs[1].pumps)
            if self._live_state.supply.availability.is_short and shifted == self._shifted:
                self._orders.timetables.note(record)
            self._crews_day = day
            self.failure, self._may_mend = None, "a shortfall" not in reason
            self._failures = 0
            journal.counts["cycles", "planned"] += 1
        except Exception as error:  # whatever went wrong, dispatch must hear of it
            log.debug("the cycle failed", exc_info=True)
            self.failure = f"the planner failed: {str(error) or type(error).__name__}"
            self._failures += 1
            self._is_unsolvable = isinstance(error, SolverError)
            journal.counts["cycles", "failed"] += 1
            journal.remark("plan_failed", reason, self.failure)
        finally:
            self._ended_s = self._time.steady_s()

    async def _plan(self, reason: str) -> tuple[PlanRecord, date, timedelta]:
        """Also the local day, and the steps that the clock had made when the state was frozen."""
        site, began = self._site, perf_counter()
        keys, network = site.keys.planning, site.network
        async with self._live_state.turn:
            await asyncio.to_thread(prepare_state, self._live_state)
            estimate, paid_kw = self._live_state.estimate, self._peak_paid_kw()
            assert estimate is not None
            today = estimate.at.astimezone(site.zone).date()
            with_crews, shifted = today != self._crews_day, self._shifted
            left_out = self._left_out = dict(self._live_state.left_out)
            learned, version = self._live_state.site, self._live_state.model_version
            problem = freeze(
                learned, self._live_state, self._orders, self.latest, paid_kw, with_crews
            )
        if self._bottomless != self._unfed_tanks():
            self._bottomless = []
        conditions = replace(problem.pumps.conditions, bottomless_tanks=self._bottomless)
        problem = replace(problem, pumps=replace(problem.pumps, conditions=conditions))
        self.inputs = estimate.at, problem
        seconds = keys.seconds or default_budgets.cycle_s(
            network, bool(problem.pressure) + bool(problem.rotation), bool(problem.pumps.previous)
        )
        if keys.evaluations and not keys.seconds:
            budget, seconds = Budget.of(None, keys.evaluations, PATIENCE), 10 * seconds
        else:
            budget = Budget.of(seconds - (perf_counter() - began), keys.evaluations, PATIENCE)
        if problem.standing:
            is_counted = budget.deadline is None
            standing = replace(
                problem.standing,
                draft_seconds=None if is_counted else default_budgets.timetable_s(network),
                draft_evaluations=default_budgets.TIMETABLE_EVALUATIONS if is_counted else None,
            )
            problem = replace(problem, standing=standing)
            seconds += default_budgets.timetable_s(network) * (10 if is_counted else 1)
        # The seed follows the clock, so that each hour tries something new.
        jobs = split(
            problem, budget, int(estimate.at.timestamp()) % 604_800, count=self.workers.count
        )
        plan = choose(await self.workers.map(run_job, jobs, 2 * seconds + GRACE_S))
        record = PlanRecord(
            start=estimate.at,
            reason=reason,
            seconds=round(perf_counter() - began, 3),
            plan=name_companions(site, plan, left_out),
            left_out={str(device): each.why for device, each in left_out.items()},
            model_version=version,
        )
        return record, today, shifted

    def _unfed_tanks(self) -> list[str]:
        """Those with a feeder that is stopped by a fault or a hold."""
        site, lost = self._site, self._live_state.left_out
        stopped = {device.id for device, each in lost.items() if each.value == 0}
        stopped |= {hold.pump for hold in self._orders.holds if hold.pump and not hold.value}
        return [tank for tank, feeders in site.feeders.items() if stopped & set(feeders.pumps)]

    def _peak_paid_kw(self) -> float:
        """The highest power in this calendar month."""
        if not self._site.tariff.peak_charge_per_kw:
            return 0.0
        now = self._clock()
        month = now.astimezone(self._site.zone).replace(
            day=1, hour=0, minute=0, second=0, microsecond=0
        )
        return self._journal.store.highest("figure", "power_kw", month, now) or 0.0


def _course(left_out: LeftOut | None) -> str:
    if left_out is None:
        return "planned"
    return "own rules" if left_out.value is None else "on" if left_out.value else "off"


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
