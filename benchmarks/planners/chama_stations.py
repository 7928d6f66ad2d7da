"""The baseline for `station_sites`: WNTR simulates the injections, and Chama places the stations.

It runs in a Python of its own, with wntr, chama and highspy:
    python chama_stations.py NETWORK.inp CASES OURS.json
"""

from __future__ import annotations

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import chama
import numpy as np
import pandas as pd
import wntr

STEP_S, HOUR_S, DAY_S = 300, 3600, 86_400


def simulate(file: str, count: int, ours: dict[str, Any], seed: int) -> tuple[Any, Any]:
    """The kg consumed until each node sees each injection, and if none does."""
    model, rng = wntr.network.WaterNetworkModel(file), np.random.default_rng(seed)
    times, horizon_s = model.options.time, round(ours["hours"] * HOUR_S)
    times.report_timestep = times.quality_timestep = STEP_S
    model.options.quality.parameter, model.options.quality.tolerance = "CHEMICAL", 1e-4
    model.options.reaction.bulk_coeff = model.options.reaction.wall_coeff = 0
    model.add_pattern("injection", [0])
    rows, unseen_kg, nodes = [], [], model.node_name_list
    with tempfile.TemporaryDirectory() as folder:
        for node in np.resize(rng.permutation(nodes), count).tolist():
            start_s = times.pattern_timestep * int(rng.integers(DAY_S // times.pattern_timestep))
            times.duration = start_s + horizon_s
            at_s = np.arange(0, times.duration + 1, times.pattern_timestep)
            is_on = (start_s <= at_s) & (at_s < start_s + 2 * HOUR_S)
            model.get_pattern("injection").multipliers = is_on.astype(float)
            model.add_source("source", node, "MASS", ours["rate_g_per_s"] / 1000, "injection")
            found = wntr.sim.EpanetSimulator(model).run_sim(str(Path(folder, "run"))).node
            model.remove_source("source")
            mg_per_l = 1000 * found["quality"].loc[start_s + 1 :, nodes]
            drunk = found["demand"].loc[start_s + 1 :, model.junction_name_list].clip(lower=0)
            total_kg = (mg_per_l * drunk).sum(axis=1).cumsum().to_numpy() * STEP_S / 1000
            is_over = mg_per_l.to_numpy() > ours["detection_limit_mg_per_l"]
            rows.append(np.where(is_over.any(axis=0), total_kg[is_over.argmax(axis=0)], np.nan))
            unseen_kg.append(total_kg[-1])
    return pd.DataFrame(rows, columns=nodes, dtype=float), pd.Series(unseen_kg, dtype=float)


def place(harm_kg: Any, unseen_kg: Any, count: int) -> list[str]:
    impact = harm_kg.rename(index=str).stack().dropna().reset_index()
    impact.columns = ["Scenario", "Sensor", "Impact"]
    scenario = pd.DataFrame(
        {"Scenario": unseen_kg.index.map(str), "Undetected Impact": unseen_kg.to_numpy()}
    )
    found = chama.optimize.ImpactFormulation().solve(
        impact, scenario=scenario, sensor_budget=count, mip_solver_name="appsi_highs"
    )
    return list(found["Sensors"])


def main() -> None:
    pd.set_option("future.infer_string", False)  # Chama insists on columns of objects
    file, cases, ours = sys.argv[1], int(sys.argv[2]), json.loads(Path(sys.argv[3]).read_text())
    began = time.perf_counter()
    training = simulate(file, cases, next(iter(ours.values())), seed=1)
    simulated_s = time.perf_counter() - began
    harm_kg, unseen_kg = simulate(file, cases, next(iter(ours.values())), seed=2)
    print(f"no station: {unseen_kg.mean():.2f} kg; the median is {unseen_kg.median():.2f}")
    for count, siting in ours.items():
        began = time.perf_counter()
        theirs = place(*training, int(count))
        seconds = simulated_s + time.perf_counter() - began
        own_kg, chamas_kg = (
            harm_kg[nodes].min(axis=1).fillna(unseen_kg)
            for nodes in ([step["node"] for step in siting["steps"][1:]], theirs)
        )
        print(
            f"{count} stations: waterops {own_kg.mean():.2f} kg, where it claims "
            f"{siting['steps'][-1]['consumed_kg']:.2f}; Chama {chamas_kg.mean():.2f} kg; "
            f"difference {(own_kg - chamas_kg).mean():.2f} ± {(own_kg - chamas_kg).sem():.2f}; "
            f"waterops takes {siting['seconds'] / seconds:.2f} of the time"
        )


if __name__ == "__main__":
    main()
