"""The learned values that an engineer would ask for, each with its 90% interval."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand.forecasting import INTERVAL_SPREADS
from simulator_twin.learning.knowledge import Knowledge
from simulator_twin.learning.parameters import Kind, Parameters
from simulator_twin.network.model import Model
from simulator_twin.network.pump_curve import HeadCurve

Quantity = Literal[
    "pump_delivery", "pump_efficiency", "tank_area", "friction", "zone_demand",
    "level_offset", "pressure_offset", "flow_gain", "valve_setting",
]  # fmt: skip
IN_METRES = ("level_offset", "pressure_offset", "valve_setting")

# Chosen by judgement.
UNINFORMED_SHARE = 0.7
"""A value that keeps more than this share of its first spread is little known."""
LEAST_SPREADS: dict[Quantity, float] = {
    "pump_delivery": 0.005,
    "pump_efficiency": 0.015,
    "tank_area": 0.008,
    "friction": 0.04,
    "zone_demand": 0.01,
    "level_offset": 0.01,
    "pressure_offset": 0.1,
    "flow_gain": 0.005,
    "valve_setting": 0.1,
}
"""Added to each spread, for the errors that no parameter stands for, such as a power meter's."""


@dataclass(frozen=True)
class Value:
    """A factor on the network file, or an offset in metres."""

    quantity: Quantity
    element: str
    value: float
    low: float
    high: float
    is_informed: bool
    """Whether the readings say much of it."""


def learned_values(parameters: Parameters, known: Knowledge) -> list[Value]:
    model, found = known.model(parameters), []
    states = zip(model.network.pumps, known.pump_states, strict=True)
    idle = {pump.id for pump, state in states if np.isnan(state[0])}
    for quantity, element, value, slopes in _quantities(parameters, known, model):
        first, spread = (
            math.sqrt(slopes @ each @ slopes)
            for each in (parameters.covariance, known.belief.covariance)
        )
        reach = INTERVAL_SPREADS * math.hypot(spread, LEAST_SPREADS[quantity])
        low, high = value * math.exp(-reach), value * math.exp(reach)
        if quantity in IN_METRES:
            low, high = value - reach, value + reach
        is_informed = (
            spread < UNINFORMED_SHARE * first or not low <= (quantity not in IN_METRES) <= high
        )
        if quantity.startswith("pump") and element in idle:  # it is only taken to be like the rest
            is_informed = False
        found.append(
            Value(quantity, element, value, low, high, is_informed and bool(known.hours_seen))
        )
    return found


def _quantities(
    parameters: Parameters, known: Knowledge, model: Model
) -> Iterator[tuple[Quantity, str, float, Floats]]:
    """Each with the slopes of its logarithm, or of its metres, against the parameters."""
    network, mean = model.network, known.belief.mean

    def unit(kind: Kind, element: str) -> Floats:
        return np.eye(1, len(parameters), parameters.places[kind, element]).ravel()

    for pump, (flow_lps, _, _) in zip(network.pumps, known.pump_states, strict=True):
        flow, head = model.curve_factors(pump.id)
        value, by_head = flow * head, 1.0
        if pump.build[0]:  # its flow at its usual head, against its curve's at that head
            curve = HeadCurve(pump.build[0])
            own_lps = flow_lps / flow if flow_lps > 0 else curve.design_lps
            own_m = curve.head_m(own_lps)
            value = flow * own_lps / max(curve.flow_lps(head * own_m), own_lps / 3)
            by_head = min(own_m / max(-own_lps * curve.slope(own_lps), 1e-9), 20)
        slopes = unit("pump_flow", pump.id) + by_head * unit("pump_head", pump.id)
        yield "pump_delivery", pump.id, value, slopes
    for name in parameters.of_kind(mean, "efficiency"):
        yield (
            "pump_efficiency",
            name,
            model.efficiency_factors.get(name, 1),
            unit("efficiency", name),
        )
    for tank in network.tanks:
        yield "tank_area", tank.id, tank.area_factor, unit("tank_area", tank.id)
    for name, pipes in parameters.groups.items():
        weights = np.zeros(len(network.link_ids))
        links = [network.links[pipe] for pipe in pipes]
        weights[links] = network.lengths_m[links] / network.lengths_m[links].sum()
        logarithms = np.log([model.resistance_factors.get(pipe, 1) for pipe in pipes])
        slopes = np.zeros(len(parameters))
        slopes[parameters.frictions] = parameters.pipes_of @ weights
        yield "friction", name, math.exp(weights[links] @ logarithms), slopes
    for zone, nodes in model.zones.items():
        weights = np.zeros(len(network.node_ids))
        places = [network.nodes[node] for node in nodes]
        bases = network.base_demands_lps[places].clip(0)
        if bases.any():
            weights[places] = bases * [model.demand_factors.get(node, 1) for node in nodes]
            slopes = np.zeros(len(parameters))
            slopes[parameters.demands] = parameters.consumers_of @ weights / weights.sum()
            yield "zone_demand", zone, float(weights.sum() / bases.sum()), slopes
    for kind in ("valve_setting", "level_offset", "pressure_offset", "flow_gain"):
        for name, value in parameters.of_kind(mean, kind).items():
            yield kind, name, value if kind in IN_METRES else math.exp(value), unit(kind, name)
