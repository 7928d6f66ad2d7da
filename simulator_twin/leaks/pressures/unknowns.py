"""All that may be wrong with the model, and so must not be taken for a leak.

Each pipe has a friction of its own, and each junction a demand and a steady loss. Values are
departures from the model, in units of their first spread.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.network.model import Model

# Chosen by judgement. A spread of a factor is that of its logarithm.
FRICTION_SPREAD, SHARED_FRICTION_SPREAD, DEMAND_SPREAD = 0.3, 0.25, 0.2
LOSS_SHARE = 0.06
"""The spread of all the junctions' steady losses together, as a share of the whole demand."""
MOST_SPREADS = 5
"""No value goes into a model that is further out."""

Kind = Literal["gauge", "meter", "pump_flow", "pump_head", "valve", "tank"]
SPREADS: dict[Kind, tuple[float, float]] = {
    "gauge": (2.0, 1.0),
    "meter": (0.02, 0.1),
    "pump_flow": (0.1, 0.15),
    "pump_head": (0.04, 0.05),
    "valve": (1.5, 2.0),
    "tank": (0.08, 0.0),
}
"""Of its value, and of a sudden change in it. A gauge's offset and a valve's setting are metres."""


class Device(NamedTuple):
    kind: Kind
    name: str
    """A sensor's, or an element's."""


class Unknowns:
    """The scattered ones come first: frictions, demands and losses. Then come the `devices`."""

    def __init__(self, model: Model, sensors: Sequence[Sensor]) -> None:
        self.model, network = model, model.network
        self.pipes = np.flatnonzero(np.isin(network.link_kinds, ("pipe", "check_valve")))
        regulating = np.isin(network.link_kinds, ("prv", "psv")) & (network.initial_positions > 0)
        regulating[network.controlled_links] = False
        self.devices = [
            *(Device("gauge", s.name) for s in sensors if s.measure == "pressure"),
            *(Device("meter", s.name) for s in sensors if s.measure == "flow"),
            *(Device("pump_flow", pump.id) for pump in network.pumps),
            *(Device("pump_head", pump.id) for pump in network.pumps),
            *(Device("valve", network.link_ids[k]) for k in np.flatnonzero(regulating)),
            *(Device("tank", tank.id) for tank in network.tanks),
        ]
        self.spreads, self.change_spreads = (
            np.array([SPREADS[each.kind] for each in self.devices]).reshape(-1, 2).T
        )
        self.is_modelled = np.isin(
            [d.kind for d in self.devices], ("pump_flow", "pump_head", "valve")
        )
        """By device: it acts through the hydraulics. The others act on the readings alone."""
        whole_lps = network.base_demands_lps.clip(0).sum()
        self.loss_spread_lps = LOSS_SHARE * whole_lps / np.sqrt(len(network.junctions))
        self._ends = np.cumsum([len(self.pipes), 1, len(network.consumers)])
        self.scattered = int(self._ends[-1]) + len(network.junctions)

    def scattered_slopes(self, to_friction: Floats, to_draw: Floats, demands_lps: Floats) -> Floats:
        """By reading and unknown, from slopes by reading and link, and by reading and node."""
        network, friction = self.model.network, to_friction[:, self.pipes]
        return np.hstack(
            [
                FRICTION_SPREAD * friction,
                SHARED_FRICTION_SPREAD * friction.sum(axis=1, keepdims=True),
                DEMAND_SPREAD * (to_draw * demands_lps)[:, network.consumers],
                self.loss_spread_lps * to_draw[:, network.junctions],
            ]
        )

    def corrected(self, scattered: Floats, devices: Floats) -> tuple[Model, Floats]:
        """The model with these values, and each junction's steady loss in L/s."""
        model, network = self.model, self.model.network
        own, shared, demands, losses = np.split(scattered, self._ends)
        frictions = np.exp(FRICTION_SPREAD * own + SHARED_FRICTION_SPREAD * shared)
        by_kind: dict[Kind, dict[str, float]] = {kind: {} for kind in SPREADS}
        for device, value in zip(self.devices, (devices * self.spreads).tolist(), strict=True):
            by_kind[device.kind][device.name] = value
        pipes = (network.link_ids[k] for k in self.pipes)
        consumers = (network.node_ids[k] for k in network.consumers)
        raised = dict.fromkeys(network.reset_valves, 0.0) | by_kind["valve"]
        corrected = replace(
            model,
            network=network.with_settings_raised(raised),
            resistance_factors={
                pipe: model.resistance_factors.get(pipe, 1) * factor
                for pipe, factor in zip(pipes, frictions.tolist(), strict=True)
            },
            demand_factors={
                node: model.demand_factors.get(node, 1) * factor
                for node, factor in zip(consumers, np.exp(DEMAND_SPREAD * demands), strict=True)
            },
            flow_factors={
                pump: model.curve_factors(pump)[0] * np.exp(value)
                for pump, value in by_kind["pump_flow"].items()
            },
            pump_wear={
                pump: 1 - model.curve_factors(pump)[1] * np.exp(value)
                for pump, value in by_kind["pump_head"].items()
            },
        )
        return corrected, self.loss_spread_lps * losses
