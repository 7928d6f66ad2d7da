"""Locates bursts on random pipes of simulated plants, three hours after each begins."""

from __future__ import annotations

import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.referee import options
from ops_service.rehearsal.field_servers import make_plant
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.site.load import load_site
from ops_service.site.site import Site
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.leaks.districts import district_of_links, find_districts
from simulator_twin.leaks.pressures.burst_location import NotLocated, locate_burst
from simulator_twin.leaks.samples import Sample, Sampler
from simulator_twin.leaks.search_area import HEARD_WITHIN_M, search_area
from simulator_twin.network.graph.distances import PipeDistances

START, STEP = datetime(2026, 3, 2, tzinfo=UTC), timedelta(minutes=5)
BURST_SHARE, SIZE_ERROR, GAUGE_NOISE_M, MOST_VISITS = 0.15, 0.15, 0.05, 30
NETWORKS = {"net3": 8, "ctown": 15, "modena": 15}
"""With the gauges that each gets at random, beside those that `init` proposes."""


def play(
    site: Site, sensors: list[Sensor], rng: np.random.Generator
) -> tuple[str, float, float, list[Sample]] | None:
    """The pipe, its start and flow, and the samples. None if the pipe cannot bring that flow."""
    network, plant = site.network, make_plant(site, START)
    lengths_m = network.lengths_m * (np.array(network.link_kinds) == "pipe")
    pipe = network.link_ids[rng.choice(len(lengths_m), p=lengths_m / lengths_m.sum())]
    sampler = Sampler(network, sensors, find_districts(site.model, sensors))
    before, samples, flows_lps, used_lps = int(rng.integers(12 * 12, 36 * 12)), [], [], []
    for step in range(before + 3 * 12):
        if step == before:
            plant.burst(pipe, BURST_SHARE * float(np.mean(used_lps)))
        trace = plant.advance(plant.now + STEP)[-1][1]
        used_lps.append(trace.delivered_lps[-1].sum())
        flows_lps.append(trace.leakage_lps[-1])
        readings = {name: (plant.now, value) for name, value in plant.read(sensors).items()}
        samples.append(sampler.sample(plant.now, readings, plant.positions(), ()))
    size_lps = float(np.mean(flows_lps[before:]) - flows_lps[before - 1])
    since = (START + before * STEP).replace(minute=0)
    is_burst = size_lps > BURST_SHARE * np.mean(used_lps) / 2
    return (pipe, since.timestamp(), size_lps, samples) if is_burst else None


def measure(file: Path, gauges: int, seeds: range, folder: Path) -> None:
    rows = []
    for seed in seeds:
        site, rng = (
            load_site(write_rehearsal_site(file, folder, seed, 300)),
            np.random.default_rng(seed),
        )
        network = site.network
        nodes = [network.node_ids[k] for k in rng.choice(network.consumers, gauges, replace=False)]
        sensors = [s for s in site.sensors if s.measure in ("level", "pressure", "flow")]
        sensors += [Sensor(f"gauge {node}", "pressure", node, GAUGE_NOISE_M) for node in nodes]
        if (story := play(site, sensors, rng)) is None:
            continue
        pipe, since_s, size_lps, samples = story
        given, began = (site.model, sensors, find_districts(site.model, sensors)), time.monotonic()
        k = district_of_links(network, given[2])[network.links[pipe]]
        district = given[2][k].name if k >= 0 else None
        try:
            place = locate_burst(
                *given, UTC, samples, since_s, size_lps * rng.lognormal(0, SIZE_ERROR), district
            )
        except NotLocated as error:
            print(f"  seed {seed}: {error}")
            continue
        distances, silent = PipeDistances(network), []
        apart_m = distances.between(np.array([network.links[pipe]]))[0]
        first = area = search_area(distances, place.probabilities)
        while apart_m[network.links[area.listen_at]] > HEARD_WITHIN_M and len(silent) < MOST_VISITS:
            silent.append(area.listen_at)
            area = search_area(distances, place.probabilities, silent)
        away_m = apart_m[network.links[first.pipe]]
        rows.append(
            (
                first.probability,
                pipe in first.pipes,
                away_m,
                len(silent) + 1,
                time.monotonic() - began,
            )
        )
    claimed, held, away_m, visits, seconds = np.transpose(rows)
    print(
        f"{file.stem}: {len(rows)} bursts; the area held {held.mean():.0%}, and claimed "
        f"{claimed.mean():.0%}; a median of {np.median(away_m):.0f} m away; heard at visit "
        f"{np.median(visits):.0f} at the median, and by the tenth in {np.mean(visits <= 10):.0%}; "
        f"{seconds.max():.1f} s at most"
    )


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--first-seed", type=int, default=101)
    parser.add_argument("--count", type=int, default=40)
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + asked.count)
    with tempfile.TemporaryDirectory() as folder:
        for name, gauges in NETWORKS.items():
            measure(asked.shared / f"networks/{name}.inp", gauges, seeds, Path(folder))


if __name__ == "__main__":
    main()
