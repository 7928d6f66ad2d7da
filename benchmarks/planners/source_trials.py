"""Random injections on a plant that differs from the twin: are they located, and answered well?

The twin follows the plant's noisy telemetry, and the detector its quality instruments. An hour
after the first trip the source is sought and a response planned, once over the likely sources and
once knowing the true one. Both are then carried out on the plant, whose meters judge them.
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.referee import options
from connectors.field import Reading
from ops_service.live.incidents.snapshot import question
from ops_service.live.service import Service
from ops_service.planning.budget import Budget
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.response.assessment import assess
from ops_service.planning.response.planner import respond
from ops_service.rehearsal.demo_networks import DemoNetwork
from ops_service.rehearsal.drill import Drill
from ops_service.rehearsal.field_servers import Field, make_plant
from ops_service.rehearsal.meter import Meter
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.site.load import load_site, read_network, read_toml
from ops_service.site.proposal.tags import ProposedTag
from ops_service.site.schema.incidents import Incident
from ops_service.site.site import Site
from simulator_twin.network.model import Action
from simulator_twin.quality.sources import Injection

START = datetime(2026, 3, 2, tzinfo=UTC)
STEP, HOUR = timedelta(minutes=5), timedelta(hours=1)
MEASURES = ("chlorine", "ph", "conductivity", "turbidity")


def make_site(shared: Path, network_name: str, folder: Path, seed: int) -> Site:
    """Eight stations at random, as each seed has it. On Net3, the public cases' devices."""
    path, rng = shared / f"networks/{network_name}.inp", np.random.default_rng([seed, 1])
    network = read_network(path)
    junctions = [network.node_ids[k] for k in network.junctions]
    keys = read_toml(shared / "cases/response-net3-120.toml")[0]["response"]
    if network_name != "net3":
        pipes = [
            n
            for n, kind in zip(network.link_ids, network.link_kinds, strict=True)
            if kind == "pipe"
        ]
        keys |= {
            "pumps": [],
            "valves": rng.choice(pipes, 100, False).tolist(),
            "hydrants": rng.choice(junctions, 100, False).tolist(),
        }
    stations = rng.choice(junctions, 8 if network_name == "net3" else 40, replace=False).tolist()
    tags = tuple(
        ProposedTag("node", n, measure, "outstations") for n in stations for measure in MEASURES
    )
    more = {"plant": {"demand_error": 0.1}, "limits": {"min_pressure_m": 5}}
    file = write_rehearsal_site(
        DemoNetwork(path, {"response": keys}, tags), folder, seed, 300, more
    )
    return load_site(file)


def consumed_kg(site: Site, drill: Drill, at: datetime, actions: list[Action]) -> float:
    """On the plant, in the twelve hours from a response's start."""
    plant = make_plant(site, START)
    drill.advance(plant, at)
    meter = Meter(site, plant)
    for action in sorted(actions, key=lambda each: each.at_s):
        meter.add(drill.advance(plant, at + timedelta(seconds=action.at_s)))
        with plant.plc(action.target, action.kind == "hydrant_flow") as plc:
            plc.by_hand = action.value
    meter.add(drill.advance(plant, at + 12 * HOUR))
    return meter.consumed_kg


def trial(chosen: Any, seed: int) -> dict[str, Any] | None:
    """None if no station sees the injection."""
    with tempfile.TemporaryDirectory() as folder:
        site, rng = (
            make_site(chosen.shared, chosen.network, Path(folder), seed),
            np.random.default_rng(seed),
        )
        begin = int(rng.uniform(4, 16) * 60)
        truth = Incident(
            source=site.network.node_ids[rng.choice(site.network.junctions)],
            rate_g_per_s=float(np.exp(rng.uniform(0, np.log(10)))),
            start_minute=begin,
            end_minute=begin + int(rng.uniform(2, 8) * 60),
            respond_minute=0,
        )
        field = Field(site, START)
        field.drill.contaminate(truth, START)
        scout, nodes = (
            make_plant(site, START),
            [site.network.nodes[t.keys.element] for t in site.tags.values() if t.measure == "ph"],
        )
        stretches = field.drill.advance(scout, START + timedelta(minutes=begin) + 12 * HOUR)
        if not any(
            t.holds("quality") and t.field("quality")[:, nodes].max() > 0.05 for _, t in stretches
        ):
            return None
        service = Service(site, Path(folder), lambda: field.plant.now, mode="advisory")
        tripped = asyncio.run(
            watch(field, service, START + timedelta(minutes=begin), chosen.wait_minutes)
        )
        if tripped is None:
            return None

        if chosen.first_proposal:
            return {"proposed_s": asyncio.run(first_proposal_s(service))}

        began = time.perf_counter()
        incident = service.incidents.register.find("contamination", "")
        asked = question(
            site,
            incident,
            service.live_state,
            service.orders,
            service.stations.all,
            service.state_history,
            None,
        )
        assessment, problem = assess(asked)
        located_s, credible = (
            time.perf_counter() - began,
            [s.node for s in assessment.suspects if s.credible],
        )
        found = {"inside": truth.source in credible, "size": len(credible), "located_s": located_s}
        if chosen.evaluations and problem.injections:
            offset_s = (START - asked.inquiry.start).total_seconds()
            known = Injection(
                site.network.nodes[truth.source],
                offset_s + 60 * truth.start_minute,
                offset_s + 60 * truth.end_minute,
                truth.rate_g_per_s,
            )
            plans = [[]] + [
                respond(SearchJob(each, Budget(evaluations=chosen.evaluations), seed, 0)).actions
                for each in (problem, replace(problem, injections=(known,)))
            ]
            idle, ours, knowing = (
                consumed_kg(site, field.drill, assessment.at, each) for each in plans
            )
            found |= {"idle": idle, "ours": idle - ours, "knowing": idle - knowing}
        service.store.close()
        return found


async def first_proposal_s(service: Service) -> float:
    """By the service's own responder and budget, with its workers started as `serve` has them."""
    responder = service.incidents.responder
    await responder.get_ready()
    began = time.perf_counter()
    responder.tick()
    await responder.task
    seconds = time.perf_counter() - began
    responder.workers.stop()
    assert service.incidents.register.find("contamination", "").proposal
    return seconds


async def watch(
    field: Field, service: Service, begin: datetime, wait_minutes: int
) -> datetime | None:
    """Feeds the service the plant's readings, without sockets, until some time after a trip."""
    tripped = None
    while field.plant.now < (
        tripped + timedelta(minutes=wait_minutes) if tripped else begin + 12 * HOUR
    ):
        await field.advance(field.plant.now + STEP)
        for reading in field.published.values():
            service.live_state.telemetry.take(Reading(reading.tag, reading.value, reading.at))
        await service.live_state.refresh()
        service.stations.watch(field.plant.now)
        service.incidents.follow_stations()
        if tripped is None and service.incidents.register.open:
            tripped = field.plant.now
    return tripped


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--network", default="net3")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--wait-minutes", type=int, default=60)
    parser.add_argument(
        "--evaluations", type=int, default=500, help="for each response; 0 only locates"
    )
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--first-proposal", action="store_true", help="time it, from the trip")
    chosen, found = parser.parse_args(), []
    seeds = count(chosen.first_seed)
    if chosen.first_proposal:
        chosen.wait_minutes = 0
        for each in islice(filter(None, map(partial(trial, chosen), seeds)), chosen.trials):
            print(
                f"{chosen.network}: {each['proposed_s']:.1f} s from the trip to a proposal",
                flush=True,
            )
        return
    with ProcessPoolExecutor(chosen.workers) as pool:
        while len(found) < chosen.trials:
            batch = [next(seeds) for _ in range(chosen.trials - len(found))]
            found += filter(None, pool.map(partial(trial, chosen), batch))
    sizes = [each["size"] for each in found]
    print(
        f"{len(found)} injections seen of {next(seeds) - chosen.first_seed}; "
        f"the source is in the 90% set for {sum(each['inside'] for each in found)}; "
        f"its size has the median {statistics.median(sizes):g} "
        f"and the mean {statistics.mean(sizes):.1f}; "
        f"locating took at most {max(each['located_s'] for each in found):.1f} s"
    )
    if answered := [each for each in found if "idle" in each]:
        idle, ours, knowing = (
            sum(each[key] for each in answered) for key in ("idle", "ours", "knowing")
        )
        print(
            f"Of {idle:.0f} kg consumed with no response, ours saves {ours:.0f} kg and "
            f"knowing the source {knowing:.0f} kg: {ours / knowing:.0%} of the benefit"
        )


if __name__ == "__main__":
    main()
