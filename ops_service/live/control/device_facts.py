"""Gathers, for each device, everything that its intent depends on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ops_service.live.control.device_states import Control, Seen
from ops_service.live.control.field_view import FieldView
from ops_service.live.control.intents import Case, Order
from ops_service.live.control.ordered_values import OrderedValues
from ops_service.live.control.pressure_protection import PressureProtection
from ops_service.live.control.tank_protection import Shortage, TankProtection
from ops_service.live.orders.orders import Orders
from ops_service.live.safety_gate import guard
from ops_service.live.safety_gate.guard import Facts, Request
from ops_service.live.safety_gate.setpoint_ranges import allowed
from ops_service.live.safety_gate.station_room import station_full
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.timekeeper import Timekeeper
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.records import Command
from simulator_twin.network.graph.topology import find_stations


class Cases:
    def __init__(
        self,
        site: Site,
        time: Timekeeper,
        live_state: LiveState,
        orders: Orders,
        values: OrderedValues,
        view: FieldView,
        last_commands: Mapping[Device, Command],
    ) -> None:
        self._site, self._time, self._live_state = site, time, live_state
        self._orders, self._values, self._view = orders, values, view
        self._limits, self._last_commands = site.keys.dispatch, last_commands
        self.protection, self.pressures = TankProtection(site), PressureProtection(site)
        self._stations = find_stations(site.network, site.pump_rules)

    def watch_supply(self) -> None:
        estimate, now_s = self._live_state.estimate, self._time.steady_s()
        for k in range(len(self._site.network.tanks)):
            level_m, is_believed = self._live_state.measured_level(k) or (None, False)
            if not is_believed and estimate:  # whichever is lower may be the truth
                guess_m = float(estimate.levels_m[k])
                level_m = guess_m if level_m is None else min(level_m, guess_m)
            self.protection.update(k, now_s, level_m, is_believed)
        # In a shortage of water, more pumping would only spend the day's allowance sooner.
        is_rationed = self._site.keys.rotation and self._live_state.supply.availability.is_short
        read = self._live_state.telemetry.value
        self.pressures.update(now_s, read, None if is_rationed else estimate)

    def gather(
        self,
        controls: Mapping[Device, Control],
        seen: Mapping[Device, Seen],
        instead: Order | None = None,
    ) -> dict[Device, Case]:
        """`instead` is an order to try out, in place of its device's present one."""
        common, cases = self._common_facts(), {}
        for device, control in controls.items():
            is_tried = instead is not None and instead.request.device == device
            order = instead if is_tried else self._values.order(device)
            is_pump = device.kind == "pump"
            cases[device] = Case(
                device,
                order,
                control,
                seen[device],
                self._facts(device, order, control, common),
                self._live_state.level_problem(device.id) if is_pump else None,
                self._view.availability_problem(device),
                self._shortage(device),
            )
        cases |= self._in_stations(cases)
        rescues, opener = self._rescues(cases), self._opener(cases)
        return {
            device: replace(
                case,
                rescue=rescues.get(device),
                retry_value=self._retry_value(case),
                not_planned=self._not_planned(case, cases),
                opens_first=opener if device.kind == "valve" else None,
                has_left_hold=self._has_left_hold(case),
                overflow=self._overflow(case),
            )
            for device, case in cases.items()
        }

    def _in_stations(self, cases: Mapping[Device, Case]) -> dict[Device, Case]:
        """The cases of the pumps whose stations have no room for them."""
        site = self._site
        pumps = [Device("pump", p) for keys in site.keys.stations.values() for p in keys.pumps]
        running = {device.id for device in pumps if self._live_state.value(device)}
        orders = {device.id: cases[device].order for device in pumps if device in cases}
        stopping = {
            pump
            for pump, order in orders.items()
            if order and not order.request.value and _will_obey(cases[Device("pump", pump)])
        }
        found = {}
        for pump, order in orders.items():
            is_planned = bool(order and order.owner == "plan" and order.request.value)
            case = cases[Device("pump", pump)]
            refusal = station_full(site, pump, is_planned, running, stopping, self._time.now())
            if refusal and not (case.shortage and case.shortage.is_certain):  # supply comes first
                found[case.device] = replace(case, facts=replace(case.facts, station_full=refusal))
            elif order and order.request.value:  # two may not take the same room
                running.add(pump)
        return found

    def _shortage(self, device: Device) -> Shortage | None:
        if device.kind == "hydrant":
            return None
        return self.protection.of(device.id) or self.pressures.of(device.id)

    def _overflow(self, case: Case) -> str | None:
        """A plan that fills a tank on purpose has found no other way to keep a pressure. That it
        foresees what a hold will do is no such purpose.
        """
        device, record = case.device, self._values.plan
        if device.kind != "pump":
            return None
        if record is None or (case.order and case.order.owner != "plan"):
            return self.protection.overflow(device.id, ())
        foreseen = [each.asset for each in record.plan.shortfalls if each.limit == "high_level"]
        return self.protection.overflow(device.id, foreseen)

    def _common_facts(self) -> Facts:
        now, record, orders = self._time.now(), self._values.plan, self._orders
        approved = orders.approved is not None and now < orders.approved[0].expires
        dispute = None if approved else self._live_state.telemetry.source_clocks.dispute()
        return Facts(
            mode=orders.mode,
            rules=guard.Span(0, 0, 0),
            data_problem=self._live_state.data_problem(),
            plan_age_s=max(record.elapsed_s(now), 0) if record else 0.0,
            plan_problem=self._values.plan_problem() or dispute,
            approved=approved,
        )

    def _facts(self, device: Device, order: Order | None, control: Control, common: Facts) -> Facts:
        site, live_state, is_pump = self._site, self._live_state, device.kind == "pump"
        latch = self._orders.holds.isolation(device.id) if device.kind == "valve" else None
        value, tag = live_state.value(device) or 0.0, site.wiring.feedback(device)
        if value and tag and tag.measure == "status":
            value = control.setpoint or self._last_speed(device) or value
        is_out = is_pump and site.pump_keys(device.id).out_of_service
        return replace(
            common,
            rules=live_state.pump_rules(device.id, self._time.now())
            if is_pump
            else allowed(site, device),
            value=value,
            unwritable=site.wiring.why_not_writable(device),
            # A hold needs no picture of the network, only the device's own read-back.
            data_problem=common.data_problem if order is None or order.owner == "plan" else None,
            unavailable=f"{device} is out of service" if is_out else None,
            is_dry=control.fault is not None and control.fault.kind == "no_flow",
            isolated=f"{device} is isolated; lift hold {latch.id} first" if latch else None,
            since_last_command_s=self._time.steady_s() - control.sent_s,
        )

    def _last_speed(self, device: Device) -> float | None:
        """What a pump was last told in its present run, as before a restart."""
        command, now = self._last_commands.get(device), self._time.now()
        if device.kind != "pump" or command is None or command.outcome != "confirmed":
            return None
        age_s = (now - (command.settled_at or command.at)).total_seconds()
        is_same_run = age_s <= self._live_state.runs.unchanged_for_s(device.id, now) + 1
        return command.value if is_same_run else None

    def _has_left_hold(self, case: Case) -> bool:
        order, rules = case.order, case.facts.rules
        if order is None or order.since is None or isinstance(rules, guard.Span):
            return False
        held_s = (self._time.now() - order.since).total_seconds()
        return rules.running != bool(order.request.value) and rules.unchanged_for_s + 2 < held_s

    def _rescues(self, cases: Mapping[Device, Case]) -> dict[Device, float]:
        """In each station that is needed: the pumps that the plan runs slowly, or else one that
        it leaves idle.
        """
        found = {}
        for station in self._stations if any(case.shortage for case in cases.values()) else ():
            able = [c for pump in station if _is_able(c := cases[Device("pump", pump)])]
            running = [case for case in able if case.order and case.order.request.value]
            idle = sorted(able, key=lambda c: not (c.seen.value or c.control.setpoint))
            for case in running or idle:
                pump, order = case.device.id, case.order
                speed = self._site.pump_rules[pump].fastest
                is_needed = case.shortage and case.shortage.is_certain and not self._overfills(pump)
                is_free = order and order.owner == "plan" and not order.outranks_safety
                if is_needed and is_free and (case.seen.value or self._may(case, speed)):
                    found[case.device] = speed
                    if not running:
                        break
        return found

    def _overfills(self, pump: str) -> bool:
        places, full = self._site.tanks_fed.get(pump, ()), self._view.is_nearly_full(pump)
        return any(
            f and not self._site.limits.may_fill[k] for k, f in zip(places, full, strict=True)
        )

    def _retry_value(self, case: Case) -> float | None:
        """A stuck pump is told to do the opposite, when its tanks can take that."""
        fault, setpoint, pump = case.control.fault, case.control.setpoint, case.device.id
        if fault is None or case.device.kind != "pump" or case.facts.mode != "automatic":
            return None
        speed = 0.0 if fault.stuck_at else self._site.pump_rules[pump].fastest
        if any(self._view.is_nearly_full(pump)) if speed else case.shortage:
            return None
        if setpoint is not None and bool(setpoint) == bool(speed):  # it is under way
            return setpoint
        return speed if bool(case.seen.value) != bool(speed) and self._may(case, speed) else None

    def _may(self, case: Case, value: float) -> bool:
        return guard.check(Request(case.device, value, "", ""), case.facts, self._limits) is None

    def _not_planned(self, case: Case, cases: Mapping[Device, Case]) -> str | None:
        record, device = self._values.plan, case.device
        if record is None:
            return None
        if str(device) in record.left_out:
            if still := self._live_state.left_out.get(device):
                return still.why
            return f"plan {record.id} was made without {device}; a new one will take it back"
        if device.kind != "pump" or (case.order and case.order.request.value):
            return None
        tanks = set(self._site.tanks_fed.get(device.id, ()))
        for other in self._live_state.left_out:
            order = cases[other].order if other.kind == "pump" else None
            is_counted = order and order.request.value and str(other) not in record.left_out
            if is_counted and tanks & set(self._site.tanks_fed.get(other.id, ())):
                return f"plan {record.id} counts on {other}, which is lost; a new one is due"
        return None

    def _opener(self, cases: Mapping[Device, Case]) -> Device | None:
        record = self._values.plan
        for device, case in cases.items():
            is_due = device.kind == "valve" and case.order and case.order.request.value
            if is_due and not case.seen.value and record and str(device) not in record.left_out:
                return device
        return None


def _will_obey(case: Case) -> bool:
    return case.control.phase(case.seen) not in ("unknown", "in_hand", "not_answering")


def _is_able(case: Case) -> bool:
    seen = case.seen
    return not (
        seen.unknown
        or seen.in_hand
        or case.control.fault
        or case.blindness
        or case.facts.unwritable
    )
