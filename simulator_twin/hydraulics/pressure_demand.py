"""Finds the demands that agree with the pressures they cause, for relations that EPANET lacks.

EPANET solves the network for trial demands; Newton's method chooses the next trial from the
network's conductances. Each consumer moves along its relation's curve by a mix of pressure and
share, so that neither the steep nor the level parts of the curve throw it off.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.demand_relations import relation_table
from simulator_twin.hydraulics.demands import Demands
from simulator_twin.hydraulics.sparse_solver import SymmetricSolver
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, Project, read_links, read_nodes

TOLERANCE_M = 0.002
MAX_ROUNDS = 120
SHARE_M = 30.0
"""The pressure that a whole share counts for along the curve."""


class Consumers:
    """Sets the share of its demand that each consumer draws, and has EPANET solve for it."""

    def __init__(self, project: Project, model: Model, draws: Demands) -> None:
        self.network, self._handle, self.draws = model.network, project.handle, draws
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
        """A consumer that is off shows an ample pressure, so that nothing is sought for it."""
        self.draws.apply(shares)
        self.code = run()
        pressures = self.nodes(EN.PRESSURE)[self.network.consumers]
        return np.where(self.draws.on, pressures, self.table[0][-1] + 1)


class NewtonDemands:
    """A consumer's place on its curve is its pressure plus SHARE_M times its share."""

    def __init__(self, consumers: Consumers) -> None:
        self._consumers, network = consumers, consumers.network
        pressures, self._shares = consumers.table
        self._along = pressures + SHARE_M * self._shares
        # By segment, the level parts at both ends included: metres of pressure per unit of
        # place, and share per metre. From a level part, a step sets out as if on a gentle slope.
        slopes = np.pad(
            np.diff(self._shares) / np.diff(self._along), 1, constant_values=0.3 / SHARE_M
        )
        self._rises = np.maximum(1 - SHARE_M * slopes, 1e-6)
        self._steepness = slopes / self._rises
        self._grid = _Conductances(consumers)
        self._nodes = network.consumers
        self.restart()

    def restart(self) -> None:
        self._places = np.full(len(self._nodes), self._along[-1] + 1)

    def solve(self, run: Callable[[], int]) -> bool:
        """Leaves EPANET in the solved state. Returns whether it converged."""
        places = self._places
        errors, misses = self._try(places, run)
        draws = self._consumers.draws
        wanted = np.maximum(draws.wanted_lps() + draws.refills_lps, 0) * draws.on
        for _ in range(MAX_ROUNDS):
            # On a level part of the curve the place follows the pressure and changes no demand.
            level = misses == 0
            self._places = places = places + errors * level
            errors = errors * ~level
            if np.abs(errors).max(initial=0) < TOLERANCE_M:
                return True
            step, size, badness = self._step(places, errors, wanted), 1.0, misses.sum()
            while True:
                errors, misses = self._try(places + size * step, run)
                if misses.sum() < (1 - 0.1 * size) * badness or size < 0.02:
                    break
                size /= 3
            places = places + size * step
        return False

    def _try(self, places: Floats, run: Callable[[], int]) -> tuple[Floats, Floats]:
        """How far each pressure is from the one assumed, and how much that changes the share."""
        shares = np.interp(places, self._along, self._shares)
        reached = self._consumers.pressures_m(shares, run) + SHARE_M * shares
        return reached - places, np.abs(np.interp(reached, self._along, self._shares) - shares)

    def _step(self, places: Floats, errors: Floats, wanted_lps: Floats) -> Floats:
        segments = self._along.searchsorted(places)
        edges = np.minimum(np.maximum(places, self._along[0]), self._along[-1])
        moving = (edges == places) | (errors != 0)
        to_edge = (edges - places) * moving
        draws, errors = wanted_lps * self._steepness[segments] * moving, errors - to_edge
        drops = self._grid.drops_m(draws, draws * errors)
        return np.asarray(to_edge + (errors - drops) / self._rises[segments])


class _Conductances:
    """The network as EPANET has just solved it, made linear."""

    def __init__(self, consumers: Consumers) -> None:
        self._consumers, network = consumers, consumers.network
        self._nodes, self._size = network.consumers, len(network.node_ids)
        self._a, self._b = a, b = network.link_ends.T.copy()
        kinds = np.array(network.link_kinds)
        self._exponents = np.where(kinds == "pump", 0.7, 1.9)
        self._regulators = np.flatnonzero(np.isin(kinds, ("prv", "psv", "fcv")))
        self._holds = np.where(kinds == "psv", a, b)[self._regulators]
        self._hold_strengths = 1e8 * (kinds[self._regulators] != "fcv")
        self._fixed = 1e-9 + 1e8 * (np.array(network.node_kinds) != "junction")
        diagonal = np.concatenate([np.arange(self._size), self._nodes, self._holds])
        rows, columns = (
            np.concatenate([a, b, a, b, diagonal]),
            np.concatenate([a, b, b, a, diagonal]),
        )
        self._solver = SymmetricSolver(rows, columns, self._size)

    def drops_m(self, draws: Floats, outflows_lps: Floats) -> Floats:
        """By consumer, for extra outflows, where `draws` is the outflow per metre of head."""
        read, size = self._consumers, self._size
        heads, status = read.nodes(EN.HEAD), read.links(EN.STATUS)
        losses = self._exponents * np.abs(heads[self._a] - heads[self._b]) + 1e-7
        along = (
            np.minimum((np.abs(read.links(EN.FLOW)) + 1e-3) / losses, 1e4) * (status != 0) + 1e-6
        )
        active = status[self._regulators] == 2
        along[self._regulators[active]] = 1e-6
        across = -along
        values = np.concatenate(
            [along, along, across, across, self._fixed, draws, self._hold_strengths * active]
        )
        outflows = np.bincount(self._nodes, outflows_lps, size)
        return self._solver.solve(values, outflows.astype(float))[self._nodes]
