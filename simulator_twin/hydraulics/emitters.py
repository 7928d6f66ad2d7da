"""The emitters that come and go during a run: leaks on pipes, and the drains of cut-off parts."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import Network
from simulator_twin.network.model import PipeLeak
from simulator_twin.network.toolkit import EN, Project

NO_OPENING = 1e-9
"""What the conversion of units may leave of a coefficient that has been taken off again."""


class Emitters:
    """They come on top of any that the project has."""

    def __init__(self, project: Project, network: Network) -> None:
        self._project, self._network = project, network
        self._of_leaks = np.zeros(len(network.node_ids))
        self._drains: set[int] = set()
        self._closed: set[int] = set()

    def leak(self, leaks: Iterable[PipeLeak]) -> None:
        """In place of the last ones. Each flows out at its pipe's ends."""
        p, network = self._project, self._network
        wanted, exponent = np.zeros(len(self._of_leaks)), p.getoption(EN.EMITEXPON)
        for leak in leaks:
            ends = junction_ends(network, leak.pipe)
            wanted[ends] += leak.flow_lps / max(len(ends), 1) / leak.pressure_m**exponent
        if wanted.any():
            p.setoption(EN.EMITBACKFLOW, 0)  # or a leak would draw water in at negative pressure
        for node in np.flatnonzero(wanted != self._of_leaks).tolist():
            self._widen(node, wanted[node] - self._of_leaks[node])
        self._of_leaks = wanted

    def leaks_lps(self, pressures_m: Floats) -> float:
        """Their whole flow at these pressures, which are by node."""
        exponent = self._project.getoption(EN.EMITEXPON)
        return float(self._of_leaks @ pressures_m.clip(0) ** exponent)

    def drain(self, nodes: set[int]) -> None:
        """Opens just these nodes to the air: EPANET may fail to solve a part with no outlet."""
        for node in self._drains - nodes:
            self._widen(node, -1)
        self._drains &= nodes
        for node in nodes - self._drains:
            if not self._project.getnodevalue(node + 1, EN.EMITTER):
                self._widen(node, 1)
                self._drains.add(node)

    def correct(self, trace: Trace) -> None:
        """In the state just recorded. EPANET goes on reporting a closed emitter's last flow."""
        for node in self._closed if trace.holds("inflows") else ():
            trace.field("inflows")[-1, node] -= self._project.getnodevalue(node + 1, EN.EMITTERFLOW)

    def _widen(self, node: int, by: float) -> None:
        coefficient = self._project.getnodevalue(node + 1, EN.EMITTER) + by
        is_open = coefficient > NO_OPENING
        self._project.setnodevalue(node + 1, EN.EMITTER, coefficient * is_open)
        (self._closed.discard if is_open else self._closed.add)(node)


def junction_ends(network: Network, pipe: str) -> list[int]:
    ends = network.link_ends[network.links[pipe]].tolist()
    return [node for node in ends if network.node_kinds[node] == "junction"]
