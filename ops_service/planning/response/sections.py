"""The sections into which a response's valves divide the network.

One valve in a looped network changes little. What traps or diverts the water is a whole boundary,
so a search needs moves that shut one, and that keep everybody supplied as they do.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import groupby

import numpy as np

from ops_service.planning.limits import Limits
from ops_service.planning.response.problem import ResponseProblem
from simulator_twin.network.graph.topology import components, without_source
from simulator_twin.network.model import Action

MOST_KEPT = 50_000


class Sections:
    """Valves are known by their places among the levers."""

    def __init__(self, problem: ResponseProblem, limits: Limits) -> None:
        """A consumer who must have some pressure must not be cut off."""
        network = problem.scenario.network
        links = {
            k: network.links[lever.id]
            for k, lever in enumerate(problem.levers)
            if lever.kind == "link_status"
        }
        passable = network.initial_positions != 0
        passable[list(network.controlled_links)] = True
        passable[list(links.values())] = False
        labels = components(network, np.flatnonzero(passable).tolist())
        self.valves = np.array(list(links), dtype=np.int64)
        self._places = {problem.levers[k].id: k for k in links}
        self._ends = {k: labels[network.link_ends[link]].tolist() for k, link in links.items()}
        self._neighbours: dict[int, list[tuple[int, int]]] = {}
        for valve, (a, b) in self._ends.items():
            for here, there in ((a, b), (b, a)) if a != b else ():
                self._neighbours.setdefault(here, []).append((valve, there))
        has_source = ~without_source(network, links.values())
        self._sources = set(labels[has_source].tolist()) & self._neighbours.keys()
        unfed = without_source(network, ())
        self._needy = {
            int(labels[n])
            for n in network.consumers[limits.min_pressures_m > 0]
            if not (unfed[n] or has_source[n])
        }
        self._feeds: dict[frozenset[int], list[int]] = {}

    def boundary(self, rng: np.random.Generator) -> list[int]:
        """The valves around a few neighbouring sections, chosen at random."""
        if not self._neighbours:
            return []
        inside = {list(self._neighbours)[rng.integers(len(self._neighbours))]}
        while True:
            around = [
                pair for here in inside for pair in self._neighbours[here] if pair[1] not in inside
            ]
            if not around or rng.random() < 0.4:
                return [valve for valve, _ in around]
            inside.add(around[rng.integers(len(around))][1])

    def feeds(self, shut: frozenset[int]) -> list[int]:
        """If these valves cut off somebody: those of them that would bring water nearer."""
        if (found := self._feeds.get(shut)) is None:
            fed = self._reached(self._sources, shut)
            dry = self._needy - fed
            found = [
                v
                for v in sorted(shut)
                if dry
                and len(fed.intersection(self._ends[v])) == 1
                and self._ends[v][0] != self._ends[v][1]
            ]
            if len(self._feeds) > MOST_KEPT:
                self._feeds.clear()
            self._feeds[shut] = found
        return found

    def cuts_off(self, actions: Sequence[Action]) -> bool:
        """Whether these actions, in order of time, ever cut off somebody."""
        shut: frozenset[int] = frozenset()
        for _, group in groupby((a for a in actions if a.kind == "link_status"), lambda a: a.at_s):
            for action in group:
                valve = {self._places[action.target]} if action.target in self._places else set()
                shut = shut - valve if action.value else shut | valve
            if self.feeds(shut):
                return True
        return False

    def _reached(self, start: Collection[int], shut: frozenset[int]) -> set[int]:
        reached, queue = set(start), list(start)
        while queue:
            for valve, there in self._neighbours[queue.pop()]:
                if valve not in shut and there not in reached:
                    reached.add(there)
                    queue.append(there)
        return reached
