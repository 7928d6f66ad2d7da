"""The planning cycle: freeze the present state, have the workers plan, keep the result."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from datetime import date, datetime

from ops_service.live.clock import Clock
from ops_service.live.cycle.drift import drift
from ops_service.live.cycle.safety_margins import habits
from ops_service.live.cycle.snapshot import freeze
from ops_service.live.cycle.workers import Workers
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.budget import Budget
from ops_service.planning.combined import Brief, choose, run_lane
from ops_service.planning.lanes import split
from ops_service.planning.margins import is_felt
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord

log = logging.getLogger(__name__)

PATIENCE = 3
GRACE_S, FIRST_RETRY_S = 30, 5
OVERDUE_S = 3720
"""A plan so old has missed its hour, as when the clock has leapt."""


class Cycle:
    def __init__(
        self, site: Site, clock: Clock, journal: Journal, live_state: LiveState, orders: Orders
    ) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._live_state, self._orders = live_state, orders
        self.workers = Workers(site.keys.planning)
        self.latest: PlanRecord | None = next(iter(journal.store.plans.latest(1)), None)
        self.failure: str | None = "no plan has been made since the service started"
        self.wanted: list[str] = ["start-up"]
        """The reasons for the next cycle. It runs as soon as the data allows."""
        self.task: asyncio.Task[None] | None = None
        self._ended_at: datetime | None = None
        self._failures = 0
        self._may_mend = False
        """A plan that falls short gets one more try before the hour."""
        self._unavailable: set[str] = set()
        self._crews_day: date | None = None
        """Hand-operated valves are looked at once a day."""
        self.brief: tuple[datetime, Brief] | None = None
        """What the latest cycle was asked."""

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def request(self, reason: str) -> None:
        if reason not in self.wanted:
            self.wanted.append(reason)

    def request_later(self, reason: str) -> None:
        """As `request`, unless a cycle has only just been run."""
        pause_s = 60 * self._site.keys.planning.retry_minutes
        if self._failures:
            pause_s = min(pause_s, FIRST_RETRY_S * 2 ** min(self._failures - 1, 20))
        rested = (
            self._ended_at is None
            or not 0 <= (self._clock() - self._ended_at).total_seconds() < pause_s
        )
        if rested and not self.is_running and not self.wanted:
            self.request(reason)

    def tick(self, settle: Callable[[], Awaitable[None]]) -> None:
        """`settle` waits for the commands under way, so that the snapshot shows their effect."""
        if self.is_running or self._live_state.data_problem():
            return
        unavailable = {pump for pump in self._site.pump_rules if self._live_state.unavailable(pump)}
        if unavailable != self._unavailable:
            self.request("pump availability")
        self._unavailable = unavailable
        if (
            reason := "retry"
            if self.failure
            else drift(self._site, self._live_state.estimate, self.latest)
        ):
            self.request_later(reason)
        elif self.latest and any(map(is_felt, self.latest.plan.shortfalls)) and self._may_mend:
            self.request_later("a shortfall")
        if self.latest and not 0 <= self.latest.elapsed_s(self._clock()) < OVERDUE_S:
            self.request_later("the clock")
        if self.wanted:
            reasons, self.wanted = ", ".join(self.wanted), []
            self.task = asyncio.create_task(self._run(reasons, settle))

    async def _run(self, reason: str, settle: Callable[[], Awaitable[None]]) -> None:
        journal = self._journal
        try:
            await self.workers.start()
            await asyncio.to_thread(habits, self._site)  # slow only the first time
            await settle()
            await self._live_state.refresh()
            self.latest = journal.plan(await self._plan(reason))
            self.failure, self._may_mend = None, "a shortfall" not in reason
            self._failures = 0
            journal.counts["cycles", "planned"] += 1
        except Exception as error:  # whatever went wrong, dispatch must hear of it
            log.debug("the cycle failed", exc_info=True)
            self.failure = f"the planner failed: {str(error) or type(error).__name__}"
            self._failures += 1
            journal.counts["cycles", "failed"] += 1
            journal.remark("plan_failed", reason, self.failure)
        finally:
            self._ended_at = self._clock()

    async def _plan(self, reason: str) -> PlanRecord:
        site, began = self._site, time.perf_counter()
        keys, network = site.keys.planning, site.network
        async with self._live_state.turn:
            # The forecast is the slow part of a snapshot, so it is made off the event loop.
            await asyncio.to_thread(
                self._live_state.twin.demands_ahead, site.keys.planning.horizon_hours + 27
            )
            estimate, paid_kw = self._live_state.estimate, self._peak_paid_kw()
            assert estimate is not None
            today = estimate.at.astimezone(site.zone).date()
            with_crews, self._crews_day = today != self._crews_day, today
            problem = freeze(site, self._live_state, self._orders, self.latest, paid_kw, with_crews)
        self.brief = estimate.at, problem
        seconds = keys.seconds or min(
            max(len(network.node_ids) * len(network.pumps) / 500, 1.8), 120
        )
        if not keys.seconds:
            seconds += (bool(problem.pressure) + bool(problem.rotation)) * min(
                max(len(network.node_ids) / 30, 2), 120
            )
            seconds *= 1 if problem.pumps.previous else 3
        if keys.evaluations and not keys.seconds:
            budget, seconds = Budget.of(None, keys.evaluations, PATIENCE), 10 * seconds
        else:
            budget = Budget.of(seconds - (time.perf_counter() - began), keys.evaluations, PATIENCE)
        # The seed follows the clock, so that each hour tries something new.
        lanes = split(
            problem, budget, int(estimate.at.timestamp()) % 604_800, count=self.workers.count
        )
        plan = choose(await self.workers.map(run_lane, lanes, 2 * seconds + GRACE_S))
        return PlanRecord(
            start=estimate.at,
            reason=reason,
            seconds=round(time.perf_counter() - began, 3),
            plan=plan,
        )

    def _peak_paid_kw(self) -> float:
        """The highest power in this calendar month."""
        if not self._site.tariff.peak_charge_per_kw:
            return 0.0
        now = self._clock()
        month = now.astimezone(self._site.zone).replace(
            day=1, hour=0, minute=0, second=0, microsecond=0
        )
        return max(
            (p.value or 0.0 for p in self._journal.store.points("figure", "power_kw", month, now)),
            default=0.0,
        )
