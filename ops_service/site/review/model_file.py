"""What would spoil a plan and shows in the network file itself, with no simulation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ops_service.planning.wording import some
from ops_service.site.site import Site
from simulator_twin.network.data_faults import Finding, data_faults
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.feeders import ONE_WAY
from simulator_twin.network.graph.topology import components
from simulator_twin.network.inp_text import LINK_SECTIONS, NODE_SECTIONS, InpText


def model_warnings(subject: Site | Network) -> list[str]:
    """Each names the line, the asset, what it spoils and the mend. A site adds the file's name,
    and its operated valves count as able to open.
    """
    network = subject.network if isinstance(subject, Site) else subject
    places, ways = Places(network), Ways(subject)
    found = [*data_faults(places.inp), *_dead_tanks(places, ways), *_unreached(places, ways)]
    return worded(subject, found)


def worded(subject: Site | Network, findings: Iterable[Finding]) -> list[str]:
    name = subject.keys.network if isinstance(subject, Site) else ""
    return [f"{name}, {each}" if name else str(each) for each in sorted(findings)]


class Places:
    """The lines on which the file defines its nodes and links."""

    def __init__(self, network: Network) -> None:
        self.network, self.inp = network, InpText(network.file_text)
        self._nodes, self._links = self.inp.by_id(*NODE_SECTIONS), self.inp.by_id(*LINK_SECTIONS)

    def node(self, node: int) -> int:
        return self._nodes[self.network.node_ids[node]][0].number

    def link(self, link: int) -> int:
        return self._links[self.network.link_ids[link]][0].number

    def links(self, links: Iterable[int]) -> str:
        """Such as "pipe p9 (line 17), pump P1 (line 19)"."""
        nouns = {"pipe": "pipe", "pump": "pump", "check_valve": "check valve"}
        kinds, ids = self.network.link_kinds, self.network.link_ids
        return some(
            [
                f"{nouns.get(kinds[k], 'valve')} {ids[k]} (line {self.link(k)})"
                for k in sorted(links)
            ]
        )

    def consumers(self, nodes: Collection[int]) -> str:
        names = some([self.network.node_ids[node] for node in sorted(nodes)])
        return f"consumer{'s' * (len(nodes) > 1)} {names}"


class Ways:
    """Where water can go, with every link open that anything may open.

    Nodes that two-way links join make one part, and one-way links lead from part to part.
    """

    def __init__(self, subject: Site | Network) -> None:
        network = self._network = subject.network if isinstance(subject, Site) else subject
        operated = (
            [*subject.keys.operated_valves, *subject.keys.pumps.bypasses.values()]
            if isinstance(subject, Site)
            else []
        )
        may_open = network.initial_positions != 0
        may_open[[*network.pump_links, *(network.links[name] for name in operated)]] = True
        may_open[[control.link for control in network.controls if control.opens]] = True
        kinds = np.array(network.link_kinds)
        # A valve that is held open lets water back.
        held_open = np.isin(kinds, ("prv", "psv")) & (network.initial_positions < 0)
        one_way = np.isin(kinds, (*ONE_WAY, "pump")) & ~held_open
        self.parts = components(network, np.flatnonzero(may_open & ~one_way).tolist())
        self._down: dict[int, set[int]] = defaultdict(set)
        for inlet, outlet in self.parts[network.link_ends[may_open & one_way]].tolist():
            self._down[inlet].add(outlet)
        is_store = np.array(network.node_kinds) != "junction"
        self.sources = np.flatnonzero(is_store | (network.base_demands_lps < 0))
        self.sinks = np.flatnonzero(is_store | (network.base_demands_lps > 0))

    def reached_from(self, nodes: Iterable[int]) -> list[int]:
        """The parts that water from these nodes can get to."""
        ahead = list(set(self.parts[list(nodes)].tolist()))
        seen = set(ahead)
        while ahead:
            new = self._down[ahead.pop()] - seen
            seen |= new
            ahead += new
        return list(seen)

    def unreached(self) -> list[list[int]]:
        """The nodes that no water can get to, in joined groups that each have a consumer."""
        network = self._network
        dry = ~np.isin(self.parts, self.reached_from(self.sources))
        joined = components(network, np.flatnonzero(dry[network.link_ends].all(axis=1)).tolist())
        labels = np.unique(joined[network.consumers[dry[network.consumers]]])
        return [np.flatnonzero(joined == label).tolist() for label in labels]

    def links_round(self, nodes: Iterable[int]) -> list[int]:
        inside = np.isin(self._network.link_ends, list(nodes))
        return [int(link) for link in np.flatnonzero(inside.sum(axis=1) == 1)]


def _dead_tanks(places: Places, ways: Ways) -> Iterator[Finding]:
    for tank in places.network.tanks:
        part = ways.parts[tank.node]
        if part in ways.reached_from(ways.sources[ways.sources != tank.node]):
            continue
        sinks = ways.parts[ways.sinks[ways.sinks != tank.node]]
        links = places.links(ways.links_round(np.flatnonzero(ways.parts == part)))
        if np.isin(sinks, ways.reached_from([tank.node])).any():
            fault = f"nothing can fill tank {tank.id}, so no plan can keep its level up"
            mend = f"open or turn round {links}" if links else "join it to a source"
        else:
            fault = f"nothing can fill or drain tank {tank.id}, so no plan can use it"
            mend = f"open {links}" if links else "join it to the network"
            mend += ", or take the tank out of the file"
        yield Finding(places.node(tank.node), fault, mend)


def _unreached(places: Places, ways: Ways) -> Iterator[Finding]:
    for nodes in ways.unreached():
        consumers = [node for node in nodes if places.network.base_demands_lps[node] > 0]
        links = places.links(ways.links_round(nodes))
        yield Finding(
            places.node(consumers[0]),
            f"no water can ever reach {places.consumers(consumers)}, so no plan can keep the "
            "pressure there",
            (f"open or turn round {links}" if links else "lay a pipe from a source")
            + ", or take the demand out",
        )
