"""Which zones a search switches together, and which it must never switch."""

from __future__ import annotations

import warnings
from collections.abc import Collection

import numpy as np

from simulator_twin.arrays import Flags, Ints
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.graph.layout import layout
from simulator_twin.network.graph.topology import without_source
from simulator_twin.network.model import Model

# Both were chosen by judgement.
MOST_GROUPS = 40
"""The most groups that a search switches separately."""
TIERS = ((0.02, 12), (0.1, 12), (0.35, 8), (1.0, 8))
"""With zones ranked by falling demand: the share of them at which each tier ends, and its number of
groups. The largest zones get the finest control.
"""


def never_cut(model: Model, priority: Collection[str]) -> Flags:
    """By zone: it holds a priority consumer, or one is fed through it."""
    network = model.network
    nodes = [network.nodes[name] for name in priority]
    return np.array(
        [
            not set(priority).isdisjoint(zone.nodes)
            or bool(
                nodes
                and zone.inlets
                and without_source(network, map(network.links.__getitem__, zone.inlets))[
                    nodes
                ].any()
            )
            for zone in model.supply_zones.values()
        ],
        dtype=bool,
    )


def group_zones(model: Model, free: Flags, usual: Trace, rng: np.random.Generator) -> Ints:
    """By zone, its group, or -1 unless it is `free`.

    Past MOST_GROUPS zones, those that are alike in place, pressure and demand share a group.
    """
    groups = np.where(free, np.cumsum(free) - 1, -1)
    if free.sum() <= MOST_GROUPS:
        return groups
    from scipy.cluster.vq import kmeans2

    network, zone_of = model.network, model.supply_zone_of
    sizes = np.bincount(zone_of, minlength=len(free) + 1).clip(1)
    pressures = np.clip(usual.pressures_m(network.consumers).min(axis=0), -20, 60)
    traits = [*layout(network)[network.consumers].T, pressures, usual.wanted_lps.mean(axis=0)]
    means = np.array([np.bincount(zone_of, t, len(sizes)) / sizes for t in traits]).T[:-1][free]
    places = (means[:, :3] - means[:, :3].mean(axis=0)) / (means[:, :3].std(axis=0) + 1e-9)
    places[:, 2] /= 2

    # Every consumer counts alike, so cutting the largest frees the most water for the least harm.
    by_demand = np.argsort(-means[:, 3], kind="stable")
    labels, first = np.zeros(len(means), dtype=np.int64), 0
    for tier, (share, count) in enumerate(TIERS):
        members = by_demand[first : (first := max(round(share * len(means)), first + count))]
        if len(members) > count:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of groups left empty, which are dropped below
                scattered = places[members] + rng.normal(0, 1e-6, (len(members), 3))
                labels[members] = kmeans2(scattered, count, minit="++", seed=rng)[1]
        else:
            labels[members] = np.arange(len(members))
        labels[members] += tier * MOST_GROUPS
    groups[free] = np.unique(labels, return_inverse=True)[1]
    return groups
