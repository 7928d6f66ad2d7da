"""A week of shortage in the demo's town, by the simulated plant's own meters.

    python -m benchmarks.planners.shortage_week [--seeds 0 1 2] [--share 0.7] [--extra-demand 0.1]

An operator publishes the first timetable, and each later draft with the full notice.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from ops_service.rehearsal.demo_networks import town
from ops_service.rehearsal.lockstep import Lockstep
from ops_service.rehearsal.simulated_people import play_the_operator
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.site.load import load_site

START, STEP_S = datetime(2027, 7, 5, tzinfo=UTC), 300
SHOWN = (
    "supplied_m3_by_day", "supplied_share_by_day", "lowest_share", "longest_outage_minutes",
    "priority_dry_minutes", "limit_violation_minutes", "timetables_published",
    "largest_outage_shift_minutes", "cycles", "cycles_failed",
)  # fmt: skip


async def week(options: argparse.Namespace, seed: int, folder: Path) -> dict[str, Any]:
    water = (
        {"available_share": options.share}
        if options.share
        else {"available_m3_per_day": options.m3}
    )
    keys = {
        "plant": {"demand_error": options.demand_error},
        "planning": {"evaluations": 40, "workers": 1},
    }
    site = load_site(write_rehearsal_site(town(water), folder, seed, STEP_S, keys))
    loop = Lockstep(site, folder, START, STEP_S)
    loop.field.plant.extra_demand += options.extra_demand
    async with loop.running():
        while loop.field.plant.now < START + timedelta(days=options.days):
            play_the_operator(loop)
            await loop.step()
        summary = loop.summary()
    by_day = summary["supplied_share_by_day" if options.share else "supplied_m3_by_day"]
    used = [each / (options.share or options.m3) for each in by_day]
    shares = {"least": min(used), "mean": sum(used) / len(used), "most": max(used)}
    return {"seed": seed, "used": {k: round(v, 4) for k, v in shares.items()}} | {
        key: summary[key] for key in SHOWN
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--m3", type=float, default=3400, help="the daily volume")
    parser.add_argument("--share", type=float, help="of the demand, in place of a volume")
    parser.add_argument("--demand-error", type=float, default=0.1)
    parser.add_argument("--extra-demand", type=float, default=0.0, help="a lasting error on top")
    options = parser.parse_args()
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as folder:
            print(json.dumps(asyncio.run(week(options, seed, Path(folder)))), flush=True)


if __name__ == "__main__":
    main()
