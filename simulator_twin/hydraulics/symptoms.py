"""What goes wrong in a run, gathered from every state that EPANET solves."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Flags, Ints
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import NO_FLOW_LPS, Trace
from simulator_twin.network.graph.topology import components
from simulator_twin.network.toolkit import EN

# Chosen by judgement.
NO_WATER_M = -500.0
"""EPANET forces a demand through a valve that will not pass it, at a pressure far below this."""
LEAST_EFFICIENCY = 0.0101
"""EPANET takes an efficiency of 0 to be 1%."""

REGULATING_VALVES = ("prv", "psv", "fcv")
_ACTIVE = 4
"""The state of a valve that is holding its setting."""


@dataclass
class Spell:
    """When something first happened, and for how long in all."""

    first_s: int = -1
    seconds: int = 0

    def add(self, at_s: int, step_s: int) -> None:
        self.first_s = at_s if self.first_s < 0 else self.first_s
        self.seconds += step_s


class WatchedTrace(Trace):
    """Also keeps how well each state was solved."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine.network, "demands", "positions", "efficiency", rows=4)
        self._project = engine.project
        self.overran: list[bool] = []

    def record(self, handle: int, now_s: int) -> None:
        super().record(handle, now_s)
        p = self._project
        self.overran.append(p.getstatistic(EN.ITERATIONS) > p.getoption(EN.TRIALS))


class Symptoms:
    """Links and nodes are given by their places."""

    def __init__(self, engine: Engine) -> None:
        network = self._network = engine.network
        self.unbalanced_s: list[int] = []
        """Times at which EPANET ran out of trials, or stopped on a state that cannot be."""
        self.stalled: dict[int, Spell] = defaultdict(Spell)
        """Pumps that had no flow in such a state."""
        self.cut_off: dict[int, Spell] = defaultdict(Spell)
        """Consumers that wanted water and had no open path to a source."""
        self.barriers: dict[int, set[int]] = defaultdict(set)
        """By such a consumer: the shut links round it when that first happened."""
        self.starving: dict[int, Spell] = defaultdict(Spell)
        """Valves that held water back from consumers with no other supply, to keep a setting."""
        self.starved: dict[int, set[int]] = defaultdict(set)
        """By such a valve: those consumers."""
        self.without_flow: dict[int, Spell] = defaultdict(Spell)
        """Pumps that were on and moved no water, other than those that a full tank held back."""
        self.without_efficiency: dict[int, Spell] = defaultdict(Spell)
        """Pumps that moved water where their efficiency curve is 0."""
        self._is_source = np.array(network.node_kinds) != "junction"
        self._valves = np.flatnonzero(np.isin(network.link_kinds, REGULATING_VALVES))
        self._held = np.zeros(len(self._valves), dtype=bool)
        self._fell_short = self._held.copy()
        self._tops_m = np.array([tank.max_level_m - 0.001 for tank in network.tanks])
        self._known: tuple[bytes, Ints] = b"", np.zeros(0, dtype=np.int64)

    @property
    def never_holding(self) -> list[int]:
        """Valves that passed water wide open, and never reached their setting."""
        return [int(link) for link in self._valves[self._fell_short & ~self._held]]

    def observe(self, trace: WatchedTrace, until_s: int) -> list[Flags]:
        """Returns, by state and node, the consumers with no open path to a source."""
        steps_s, cuts = np.diff(trace.times_s, append=until_s).tolist(), []
        for row, when in enumerate(zip(trace.recorded_s, steps_s, strict=True)):
            self._watch_pumps(trace, row, when)
            islands = self._islands(trace, row, trace.field("states")[row] > EN.PUMP_CLOSED)
            cuts.append((islands >= 0) & (self._network.base_demands_lps > 0))
            starved = self._watch_valves(trace, row, when, islands)
            self._watch_consumers(cuts[-1] & ~starved, trace, row, when, islands)
        return cuts

    def _islands(self, trace: Trace, row: int, is_open: Flags) -> Ints:
        """Labels the parts that have no source. Nodes that have one get -1."""
        if (key := is_open.tobytes()) != self._known[0]:
            self._known = key, components(self._network, np.flatnonzero(is_open).tolist())
        labels = self._known[1]
        sources = self._is_source | (trace.field("wanted")[row] < 0)
        return np.where(np.isin(labels, labels[sources]), -1, labels)

    def _watch_pumps(self, trace: WatchedTrace, row: int, when: tuple[int, int]) -> None:
        pumps = self._network.pump_links
        states, speeds, flows, efficiencies = (
            trace.field(name)[row, pumps] for name in ("states", "settings", "flows", "efficiency")
        )
        is_idle = (states != EN.PUMP_CLOSED) & (speeds > 0) & (flows < NO_FLOW_LPS)
        stalled = trace.falsely_stalled[row]
        if stalled.any() or trace.overran[row] or when[0] in trace.unbalanced_s:
            self.unbalanced_s.append(when[0])
        if is_idle.any():
            is_idle &= ~self._face_full_tanks(trace, row)
        for spells, which in (
            (self.stalled, stalled),
            (self.without_flow, is_idle),
            (self.without_efficiency, (flows >= NO_FLOW_LPS) & (efficiencies < LEAST_EFFICIENCY)),
        ):
            for link in pumps[which].tolist():
                spells[link].add(*when)

    def _face_full_tanks(self, trace: Trace, row: int) -> Flags:
        """By pump: open pipes and valves lead from it to a tank that is full."""
        network = self._network
        full = network.tank_nodes[trace.levels_m[row] >= self._tops_m]
        is_open = trace.field("states")[row] > EN.PUMP_CLOSED
        is_open |= np.isin(network.link_ends, full).any(axis=1)
        is_open[network.pump_links] = False
        labels = components(network, np.flatnonzero(is_open).tolist())
        return np.isin(labels[network.link_ends[network.pump_links, 1]], labels[full])

    def _watch_valves(self, trace: Trace, row: int, when: tuple[int, int], islands: Ints) -> Flags:
        """Returns, by node, the consumers that a valve starves."""
        network, valves = self._network, self._valves
        states, settings, flows = (
            trace.field(name)[row, valves] for name in ("states", "settings", "flows")
        )
        self._held |= states == _ACTIVE
        self._fell_short |= (settings > 0) & (states != _ACTIVE) & (flows > NO_FLOW_LPS)
        is_dry = (islands >= 0) | (trace.field("heads")[row] - network.elevations_m < NO_WATER_M)
        inlets, outlets = network.link_ends[valves].T
        at_fault = valves[(settings > 0) & ~is_dry[inlets] & is_dry[outlets]]
        starved = np.zeros(len(is_dry), dtype=bool)
        if len(at_fault):
            parts = components(network, np.flatnonzero(is_dry[network.link_ends].all(1)).tolist())
            for link in at_fault.tolist():
                beyond = parts == parts[network.link_ends[link, 1]]
                if (wanting := beyond & (trace.field("wanted")[row] > 0)).any():
                    self.starving[link].add(*when)
                    self.starved[link].update(np.flatnonzero(wanting).tolist())
                    starved |= wanting
        return starved

    def _watch_consumers(
        self, cut: Flags, trace: Trace, row: int, when: tuple[int, int], islands: Ints
    ) -> None:
        barriers: dict[int, set[int]] = {}
        for node in np.flatnonzero(cut & (trace.field("wanted")[row] > 0)).tolist():
            if node not in self.cut_off:
                if (island := int(islands[node])) not in barriers:
                    inside = islands[self._network.link_ends] == island
                    barriers[island] = set(np.flatnonzero(inside.sum(axis=1) == 1).tolist())
                self.barriers[node] = barriers[island]
            self.cut_off[node].add(*when)
