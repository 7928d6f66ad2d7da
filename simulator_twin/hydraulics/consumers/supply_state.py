"""Who has water: zones that are off, parts that shut valves cut off, and household tanks.

EPANET assumes full pipes. A part that is cut off is taken to draw nothing and have no pressure.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.consumers.demands import Demands
from simulator_twin.hydraulics.consumers.households import Households
from simulator_twin.hydraulics.emitters import Emitters
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.graph.topology import islands
from simulator_twin.network.model import Model

MAX_CACHED_CUTS = 5000
"""How many sets of shut valves are remembered with what they cut off. Chosen by judgement."""


class SupplyState:
    def __init__(self, demands: Demands, emitters: Emitters, model: Model, step_s: int) -> None:
        self._demands, self._model = demands, model
        self._emitters = emitters
        network = self._network = model.network
        self._isolators = {network.links[name] for name in model.shut_off_valves}
        self._shut = {link for link in self._isolators if not network.initial_positions[link]}
        self._shut_at_first = frozenset(self._shut)
        self._shut_off: frozenset[int] = frozenset()
        self._spared: Flags = np.ones(len(network.consumers), dtype=bool)
        """By consumer: the links that are shut off do not cut it off."""
        self._zone_of = model.supply_zone_of
        self._inlets = {
            k: {network.links[name] for name in zone.inlets}
            for k, zone in enumerate(model.supply_zones.values())
            if zone.inlets
        }
        self._zone_places = {name: k for k, name in enumerate(model.supply_zones)}
        self._zones_on = np.ones(len(model.supply_zones) + 1, dtype=bool)  # the last: in no zone
        self._cut_by_shut: dict[frozenset[int], tuple[Ints, set[int]]] = {}
        self._cut: Ints = np.zeros(0, dtype=np.int64)
        self._supplied: Flags = demands.on
        self._is_stale = True
        self._flushes_a_consumer = self._alters_demands = False

        self.hydrants_lps: dict[str, float] = {}
        self.owed_m3: Floats = np.zeros(len(network.consumers))
        """By consumer: what its household tank lacks of being full."""
        self._households = Households(demands, model, step_s) if model.household_hours else None

    def restart(self, hydrants_lps: Mapping[str, float], owed_m3: Floats | None) -> None:
        self._shut, self._is_stale = set(self._shut_at_first), True
        self._zones_on[:] = True
        self.owed_m3 = np.zeros_like(self.owed_m3) if owed_m3 is None else owed_m3
        self.set_hydrants(hydrants_lps)

    def note_position(self, link: int, position: float) -> None:
        if link in self._isolators and (link in self._shut) != (position == 0):
            self._shut ^= {link}
            self._is_stale = True

    def shut_off(self, links: Collection[int]) -> None:
        """For a repair. Like a zone that is off, those whom that cuts off are owed no pressure."""
        self._shut_off, self._is_stale = frozenset(links), True
        is_cut, was_cut = (
            islands(self._network, each, self._shut_at_first)[self._network.consumers] >= 0
            for each in (self._shut_off, ())
        )
        self._spared = ~is_cut | was_cut

    def set_hydrants(self, flows_lps: Mapping[str, float]) -> None:
        """Those not named are shut."""
        flows = {name: flow for name, flow in flows_lps.items() if flow}
        if flows != self.hydrants_lps:
            self.hydrants_lps, self._is_stale = flows, True

    def switch(self, zones_on: Flags) -> None:
        """Turns zones' demands on or off. A zone with inlets follows those valves instead."""
        self._zones_on[:-1], self._is_stale = zones_on, True

    def switch_off(self, zones: Collection[str]) -> None:
        if self._zone_places:
            zones_on = np.ones(len(self._zone_places), dtype=bool)
            zones_on[[self._zone_places[zone] for zone in zones]] = False
            self.switch(zones_on)

    def trials(self) -> Iterable[bool]:
        """Solve the network for each. It says whether any demand may have changed."""
        changed = self._is_stale
        if self._is_stale:
            self._find_supplied()
        if self._households is None:
            return (changed,)
        return (True for _ in self._households.trials(self.owed_m3))

    def mark(self, trace: Trace) -> None:
        """Corrects the state just recorded, for who is cut off and for the hydrants' flows."""
        trace.mark_supply(self._supplied, self._cut)
        if not trace.holds("delivered"):
            return
        if self._flushes_a_consumer:
            flushed = self._demands.flushed_lps() * (self._network.base_demands_lps > 0)
            trace.field("delivered")[-1] -= flushed
            trace.field("inflows")[-1] -= flushed
        if self._alters_demands:
            trace.correct_wanted(self._demands.wanted_lps())

    def pass_time(self, seconds: int) -> None:
        assert self._households is not None
        self.owed_m3 = self._households.owed_after(self.owed_m3, seconds)

    def _find_supplied(self) -> None:
        """Stops the demands of parts that are cut off, and drains each at its lowest node."""
        network, shut, demands = self._network, self._shut_off | self._shut, self._demands
        if shut not in self._cut_by_shut:
            if len(self._cut_by_shut) > MAX_CACHED_CUTS:
                self._cut_by_shut.clear()
            labels = islands(network, shut, self._shut_at_first - shut)
            cut = np.flatnonzero(labels >= 0)
            downhill = cut[np.argsort(-network.elevations_m[cut])].tolist()
            self._cut_by_shut[shut] = cut, set({labels[node]: node for node in downhill}.values())
        self._cut, lowest = self._cut_by_shut[shut]
        self._emitters.drain(lowest)
        connected = np.ones(len(network.node_ids), dtype=bool)
        connected[self._cut] = False

        drawing, supplied = self._zones_on.copy(), self._zones_on.copy()
        for zone, inlets in self._inlets.items():
            drawing[zone], supplied[zone] = True, not inlets <= shut
        self._supplied = supplied[self._zone_of] & self._spared
        demands.on = drawing[self._zone_of] & connected[network.consumers]
        for name in self._model.hydrants:
            node = network.nodes[name]
            demands.set_hydrant(node, self.hydrants_lps.get(name, 0.0) * bool(connected[node]))
        self._flushes_a_consumer = bool(demands.hydrants_lps[network.consumers].any())
        self._alters_demands = (
            self._flushes_a_consumer or self._households is not None or not demands.on.all()
        )
        self._is_stale = False
