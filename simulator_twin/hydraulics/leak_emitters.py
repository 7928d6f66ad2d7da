"""Leaks on pipes, as emitters at their ends, so that their flow follows the pressure."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.network.elements import Network
from simulator_twin.network.model import PipeLeak
from simulator_twin.network.toolkit import EN, Project

NO_OPENING = 1e-9
"""What is left of a coefficient, once a leak has been taken off it, by the conversion of units."""


class LeakEmitters:
    """They come on top of any emitters that the project has."""

    def __init__(self, project: Project, network: Network) -> None:
        self._project, self._network = project, network
        self._coefficients = np.zeros(len(network.node_ids))

    def open(self, leaks: Iterable[PipeLeak]) -> None:
        """In place of the last ones."""
        p, network = self._project, self._network
        wanted, exponent = np.zeros(len(self._coefficients)), p.getoption(EN.EMITEXPON)
        for leak in leaks:
            ends = junction_ends(network, leak.pipe)
            wanted[ends] += leak.flow_lps / max(len(ends), 1) / leak.pressure_m**exponent
        if wanted.any():
            p.setoption(EN.EMITBACKFLOW, 0)  # or a leak would draw water in at negative pressure
        for node in np.flatnonzero(wanted != self._coefficients).tolist():
            widen(p, node, wanted[node] - self._coefficients[node])
        self._coefficients = wanted

    def flow_lps(self, pressures_m: Floats) -> float:
        """Of them all, at these pressures by node."""
        exponent = self._project.getoption(EN.EMITEXPON)
        return float(self._coefficients @ pressures_m.clip(0) ** exponent)


def junction_ends(network: Network, pipe: str) -> list[int]:
    ends = network.link_ends[network.links[pipe]].tolist()
    return [node for node in ends if network.node_kinds[node] == "junction"]


def widen(p: Project, node: int, by: float) -> None:
    """Adds to the coefficient of a junction's emitter."""
    coefficient = p.getnodevalue(node + 1, EN.EMITTER) + by
    p.setnodevalue(node + 1, EN.EMITTER, coefficient * (coefficient > NO_OPENING))
