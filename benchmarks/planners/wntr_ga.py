"""The baseline: a genetic algorithm on hourly on/off genes, driving WNTR's EpanetSimulator.

It shares nothing with the product but the case's limits and prices.
"""

from __future__ import annotations

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import wntr
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import ElementwiseProblem
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling

from ops_service.site.load import load_site
from ops_service.site.problems.planning import offline_problem, offline_start
from ops_service.site.site import beside

HOURS = 24


class Scheduling(ElementwiseProblem):
    """Minimises EPANET's reported cost, under one constraint: that the breaches add up to 0.

    Any breach rules a plan out, so their weights, chosen by judgement, only order infeasible plans.
    """

    def __init__(self, path: Path, scratch: str) -> None:
        self.site, self.prefix = load_site(path), f"{scratch}/run"
        self.case = offline_problem(self.site, offline_start(self.site))
        self.model = wntr.network.WaterNetworkModel(str(beside(path, self.site.keys.network)))
        self.pumps = [pump.id for pump in self.site.network.pumps]
        for pump in self.pumps:
            self.model.add_pattern(f"ga-{pump}", [1.0] * HOURS)
            self.model.get_link(pump).speed_timeseries.pattern_name = f"ga-{pump}"
        self.model.options.time.duration = 3600 * HOURS
        self.model.options.time.report_timestep = self.model.options.time.hydraulic_timestep
        report = self.model.options.report
        report.energy = report.status = "YES"  # WNTR writes the second under both names
        self.found: list[tuple[float, np.ndarray]] = []
        self.evaluations = 0
        super().__init__(n_var=HOURS * len(self.pumps), n_obj=1, n_ieq_constr=1, vtype=bool)

    def _evaluate(self, genes: np.ndarray, out: dict, *_: object, **__: object) -> None:
        self.evaluations += 1
        on, network, limits = genes.reshape(-1, HOURS), self.site.network, self.site.limits
        for pump, row in zip(self.pumps, on, strict=True):
            shifted = np.roll(row, network.times.pattern_start_s // 3600)
            self.model.get_pattern(f"ga-{pump}").multipliers = shifted.astype(float).tolist()
        pressures = wntr.sim.EpanetSimulator(self.model).run_sim(self.prefix).node["pressure"]
        report = Path(f"{self.prefix}.rpt").read_text(errors="replace")
        cost = float(report.rpartition("Total Cost:")[2].split()[0])
        levels = pressures[[tank.id for tank in network.tanks]].to_numpy()
        served = pressures[[network.node_ids[k] for k in network.consumers]].to_numpy()[:-1]
        starts = (on & ~np.roll(on, 1, axis=1)).sum(axis=1)
        breach = np.maximum(starts - self.site.keys.pumps.max_starts, 0).sum()
        breach += np.maximum(levels[0] - levels[-1], 0).sum()
        breach += (levels[1:] < limits.low_levels_m + 0.001).sum()
        breach += ((levels[1:] > limits.high_levels_m - 0.001) & ~limits.may_fill).sum()
        breach += np.clip(limits.min_pressures_m - served, 0, 10).sum() / 10
        out["F"], out["G"] = cost, breach
        if not breach:
            self.found.append((cost, on.copy()))


def run_ga(path: Path, seconds: float) -> tuple[list[list[dict]], int]:
    """The actions of its feasible plans, best first, and how many it simulated."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        problem = Scheduling(path, scratch)
        method = GA(
            100, BinaryRandomSampling(), crossover=TwoPointCrossover(), mutation=BitflipMutation()
        )
        method.setup(problem, termination=("n_gen", 10**9), seed=1)
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            method.next()
    plans = [
        [
            {"at_s": 3600 * hour, "kind": "pump_speed", "target": pump, "value": float(value)}
            for pump, row in zip(problem.pumps, on, strict=True)
            for hour, value in enumerate(row)
        ]
        for _, on in sorted(problem.found, key=lambda each: each[0])[:200]
    ]
    return plans, problem.evaluations
