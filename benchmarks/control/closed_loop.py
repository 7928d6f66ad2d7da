"""Runs the service against the simulated plant for days, over sockets, and reads the plant's
meters.

`forecast` is the service as shipped. `foresight` is the same service, told the plant's true
roughness and coming demands, so that it keeps no margin against the forecast.
`faults` freezes a level sensor, lets a flow meter drift and
drops a fifth of all messages.
"""

from __future__ import annotations

import argparse
import asyncio
import itertools
import json
import math
import tempfile
import tomllib
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from ops_service.live.cycle import cycle
from ops_service.planning.costs.stored_water import worth_per_m3
from ops_service.rehearsal.faults import Faults
from ops_service.rehearsal.lockstep import Lockstep
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.site.load import load_site
from ops_service.store.records import PlanRecord

START = datetime(2026, 3, 2, tzinfo=UTC)
SOON_S = 6 * 3600


def changed_share(plans: list[PlanRecord]) -> float:
    """Of the pump-hours in the next six hours, the share that a new plan changes."""
    changes = []
    for old, new in itertools.pairwise(plans):
        shift = old.elapsed_s(new.start)
        changes += [
            bool(old.plan.speed_at(pump.id, shift + at_s)) != bool(new.plan.speed_at(pump.id, at_s))
            for pump in new.plan.pumps
            for at_s in range(150, SOON_S, 300)
        ]
    return float(np.mean(changes))


def with_foresight(loop: Lockstep) -> Any:
    plant, freeze = loop.field.plant, cycle.freeze

    def truth(hours: int) -> tuple[np.ndarray, np.ndarray]:
        now = (plant.now - START) // timedelta(hours=1)
        scales = np.array([plant.demand_scales(now + k) for k in range(hours)])
        return scales, 0 * scales

    loop.service.live_state.twin.demands_ahead = truth
    true_model = replace(plant.model, step_s=loop.site.model.step_s)

    def freeze_truth(*arguments: Any) -> Any:
        inputs = freeze(*arguments)
        return replace(inputs, pumps=replace(inputs.pumps, model=true_model))

    return mock.patch.object(cycle, "freeze", freeze_truth)


async def run(options: argparse.Namespace, folder: Path) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "plant": {"demand_error": options.demand_error},
        "planning": {"workers": options.workers} | tomllib.loads("\n".join(options.planning)),
    }
    if options.min_pressure_m is not None:
        keys["limits"] = {"min_pressure_m": options.min_pressure_m, "node_min_pressure_m": None}
    path = write_rehearsal_site(options.network, folder, options.seed, 300, keys)
    loop = Lockstep(load_site(path), folder, START)
    site, spoiled = loop.site, {}
    if options.run == "foresight":
        with_foresight(loop).start()
    elif options.run == "faults":
        level = site.tag_for("level", site.network.tanks[0].id).name
        flow = site.tag_for("flow", site.network.pumps[0].id).name
        spoiled = {"frozen": level, "drifting": flow}
        loop.field.tamper = Faults(START + timedelta(hours=6), level, flow, lost_share=0.2)
    async with loop.running():
        meter, days = loop.field.meter, []
        for day in range(math.ceil(options.days)):
            await loop.run_for(timedelta(days=min(options.days - day, 1)))
            days.append((meter.energy_cost, meter.stored_gain_m3))
        worth = worth_per_m3(site.network, loop.baseline().costs())
        plans = loop.service.store.plans.latest(10_000)[::-1]
        audit = loop.service.store.audit.latest(100_000)[::-1]
        seconds = [record.seconds for record in plans[1:]]
        return {
            "network": options.network.stem,
            "run": options.run,
            **loop.summary(),
            "cost_by_day": [round(cost - worth * gain, 2) for cost, gain in days],
            "replan_seconds_median": float(np.median(seconds)),
            "replan_seconds_most": max(seconds),
            "next_6h_changed_share": round(changed_share(plans), 4),
            "plans_with_shortfalls": sum(bool(record.plan.shortfalls) for record in plans),
            "fallbacks": sum(e.event == "local_rules" and e.at > START for e in audit),
            "spoiled": spoiled,
            "alarms": [f"{e.at:%a %H:%M} {e.subject}" for e in audit if e.event.endswith("_alarm")],
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("run", choices=("forecast", "foresight", "faults"))
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--demand-error", type=float, default=0.1)
    parser.add_argument(
        "--min-pressure-m", type=float, help="for all, in place of what `init` proposes"
    )
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--planning", action="append", default=[], help="a line for [planning]")
    parser.add_argument("--data-dir", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(asyncio.run(run(options, options.data_dir or Path(scratch)))))


if __name__ == "__main__":
    main()
