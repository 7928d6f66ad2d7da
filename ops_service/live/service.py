"""Puts the parts of the service together, and runs them."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import sqlite3
from collections.abc import AsyncIterator, Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from connectors.field import Connector, Reading
from ops_service.live.alarms.conditions import conditions, of_telemetry
from ops_service.live.alarms.panel import Condition, Panel
from ops_service.live.clock import Clock, wall_clock
from ops_service.live.control.crews import Crews
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.control.guard import Request
from ops_service.live.control.intents import Wishes
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.cycle.what_ifs import Studies
from ops_service.live.incidents.desk import Desk
from ops_service.live.incidents.inquiry import question
from ops_service.live.incidents.register import Register
from ops_service.live.incidents.responder import Responder
from ops_service.live.incidents.steps import Steps
from ops_service.live.orders.orders import Orders
from ops_service.live.records.export import Exporter
from ops_service.live.records.gaps import Gaps
from ops_service.live.records.housekeeping import Housekeeping
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.records.notices import Notices
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.sensing.quality_stations import Stations
from ops_service.live.sensing.state_history import Moments
from ops_service.planning.response.assessment import Question
from ops_service.site.connections import influx_settings, make_connectors
from ops_service.site.live_schema import Mode
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from ops_service.store.records import Command, Hold
from ops_service.store.store import Store
from simulator_twin.estimate import Estimate
from simulator_twin.network import HOUR_S

log = logging.getLogger(__name__)

Connect = Callable[[Site, Callable[[Reading], None], Clock], Mapping[str, Connector]]

TICK_S = 0.5
SETTLE_S = 5.0
TAGS_CHECKED_PER_SECOND = 1000


class Service:
    def __init__(
        self,
        site: Site,
        folder: Path,
        clock: Clock = wall_clock,
        mode: Mode | None = None,
        monotonic: Callable[[], float] | None = None,
        connect: Connect = make_connectors,
    ) -> None:
        self.site, self.clock, self.folder = site, clock, folder
        influx = influx_settings(site)
        self.store = Store(folder)
        journal = self.journal = Journal(self.store, clock, site.name, exports=influx is not None)
        self.live_state = LiveState(site, clock, journal)
        self.connectors = connect(site, self.live_state.telemetry.take, clock)
        self.live_state.telemetry.connectors = self.connectors
        self.orders = Orders(site, clock, journal, mode)
        self.cycle = Cycle(site, clock, journal, self.live_state, self.orders)
        self.wishes = Wishes(site, clock, self.live_state, self.orders, self.cycle)
        self.dispatcher = Dispatcher(site, clock, journal, self.wishes, self.cycle, self.connectors)
        self.crews = Crews(site, clock, journal, self.live_state, self.orders, self.wishes)
        self.crews.on_done.append(
            lambda task: self.cycle.request("a crew's work") if task.device else None
        )
        self.notices = Notices(site, clock, journal)
        self.alarms = Panel(site, clock, journal, self.notices)
        self.stations = Stations(site, self.store, self.live_state.telemetry, clock())
        self.moments = Moments(site, self.store)
        self.live_state.on_estimate.append(self.moments.note)
        self.live_state.on_estimate.append(self._note_money)
        self.studies = Studies(site, self.live_state, self.orders, self.wishes, self.moments)
        self.stale_tags: set[str] = set()
        self.desk = self._make_desk()
        self.alarms.on_change.append(self.desk.hear)
        self.exporter = None
        if influx and site.keys.influxdb:
            self.exporter = Exporter(influx, journal, site.keys.influxdb.max_backlog)
        self.scheduler = AsyncIOScheduler(timezone=UTC)
        self.problem: str | None = None
        """Why the last tick failed."""
        self._gaps = Gaps(clock, journal, self.connectors)
        self._tags_checked: tuple[datetime, list[Condition]] | None = None

    def _make_desk(self) -> Desk:
        site, clock, live_state, orders = self.site, self.clock, self.live_state, self.orders

        def ask(incident: Incident) -> Question:
            return question(
                site,
                incident,
                live_state,
                orders,
                self.stations.all,
                self.moments,
                self.wishes.plan,
            )

        register = Register(site, clock, self.journal)
        responder = Responder(site, clock, register, live_state, orders, ask)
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
        )
        return Desk(steps, self.stations.all)

    @contextlib.asynccontextmanager
    async def running(self, by_itself: bool = True) -> AsyncIterator[Service]:
        """Unless `by_itself`, whoever moves the clock calls `tick` and `on_the_hour`."""
        self.journal.audit(SERVICE, "started", self.site.name, f"in {self.orders.mode} mode")
        self._gaps.note_start()
        jobs = [connector.run() for connector in self.connectors.values()]
        housekeeping = Housekeeping(self.site.keys.store, self.clock, self.journal)
        jobs += [self.notices.run(), housekeeping.run(), self._keep_up()]
        if by_itself and self.stations.all:  # a trip should not have to wait for them
            jobs.append(self.desk.responder.workers.start())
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
            tasks += filter(None, [self.cycle.task, self.desk.responder.task])
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            for owner in (self.cycle, self.desk.responder, self.studies):
                owner.workers.stop()
            self.journal.events.close()
            with contextlib.closing(self.store):
                self.journal.remark(
                    "stopped", self.site.name, "the heartbeat ends; the PLCs fall back"
                )
                self.journal.flush(is_last=True)
                self.live_state.runs.save()

    async def on_the_hour(self) -> None:
        self.cycle.request("hourly")

    async def tick(self) -> None:
        self._gaps.watch_connectors()
        if self._gaps.has_clock_gone_back():
            self._rewind()
        self.journal.flush()  # a service that cannot keep its record must not dispatch
        self.live_state.runs.save()
        self.orders.expire(self.clock())
        if self.live_state.is_due():
            await self.live_state.refresh()
        if self.live_state.supply.follow_tag():
            self.cycle.request("the water available")
        self.stations.watch(self.clock())
        self.desk.tick()
        await self.dispatcher.tick()
        self.crews.tick()
        self.cycle.tick(self.settle)
        self._watch_alarms()

    async def settle(self) -> None:
        """Waits briefly for the commands under way to be read back."""
        for _ in range(round(SETTLE_S / 0.005)):
            self.dispatcher.read_back()
            if not self.dispatcher.is_waiting:
                return
            await asyncio.sleep(0.005)

    async def command(self, hold: Hold) -> Command:
        """Sends an operator's setpoint now and, if it goes out, holds the device there."""
        self.orders.holds.check(hold)
        command = await self.dispatcher.command(
            Request(hold.device, hold.value, hold.by, hold.why or "a manual command")
        )
        if command.outcome == "pending":
            self.orders.holds.add(hold)
            self.cycle.request("a hold")
            await self.dispatcher.tick()
            await self.settle()
        return self.store.commands.get(command.id) or command

    def _rewind(self) -> None:
        self.live_state.telemetry.rewind(self.clock())
        self.desk.rewind(self.clock())
        self.dispatcher.rewind()
        self.stations.rewind()

    def _note_money(self, estimate: Estimate) -> None:
        prices, record = (
            self.orders.prices.tariff.prices(self.site.network, estimate.at, 1),
            self.wishes.plan,
        )
        is_followed = any(
            control.setpoint is not None for control in self.dispatcher.controls.values()
        )
        own = record.plan.own_rules if record and is_followed else None
        saving = own.saving * HOUR_S / record.plan.horizon_s if own and record else 0.0
        self.journal.figures(
            {
                "cost_per_hour": float(prices.per_kwh[0] @ estimate.power_kw),
                "saving_per_hour": saving,
            }
        )

    def _watch_alarms(self) -> None:
        now, checked = self.clock(), self._tags_checked
        every_s = len(self.site.tags) / TAGS_CHECKED_PER_SECOND
        if checked is None or not 0 < (now - checked[0]).total_seconds() < every_s:
            checked = self._tags_checked = now, of_telemetry(self)
        self.alarms.update(conditions(self, checked[1]))

    async def _tick_for_ever(self) -> None:
        while True:
            try:
                await self.tick()
                self.problem = None
            except Exception as error:  # no heartbeat went out; the next tick tries again
                if self.problem is None:
                    log.exception("the control loop failed")
                self.problem = f"the control loop failed: {str(error) or type(error).__name__}"
                with contextlib.suppress(Exception):
                    self._watch_alarms()
            self._gaps.note("control loop", self.problem)
            await asyncio.sleep(TICK_S)

    async def _keep_up(self) -> None:
        """Between ticks, and while one waits, a flood of readings is stored in small parts."""
        while True:
            await asyncio.sleep(0.02)
            if self.journal.is_behind and not self.problem:
                with contextlib.suppress(sqlite3.Error):
                    self.journal.flush()
