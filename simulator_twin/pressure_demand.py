"""Finds the demands that agree with the pressures they cause, for relations that EPANET lacks.

EPANET solves the network for trial demands; Newton's method chooses the next trial from the
network's conductances. Each consumer moves along its relation's curve by a mix of pressure and
share, so that neither the steep nor the level parts of the curve throw it off.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.demand_relations import relation_table
from simulator_twin.inp import base_demands
from simulator_twin.model import Model
from simulator_twin.toolkit import EN, Project, raw, read_links, read_nodes

TOLERANCE_M = 0.002
MAX_ROUNDS = 120
SHARE_M = 30.0
"""The pressure that a whole share counts for along the curve."""

LEAST_SHARE = 1e-9
DENSE_UP_TO = 150


class Consumers:
    """Sets the share of its demand that each consumer draws, and has EPANET solve for it."""

    def __init__(self, project: Project, model: Model) -> None:
        self.network, self._handle = model.network, project.handle
        self.table = relation_table(model.demand_model or "", model.required_pressure_m)
        self._bases = [
            (node + 1, base_demands(project, node + 1)) for node in self.network.consumers.tolist()
        ]
        self.shares = np.ones(len(self._bases))
        self.code = 0

    def nodes(self, code: int) -> Floats:
        values = np.empty(len(self.network.node_ids))
        read_nodes(self._handle, code, values.ctypes.data)
        return values

    def links(self, code: int) -> Floats:
        values = np.empty(len(self.network.link_ids))
        read_links(self._handle, code, values.ctypes.data)
        return values

    def wanted_lps(self) -> Floats:
        return np.asarray(self.nodes(EN.FULLDEMAND)[self.network.consumers] / self.shares)

    def pressures_m(self, shares: Floats, run: Callable[[], int]) -> Floats:
        shares = np.maximum(shares, LEAST_SHARE)
        for k in np.flatnonzero(shares != self.shares).tolist():
            node, bases = self._bases[k]
            for category, base in enumerate(bases, 1):
                raw.EN_setbasedemand(self._handle, node, category, base * shares[k])
        self.shares, self.code = shares, run()
        return self.nodes(EN.PRESSURE)[self.network.consumers]


class NewtonDemands:
    def __init__(self, consumers: Consumers) -> None:
        self._consumers, network = consumers, consumers.network
        pressures, shares = consumers.table
        far = 1e12
        self._pressures = np.concatenate([[-far], pressures, [far]])
        self._shares = np.concatenate([shares[:1], shares, shares[-1:]])
        self._along = self._pressures + SHARE_M * self._shares
        self._share_slopes = np.diff(self._shares) / np.diff(self._along)
        kinds = np.array(network.link_kinds)
        self._is_prv, self._is_psv, self._is_fcv = (kinds == kind for kind in ("prv", "psv", "fcv"))
        self._exponents = np.where(kinds == "pump", 0.7, 1.9)
        self._is_fixed = np.array(network.node_kinds) != "junction"
        self.restart()

    def restart(self) -> None:
        self._places = np.full(len(self._consumers.shares), self._along[-2] + 1)

    def solve(self, run: Callable[[], int]) -> bool:
        """Leaves EPANET in the solved state. Returns whether it converged."""
        places, errors = self._places, self._errors(self._places, run)
        for _ in range(MAX_ROUNDS):
            # On a level part of the curve the place follows the pressure and changes no demand.
            slid = places + errors
            free = np.interp(slid, self._along, self._shares) == np.interp(
                places, self._along, self._shares
            )
            places, errors = np.where(free, slid, places), np.where(free, 0.0, errors)
            self._places = places
            if np.abs(errors).max(initial=0) < TOLERANCE_M:
                return True
            step, size, badness = (
                self._newton_step(places, errors),
                1.0,
                self._badness(places, errors),
            )
            while True:
                tried = places + size * step
                tried_errors = self._errors(tried, run)
                if self._badness(tried, tried_errors) < (1 - 0.1 * size) * badness or size < 0.02:
                    break
                size /= 3
            places, errors = tried, tried_errors
        return False

    def _errors(self, places: Floats, run: Callable[[], int]) -> Floats:
        shares = np.interp(places, self._along, self._shares)
        return np.asarray(self._consumers.pressures_m(shares, run) - places + SHARE_M * shares)

    def _badness(self, places: Floats, errors: Floats) -> float:
        shares = np.interp([places, places + errors], self._along, self._shares)
        return float(np.abs(shares[1] - shares[0]).sum())

    def _newton_step(self, places: Floats, errors: Floats) -> Floats:
        consumers, network = self._consumers, self._consumers.network
        low, high = self._along[1], self._along[-2]
        # From a level part, take the slope of the curve ahead.
        ahead = np.where(
            places < low, low + SHARE_M / 2, np.where(places > high, high - SHARE_M / 2, places)
        )
        outside = (ahead != places) & (errors != 0)
        slopes = self._share_slopes[np.searchsorted(self._along, places, side="right") - 1]
        slopes = np.where(outside, 0.3 / SHARE_M, slopes)
        edges = np.where(outside, np.clip(places, low, high), places)
        errors = errors + places - edges
        rises = np.maximum(1 - SHARE_M * slopes, 1e-6)
        draws = np.zeros(len(network.node_ids))
        draws[network.consumers] = np.maximum(consumers.wanted_lps(), 0) * slopes / rises
        pushes = np.zeros(len(draws))
        pushes[network.consumers] = errors
        drops = self._solve_network(draws, draws * pushes)[network.consumers]
        return np.asarray(edges - places + (errors - drops) / rises)

    def _solve_network(self, draws: Floats, outflows: Floats) -> Floats:
        """How far the heads drop for extra outflows, where `draws` is outflow per metre of head."""
        consumers, (a, b) = self._consumers, self._consumers.network.link_ends.T
        heads, flows, status = (
            consumers.nodes(EN.HEAD),
            consumers.links(EN.FLOW),
            consumers.links(EN.STATUS),
        )
        conductances = np.clip(
            (np.abs(flows) + 1e-3) / (self._exponents * np.abs(heads[a] - heads[b]) + 1e-7),
            1e-7,
            1e4,
        )
        active = status == 2
        conductances[(status == 0) | (active & (self._is_prv | self._is_psv | self._is_fcv))] = 1e-6
        held = self._is_fixed.copy()
        held[b[active & self._is_prv]] = held[a[active & self._is_psv]] = True
        size = len(draws)
        rows, columns = (
            np.concatenate([a, b, np.arange(size)]),
            np.concatenate([b, a, np.arange(size)]),
        )
        diagonal = (
            np.bincount(a, conductances, size)
            + np.bincount(b, conductances, size)
            + draws
            + 1e8 * held
            + 1e-9
        )
        values = np.concatenate([-conductances, -conductances, diagonal])
        if size <= DENSE_UP_TO:
            matrix = np.bincount(rows * size + columns, values, size * size).reshape(size, size)
            return np.asarray(np.linalg.solve(matrix, outflows))
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import spsolve

        return np.asarray(spsolve(csc_matrix((values, (rows, columns))), outflows))
