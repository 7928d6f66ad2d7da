"""From each pipe's probability to where crews should look."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.network.graph.distances import PipeDistances

SEARCH_RADIUS_M = 300
"""Along the pipes. It is the distance within which BattLeDIM counts a leak as found."""
# Chosen by judgement.
HEARD_WITHIN_M, MISSED_SHARE = 100, 0.1
"""A listening crew hears a leak so far along the pipes, but misses this share of them."""
MOST_PROBABILITY = 0.9
"""Of an area. Two leaks near each other can pass for one elsewhere, which no fit shows."""
ASTRAY_M = 500
"""The rest of the probability lies around the likeliest pipe, and fades over this distance."""
MOST_CENTRES, MOST_LISTED = 80, 10


@dataclass(frozen=True)
class SearchArea:
    pipe: str
    """Its centre."""
    pipes: tuple[str, ...]
    """All within SEARCH_RADIUS_M of that, the likeliest first."""
    probability: float
    """That the leak is on one of them."""
    likeliest: tuple[tuple[str, float], ...]
    """Pipes anywhere, each with its own probability."""
    listen_at: str
    """The pipe from which a crew is likeliest to hear it, of those where none has listened."""


def search_area(
    distances: PipeDistances, probabilities: Floats, silent: Collection[str] = ()
) -> SearchArea:
    """`probabilities` is by link, and what it lacks of 1 is that of there being no leak. At the
    `silent` pipes, a crew has listened and heard nothing.
    """
    network, elsewhere = distances.network, max(1 - probabilities.sum(), 0)
    if places := [network.links[pipe] for pipe in silent if pipe in network.links]:
        heard = distances.between(np.array(places), HEARD_WITHIN_M) <= HEARD_WITHIN_M
        probabilities = _with_doubt(distances, probabilities)
        probabilities = probabilities * MISSED_SHARE ** heard.sum(axis=0)
        probabilities /= max(probabilities.sum() + elsewhere, 1e-300)
    order = np.argsort(-probabilities, kind="stable")
    centres = order[: min(MOST_CENTRES, np.count_nonzero(probabilities))]
    apart_m = distances.between(centres, SEARCH_RADIUS_M)
    # Of two areas that are about as likely, the one with the leak nearer its centre is taken.
    nearness = (1 - 0.3 * (apart_m / SEARCH_RADIUS_M).clip(0, 1)) * (apart_m <= SEARCH_RADIUS_M)
    best = int((nearness @ probabilities).argmax())
    inside = order[apart_m[best, order] <= SEARCH_RADIUS_M]
    names, visits = network.link_ids, np.bincount(places, minlength=len(probabilities))[centres]
    hearing = (apart_m <= HEARD_WITHIN_M) @ probabilities * (visits == visits.min())
    probabilities = probabilities / max(probabilities[inside].sum() / MOST_PROBABILITY, 1)
    return SearchArea(
        names[centres[best]],
        tuple(names[k] for k in inside),
        min(float(probabilities[inside].sum()), MOST_PROBABILITY),
        tuple((names[k], float(probabilities[k])) for k in centres[:MOST_LISTED]),
        names[centres[hearing.argmax()]],
    )


def _with_doubt(distances: PipeDistances, probabilities: Floats) -> Floats:
    """A fit may leave next to nothing for the other pipes. No crew could then move the search."""
    network = distances.network
    apart_m = distances.between(np.array([probabilities.argmax()]))[0]
    is_pipe = np.isin(network.link_kinds, ("pipe", "check_valve"))
    around = is_pipe * (network.lengths_m + 1) * np.exp(-np.minimum(apart_m / ASTRAY_M, 100))
    rest = (1 - MOST_PROBABILITY) * probabilities.sum() * around / around.sum()
    return np.asarray(MOST_PROBABILITY * probabilities + rest)
