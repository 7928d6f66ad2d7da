"""What is abnormal between the orders and the field."""

from __future__ import annotations

from collections.abc import Iterator

from ops_service.live.alarms.panel import Condition
from ops_service.live.control.crews import Crews
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.control.intents import holds_back
from ops_service.live.orders.orders import Orders
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.devices import Device
from ops_service.site.site import Site


def of_control(
    site: Site, dispatcher: Dispatcher, live_state: LiveState, orders: Orders, crews: Crews
) -> Iterator[Condition]:
    yield from _devices(dispatcher)
    yield from _isolations(dispatcher, live_state, orders)
    yield from _protection(site, dispatcher)
    tasked = {task.device for task in crews.open.values()}
    for device, text, is_waiting in unmet_holds(dispatcher):
        if not is_waiting and device not in tasked:
            yield Condition("order", str(device), text)


def unmet_holds(dispatcher: Dispatcher) -> Iterator[tuple[Device, str, bool]]:
    """Each hold that is in force but not in effect, and whether only time is lacking."""
    for device, case in dispatcher.cases.items():
        order, why = case.order, dispatcher.controls[device].hindrance
        if order is None or order.owner not in ("operator", "incident", "timetable"):
            continue
        is_advice = why is not None and why.rule in ("mode", "allow_list")
        if is_advice and case.seen.shows(order.request.value):
            continue
        intent = dispatcher.intents[device]
        cause = why.text if why else intent.request.why if intent.request else ""
        if why or intent.owner != order.owner:
            text = f"{device} does not follow {order.request.why}; {cause}"
            is_waiting = why is not None and why.wait_s is not None and not case.has_left_hold
            yield device, text, is_waiting


def _devices(dispatcher: Dispatcher) -> Iterator[Condition]:
    for device, case in dispatcher.cases.items():
        fault = dispatcher.controls[device].fault
        failure = case.seen.in_hand or (fault and f"{device} {fault.text}")
        if not failure or (case.seen.is_unreachable and fault and fault.stuck_at is None):
            continue
        if device.kind == "pump":
            yield Condition("pump", device.id, failure)
        else:
            yield Condition("device", str(device), failure)


def _isolations(
    dispatcher: Dispatcher, live_state: LiveState, orders: Orders
) -> Iterator[Condition]:
    for name, record in orders.isolations.current.items():
        valve, why = Device("valve", name), dispatcher.latches.crew_needed.get(name)
        if not record.is_in_force:
            if why:
                yield Condition("order", f"release of {valve}", f"{valve} is not released: {why}")
        elif live_state.telemetry.shown(valve):
            yield Condition("isolation", name, f"{valve} should be isolated, but reads as open")
        elif record.stage != "shut":
            text = f"{valve} should be isolated, but is not known to be shut"
            yield Condition("isolation", name, f"{text}: {why}" if why else text)


def _protection(site: Site, dispatcher: Dispatcher) -> Iterator[Condition]:
    cases = dispatcher.cases
    for place, shortage in dispatcher.protection.shortages.items():
        tank = site.network.tanks[place].id
        feeders = site.feeders[tank]
        devices = [
            *(Device("pump", name) for name in feeders.pumps),
            *(Device("valve", name) for name in feeders.valves),
        ]
        held = [
            f"{device} is kept {'low' if order.request.value else 'off'} by "
            + ("the site file" if order.owner == "plan" else order.request.why)
            for device in devices
            if (order := dispatcher.values.order(device))
            and order.outranks_safety
            and (not order.request.value or (device in cases and holds_back(cases[device])))
        ]
        if held and shortage.is_below:
            yield Condition("protection", tank, f"{shortage.text}, and {'; '.join(held)}")
