"""Lives through one history with the real service, and judges it after every tick."""

import asyncio
import contextlib
import logging
import math
import shutil
import tempfile
import traceback
from collections import Counter, deque
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from unittest import mock

from ops_service.live import service as service_module
from ops_service.live.interface.current_state import current_state
from ops_service.live.service import Service
from ops_service.live.workers import request_worker
from ops_service.store import accounts
from simulator_twin.demand.zone_forecast import ZoneForecaster
from tests.system.simulation import events as e
from tests.system.simulation.clocks import Clocks, SimulatedLoop
from tests.system.simulation.control_room import ControlRoom, add_accounts, cheap_hash
from tests.system.simulation.field import FaultyField
from tests.system.simulation.invariants import CHECKS
from tests.system.simulation.ledger import KnownPlan, Ledger
from tests.system.simulation.oracle import Oracle
from tests.system.simulation.planners import InPlace, Workers, forecast_by_pattern
from tests.system.simulation.sites import LAYOUTS, Timing, site_of
from tests.system.simulation.verdicts import Verdicts

MEMORY = Path("/dev/shm")
FIELD_FOLLOWS_AFTER_S = 1800
MOST_TICKS_AT_ONCE = 6
CHORES_S = 0.125
"""Of the event loop's own time at each moment, so that housekeeping and the like go on."""


@dataclass
class Outcome:
    history: e.History
    breaks: list
    """Those of the first moment that had any. What follows a break proves little."""
    hours: float
    ticks: int
    events: Counter
    premises: Counter
    trace: list
    writes: list


def run(history, ignore=()):
    """`ignore` has the rules whose breaks are passed over."""
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(dir=MEMORY if MEMORY.is_dir() else None)
        )
        stack.enter_context(mock.patch.object(service_module, "SETTLE_S", 0, create=True))
        stack.enter_context(
            mock.patch.object(accounts, "hash_password", lambda _: cheap_hash("decoy"))
        )
        stack.enter_context(mock.patch.object(request_worker, "Workers", lambda _: InPlace()))
        if history.planner != "real":
            stack.enter_context(mock.patch.object(ZoneForecaster, "ahead", forecast_by_pattern))
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.CRITICAL)
        loop = SimulatedLoop()
        stack.callback(loop.close)
        return loop.run_until_complete(World(history, Path(folder), ignore).live())


class World:
    def __init__(self, history, folder, ignore):
        self.history, self.layout = history, LAYOUTS[history.site]
        self.timing, self.clocks = Timing(history.tick_s), Clocks(history.start_hour)
        self.ledger, self.verdicts = Ledger(history.mode), Verdicts(self.clocks, ignore)
        self.field = FaultyField(self._site(), self.layout, self.clocks, history.level_m)
        self.workers = Workers(history, self.layout, self.clocks)
        self.oracle, self.room = Oracle(self), ControlRoom(self)
        self.checks = [check(self) for check in CHECKS]

        self.state, self.shown = None, {}
        """As the API had them at the last look; `shown` by device."""
        self.may_write, self.has_planner_failed = True, False
        self.beat_s, self.unanswered_s = {}, {}
        """When each heartbeat was last sent, and when each device last failed to answer."""
        self.upset_s = 0
        """The last start, stall, clock step or change of mode."""
        self.misled_s = self.clock_stepped_s = -math.inf
        self.faults_ended = self.give_ups = 0
        self.tick_began_s = 0.0
        """By the event loop's time."""

        self._folder, self._service, self._running = folder / "store", None, None
        self._events, self._counts, self._trace = deque(history.events), Counter(), []
        self._ticks = self._judged = self._answers_seen = self._stalled_until_s = 0
        self._wanted, self._field_follows_s, self._restart = {}, math.inf, None
        self._alive = self._hour = None

    def note(self, text):
        self._trace.append((self.clocks.true_s / 60, text))

    def read_state(self):
        """The routes that are needed at each tick are called without HTTP, for speed."""
        return current_state(self._service)

    async def read_commands(self, limit):
        return self._service.store.commands.latest(limit)

    async def live(self):
        if self.history.accounts:
            add_accounts(self._folder)
        try:
            await self._start()
            while self.clocks.true_s <= 60 * self.history.minutes and not self.verdicts.breaks:
                await self._moment()
                self.clocks.true_s += self.timing.tick_s
            if self._service and not self.verdicts.breaks:
                for check in self.checks:
                    await check.at_end()
        except Exception:
            self.verdicts.require(0, "nothing raises", False, traceback.format_exc(limit=-6))
        finally:
            await self._stop(killed=False)
        hours = min(self.clocks.true_s / 3600, self.history.minutes / 60)
        verdicts = self.verdicts
        return Outcome(
            self.history,
            verdicts.breaks,
            hours,
            self._ticks,
            self._counts,
            verdicts.premises,
            self._trace,
            self.field.log,
        )

    async def _moment(self):
        """The plant moves on, the events of this moment happen, and the service answers them."""
        now_s, field = self.clocks.true_s, self.field
        faults = len(field.faults)
        field.move_on()
        self.faults_ended += faults - len(field.faults)
        if field.faults or field.clocks.field_error_s != field.clocks.service_error_s:
            self.misled_s = now_s
        if now_s >= self._field_follows_s:
            self.clocks.field_error_s, self._field_follows_s = self.clocks.service_error_s, math.inf
        self.oracle.follow_levels()
        if self._restart and now_s >= self._restart[0]:
            await self._start()
        await self._scan()
        self._wanted = self.oracle.all_wanted()
        while self._events and 60 * self._events[0].minute <= now_s:
            await self._happen(self._events.popleft())
        if self._service is None or now_s < self._stalled_until_s:
            self._upset()
            return
        await self._react()
        for check in self.checks:
            await check.at_rest()

    async def _react(self):
        service, hour = self._service, self.clocks.service().replace(minute=0, second=0)
        if hour != self._hour and self.clock_stepped_s < self.clocks.true_s:
            await service.on_the_hour()
        self._hour = hour
        await asyncio.get_running_loop().let_pass(CHORES_S)
        was_waiting = bool(self.workers.waiting)
        has_failed = await self._tick()
        if was_waiting:
            self.workers.release()
        for _ in range(MOST_TICKS_AT_ONCE):
            has_planned = await self._let_planners_work()
            if has_planned:
                self.look()
            elif not (self.field.has_moved or has_failed):
                break
            if self.field.has_moved:
                await self._scan()
            has_failed = await self._tick()

    async def _let_planners_work(self):
        """Until each has finished or waits for the next tick. Whether any has finished."""
        owners = [
            o for o in (self._service.cycle, self._service.incidents.responder) if o.is_running
        ]
        while sum(owner.is_running for owner in owners) > len(self.workers.waiting):
            await asyncio.sleep(0.001)
        return (
            not all(owner.is_running for owner in owners)
            or self.workers.answers != self._answers_seen
        )

    async def _scan(self):
        await self.field.publish()
        self.oracle.follow_pumps()

    async def _tick(self):
        """Whether a write has failed, which the real service answers half a second later."""
        self._ticks += 1
        self.tick_began_s = asyncio.get_running_loop().time()
        self._answers_seen = self.workers.answers
        await self._service.tick()
        self._alive = self.clocks.true_s, self.clocks.service()
        written = self.look(has_ticked=True)
        for check in self.checks:
            check.after_tick(written)
        return not all(write.acknowledged for write in written)

    def look(self, has_ticked=False):
        """Judges what has been written since the last look, and returns it."""
        written, self._judged = self.field.log[self._judged :], len(self.field.log)
        state = self.state = self.read_state()
        self.has_planner_failed = self.workers.has_failed
        self.shown = {each.id: each for each in (*state.pumps, *state.devices)}
        if state.plan_id and state.plan_id not in self.ledger.plans:
            self._learn(state.plan_id)
        if has_ticked:
            self.checks[0].adopt()
        for write in written:
            self._follow(write)
        before, self._wanted = self._wanted, self.oracle.all_wanted()
        wanted = {device: values | before[device] for device, values in self._wanted.items()}
        self.may_write = self.ledger.mode != "advisory"
        for check in self.checks:
            check.after_anything(written, wanted)
        return written

    def _follow(self, write):
        if write.tag.endswith("heartbeat"):
            if write.acknowledged:
                self.beat_s[write.tag] = write.at_s
            else:
                for device in self.layout.covered_by(write.tag):
                    self.oracle.note_unanswered(device)

    def _learn(self, number):
        (start_s, start, actions), lines = self.workers.latest, {}
        inlets = {zone: valve for valve, zone in self.layout.hand_inlets.items()}
        for action in actions:
            target = inlets[action.target] if action.kind == "supply" else action.target
            lines.setdefault(target, []).append((action.at_s, action.value))
        self.ledger.plans[number] = KnownPlan(number, start, start_s, lines)
        self.note(f"plan {number}: {lines}")

    async def _happen(self, event):
        self.note(repr(event))
        if isinstance(event, e.Fault):
            self.field.begin(event)
            await self._scan()
        elif isinstance(event, e.Planner):
            self.workers.style = event.style
        elif isinstance(event, e.ClockStep):
            self._step_clock(event.minutes, event.field_follows)
            await self._scan()
        elif self._service is None:
            return
        elif isinstance(event, e.Stall):
            self._stalled_until_s = self.clocks.true_s + 60 * event.minutes
        elif isinstance(event, e.Restart):
            await self._stop(event.killed)
            self._restart = self.clocks.true_s + 60 * event.down_minutes, event
            if not event.down_minutes:
                await self._start()
                await self._scan()
        else:
            mode = self.ledger.mode
            await self.room.act(event)
            if isinstance(event, e.Command | e.Isolate):
                self._allow_for_command(event)
            self.look()
            await self._between_events()
            if self.ledger.mode != mode:
                self.upset_s = self.clocks.true_s
            if self.field.has_moved:
                await self._scan()
        self._counts[event.label] += 1

    def _allow_for_command(self, event):
        """A command steers at once, by the holds as the last tick left them. If its own write
        fails it leaves no hold, and the control room has judged its effect.
        """
        for device, values in self._wanted.items():
            values |= self.oracle.wanted(device, holds_at_s=self._alive[0])
            if isinstance(event, e.Command) and device.id == event.target:
                values.add(event.value)

    def _step_clock(self, minutes, field_follows):
        self.clocks.service_error_s += 60 * minutes
        self.ledger.set_back_s -= 60 * minutes
        if field_follows:
            self.clocks.field_error_s += 60 * minutes
        else:
            self._field_follows_s = self.clocks.true_s + FIELD_FOLLOWS_AFTER_S
        self.clock_stepped_s = self.upset_s = self.clocks.true_s
        self.oracle.doubt_run_times()

    def _upset(self):
        self.upset_s = self.clocks.true_s
        self.verdicts.restart_timers()

    def _site(self):
        return site_of(self.history.site, self.history.tick_s, self.ledger.file_mode)

    async def _start(self):
        clocks = self.clocks
        if self._restart:
            event, self._restart = self._restart[1], None
            if event.clock_step_minutes:
                self._step_clock(event.clock_step_minutes, field_follows=False)
            if self.clock_stepped_s >= 0:
                self.oracle.doubt_run_times()
            if event.reboot:
                clocks.reboot()
            gap_s = (clocks.service() - self._alive[1]).total_seconds()
            self.ledger.restart(
                event.file_mode, clocks.true_s - self._alive[0], gap_s, event.reboot
            )
        self._upset()
        self.ledger.started_s = clocks.true_s
        service = Service(
            self._site(),
            self._folder,
            clocks.service,
            monotonic=clocks.monotonic,
            connect=self.field.connect,
        )
        service.cycle.workers = service.incidents.responder.workers = self.workers
        self._running = contextlib.AsyncExitStack()
        self._service = await self._running.enter_async_context(service.running(by_itself=False))
        self._alive = self._alive or (clocks.true_s, clocks.service())
        self._hour = clocks.service().replace(minute=0, second=0)
        await self.room.open(service)
        if self._ticks:  # it ticks before anybody can give it an order
            await self._scan()
            self._wanted = self.oracle.all_wanted()
            await self._tick()
            await self._between_events()

    async def _between_events(self):
        for check in self.checks:
            await check.between_events()

    async def _stop(self, killed):
        """What a kill leaves is the store as it is on disk, without the service's last words."""
        if self._service is None:
            return
        self._service, folder = None, self._folder
        if killed:
            self.field.disconnect()
            self._folder = shutil.copytree(folder, folder.with_name(f"{folder.name}+"))
        else:
            true_s, at = self._alive  # it has not yet seen a step since its last tick
            self._alive = self.clocks.true_s, at + timedelta(seconds=self.clocks.true_s - true_s)
        await self._running.aclose()
        self.field.disconnect()
        self.workers.release()
