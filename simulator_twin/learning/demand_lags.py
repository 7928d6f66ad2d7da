"""What each consumer would draw if its pattern came some hours earlier or later."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from simulator_twin.arrays import Floats
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.inp import pattern_values
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, Project

LONGEST_LAG_S = 8 * HOUR_S
"""Either way. Chosen by judgement."""


class DemandLags:
    def __init__(self, model: Model) -> None:
        network, p = model.network, Project(model.network.text)
        self._times, self._own_lag_s = network.times, model.demand_lag_s
        period_s = network.times.pattern_step_s
        step_s = max(HOUR_S // period_s, 1) * period_s
        self.lags_s = step_s * np.arange(-(LONGEST_LAG_S // step_s), LONGEST_LAG_S // step_s + 1)
        default = int(p.getoption(EN.DEMANDPATTERN))
        entries = [
            (p.getbasedemand(node + 1, k), node, p.getdemandpattern(node + 1, k) or default)
            for node in network.consumers.tolist()
            for k in range(1, p.getnumdemands(node + 1) + 1)
        ]
        bases, nodes, patterns = np.array(entries).reshape(-1, 3).T
        used, columns = np.unique(patterns.astype(int), return_inverse=True)
        shape = len(network.node_ids), len(used)
        self._bases = csr_matrix((bases, (nodes.astype(int), columns)), shape=shape)
        values = [pattern_values(p, pattern) for pattern in used.tolist()]
        self._lengths = np.array([len(each) for each in values], dtype=np.int64)[:, None]
        self._firsts = np.cumsum(self._lengths)[:, None] - self._lengths
        self._values = np.array([value for each in values for value in each])

    def at(self, file_time_s: int) -> Floats:
        """By node and lag, before any factor."""
        times = self._times
        period = (file_time_s + times.pattern_start_s) // times.pattern_step_s
        periods = period - (self.lags_s + self._own_lag_s) // times.pattern_step_s
        return np.asarray(self._bases @ self._values[self._firsts + periods % self._lengths])
