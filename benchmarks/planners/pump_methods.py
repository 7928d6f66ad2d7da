"""Our method beside the ant colony, a GA driving WNTR, and the record; then the two fronts."""

from __future__ import annotations

import argparse
import json
import math
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from pymoo.indicators.hv import HV

from benchmarks.planners.pump_cases import CASES
from benchmarks.planners.wntr_ga import run_ga
from benchmarks.referee import add_referee_option, options, score, waterops
from ops_service.reports.tables import table


def refereed(chosen: argparse.Namespace, site: Path, actions: list[dict]) -> float:
    """The referee's cost; infinite for a plan that breaks a rule."""
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder, "plan.json")
        plan.write_text(json.dumps({"actions": actions}))
        verdict = score(chosen, site, plan)
    return math.inf if verdict["violations"] else verdict["cost"]


def plan(site: Path, *more: object) -> tuple[dict, float]:
    text, seconds = waterops("plan", "pumps", site, *more)
    return json.loads(text), seconds


def seconds_to_reach(chosen: argparse.Namespace, site: Path, target: float, seed: int) -> float:
    """The wall time of the whole command, start-up included, at the first limit that suffices."""
    for limit in (1.25, 1.5, 2, 2.5, 3, 4, 6, 10, 30):
        found, seconds = plan(site, "--seconds", limit, "--seed", seed)
        cost = refereed(chosen, site, found["actions"])
        if math.isfinite(cost) and cost <= target:
            return seconds
    return math.inf


def compare_costs(chosen: argparse.Namespace) -> None:
    sites = [chosen.shared / f"cases/pumps-{case}.toml" for case in chosen.cases]
    began, rows = time.perf_counter(), []
    with ProcessPoolExecutor(2) as pool:
        baselines = list(pool.map(run_ga, sites, [chosen.ga_seconds] * len(sites)))
    print(f"the GA ran for {time.perf_counter() - began:.0f} s", flush=True)
    for case, site, (plans, evaluations) in zip(chosen.cases, sites, baselines, strict=True):
        costs = (refereed(chosen, site, actions) for actions in plans)
        ga = next(filter(math.isfinite, costs), math.inf)
        ours, aco = (
            refereed(
                chosen,
                site,
                plan(site, "--seconds", chosen.seconds, "--method", method)[0]["actions"],
            )
            for method in ("default", "aco")
        )
        reach_s = statistics.median(seconds_to_reach(chosen, site, ga, seed) for seed in (1, 2, 3))
        figures = (f"{cost:,.2f}" for cost in (ours, aco, ga, CASES[case][0]))
        rows.append(
            (case, *figures, evaluations, f"{reach_s:.2f}", f"{chosen.ga_seconds / reach_s:.0f}x")
        )
    print(
        table(
            ("Case", "Ours", "ACO", "GA", "Record", "GA runs", "Ours to GA's, s", "Sooner"), rows
        ),
        flush=True,
    )


def compare_fronts(chosen: argparse.Namespace) -> None:
    """Prints the hypervolume of each method's front: the area that it dominates.

    Both fronts are scaled together to the unit square. The reference point lies a tenth beyond it,
    so that the end points count too.
    """
    rows = []
    for case, index in (each.split(":") for each in chosen.fronts):
        site, limits = (
            chosen.shared / f"cases/pumps-{case}.toml",
            ("--pareto", index, "--seconds", chosen.seconds),
        )
        fronts = [
            plan(site, *limits, "--method", method)[0]["front"] for method in ("default", "aco")
        ]
        points = [
            np.array([(p["cost"], -p["index"]) for p in front["points"]] if front else []).reshape(
                -1, 2
            )
            for front in fronts
        ]
        both = np.vstack(points)
        low, span = both.min(axis=0), np.maximum(np.ptp(both, axis=0), 1e-9)
        volumes = [
            HV(np.array([1.1, 1.1]))((each - low) / span) if len(each) else 0 for each in points
        ]
        rows.append((case, index, *map(len, points), *(f"{volume:.3f}" for volume in volumes)))
    print(table(("Case", "Index", "Points, ours", "ACO", "Hypervolume, ours", "ACO"), rows))


def main() -> None:
    parser = options(__doc__)
    add_referee_option(parser)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=["vanzyl", "anytown-3"])
    fronts = ["anytown-variable:combined", "anytown-3:hydraulic", "vanzyl:pump", "vanzyl:age"]
    parser.add_argument("--fronts", nargs="*", default=fronts, metavar="CASE:INDEX")
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--ga-seconds", type=float, default=300)
    chosen = parser.parse_args()
    compare_costs(chosen)
    compare_fronts(chosen)


if __name__ == "__main__":
    main()
