"""Has a plan name the valves and hydrants that share a heartbeat with what it steers.

A PLC follows all the setpoints of a heartbeat, and a device that nothing names is never written.
"""

from __future__ import annotations

from collections.abc import Collection

from ops_service.planning.devices import Device
from ops_service.planning.plan import Plan
from ops_service.site.problems.valves import valve
from ops_service.site.site import Site
from simulator_twin.hydraulics.action_timetable import Timetable
from simulator_twin.network.elements import FULLY_OPEN
from simulator_twin.network.model import Action


def name_companions(site: Site, plan: Plan, left_out: Collection[Device]) -> Plan:
    """Each stays as the network file has it. One with rules of its own is never taken off them."""
    network, told, actions = site.network, Timetable(site.model, plan.actions).settings[-1], []

    def is_named(device: Device) -> bool:
        return device.id in (told.hydrants_lps if device.kind == "hydrant" else told.positions)

    for group in site.wiring.heartbeats.values():
        for device in group if any(map(is_named, group)) else ():
            if is_named(device) or device in left_out or device.kind == "pump":
                continue
            if device.kind == "hydrant":
                actions.append(Action(0, "hydrant_flow", device.id, 0.0))
            elif (link := network.links[device.id]) not in network.ruled_links:
                position = float(network.initial_positions[link])
                actions.append(
                    Action(0, "link_status", device.id, float(bool(position)))
                    if position in (0, FULLY_OPEN)
                    else Action(0, valve(site, device.id).action_kind, device.id, position)
                )
    return plan.model_copy(update={"actions": [*actions, *plan.actions]}) if actions else plan
