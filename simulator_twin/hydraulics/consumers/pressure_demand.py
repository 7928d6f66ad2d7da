"""Pressure-driven demand for the relations that EPANET lacks.

The task is to find the share of its demand that each consumer draws, such that the pressures which
result give those same shares. EPANET solves the network for trial shares, as fixed demands.
Newton's method, on a linearised network, chooses the next trial.

Neither pressure nor share makes a good unknown, since a relation's curve is almost vertical in some
parts and level in others. So the unknown is a consumer's place along its curve, in metres: its
pressure plus SHARE_M times its share. Both change at a bounded rate with that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.consumers.demand_relations import relation_table
from simulator_twin.hydraulics.consumers.demands import Demands
from simulator_twin.hydraulics.sparse_solver import SymmetricSolver
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, Project, read_links, read_nodes

# Chosen by judgement, except where a reason is given.
TOLERANCE_M = 0.002
"""The solution has converged when every pressure is this near to the one assumed."""
MAX_ROUNDS = 120
"""Newton steps for one state."""
SHARE_M = 30.0
"""The pressure that a whole share counts for along the curve."""
LEVEL_SLOPE = 0.3 / SHARE_M
"""The share per metre of place that a step assumes when it starts from a level part."""
LEAST_DECREASE, STEP_DIVISOR, LEAST_STEP = 0.1, 3, 0.02
"""The line search. A whole step must reduce the mismatch by this share, and a part step in
proportion. Otherwise it is divided by this, until it is less than this share of the whole.
"""
LOSS_EXPONENT, PUMP_EXPONENT = 1.9, 0.7
"""The power of its flow that a link's change of head is taken to follow. The first lies between
Hazen-Williams' 1.852 and the 2 of fully turbulent flow. They steer the steps, and do not enter the
test for convergence.
"""
LEAST_CONDUCTANCE, MAX_CONDUCTANCE, FIXED_HEAD_CONDUCTANCE = 1e-6, 1e4, 1e8
"""In L/s per metre: of a shut link, of a link with almost no loss, and what pins a node's head."""


class Consumers:
    """Sets the share of its demand that each consumer draws, and has EPANET solve for it."""

    def __init__(self, project: Project, model: Model, demands: Demands) -> None:
        self.network, self._handle, self.demands = model.network, project.handle, demands
        self.table = relation_table(model.demand_model or "", model.required_pressure_m)
        self.code = 0

    def nodes(self, code: int) -> Floats:
        values = np.empty(len(self.network.node_ids))
        read_nodes(self._handle, code, values.ctypes.data)
        return values

    def links(self, code: int) -> Floats:
        values = np.empty(len(self.network.link_ids))
        read_links(self._handle, code, values.ctypes.data)
        return values

    def pressures_m(self, shares: Floats, run: Callable[[], int]) -> Floats:
        """The consumers' pressures when they draw these shares.

        One that is off is given an ample pressure, so that the search has nothing to correct there.
        """
        self.demands.apply(shares)
        self.code = run()
        pressures = self.nodes(EN.PRESSURE)[self.network.consumers]
        return np.where(self.demands.on, pressures, self.table[0][-1] + 1)


class NewtonDemands:
    """Newton's method with a backtracking line search. Each solve starts from the last solution."""

    def __init__(self, consumers: Consumers) -> None:
        self._consumers, network = consumers, consumers.network
        pressures, self._shares = consumers.table
        self._curve_places = pressures + SHARE_M * self._shares
        # For each segment of the curve, and the level parts beyond its ends: the share per metre of
        # place, then the pressure per metre of place, and the share per metre of pressure.
        slopes = np.pad(
            np.diff(self._shares) / np.diff(self._curve_places), 1, constant_values=LEVEL_SLOPE
        )
        self._pressure_slopes = np.maximum(1 - SHARE_M * slopes, 1e-6)
        self._share_slopes = slopes / self._pressure_slopes
        self._conductances = _Conductances(consumers)
        self._nodes = network.consumers
        self.restart()

    def restart(self) -> None:
        self._places = np.full(len(self._nodes), self._curve_places[-1] + 1)

    def solve(self, run: Callable[[], int]) -> bool:
        """Leaves EPANET in the solved state. Returns whether it converged."""
        places = self._places
        errors, share_errors = self._try(places, run)
        demands = self._consumers.demands
        wanted = np.maximum(demands.wanted_lps() + demands.refills_lps, 0) * demands.on
        for _ in range(MAX_ROUNDS):
            # On a level part of the curve the place follows the pressure and changes no demand.
            level = share_errors == 0
            self._places = places = places + errors * level
            errors = errors * ~level
            if np.abs(errors).max(initial=0) < TOLERANCE_M:
                return True
            step, size, mismatch = self._step(places, errors, wanted), 1.0, share_errors.sum()
            while True:
                errors, share_errors = self._try(places + size * step, run)
                if share_errors.sum() < (1 - LEAST_DECREASE * size) * mismatch or size < LEAST_STEP:
                    break
                size /= STEP_DIVISOR
            places = places + size * step
        return False

    def _try(self, places: Floats, run: Callable[[], int]) -> tuple[Floats, Floats]:
        """Solves for the shares at these places.

        Returns each pressure less the one assumed, and the size of the error in share that follows.
        """
        shares = np.interp(places, self._curve_places, self._shares)
        reached = self._consumers.pressures_m(shares, run) + SHARE_M * shares
        return reached - places, np.abs(
            np.interp(reached, self._curve_places, self._shares) - shares
        )

    def _step(self, places: Floats, errors: Floats, wanted_lps: Floats) -> Floats:
        """The Newton step in each consumer's place.

        A consumer whose pressure is higher than assumed will draw more, which lowers the pressure
        for all. The linearised network gives those drops, and the step closes what error remains.
        """
        segments = self._curve_places.searchsorted(places)
        # A consumer that must leave a level part first moves to the end of the sloping part.
        edges = np.minimum(np.maximum(places, self._curve_places[0]), self._curve_places[-1])
        moving = (edges == places) | (errors != 0)
        to_edge = (edges - places) * moving
        demand_slopes = wanted_lps * self._share_slopes[segments] * moving
        errors = errors - to_edge
        drops = self._conductances.drops_m(demand_slopes, demand_slopes * errors)
        return np.asarray(to_edge + (errors - drops) / self._pressure_slopes[segments])


class _Conductances:
    """The network linearised about EPANET's last solution.

    A link whose loss h goes as its flow q to the power n has the conductance dq/dh = q / (n h).
    Tanks and reservoirs keep their heads. An active regulating valve passes no change of head, and
    a pressure valve keeps the head of the node that it regulates.
    """

    def __init__(self, consumers: Consumers) -> None:
        self._consumers, network = consumers, consumers.network
        self._nodes, self._size = network.consumers, len(network.node_ids)
        self._a, self._b = a, b = network.link_ends.T.copy()
        kinds = np.array(network.link_kinds)
        self._exponents = np.where(kinds == "pump", PUMP_EXPONENT, LOSS_EXPONENT)
        self._regulators = np.flatnonzero(np.isin(kinds, ("prv", "psv", "fcv")))
        self._held_nodes = np.where(kinds == "psv", a, b)[self._regulators]
        self._hold_conductances = FIXED_HEAD_CONDUCTANCE * (kinds[self._regulators] != "fcv")
        self._fixed = 1e-9 + FIXED_HEAD_CONDUCTANCE * (np.array(network.node_kinds) != "junction")
        diagonal = np.concatenate([np.arange(self._size), self._nodes, self._held_nodes])
        rows, columns = (
            np.concatenate([a, b, a, b, diagonal]),
            np.concatenate([a, b, b, a, diagonal]),
        )
        self._solver = SymmetricSolver(rows, columns, self._size)

    def drops_m(self, demand_slopes: Floats, outflows_lps: Floats) -> Floats:
        """How far each consumer's head falls under extra outflows.

        `demand_slopes` says how each one's demand follows its head, in L/s per metre.
        """
        read, size = self._consumers, self._size
        heads, status = read.nodes(EN.HEAD), read.links(EN.STATUS)
        losses = self._exponents * np.abs(heads[self._a] - heads[self._b]) + 1e-7
        along = np.minimum((np.abs(read.links(EN.FLOW)) + 1e-3) / losses, MAX_CONDUCTANCE)
        along = along * (status != 0) + LEAST_CONDUCTANCE
        active = status[self._regulators] == 2
        along[self._regulators[active]] = LEAST_CONDUCTANCE
        across = -along
        values = np.concatenate(
            [
                along,
                along,
                across,
                across,
                self._fixed,
                demand_slopes,
                self._hold_conductances * active,
            ]
        )
        outflows = np.bincount(self._nodes, outflows_lps, size)
        return self._solver.solve(values, outflows.astype(float))[self._nodes]
