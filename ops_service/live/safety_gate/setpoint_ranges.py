"""The values that each device of a site may be given."""

from __future__ import annotations

from functools import lru_cache

from ops_service.live.safety_gate.guard import Span
from ops_service.planning.devices import Device
from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.problems.valves import valve
from ops_service.site.site import Site
from simulator_twin.network.model import LEAST_SETTING

HYDRANT_TOLERANCE = 0.3
"""Of its flow, which follows the pressure."""


@lru_cache(maxsize=10_000)
def allowed(site: Site, device: Device) -> PumpRules | Span:
    if device.kind == "pump":
        return site.pump_rules[device.id]
    if device.kind == "isolation":
        return Span(1.0, 1.0, 0.5)
    if device.kind == "hydrant":
        flow = site.keys.response.hydrant_flow_lps if site.keys.response else 0.0
        return Span(flow, flow, HYDRANT_TOLERANCE * flow, "L/s")
    own, keys = valve(site, device.id), site.valve_keys(device.id)
    least, most = sorted(
        round(own.shown(max(each, LEAST_SETTING)), 3) for each in (own.least, own.most)
    )
    return Span(max(least, 0.001), most, keys.tolerance, own.unit, keys.max_change_per_minute)


def as_setpoint(site: Site, name: str, position: float) -> float:
    """A valve's position as it is written to the field, or read out to a crew."""
    span = allowed(site, Device("valve", name))
    assert isinstance(span, Span)
    shown = float(f"{valve(site, name).shown(position):.4g}")
    return min(max(shown, span.least), span.most) if position else 0.0


def normal_setpoint(site: Site, device: Device) -> float:
    """Where the network file has a valve. A hydrant is shut."""
    if device.kind != "valve":
        return 0.0
    network = site.network
    return as_setpoint(site, device.id, float(network.initial_positions[network.links[device.id]]))
