"""Steps all devices at once, since those on one heartbeat follow setpoints together or not at all.

Pure functions, like the steps that they combine.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ops_service.live.control.device_states import Control, Effect, act
from ops_service.live.control.intents import Case, Intent, left_out, own_rules, resolve
from ops_service.live.records.journal import SERVICE
from ops_service.live.safety_gate import guard
from ops_service.planning.devices import Device, LeftOut
from ops_service.site.site import Site

MAY_STAY = (
    "in_hand",
    "no_answer",
    "replanning",
    "waiting",
    "min_run",
    "min_rest",
    "rate",
    "station",
)
"""Hindrances under which a device may be told to stay as it is, for its companions' sake."""


@dataclass(frozen=True)
class Decision:
    intent: Intent
    control: Control
    effects: list[Effect]


def decide(site: Site, cases: Mapping[Device, Case]) -> dict[Device, Decision]:
    limits = site.keys.dispatch

    def step(device: Device, intent: Intent) -> Decision:
        case = cases[device]
        return Decision(intent, *act(case.control, intent.wanted, case.seen, case.facts, limits))

    found = {device: step(device, resolve(case, limits)) for device, case in cases.items()}
    for group in site.wiring.heartbeats.values():
        idle = [device for device in group if found[device].control.setpoint is None]
        if not 0 < len(idle) < len(group):
            continue
        stays = {d: step(d, i) for d in idle if (i := _stay(site, cases[d], found[d].control))}
        blocker = next(
            (d for d in idle if d not in stays or stays[d].control.setpoint is None), None
        )
        if blocker is None:
            found |= stays
            continue
        why = found[blocker].control.hindrance
        shared = own_rules("heartbeat", f"{_shares(blocker)}: {why.text if why else ''}")
        found |= {device: step(device, shared) for device in group if device not in idle}
    return found


def all_left_out(site: Site, cases: Mapping[Device, Case]) -> dict[Device, LeftOut]:
    """With the companions of each device that has to be on its own rules."""
    found = {device: why for device, case in cases.items() if (why := left_out(case))}
    planned = [*site.valve_rules, *(site.keys.pressure.valves if site.keys.pressure else ())]
    for group in site.wiring.heartbeats.values():
        for device in group if len(group) > 1 else ():
            case, why = cases[device], found.get(device)
            is_ruled = (
                device.kind == "valve" and site.network.links[device.id] in site.network.ruled_links
            )
            if is_ruled and not (why or case.order or device.id in planned):
                why = LeftOut("it has rules of its own")
            if why and why.value is None and case.facts.mode != "advisory":
                shared = LeftOut(f"{_shares(device)}: {why.why}")
                found = {other: shared for other in group if other != device} | found
                break
    return found


def _shares(device: Device) -> str:
    return f"its heartbeat is shared with {device}, which is on its own rules"


def _stay(site: Site, case: Case, control: Control) -> Intent | None:
    order, fault, why = case.order, control.fault, control.hindrance
    if order is None or why is None or why.rule not in MAY_STAY or case.seen.value is None:
        return None
    if guard.standing(order.request, case.facts, site.keys.dispatch) or case.blindness:
        return None
    if fault and (fault.stuck_at is None or bool(fault.stuck_at) != bool(case.seen.value)):
        return None
    if case.shortage and not case.seen.value:
        return None
    value = guard.within_range(case.facts.value, case.facts.rules)
    if case.control.setpoint and case.seen.shows(case.control.setpoint):
        value = case.control.setpoint
    text = f"{why.text}; it stays as it is, so that the heartbeat that it shares can run"
    return Intent("safety", replace(order.request, value=value, by=SERVICE, why=text))
