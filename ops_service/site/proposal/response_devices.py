"""Hydrants and valves for a contamination response: where much water passes, and well spread."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.graph.layout import layout
from simulator_twin.network.graph.topology import series_paths, without_source

# These were chosen by judgement.
MOST_HYDRANTS, MOST_VALVES = 30, 20
"""A smaller network gets one of each for every few junctions."""
JUNCTIONS_EACH = 4
FLUSHED_LPS = 30.0
"""A hydrant takes out little of a larger flow, so that counts for no more."""
LEAST_PRESSURE_M = 15.0


def propose_hydrants(day: Trace) -> list[str]:
    network = day.network
    flows, ends = np.abs(day.field("flows")).mean(axis=0), network.link_ends
    passing = np.bincount(ends.ravel(), np.repeat(flows, 2), len(network.node_ids)) / 2
    junctions = network.junctions[~np.isin(network.junctions, ends[network.pump_links])]
    junctions = junctions[day.pressures_m(junctions).min(axis=0) >= LEAST_PRESSURE_M]
    worth = np.minimum(passing[junctions], FLUSHED_LPS)
    count = min(MOST_HYDRANTS, -(-len(network.junctions) // JUNCTIONS_EACH))
    chosen = _spread(layout(network)[junctions], worth, count, lambda _: True)
    return [network.node_ids[node] for node in junctions[chosen]]


def propose_valves(day: Trace) -> list[str]:
    """On pipes that can be shut without cutting anybody off, and one in a row of pipes."""
    network, paths, taken = day.network, series_paths(day.network), set()
    is_free = (np.array(network.link_kinds) == "pipe") & (network.initial_positions != 0)
    is_free[list(network.controlled_links)] = False
    pipes, unfed = np.flatnonzero(is_free), without_source(network, ()).sum()
    ends = network.link_ends[pipes]
    pipes = pipes[(np.array(network.node_kinds)[ends] == "junction").all(axis=1)]

    def may_shut(place: int) -> bool:
        link = int(pipes[place])
        is_new = paths[link] not in taken
        taken.add(paths[link])
        return bool(is_new and without_source(network, [link]).sum() == unfed)

    worth = np.abs(day.field("flows")[:, pipes]).mean(axis=0)
    count = min(MOST_VALVES, -(-len(network.junctions) // JUNCTIONS_EACH))
    chosen = _spread(layout(network)[network.link_ends[pipes]].mean(axis=1), worth, count, may_shut)
    return [network.link_ids[link] for link in pipes[chosen]]


def _spread(places: Floats, worth: Floats, count: int, suits: Callable[[int], bool]) -> list[int]:
    """Each next one has the most worth times distance from those chosen."""
    chosen: list[int] = []
    worth, apart = np.where(worth > 0.01, worth, 0), np.full(len(worth), np.inf)
    while len(chosen) < count and worth.any():
        best = int((worth * (apart + 1e-9 if chosen else 1)).argmax())
        worth[best] = 0
        if suits(best):
            chosen.append(best)
            apart = np.minimum(apart, np.linalg.norm(places - places[best], axis=1))
    return sorted(chosen)
