"""Carries one substance that does not decay through known flows, parcel by parcel.

It is the method that EPANET uses, but a run can go on from a saved state, so a search need not
repeat the past for each response that it tries. Numba compiles the inner loops.

Each link holds a ring of parcels, from its first node to its second. In a step the nodes are taken
from upstream to downstream: each mixes what its links bring, and sends that on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import Network
from simulator_twin.quality.compiled import compiled
from simulator_twin.quality.transport import STILL_LPS

# These were chosen by judgement.
STEP_S = 300
MOST_PARCELS = 64
"""In a link, as a power of two. What enters a full one joins its latest parcel."""
ALIKE_SHARE, ALIKE_MG_PER_L = 0.01, 1e-5
"""So does water whose concentration differs by less than these together."""
JUNCTION, TANK, RESERVOIR = range(3)


@dataclass(frozen=True, eq=False)
class Contents:
    """What is in a network's links and nodes at one moment."""

    network: Network
    layout: tuple[Ints, Ints, Ints, Ints]
    """The links' ends; each node's links, and where they begin in that list; the nodes' kinds."""
    parcels: Floats
    """By link and place in its ring: litres, and mg/L."""
    rings: Ints
    """By link: the place of its first parcel, and their number."""
    mg_per_l: Floats
    """By node."""

    @classmethod
    def clean(cls, network: Network) -> Contents:
        ends, nodes = network.link_ends.astype(np.int64), len(network.node_ids)
        parcels = np.zeros((len(ends), MOST_PARCELS, 2))
        parcels[:, 0, 0] = np.pi / 4000 * network.diameters_mm**2 * network.lengths_m
        firsts = np.append(0, np.cumsum(np.bincount(ends.ravel(), minlength=nodes)))
        kinds = np.array([("junction", "tank", "reservoir").index(k) for k in network.node_kinds])
        layout = ends, np.argsort(ends.ravel(), kind="stable") // 2, firsts, kinds
        return cls(network, layout, parcels, np.tile([0, 1], (len(ends), 1)), np.zeros(nodes))

    def after(
        self, seconds: Ints, links_lps: Floats, heads_m: Floats, g_per_s: Floats, rate_step_s: int
    ) -> tuple[Contents, Floats]:
        """Through hydraulic states that last so long. `g_per_s` is by step of its own, and node.

        Also returns each node's mean concentration in each state.
        """
        network, litres = self.network, np.zeros(len(self.mg_per_l))
        for tank in network.tanks:
            level_m = heads_m[0, tank.node] - network.elevations_m[tank.node]
            litres[tank.node] = 1000 * np.interp(
                level_m, tank.curve_levels_m, tank.curve_volumes_m3
            )
        then = replace(
            self,
            parcels=self.parcels.copy(),
            rings=self.rings.copy(),
            mg_per_l=self.mg_per_l.copy(),
        )
        given = np.ascontiguousarray(links_lps), np.ascontiguousarray(g_per_s), rate_step_s
        means = _carry(
            *self.layout, then.parcels, then.rings, then.mg_per_l, litres, seconds, *given
        )
        return then, means


@compiled
def _carry(
    ends: Ints, links: Ints, firsts: Ints, kinds: Ints, parcels: Floats, rings: Ints,
    mg_per_l: Floats, litres: Floats, seconds: Ints, links_lps: Floats, g_per_s: Floats,
    rate_step_s: int,
) -> Floats:  # fmt: skip
    means, now_s, wrap = np.zeros((len(seconds), len(kinds))), 0.0, MOST_PARCELS - 1
    for state in range(len(seconds)):
        flows, steps = links_lps[state], -(-seconds[state] // STEP_S)
        order, step_s = (
            _downstream_order(ends, links, firsts, flows),
            seconds[state] / max(steps, 1),
        )
        for _ in range(steps):
            rates = g_per_s[min(int((now_s + step_s / 2) / rate_step_s), len(g_per_s) - 1)]
            now_s += step_s
            for node in order:
                came, sent, mg = 0.0, 0.0, 0.0
                for place in range(firsts[node], firsts[node + 1]):
                    link = links[place]
                    left, is_second = abs(flows[link]) * step_s, ends[link, 1] == node
                    if left <= STILL_LPS * step_s:
                        continue
                    if (flows[link] > 0) != is_second:
                        sent += left
                        continue
                    while left > 0 and rings[link, 1]:
                        at = (rings[link, 0] + is_second * (rings[link, 1] - 1)) & wrap
                        taken = min(left, parcels[link, at, 0])
                        came, mg, left = (
                            came + taken,
                            mg + taken * parcels[link, at, 1],
                            left - taken,
                        )
                        parcels[link, at, 0] -= taken
                        if parcels[link, at, 0] <= 0:
                            rings[link, 0] += not is_second
                            rings[link, 1] -= 1
                if kinds[node] == TANK:
                    held = max(litres[node], 1.0)
                    mg_per_l[node] = (mg + held * mg_per_l[node]) / (came + held)
                    litres[node] += came - sent
                    came = 0.0
                elif kinds[node] == RESERVOIR:
                    came = 0.0
                elif came + sent > 0:
                    mg_per_l[node] = mg / max(came, sent)
                leaving = mg_per_l[node]
                if came + sent > 0:
                    leaving += 1000 * rates[node] * step_s / max(came, sent)
                means[state, node] += leaving / steps
                for place in range(firsts[node], firsts[node + 1] if sent else 0):
                    link = links[place]
                    more, is_second = abs(flows[link]) * step_s, ends[link, 1] == node
                    if more <= STILL_LPS * step_s or (flows[link] > 0) == is_second:
                        continue
                    count = rings[link, 1]
                    at = (rings[link, 0] + is_second * (count - 1)) & wrap
                    was, had = parcels[link, at, 0], parcels[link, at, 1]
                    is_alike = abs(had - leaving) <= ALIKE_SHARE * leaving + ALIKE_MG_PER_L
                    if count == MOST_PARCELS or (count and is_alike):
                        parcels[link, at, 0] += more
                        parcels[link, at, 1] = (was * had + more * leaving) / (was + more)
                    else:
                        rings[link, 0] -= not is_second
                        rings[link, 1] += 1
                        at = (rings[link, 0] + is_second * count) & wrap
                        parcels[link, at, 0], parcels[link, at, 1] = more, leaving
    return means


@compiled
def _downstream_order(ends: Ints, links: Ints, firsts: Ints, flows: Floats) -> Ints:
    """Each node after those that feed it. A loop, as around a pump, is broken at any node."""
    count = len(firsts) - 1
    feeding, order = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for link in range(len(flows)):
        feeding[ends[link, int(flows[link] > 0)]] += abs(flows[link]) > STILL_LPS
    listed = spare = 0
    for node in range(count):
        if feeding[node] == 0:
            order[listed], listed = node, listed + 1
    for done in range(count):
        if done == listed:
            while feeding[spare] <= 0:
                spare += 1
            order[listed], listed, feeding[spare] = spare, listed + 1, 0
        for place in range(firsts[order[done]], firsts[order[done] + 1]):
            link = links[place]
            into = ends[link, int(flows[link] > 0)]
            if into != order[done] and abs(flows[link]) > STILL_LPS:
                feeding[into] -= 1
                if feeding[into] == 0:
                    order[listed], listed = into, listed + 1
    return order
