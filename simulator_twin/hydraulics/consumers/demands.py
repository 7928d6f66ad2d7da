"""Sets the demands of consumers and hydrants in an open EPANET project."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from itertools import repeat

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.network.inp import base_demands, pattern_values
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, Project, raw, read_nodes

LEAST_SHARE = 1e-9
"""A consumer that draws nothing keeps this share, so that its full demand can be found by dividing
what EPANET reports. Any negligible number would do.
"""
CONSTANT_PATTERN = "waterops-level"


class Demands:
    """Each consumer that is `on` draws a share of its demand, and of its household tank's refill.

    Refills and hydrants are extra demand categories, with a constant pattern.
    """

    def __init__(self, project: Project, model: Model) -> None:
        self.network = network = model.network
        self._project, self._handle = project, project.handle
        self._nodes: list[int] = (network.consumers + 1).tolist()
        self._bases = [base_demands(project, node) for node in self._nodes]
        slots = [
            (k, node, category)
            for k, (node, own) in enumerate(zip(self._nodes, self._bases, strict=True))
            for category in range(1, len(own) + 1)
        ]
        table = np.array(slots, dtype=np.int64).reshape(-1, 3).T
        self._owners, self._slots = table[0], table[1:]
        self._flat_bases = np.array([b for own in self._bases for b in own])
        self._multiplier = project.getoption(EN.DEMANDMULT) or 1.0
        self.on = np.ones(len(self._nodes), dtype=bool)
        self.refills_lps = np.zeros(len(self._nodes))
        self.hydrants_lps = np.zeros(len(network.node_ids))
        self._shares, self._refills = np.ones(len(self._nodes)), self.refills_lps.copy()
        if model.hydrants or model.household_hours:
            project.addpattern(CONSTANT_PATTERN)
        self._refill_categories = self._add_categories(self._nodes if model.household_hours else ())
        self._hydrant_categories = self._add_categories(
            network.nodes[name] + 1 for name in model.hydrants
        )

    def mean_demands_lps(self) -> Floats:
        p, default = self._project, int(self._project.getoption(EN.DEMANDPATTERN))
        means = [np.mean(pattern_values(p, k)) for k in range(p.getcount(EN.PATCOUNT) + 1)]
        return np.array(
            [
                self._multiplier
                * sum(b * means[p.getdemandpattern(n, k) or default] for k, b in enumerate(own, 1))
                for n, own in zip(self._nodes, self._bases, strict=True)
            ]
        )

    def set_hydrant(self, node: int, flow_lps: float) -> None:
        if flow_lps != self.hydrants_lps[node]:
            self.hydrants_lps[node], category = flow_lps, self._hydrant_categories[node + 1]
            raw.EN_setbasedemand(self._handle, node + 1, category, flow_lps / self._multiplier)

    def apply(self, shares: Floats | float = 1.0) -> None:
        """Scales each consumer's base demands by its share. Only changes are sent to EPANET."""
        shares_now = np.maximum(shares * self.on, LEAST_SHARE)
        changed = (shares_now != self._shares)[self._owners]
        values = (self._flat_bases * shares_now[self._owners])[changed].tolist()
        nodes, categories = self._slots[:, changed].tolist()
        # A deque of length 0 runs the calls without the cost of a Python loop.
        deque(map(raw.EN_setbasedemand, repeat(self._handle), nodes, categories, values), 0)
        self._shares = shares_now
        if self._refill_categories:
            refills = self.refills_lps * shares_now
            for k in np.flatnonzero(refills != self._refills).tolist():
                node, base = self._nodes[k], refills[k] / self._multiplier
                raw.EN_setbasedemand(self._handle, node, self._refill_categories[node], base)
            self._refills = refills

    def flushed_lps(self) -> Floats:
        """By node: what its hydrant gives in the state just solved."""
        asked = np.maximum(self._read(EN.FULLDEMAND), 1e-12)
        return np.asarray(self._read(EN.DEMANDFLOW) * self.hydrants_lps / asked)

    def delivered_lps(self) -> Floats:
        """By consumer: what it receives in the state just solved, without any hydrant's flow."""
        return np.asarray((self._read(EN.DEMANDFLOW) - self.flushed_lps())[self.network.consumers])

    def pressures_m(self) -> Floats:
        """By consumer, in the state just solved."""
        return self._read(EN.PRESSURE)[self.network.consumers]

    def wanted_lps(self) -> Floats:
        """By consumer: its whole demand in the state just solved, without hydrant or refill."""
        own = (self._read(EN.FULLDEMAND) - self.hydrants_lps)[
            self.network.consumers
        ] - self._refills
        return np.asarray(own / self._shares)

    def _read(self, code: int) -> Floats:
        values = np.empty(len(self.hydrants_lps))
        read_nodes(self._handle, code, values.ctypes.data)
        return values

    def _add_categories(self, nodes: Iterable[int]) -> dict[int, int]:
        categories = {}
        for node in nodes:
            self._project.adddemand(node, 0, CONSTANT_PATTERN, "waterops")
            categories[node] = self._project.getnumdemands(node)
        return categories
