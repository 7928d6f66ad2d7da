"""Brings each device to its intent, through the guard.

It works from the wanted state, not from a queue of actions, so a late, lost or refused setpoint
is simply asked for again. The deciding is done by pure functions; this module does what they say.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from connectors.field import Connector
from ops_service.live.control.commands import Commands
from ops_service.live.control.device_facts import Cases
from ops_service.live.control.device_states import Control, Seen, Send, Settle, observe
from ops_service.live.control.field_view import FieldView
from ops_service.live.control.intents import Case, Intent, Order, own_rules
from ops_service.live.control.latches import Latches
from ops_service.live.control.ordered_values import OrderedValues, order_of
from ops_service.live.control.steering import Decision, all_left_out, decide
from ops_service.live.control.writes import Writes
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.safety_gate import guard
from ops_service.live.safety_gate.guard import Refusal
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.timekeeper import Timekeeper
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.records import Command, Hold

UNREMARKABLE = ("mode", "unnamed")
"""Reasons for being on own rules that need no entry in the audit log to begin with."""


class Dispatcher:
    def __init__(
        self,
        site: Site,
        time: Timekeeper,
        journal: Journal,
        live_state: LiveState,
        orders: Orders,
        cycle: Cycle,
        connectors: Mapping[str, Connector],
    ) -> None:
        self._site, self._journal, self._live_state = site, journal, live_state
        self._orders, self._cycle, self._limits = orders, cycle, site.keys.dispatch
        telemetry, view = live_state.telemetry, FieldView(site, time, live_state, connectors)
        self._view, self.values = view, OrderedValues(site, time.now, orders, cycle)
        self.writes = Writes(site, time, connectors, telemetry.source_clocks)
        self.commands = Commands(time.now, journal, self.writes, len(site.wiring.remote))
        self.latches = Latches(
            site, time, telemetry, orders, self.values, view, self.writes, self.commands
        )
        self._cases = Cases(site, time, live_state, orders, self.values, view, self.commands.last)
        self.protection, self.pressures = self._cases.protection, self._cases.pressures
        self.controls = {each: Control() for each in site.wiring.remote if each.kind != "isolation"}
        self.intents: dict[Device, Intent] = dict.fromkeys(
            self.controls, own_rules("unnamed", "the service is starting")
        )
        self.cases: dict[Device, Case] = {}
        """What the intents were resolved from."""

    @property
    def is_in_control(self) -> bool:
        return any(control.setpoint is not None for control in self.controls.values())

    @property
    def overriding_cause(self) -> str | None:
        """Of a tank or a pressure for whose sake the plan is not being followed."""
        for device, case in self.cases.items():
            order, wanted = case.order, self.intents[device].wanted
            why = wanted.text if isinstance(wanted, Refusal) else wanted.why
            causes = case.overflow, case.shortage and case.shortage.text
            if order and order.owner == "plan" and why in causes:
                return why
        return None

    def tick(self) -> None:
        """It starts the writes, and waits for none."""
        self.latches.tick()
        self._cases.watch_supply()
        self._steer(self._observe())

    def read_back(self) -> None:
        """Ends the commands that have been answered, and writes nothing."""
        self.latches.tick(may_write=False)
        self._observe()

    def command(self, hold: Hold) -> tuple[Command, Hold | None]:
        """Sends an operator's setpoint and holds the device there, or else does neither."""
        device, order, holds = hold.device, order_of(hold), self._orders.holds
        request = replace(order.request, why=hold.why or "a manual command", is_persons=False)
        holds.check(hold)
        if device.kind == "isolation":
            refusal = self.latches.refusal(device.id) or guard.out_of_range(
                device, hold.value, guard.Span(1, 1, 0)
            )
            if refusal is None and self.writes.under_way[device]:
                refusal = Refusal("busy", "its latch is being written")
        elif device not in self.controls:
            refusal = Refusal("by_hand", f"{device} has no setpoint tag; a hold on it tasks a crew")
        else:
            seen = self._observe()
            refusal = self._refusal(replace(order, request=request), seen)
        if refusal:
            return self.commands.reject(request, refusal), None
        hold = holds.add(hold)
        if device.kind == "isolation":
            self.latches.write_again(device.id)
            self.tick()
        else:
            self.controls[device] = _afresh(self.controls[device])
            self._steer(seen, replace(order, request=request))
        return self.commands.pending[device], hold

    def _refusal(self, order: Order, seen: Mapping[Device, Seen]) -> Refusal | None:
        """Tries the order out. Unlike a hold, a command neither waits nor goes in steps."""
        device = order.request.device
        controls = self.controls | {device: _afresh(self.controls[device])}
        cases = self._cases.gather(controls, seen, order)
        facts, decision = cases[device].facts, decide(self._site, cases)[device]
        refusal = guard.permitted(facts) or seen[device].unknown
        refusal = refusal or guard.check(order.request, facts, self._limits)
        if refusal is None and (pending := self.commands.pending.get(device)):
            return Refusal("busy", f"command {pending.id} has not been read back yet")
        if refusal is None and Send(order.request) not in decision.effects:
            wanted = decision.intent.wanted
            return wanted if isinstance(wanted, Refusal) else Refusal("priority", wanted.why)
        return refusal

    def _observe(self) -> dict[Device, Seen]:
        writes, wiring, found = self.writes, self._site.wiring, {}
        retry_s = 60 * self._site.keys.planning.retry_minutes
        lapsed = {tag for tag in wiring.heartbeats if writes.has_lapsed(tag)}
        for device, before in self.controls.items():
            seen = found[device] = replace(
                self._view.seen(device, before),
                write_error=writes.errors.get(device),
                is_relinked=writes.is_relinked(device),
                is_writing=bool(writes.under_way[device]),
                has_lapsed=wiring.heartbeat_of.get(device) in lapsed,
                is_isolated=device.kind == "valve"
                and bool(self._orders.holds.isolation(device.id)),
            )
            control, ending = observe(before, seen, self._limits, retry_s)
            if ending:
                self.commands.settle(device, ending.outcome, ending.detail)
            if before.fault and not control.fault:
                self._audit("answers_again", device, f"before, it {before.fault.text}")
            self.controls[device] = control
            writes.errors.pop(device, None)
            self._view.tell_twin(device, control)
        for tag in lapsed:
            if all(self.controls[each].setpoint is None for each in wiring.heartbeats[tag]):
                writes.restart(tag)
        return found

    def _steer(self, seen: Mapping[Device, Seen], instead: Order | None = None) -> None:
        site, live_state = self._site, self._live_state
        cases = self._cases.gather(self.controls, seen, instead)
        left_out = all_left_out(site, cases)
        if left_out.keys() != live_state.left_out.keys():  # the others' cases depend on that
            live_state.left_out = left_out
            cases = self._cases.gather(self.controls, seen, instead)
        live_state.left_out, self.cases = left_out, cases
        for device, decision in decide(site, cases).items():
            self._carry_out(device, decision)
        for tag, devices in site.wiring.heartbeats.items():
            is_urgent = any(self.controls[each].is_pending for each in devices)
            self.writes.beat(tag, partial(self._holds_setpoints, devices), is_urgent)

    def _holds_setpoints(self, devices: list[Device]) -> bool:
        return all(self.controls[each].setpoint is not None for each in devices)

    def _carry_out(self, device: Device, decision: Decision) -> None:
        before, control, intent = self.controls[device], decision.control, decision.intent
        why, old = control.hindrance, before.hindrance
        if control.setpoint is None and why:
            is_news = why.rule not in UNREMARKABLE and (old is None or old.rule != why.rule)
            if is_news or before.setpoint is not None:
                self._audit("local_rules", device, why.text)
        for effect in decision.effects:
            if isinstance(effect, Settle):
                self.commands.settle(device, effect.outcome, effect.detail)
            elif isinstance(effect, Send):
                self.commands.send(effect.request)
            else:
                self.commands.reject(effect.request, effect.refusal)
                self._cycle.request_later(f"a setpoint for {device} was refused")
        self.controls[device], self.intents[device] = control, intent
        request, is_following = (
            intent.request,
            control.setpoint is not None and not control.is_pending,
        )
        if request and request.plan_id and is_following:
            self._orders.approvals.note_followed(request.plan_id)

    def _audit(self, event: str, device: Device, detail: str) -> None:
        subject = device.id if device.kind == "pump" else str(device)
        self._journal.audit(SERVICE, event, subject, detail)


def _afresh(control: Control) -> Control:
    """An operator's command is written even if it changes nothing, and waits for no back-off."""
    fault = control.fault and replace(control.fault, retry_s=0.0)
    return replace(control, setpoint=None, is_pending=False, fault=fault)
