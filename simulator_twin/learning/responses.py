"""How readings respond to a small change anywhere in a solved network, by the adjoint method.

The network's equations are linearised: one for each link's head loss, and one for each node's
balance or fixed head. One solve with the transposed matrix then gives a reading's response to every
pipe, pump and demand at once, where finite differences would take a solve for each.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import NO_FLOW_LPS, Trace
from simulator_twin.network.friction import HAZEN_WILLIAMS_EXPONENT
from simulator_twin.network.model import Model
from simulator_twin.network.pump_curve import HeadCurve
from simulator_twin.network.toolkit import EN, Project

SHUT_SLOPE, LEAST_SLOPE = 1e7, 1e-6
"""In metres for each L/s: of a link whose flow is fixed, and the least of any link."""
ACTIVE = 4
"""EPANET's state of a valve that is regulating."""


@dataclass(frozen=True, eq=False)
class Responses:
    """Each array has a column for each reading."""

    to_friction: Floats
    """By link: to the logarithm of its loss."""
    to_pump_flow: Floats
    """By pump: to the logarithm of its flow factor."""
    to_pump_head: Floats
    to_setting: Floats
    """By link: to one more metre on a valve that is holding a pressure."""
    to_draw: Floats
    """By node: to one more L/s of demand or, at a tank, to one more metre of level."""


class Adjoint:
    def __init__(self, model: Model, project: Project) -> None:
        network = self._network = model.network
        self._kinds = np.array(network.link_kinds)
        self._is_junction = np.array(network.node_kinds) == "junction"
        is_hazen_williams = project.getoption(EN.HEADLOSSFORM) == EN.HW
        is_pipe = np.isin(self._kinds, ("pipe", "check_valve"))
        self._exponents = np.where(is_pipe & is_hazen_williams, HAZEN_WILLIAMS_EXPONENT, 2.0)
        self._leak_exponent = project.getoption(EN.EMITEXPON)
        self._curves = [
            HeadCurve([(q * flow, h * head) for q, h in pump.build[0]]) if pump.build[0] else None
            for pump in network.pumps
            for flow, head in [model.curve_factors(pump.id)]
        ]
        links, nodes = (
            np.arange(len(self._kinds)),
            len(self._kinds) + np.arange(len(self._is_junction)),
        )
        starts, ends = len(links) + network.link_ends.T
        self._rows = np.concatenate([links, links, links, starts, ends, nodes])
        self._columns = np.concatenate([links, starts, ends, links, links, nodes])

    def responses(self, state: Trace, readings: Floats) -> Responses:
        """`state` holds one state, with positions and demands. Each column of `readings` makes a
        reading of the changes in the links' flows and then in the nodes' heads.
        """
        network, kinds = self._network, self._kinds
        flows, heads, states = (state.field(name)[0] for name in ("flows", "heads", "states"))
        starts, ends = network.link_ends.T
        is_shut, is_active = states <= EN.PUMP_CLOSED, states == ACTIVE
        losses = np.where(is_shut, 0, heads[starts] - heads[ends])
        slopes = self._exponents * np.abs(losses) / np.maximum(np.abs(flows), NO_FLOW_LPS)
        slopes[is_active & np.isin(kinds, ("prv", "psv", "pbv"))] = 0
        pumps = network.pump_links
        for link, curve in zip(pumps.tolist(), self._curves, strict=True):
            flow, speed = max(flows[link], NO_FLOW_LPS), max(state.field("settings")[0, link], 1e-3)
            slopes[link] = -speed * curve.slope(flow / speed) if curve else -losses[link] / flow
        slopes[is_shut | (is_active & (kinds == "fcv"))] = SHUT_SLOPE
        slopes = np.maximum(slopes, LEAST_SLOPE)
        entries = [
            -slopes,
            1.0 * ~(is_active & (kinds == "prv")),
            -1.0 * ~(is_active & (kinds == "psv")),
            -1.0 * self._is_junction[starts],
            1.0 * self._is_junction[ends],
            np.where(self._is_junction, -self._draw_slopes(state), 1),
        ]
        size = len(readings)
        transposed = csc_matrix(
            (np.concatenate(entries), (self._columns, self._rows)), shape=(size, size)
        )
        to_loss, to_draw = np.split(splu(transposed).solve(readings), [len(flows)])
        gains = np.where(is_shut[pumps], 0, slopes[pumps] * flows[pumps])
        return Responses(
            to_loss * losses[:, None],
            -to_loss[pumps] * gains[:, None],
            to_loss[pumps] * losses[pumps, None],
            to_loss * (is_active * ((kinds == "psv") * 1.0 - (kinds == "prv")))[:, None],
            to_draw,
        )

    def _draw_slopes(self, state: Trace) -> Floats:
        """By node: the L/s more that leak or are drawn for each metre of pressure."""
        pressures = np.maximum(state.field("heads")[0] - self._network.elevations_m, 1)
        inflows, delivered, wanted = (
            state.field(name)[0] for name in ("inflows", "delivered", "wanted")
        )
        short = np.where(delivered < 0.999 * wanted, delivered, 0)
        leaking = np.maximum(inflows - delivered, 0)
        return np.asarray((self._leak_exponent * leaking + short / 2) / pressures + 1e-9)
