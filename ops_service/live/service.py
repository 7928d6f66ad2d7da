"""Puts the parts of the service together, and runs them."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from connectors.field import Connector, Reading
from ops_service.live.alarms.conditions import Watched, conditions, of_telemetry
from ops_service.live.alarms.incident_links import incident_of
from ops_service.live.alarms.panel import Condition, Panel
from ops_service.live.alarms.public_notices import PublicNotices
from ops_service.live.clock import Clock, Monotonic, wall_clock
from ops_service.live.control.crews import Crews
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.control.manual_orders import ManualOrders
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.incidents.intake import IncidentIntake
from ops_service.live.incidents.playbook_steps import Steps
from ops_service.live.incidents.register import Register
from ops_service.live.incidents.repairs import Repairs
from ops_service.live.incidents.responder import Responder
from ops_service.live.incidents.shut_mains import ShutMains
from ops_service.live.incidents.shutdown_studies import ShutdownStudies
from ops_service.live.incidents.snapshot import question
from ops_service.live.leaks.leakage import Leakage
from ops_service.live.learning.learned_model import LearnedModel
from ops_service.live.learning.savings_ledger import SavingsLedger
from ops_service.live.orders.orders import Orders
from ops_service.live.plan_reasons import PlanReasons
from ops_service.live.records.export import Exporter
from ops_service.live.records.gaps import Gaps
from ops_service.live.records.housekeeping import Housekeeping
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.records.webhook_notices import Notices
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.sensing.quality_stations import Stations
from ops_service.live.sensing.state_history import StateHistory
from ops_service.live.timekeeper import Timekeeper
from ops_service.live.what_ifs import WhatIfs
from ops_service.planning.response.assessment import AssessmentRequest
from ops_service.site.connections import influx_settings, make_connectors
from ops_service.site.schema.service import Mode
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from ops_service.store.store import Store
from simulator_twin.estimation.estimate import Estimate

log = logging.getLogger(__name__)

Connect = Callable[[Site, Callable[[Reading], None], Clock], Mapping[str, Connector]]

TICK_S = 0.5
"""The pause between two ticks of the control loop."""
SETTLE_S = 5.0
"""How long a command or a cycle waits for read-backs, in real time."""
TAGS_CHECKED_PER_SECOND = 1000
"""On a large site the tags' alarms are checked less often than each tick, to keep ticks short."""
HUNG_AFTER_S = 15
"""Real seconds without a finished tick. It is well inside a PLC's usual minute of patience."""
HUNG_AFTER_STEPPED_S = 120
"""On a simulated clock a tick also waits for the twin and for its writes."""
MOST_ROUNDS = 12
"""Of ticking and planning at one simulated moment, so that a simulator never waits for ever."""
STEP_TOLD_S = 600
"""How long the `clock` alarm stands after a step."""


class Service:
    def __init__(
        self,
        site: Site,
        folder: Path,
        clock: Clock = wall_clock,
        mode: Mode | None = None,
        monotonic: Monotonic | None = None,
        connect: Connect = make_connectors,
    ) -> None:
        """Without `monotonic`, a step of the clock is told from time passing by its size."""
        self.site, self.folder = site, folder
        influx = influx_settings(site)
        self.store = Store(folder)
        self.time = Timekeeper(clock, monotonic, self.store)
        clock = self.clock = self.time.now
        journal = self.journal = Journal(self.store, clock, site.name, exports=influx is not None)
        journal.steps_back = self.time.steps_back
        self.live_state = LiveState(site, self.time, journal)
        self.connectors = connect(site, self.live_state.telemetry.take, clock)
        self.live_state.telemetry.connectors = self.connectors
        self.orders = Orders(site, self.time, journal, mode)
        self.cycle = Cycle(site, self.time, journal, self.live_state, self.orders)
        self.dispatcher = Dispatcher(
            site, self.time, journal, self.live_state, self.orders, self.cycle, self.connectors
        )
        self.ordered = self.dispatcher.values
        self.ledger = SavingsLedger(site, journal, self.live_state, self.orders, self.dispatcher)
        self.learning = LearnedModel(
            site, self.time, journal, self.live_state, self.cycle, self.ledger.prices
        )
        self.learning.abnormal = self._abnormal
        self.leakage = Leakage(site, self.time, journal, self.live_state, self.cycle)
        self.live_state.recall_demands()
        self.manual = ManualOrders(
            clock,
            journal,
            self.live_state,
            self.orders.holds,
            self.cycle,
            self.dispatcher,
            self.settle,
        )
        self.crews = Crews(site, clock, journal, self.live_state, self.orders, self.dispatcher)
        self.crews.on_done.append(
            lambda task: self.cycle.request("a crew's work") if task.device else None
        )
        self.notices = Notices(site, clock, journal)
        self._public = PublicNotices(site, clock, self.store, self.notices, self.crews)
        self.orders.timetables.on_news.append(self._public.send)
        self.orders.timetables.follow(self.live_state.supply.availability)
        self.orders.timetables.spare_zones()
        self.alarms = Panel(site, clock, journal, self.notices)
        self.stations = Stations(site, self.store, self.live_state.telemetry, clock())
        self.state_history = StateHistory(site, self.store, self.live_state.learned_shares)
        self.live_state.on_estimate.append(self.state_history.note)
        self.live_state.on_estimate.append(self._note_money)
        self.what_ifs = WhatIfs(
            site, self.live_state, self.orders, self.ordered, self.state_history
        )
        self.reasons = PlanReasons(self.store, clock, self.ordered, self.what_ifs)
        self.cycle.on_plan.append(self.reasons.note)
        self.incidents = self._make_incidents()
        self.alarms.on_change.append(self.incidents.hear)
        self.exporter = None
        if influx and site.keys.influxdb:
            self.exporter = Exporter(influx, journal, site.keys.influxdb.max_backlog)
        self.watched = Watched(
            site,
            clock,
            journal,
            self.connectors,
            self.live_state,
            self.stations,
            self.orders,
            self.cycle,
            self.dispatcher,
            self.crews,
            self.notices,
            self.exporter,
            self.leakage.register,
        )
        self.scheduler = AsyncIOScheduler(timezone=UTC)
        self.problem: str | None = None
        """Why the last tick failed."""
        self._gaps = Gaps(clock, journal, self.connectors)
        self._tags_checked: tuple[datetime, list[Condition]] | None = None
        self.settle_s: float | None = None
        """The real time that a read-back is waited for, if not SETTLE_S."""
        self._is_stepped = True
        self._refreshing: asyncio.Task[None] | None = None
        self._tick_due_s: float | None = None
        self._last_step: tuple[float, timedelta] | None = None

    def _make_incidents(self) -> IncidentIntake:
        site, clock, live_state, orders = self.site, self.clock, self.live_state, self.orders

        def ask(incident: Incident) -> AssessmentRequest:
            return question(
                live_state.site,
                incident,
                live_state,
                orders,
                self.stations.all,
                self.state_history,
                self.ordered.plan,
            )

        register = Register(site, clock, self.journal)
        responder = Responder(site, clock, register, live_state, orders, ask)
        leaks = self.leakage.register
        studies = self.studies = ShutdownStudies(live_state, clock, leaks, self.what_ifs.shutdown)
        mains = ShutMains(site, clock, leaks, orders.holds)
        repairs = Repairs(site, clock, self.store, register, leaks, studies, self.crews, mains)
        steps = Steps(
            site,
            clock,
            self.store,
            register,
            responder,
            orders,
            self.cycle,
            self.crews,
            self.notices,
            repairs,
        )
        return IncidentIntake(steps, self.stations.all)

    @contextlib.asynccontextmanager
    async def running(self, by_itself: bool = True) -> AsyncIterator[Service]:
        """Unless `by_itself`, whoever moves the clock calls `tick` and `on_the_hour`."""
        self.journal.audit(SERVICE, "started", self.site.name, f"in {self.orders.mode} mode")
        self._gaps.note_start(self.time.last_alive)
        if step := self.time.step_at_start:
            self._note_step(step)
        self._is_stepped = not by_itself
        self.dispatcher.writes.is_stepped = not (by_itself and self.time.monotonic)
        jobs = [connector.run() for connector in self.connectors.values()]
        housekeeping = Housekeeping(self.site.keys.store, self.time, self.journal)
        jobs += [self.notices.run(), housekeeping.run(), self._keep_up()]
        if by_itself and self.stations.all:  # a trip should not have to wait for them
            jobs.append(self.incidents.responder.get_ready())
        if self.exporter:
            jobs.append(self.exporter.run())
        if by_itself:
            jobs.append(self._tick_for_ever())
            logging.getLogger("apscheduler").setLevel(logging.WARNING)
            # In UTC no hour is skipped or doubled, and a late cycle is better than none.
            self.scheduler.add_job(
                self.on_the_hour,
                "cron",
                minute=0,
                id="hourly",
                misfire_grace_time=None,
                coalesce=True,
            )
            self.scheduler.start()
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            yield self
        finally:
            if by_itself:
                self.scheduler.shutdown(wait=False)
            tasks += filter(
                None, [self.cycle.task, self.incidents.responder.task, self._refreshing]
            )
            tasks += filter(
                None, [self.orders.price_polling.task, self.learning.task, self.ledger.task]
            )
            tasks += [*self.dispatcher.writes.tasks, *self.leakage.tasks]
            tasks += filter(None, [self.studies.task, self.reasons.task])
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            for owner in (self.cycle, self.incidents.responder, self.what_ifs):
                owner.workers.stop()
            self.journal.events.close()
            with contextlib.closing(self.store):
                self.journal.remark(
                    "stopped", self.site.name, "the heartbeat ends; the PLCs fall back"
                )
                self.journal.flush(is_last=True)
                self.live_state.runs.save()
                self.learning.save()
                self.leakage.samples.save(is_last=True)
                self.ledger.break_off()
                self.ledger.save()

    async def on_the_hour(self) -> None:
        self.cycle.request("hourly")

    async def tick(self) -> None:
        """In real time it waits for nothing: the twin, planners and writes run beside it."""
        self._tick_due_s = self._tick_due_s or time.monotonic()
        try:
            await self._tick()
        finally:
            self._tick_due_s = None if self._is_stepped else time.monotonic() + TICK_S

    async def _tick(self) -> None:
        if step := self.time.take_step():
            self._shift(step)
        self._gaps.watch_connectors()
        self.journal.flush()  # a service that cannot keep its record must not dispatch
        self.live_state.runs.save()
        self.orders.expire(self.clock())
        self.orders.price_polling.tick(lambda: self.cycle.request("new prices"))
        await self._follow_field()
        await self._learn()
        if self.live_state.supply.follow_tag():
            self.cycle.request("the water available")
        self.orders.timetables.follow(self.live_state.supply.availability)
        self.stations.watch(self.clock())
        self.incidents.tick()
        self.dispatcher.tick()
        if self._is_stepped:
            await self.dispatcher.writes.drain()
            self.dispatcher.read_back()
        self.crews.tick()
        self._public.tick()
        self.cycle.tick(self.settle, self.dispatcher.overriding_cause)
        self.reasons.tick()
        self._watch_alarms()

    async def _follow_field(self) -> None:
        if self._refreshing and self._refreshing.done():
            ended, self._refreshing = self._refreshing, None
            ended.result()
        if self._refreshing is None and self.live_state.is_due():
            if self._is_stepped:
                await self.live_state.refresh()
            else:
                self._refreshing = asyncio.create_task(self.live_state.refresh())

    async def _learn(self) -> None:
        """On a simulated clock it waits for each, so that a plan never races a fit."""
        self.leakage.samples.save()
        for part in (self.learning, self.ledger, *self.leakage.parts):
            part.tick()
            if self._is_stepped and part.task:
                await asyncio.wait([part.task])

    def _abnormal(self) -> str | None:
        incidents = self.incidents.register.open.values()
        if opened := [each.id for each in incidents if each.trigger == "contamination"]:
            return f"incident {opened[0]} is open"
        if found := [
            e for e in self.leakage.register.current if e.pipe and e.burst_since and e.is_running
        ]:
            return f"leak {found[0].id} has yet to be repaired"
        if self.orders.isolations.current:
            return "a valve is shut for an isolation"
        is_short = self.site.keys.rotation and self.live_state.supply.availability.is_short
        return "water is short" if is_short else None

    async def react(self) -> None:
        """On a simulated clock: does all that the service would at this moment, planning too."""
        for _ in range(MOST_ROUNDS):
            before = self.dispatcher.commands.count, self.leakage.register.changes
            await self.tick()
            parts = (self.orders.price_polling, self.incidents.responder, self.studies, self.cycle)
            awaited = [each.task for each in parts if each.is_running]
            for task in filter(None, awaited):
                await asyncio.wait([task])
            await self.settle()
            if (
                not awaited
                and (self.dispatcher.commands.count, self.leakage.register.changes) == before
            ):
                return

    async def settle(self) -> None:
        """Waits briefly for the commands that have just gone out to be read back."""
        if self._is_stepped:
            await self.dispatcher.writes.drain()
        while self.dispatcher.commands.pending:
            self.dispatcher.read_back()
            if not self.dispatcher.commands.is_awaiting(self.settle_s or SETTLE_S):
                return
            await asyncio.sleep(0.005 if self._is_stepped else 0.05)

    @property
    def loop_problem(self) -> str | None:
        """Why the control loop is not doing its work."""
        late_s = time.monotonic() - (self._tick_due_s or time.monotonic())
        if late_s > (HUNG_AFTER_STEPPED_S if self._is_stepped else HUNG_AFTER_S):
            return f"the control loop has not finished a tick for {late_s:.0f} s"
        return self.problem

    def clock_problem(self) -> str | None:
        if self._last_step and self.time.steady_s() - self._last_step[0] < STEP_TOLD_S:
            minutes = self._last_step[1] / timedelta(minutes=1)
            way = "ahead" if minutes > 0 else "back"
            return f"the clock was set {way} by {abs(minutes):,.1f} min; open orders moved with it"
        return self.live_state.telemetry.source_clocks.problem()

    def _shift(self, step: timedelta) -> None:
        """The store's dates have been moved already. Reloading orders may write, so it is last."""
        for part in (self.live_state, self.cycle, self.alarms, self.incidents, self.learning):
            part.shift(step)
        self.ledger.break_off()
        self.journal.steps_back = self.time.steps_back
        self.crews.reload()
        if self.time.monotonic is None:  # time may have passed all the same
            self.dispatcher.writes.doubt_all()
        self.stations.rewind()
        self._note_step(step)
        self.orders.reload()
        self.leakage.shift(step)

    def _note_step(self, step: timedelta) -> None:
        self._last_step = self.time.steady_s(), step
        self._gaps.note_step(step)

    def _note_money(self, estimate: Estimate) -> None:
        prices = self.orders.prices.tariff.prices(self.site.network, estimate.at, 1)
        self.journal.figures({"cost_per_hour": float(prices.per_kwh[0] @ estimate.power_kw)})

    def _watch_alarms(self) -> None:
        now, checked = self.clock(), self._tags_checked
        every_s = len(self.site.tags) / TAGS_CHECKED_PER_SECOND
        if checked is None or not 0 < (now - checked[0]).total_seconds() < every_s:
            checked = self._tags_checked = now, of_telemetry(self.watched)
        self.alarms.update(conditions(self.watched, checked[1], self.clock_problem(), self.problem))
        self.alarms.link(
            lambda alarm: incident_of(alarm, self.watched, self.incidents.register.open)
        )

    async def attempt(self, work: Callable[[], Awaitable[None]]) -> None:
        """Runs `tick` or `react`, and makes a failure known instead of raising it."""
        try:
            await work()
            self.problem = None
        except Exception as error:  # no heartbeat went out; the next tick tries again
            if self.problem is None:
                log.exception("the control loop failed")
            self.problem = f"the control loop failed: {str(error) or type(error).__name__}"
            with contextlib.suppress(Exception):
                self._watch_alarms()
        self._gaps.note("control loop", self.problem)

    async def _tick_for_ever(self) -> None:
        while True:
            await self.attempt(self.tick)
            await asyncio.sleep(TICK_S)

    async def _keep_up(self) -> None:
        """Between ticks, and while one waits, a flood of readings is stored in small parts."""
        while True:
            await asyncio.sleep(0.02)
            if self.journal.is_behind and not self.problem:
                with contextlib.suppress(sqlite3.Error):
                    self.journal.flush()
