"""Carries each isolation through its stages: writes the latch, reads it back, calls for a crew."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ops_service.live.control.commands import Commands
from ops_service.live.control.device_states import LONGEST_RETRY_S
from ops_service.live.control.field_view import FieldView
from ops_service.live.control.isolation_states import CREW_AFTER_S, ValveSeen, step
from ops_service.live.control.ordered_values import OrderedValues
from ops_service.live.control.writes import Writes
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE
from ops_service.live.safety_gate import guard
from ops_service.live.safety_gate.guard import Facts, Refusal, Request
from ops_service.live.safety_gate.setpoint_ranges import allowed, normal_setpoint
from ops_service.live.sensing.telemetry import Telemetry
from ops_service.live.timekeeper import Timekeeper
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.order_records import Isolation

FIRST_REWRITE_S = 5
"""After a write of 1 has failed."""
PROMPT_S = 30
"""A valve that shuts so soon after the write of its latch has been shut by that."""
REFRESH_S = 3600
"""A latch cannot be read back, and a broker acknowledges a write that its PLC never gets."""


@dataclass
class Progress:
    """Of one half of an isolation's life. It is not stored: a restart writes a set latch again."""

    since_s: float
    written_s: float = -math.inf
    writes: int = 0
    writing: float | None = None
    """The value whose write has not yet been seen to end."""
    has_failed: bool = False
    was_shut: bool | None = False
    """At the last tick."""
    crews_word_s: float = -math.inf


class Latches:
    def __init__(
        self,
        site: Site,
        time: Timekeeper,
        telemetry: Telemetry,
        orders: Orders,
        values: OrderedValues,
        view: FieldView,
        writes: Writes,
        commands: Commands,
    ) -> None:
        self._site, self._time, self._telemetry, self._orders = site, time, telemetry, orders
        self._values, self._view, self._writes, self._commands = values, view, writes, commands
        self._records, self._limits = orders.isolations, site.keys.dispatch
        self._progress = {_half(r): Progress(-math.inf) for r in self._records.current.values()}
        self.crew_needed: dict[str, str] = {}
        """By valve: why."""

    def tick(self, may_write: bool = True) -> None:
        current = list(self._records.current.values())
        self._progress = {
            _half(r): self._progress.get(_half(r)) or Progress(self._time.steady_s())
            for r in current
        }
        self.crew_needed = {r.valve: why for r in current if (why := self._step(r, may_write))}
        for device in [each for each in self._commands.pending if each.kind == "isolation"]:
            if self._records.of(device.id) is None:
                self._commands.settle(device, "confirmed", "the valve is released")

    def refusal(self, valve: str) -> Refusal | None:
        """Why the latch cannot be written now."""
        latch = Device("isolation", valve)
        if latch not in self._site.wiring.remote:
            return Refusal("by_hand", f"valve {valve} has no isolation tag")
        return guard.permitted(self._facts(latch)) or self._view.link_problem(latch)

    def write_again(self, valve: str) -> None:
        record = self._records.of(valve)
        if record and (progress := self._progress.get(_half(record))):
            progress.written_s, progress.writes = -math.inf, 0

    def take_crews_word(self, valve: str, value: float, by: str) -> None:
        record = self._records.of(valve)
        if record and record.is_in_force and not value:
            self._records.advance(record, "shut", by, "a crew has shut it", shut_by_crew=True)
            if progress := self._progress.get(_half(record)):
                progress.crews_word_s = self._time.steady_s()
        elif record and not record.is_in_force:
            self._records.advance(record, "released", by, "a crew has released it", latched=False)
        self.crew_needed.pop(valve, None)

    def _step(self, record: Isolation, may_write: bool) -> str | None:
        progress, now_s = self._progress[_half(record)], self._time.steady_s()
        latch, valve = Device("isolation", record.valve), Device("valve", record.valve)
        if valve not in self._site.wiring.devices:  # the site file has dropped it since
            is_done = record.is_in_force and record.stage == "shut"
            return None if is_done else "the site file no longer lists the valve"
        record = self._note_write(record, progress)
        is_shut, refusal = self._view.is_shut(valve.id, progress.since_s), self.refusal(valve.id)
        is_lost = self._telemetry.shown(valve) is None
        # A PLC may come back without its memory, or may have missed the write. And a valve that
        # shuts late may have been shut by its setpoint, which lasts only as long as the heartbeat.
        is_back = progress.was_shut is None and not is_lost
        is_late = is_shut and not progress.was_shut and now_s - progress.written_s > PROMPT_S
        if (refusal and refusal.rule == "link") or (record.is_in_force and (is_back or is_late)):
            progress.written_s, progress.writes = -math.inf, 0
        progress.was_shut = None if is_lost else bool(is_shut)
        read_s = self._view.read_s(self._site.wiring.feedback(valve))
        if not record.is_in_force and (silence := self._silence(valve)):
            refusal = refusal or Refusal("stale_data", silence)  # its one write would be lost
        order = self._values.order(valve)
        is_ruled = self._site.network.links[valve.id] in self._site.network.ruled_links
        seen = ValveSeen(
            is_shut=is_shut,
            unwritable=refusal.text if refusal else None,
            is_write_due=may_write and self._is_due(record, progress, is_shut),
            waited_s=math.inf if progress.has_failed else now_s - progress.since_s,
            confirm_s=self._limits.confirm_seconds,
            has_feedback=self._site.wiring.feedback(valve) is not None,
            stays_shut=not order.request.value
            if order
            else is_ruled or not normal_setpoint(self._site, valve),
            needs_reopening=self._telemetry.by_hand.get(valve) == 0,
            is_after_crew=read_s - progress.crews_word_s >= CREW_AFTER_S,
        )
        self._read_back(latch, seen, now_s - progress.written_s)
        next_step = step(record, seen)
        if next_step.stage != record.stage or (next_step.write and not record.latched):
            fields = {"latched": True} if next_step.write else {}
            if next_step.stage in ("ordered", "sent"):
                fields["shut_by_crew"] = False
            record = self._records.advance(
                record, next_step.stage, SERVICE, next_step.detail, **fields
            )
        if next_step.stage == "released" and seen.needs_reopening:
            self._telemetry.forget_by_hand(valve)
        if next_step.write is not None:
            self._write(record, progress, next_step.write)
        return next_step.crew

    def _silence(self, valve: Device) -> str | None:
        """A bad reading still shows that the outstation is there."""
        tag, telemetry = self._site.wiring.feedback(valve), self._telemetry
        held = telemetry.values.get(tag.name) if tag else None
        problem = tag and held and not held.objection and telemetry.problem(tag.name)
        return f"tag {tag.name}: {problem}" if tag and problem else None

    def _is_due(self, record: Isolation, progress: Progress, is_shut: bool | None) -> bool:
        if self._writes.under_way[Device("isolation", record.valve)]:
            return False
        if not (record.is_in_force and progress.writes):
            return True
        first_s = FIRST_REWRITE_S if progress.has_failed else self._limits.confirm_seconds
        wait_s = min(first_s * 2 ** min(progress.writes - 1, 20), LONGEST_RETRY_S)
        is_doubted = progress.has_failed or not is_shut
        return self._time.steady_s() - progress.written_s > (wait_s if is_doubted else REFRESH_S)

    def _write(self, record: Isolation, progress: Progress, value: float) -> None:
        latch, stage = Device("isolation", record.valve), "ordered" if value else "release_ordered"
        order = next(each for each in record.steps if each.stage == stage)
        request = Request(latch, value, order.by, order.detail)
        if guard.check(request, self._facts(latch), self._limits) is None:
            self._commands.send(request)
            progress.written_s, progress.writing = self._time.steady_s(), value
            progress.writes += 1
            progress.since_s = progress.since_s if value else progress.written_s

    def _note_write(self, record: Isolation, progress: Progress) -> Isolation:
        latch = Device("isolation", record.valve)
        if self._writes.under_way[latch]:
            return record
        if error := self._writes.errors.get(latch):
            self._commands.settle(latch, "failed", error)
            del self._writes.errors[latch]
        if progress.writing is not None and not error:
            fields = {"latch_delivered": True} if progress.writing else {"latched": False}
            record = self._records.advance(record, record.stage, SERVICE, "", **fields)
        if progress.writing is not None:
            progress.writing, progress.has_failed = None, bool(error)
        return record

    def _read_back(self, latch: Device, seen: ValveSeen, age_s: float) -> None:
        command = self._commands.pending.get(latch)
        if command is None or self._writes.under_way[latch]:
            return
        if seen.is_shut is bool(command.value):
            self._commands.settle(latch, "confirmed", "read back")
        elif age_s > seen.confirm_s:
            self._commands.settle(latch, "timed_out", f"not read back in {seen.confirm_s:g} s")

    def _facts(self, latch: Device) -> Facts:
        hold = self._orders.holds.isolation(latch.id)
        return Facts(
            mode=self._orders.mode,
            rules=allowed(self._site, latch),
            unwritable=self._site.wiring.why_not_writable(latch),
            isolated=f"valve {latch.id} is isolated; lift hold {hold.id} first" if hold else None,
        )


def _half(record: Isolation) -> tuple[int, bool]:
    return record.id, record.is_in_force
