"""The closure index of Dini and Asadi: how much a pipe is best narrowed, weighted by its flow."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pressure.evaluation import Evaluator
from ops_service.planning.pressure.problem import Valve
from simulator_twin.arrays import Floats
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.topology import series_paths

# The swarm's settings were chosen by judgement, as were the next two.
PARTICLES, ROUNDS = 20, 150
INERTIA, PULL = 0.7, 1.5
"""The share of its velocity that a particle keeps, and the weight of each best place."""
NARROWEST = 0.2
"""The least diameter tried, as a share of the real one."""
FRICTION_FACTOR = 0.02
"""A typical Darcy friction factor, which gives a pipe's own loss coefficient as f L / D."""
DIAMETER_EXPONENT = -4.87
"""At a given flow, head loss goes with the diameter to this power (Hazen-Williams)."""


def closure_indices(
    evaluator: Evaluator, pipes: Sequence[Valve], rng: np.random.Generator
) -> Floats:
    """A particle swarm finds the best diameters for each of the hours that `evaluator` has chosen.

    A narrower pipe is simulated as the loss that it would add.
    """
    network, usual = evaluator.scenario.network, evaluator.untouched.trace
    links = [network.links[pipe.id] for pipe in pipes]
    own_losses = FRICTION_FACTOR * network.lengths_m[links] / (network.diameters_mm[links] / 1000)
    hours = evaluator.chosen
    evaluator.choose_valves(pipes)
    evaluator.choose_hours(hours, hourly=True)

    places = 1 - rng.random((PARTICLES, len(hours), len(pipes))) ** 3 * rng.random(
        (PARTICLES, 1, 1)
    )
    places[0] = 1
    velocities, bests = np.zeros_like(places), places.copy()
    merits = np.full((PARTICLES, len(hours)), np.inf)
    with contextlib.suppress(Spent):
        for _ in range(ROUNDS):
            places = np.clip(places + velocities, NARROWEST, 1)
            for k, place in enumerate(places):
                now = evaluator(
                    evaluator.travel.travels(own_losses * (place**DIAMETER_EXPONENT - 1) + 1e-9)
                ).merits
                bests[k][now < merits[k]], merits[k] = (
                    place[now < merits[k]],
                    np.minimum(now, merits[k]),
                )
            leaders = bests[merits.argmin(axis=0), np.arange(len(hours))]
            own, shared = rng.random((2, *places.shape))
            velocities = INERTIA * velocities + PULL * (
                own * (bests - places) + shared * (leaders - places)
            )
    ratios = bests[merits.argmin(axis=0), np.arange(len(hours))].mean(axis=0)
    flows = np.abs(usual.field("flows")[:, links]).mean(axis=0)
    return np.asarray((1 - ratios) * flows / max(usual.wanted_lps.sum(axis=1).mean(), 1e-9))


def one_per_path(network: Network, pipes: Sequence[Valve], indices: Floats) -> list[Valve]:
    """By falling index. Of pipes in series with nobody drawing between them, only the highest."""
    paths = series_paths(network)
    best: dict[int, Valve] = {}
    for k in np.argsort(-indices, kind="stable"):
        best.setdefault(paths[network.links[pipes[k].id]], pipes[k])
    return list(best.values())
