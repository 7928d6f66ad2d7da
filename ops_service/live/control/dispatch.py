"""Brings each device to what its hold or the plan asks for now, through the guard.

It works from the wanted state, not from a queue of actions, so a late, lost or refused
setpoint is simply asked for again. A device's heartbeat runs only while its setpoint stands.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from connectors.field import Connector, Write, WriteError
from ops_service.live.clock import Clock
from ops_service.live.control import guard
from ops_service.live.control.guard import Refusal, Request
from ops_service.live.control.intents import Wishes
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.records import Command, CommandOutcome

PATIENT_S = 120
"""A setpoint that is early by no more than this waits its turn, and counts as no refusal."""

HEARTBEAT_WRAP, LAPSE_BEATS = 30_000, 3
VALVE_DEADBAND = 0.01
"""A plan moves no valve by less than this share of its setting."""


@dataclass
class Control:
    setpoint: float | None = None
    """None while the device is left to its own rules."""
    pending: Command | None = None
    commanded_at: datetime | None = None
    rests_until: datetime | None = None
    hindrance: Refusal | None = None
    refused: tuple[float, str] | None = None
    is_doubted: bool = False


def _stands(control: Control, request: Request) -> bool:
    if control.is_doubted:
        return False
    band = VALVE_DEADBAND * (request.device.kind == "valve" and request.plan_id is not None)
    return (
        control.setpoint is not None
        and abs(control.setpoint - request.value) <= band * request.value
    )


class Dispatcher:
    def __init__(
        self,
        site: Site,
        clock: Clock,
        journal: Journal,
        wishes: Wishes,
        cycle: Cycle,
        connectors: Mapping[str, Connector],
    ) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._wishes, self._cycle, self._connectors = wishes, cycle, connectors
        self._limits = site.keys.dispatch
        self.controls = {device: Control() for device in site.wiring.remote}
        self._beats: dict[str, datetime] = {}
        self._counts: dict[str, int] = {}
        self._turn = asyncio.Lock()
        for command in journal.store.commands.latest(max(10 * len(self.controls), 1)):
            if command.outcome == "pending":
                self._settle(command, "failed", "the service stopped before it was read back")

    @property
    def is_waiting(self) -> bool:
        return any(control.pending for control in self.controls.values())

    async def tick(self) -> None:
        async with self._turn:
            self.read_back()
            self._doubt_lapsed()
            requests = filter(None, map(self._wishes.request, self.controls))
            # Valves open before others shut, so that nobody is cut off in between.
            for request in sorted(requests, key=lambda r: r.device.kind != "valve" or not r.value):
                await self._steer(request)
            await asyncio.gather(
                *(self._beat(tag, devices) for tag, devices in self._site.wiring.heartbeats.items())
            )

    async def command(self, request: Request) -> Command:
        """An operator's setpoint. The caller holds the device there, or the plan takes it back."""
        async with self._turn:
            control = self.controls.get(request.device)
            if control is None:
                return self._reject(
                    request,
                    Refusal(
                        "by_hand",
                        f"{request.device} has no setpoint tag; a hold on it tasks a crew",
                    ),
                )
            refusal = guard.check(request, self._facts(request), self._limits)
            if refusal is None and control.pending:
                refusal = Refusal(
                    "busy", f"command {control.pending.id} has not been read back yet"
                )
            return self._reject(request, refusal) if refusal else await self._send(request)

    def rewind(self) -> None:
        for control in self.controls.values():
            control.rests_until = None

    def read_back(self) -> None:
        now = self._clock()
        for device, control in self.controls.items():
            if (command := control.pending) is None:
                continue
            if self._wishes.shows(device, command.value):
                self._settle(command, "confirmed", "read back")
            elif abs(now - command.at) > timedelta(seconds=self._limits.confirm_seconds):
                self._settle(
                    command, "timed_out", f"not read back in {self._limits.confirm_seconds:g} s"
                )
                self._give_up(device, f"command {command.id} was not read back")
            else:
                continue
            control.pending = None

    def _doubt_lapsed(self) -> None:
        """A PLC that has missed its heartbeat, or was out of reach, may have lost its setpoint."""
        limits, now = self._limits, self._clock()
        lapse_s = max(LAPSE_BEATS * limits.heartbeat_seconds, limits.confirm_seconds / 2)
        for tag, last in list(self._beats.items()):
            if abs((now - last).total_seconds()) > lapse_s or not self._connector(tag).connected:
                del self._beats[tag]
                for device in self._site.wiring.heartbeats[tag]:
                    self.controls[device].is_doubted = True

    def _facts(self, request: Request) -> guard.Facts:
        facts, last = self._wishes.facts(request), self.controls[request.device].commanded_at
        return (
            replace(facts, since_last_command_s=abs((self._clock() - last).total_seconds()))
            if last
            else facts
        )

    async def _steer(self, request: Request) -> None:
        device = request.device
        control, facts = self.controls[device], self._facts(request)
        if hindrance := guard.standing(request, facts, self._limits):
            self._let_go(device, hindrance)
            return
        tag = self._site.wiring.setpoint(device)
        if tag and not self._connector(tag.name).connected:
            control.rests_until = None  # the link is at fault, and not the device
            self._let_go(device, Refusal("link", f"connector {tag.keys.connector} is down"))
            return
        if control.pending or (control.rests_until and self._clock() < control.rests_until):
            return
        if _stands(control, request) and self._wishes.shows(device, control.setpoint or 0.0):
            control.refused = None
            return
        most = guard.fastest_change(facts.rules, self._limits)
        if request.value and facts.value and most:  # a large change goes in steps
            step = min(max(request.value, facts.value - most), facts.value + most)
            if abs(step - request.value) > 1e-9 and abs(step - facts.value) > guard.tolerance(
                facts.rules
            ):
                request = replace(request, value=step)
        refusal = guard.check(request, facts, self._limits)
        if refusal is None:
            await self._send(request)
        elif (refusal.wait_s or PATIENT_S + 1) > PATIENT_S and control.refused != (
            request.value,
            refusal.rule,
        ):
            control.refused = (request.value, refusal.rule)
            control.hindrance = refusal if control.setpoint is None else None
            self._reject(request, refusal)
            self._cycle.request_later(f"a setpoint for {device} was refused")

    def _let_go(self, device: Device, hindrance: Refusal) -> None:
        control = self.controls[device]
        is_news = control.hindrance is None or control.hindrance.rule != hindrance.rule
        if control.setpoint is not None or (is_news and hindrance.rule != "mode"):
            self._journal.audit(
                SERVICE,
                "local_rules",
                device.id if device.kind == "pump" else str(device),
                hindrance.text,
            )
        control.setpoint, control.hindrance = None, hindrance

    def _give_up(self, device: Device, why: str) -> None:
        """Leaves a device that does not answer to its own rules for a while."""
        self.controls[device].rests_until = self._clock() + timedelta(
            minutes=self._site.keys.planning.retry_minutes
        )
        self._let_go(device, Refusal("no_answer", why))

    def _new(self, request: Request) -> Command:
        r = request
        return Command(
            at=self._clock(),
            kind=r.device.kind,
            target=r.device.id,
            value=r.value,
            by=r.by,
            why=r.why,
            plan_id=r.plan_id,
        )

    def _reject(self, request: Request, refusal: Refusal) -> Command:
        return self._settle(self._new(request), "rejected", f"{refusal.rule}: {refusal.text}")

    def _settle(self, command: Command, outcome: CommandOutcome, detail: str) -> Command:
        update = {"outcome": outcome, "detail": detail, "settled_at": self._clock()}
        return self._journal.command(command.model_copy(update=update))

    async def _send(self, request: Request) -> Command:
        tag = self._site.wiring.setpoint(request.device)
        assert tag is not None
        command = self._journal.command(self._new(request))  # on record before it is on the wire
        try:
            await self._write(tag.name, tag.to_field(request.value), f"command-{command.id}")
        except WriteError as error:
            self._give_up(request.device, f"command {command.id} could not be written: {error}")
            return self._settle(command, "failed", str(error))
        self.controls[request.device] = Control(request.value, command, command.at)
        return command

    async def _beat(self, tag: str, devices: list[Device]) -> None:
        if not devices or any(self.controls[device].setpoint is None for device in devices):
            return
        now, last = self._clock(), self._beats.get(tag)
        is_due = (
            last is None or not 0 <= (now - last).total_seconds() < self._limits.heartbeat_seconds
        )
        if is_due or any(self.controls[device].pending for device in devices):
            count = self._counts[tag] = self._counts.get(tag, 0) % HEARTBEAT_WRAP + 1
            try:
                await self._write(tag, count, f"heartbeat-{count}")
                self._beats[tag] = now
            except WriteError as error:
                for device in devices:
                    self._give_up(device, f"the heartbeat could not be written: {error}")

    async def _write(self, name: str, value: float, label: str) -> None:
        assert name in self._limits.writable
        expires = self._clock() + timedelta(seconds=self._limits.confirm_seconds)
        await self._connector(name).write(Write(name, value, label, expires))

    def _connector(self, tag: str) -> Connector:
        return self._connectors[self._site.tags[tag].keys.connector or ""]
