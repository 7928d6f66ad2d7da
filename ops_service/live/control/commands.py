"""The record of commands. One is on record before it is on the wire."""

from __future__ import annotations

import time

from ops_service.live.clock import Clock
from ops_service.live.control.writes import Writes
from ops_service.live.records.journal import Journal
from ops_service.live.safety_gate.guard import Refusal, Request
from ops_service.planning.devices import Device
from ops_service.store.records import Command, CommandOutcome


class Commands:
    def __init__(self, clock: Clock, journal: Journal, writes: Writes, devices: int) -> None:
        self._clock, self._journal, self._writes = clock, journal, writes
        self.pending: dict[Device, Command] = {}
        self._sent_s: dict[Device, float] = {}
        self.count = 0
        """Of those sent or ended since the start."""
        self.last: dict[Device, Command] = {}
        """The latest that went out and has ended."""
        for command in journal.store.commands.latest(max(10 * devices, 1))[::-1]:
            if command.outcome == "pending":
                self._end(command, "failed", "the service stopped before it was read back")
            elif command.outcome != "rejected":
                self.last[command.device] = command

    def send(self, request: Request) -> Command:
        self.settle(request.device, "failed", "withdrawn: a newer command replaces it")
        command = self.pending[request.device] = self._journal.command(self._new(request))
        self._sent_s[request.device], self.count = time.monotonic(), self.count + 1
        self._writes.send(command)
        return command

    def settle(self, device: Device, outcome: CommandOutcome, detail: str) -> None:
        if command := self.pending.get(device):
            self._end(command, outcome, detail)
            del self.pending[device]
            self.count += 1

    def reject(self, request: Request, refusal: Refusal) -> Command:
        return self._end(self._new(request), "rejected", f"{refusal.rule}: {refusal.text}")

    def is_awaiting(self, within_s: float) -> bool:
        """Whether one that went out in the last so many real seconds is yet to be read back."""
        return any(time.monotonic() - self._sent_s[each] < within_s for each in self.pending)

    def _new(self, request: Request) -> Command:
        return Command(
            at=self._clock(),
            kind=request.device.kind,
            target=request.device.id,
            value=request.value,
            by=request.by,
            why=request.why,
            plan_id=request.plan_id,
        )

    def _end(self, command: Command, outcome: CommandOutcome, detail: str) -> Command:
        update = {"outcome": outcome, "detail": detail, "settled_at": self._clock()}
        command = self._journal.command(command.model_copy(update=update))
        if outcome != "rejected":
            self.last[command.device] = command
        return command
