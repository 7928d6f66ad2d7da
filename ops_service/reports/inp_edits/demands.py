"""Writes as patterns what a model or a plan does to demands: learned habits, consumers turned off,
and hydrants.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ops_service.reports.inp_edits.controls import Orders
from simulator_twin.arrays import Flags
from simulator_twin.hydraulics.action_timetable import Settings, Timetable
from simulator_twin.network.demand_patterns import reshaped
from simulator_twin.network.graph.topology import islands
from simulator_twin.network.inp_text import MAX_WORDS, InpText, Line, pattern_rows, row_text
from simulator_twin.network.model import Action, Model


def write_zone_patterns(inp: InpText, model: Model) -> None:
    """Gives each zone its own copy of the patterns, if the model has moved or reshaped them."""
    if not (model.demand_lag_s or model.demand_shapes):
        return
    network, factors, default = model.network, _file_patterns(inp), _default_pattern(inp)
    junctions, listed = inp.by_id("JUNCTIONS"), inp.by_id("DEMANDS")
    zone_of = {node: zone for zone, nodes in model.zones.items() for node in nodes}
    rows: list[str] = []

    @cache
    def copy(zone: str, pattern: str) -> str:
        name = inp.new_id(f"learned-{copy.cache_info().currsize + 1}")
        values = reshaped(model, zone, factors.get(pattern) or [1.0])
        rows.extend([f";{pattern}, as learned for {zone}", *pattern_rows(name, values)])
        return name

    for name in (network.node_ids[node] for node in network.consumers):
        for row, place in _demand_rows(name, junctions, listed) if name in zone_of else ():
            row.put(place + 1, copy(zone_of[name], row.word(place + 1) or default))
    inp.add("PATTERNS", rows)


def _demand_rows(
    junction: str, junctions: Mapping[str, list[Line]], listed: Mapping[str, list[Line]]
) -> list[tuple[Line, int]]:
    """Each with the place of its base demand. The pattern follows that."""
    return [(row, 1) for row in listed.get(junction, ())] or [(junctions[junction][0], 2)]


def _file_patterns(inp: InpText) -> dict[str, list[float]]:
    return {
        name: [factor for row in rows for factor in row.numbers(1, MAX_WORDS)]
        for name, rows in inp.by_id("PATTERNS").items()
    }


def _default_pattern(inp: InpText) -> str:
    row = _option(inp, "PATT")
    return row.word(1) if row else "1"


def write_demands(
    inp: InpText, model: Model, actions: Sequence[Action], orders: Orders, horizon_s: int
) -> int:
    """Returns the pattern step, which is made shorter if the plan's times need that."""
    network, timetable = model.network, Timetable(model, actions)
    times_s = sorted({0, *(at_s for at_s in timetable.times_s if 0 < at_s <= horizon_s)})
    drawing, flushed = [], []
    for at_s in times_s:
        settings, joined = timetable.at(at_s), _joined(model, orders, at_s)
        drawing.append(joined[network.consumers] & _switched_on(model, settings))
        flows = settings.hydrants_lps
        flushed.append([flows.get(h, 0.0) * joined[network.nodes[h]] for h in model.hydrants])
    shares, flows_lps = np.array(drawing, dtype=float), np.array(flushed)
    changes = np.diff(np.hstack([shares, flows_lps]), axis=0).any(axis=1)
    patterns = Patterns(inp, model, times_s, np.array(times_s[1:])[changes].tolist(), horizon_s)
    junctions, listed, added = inp.by_id("JUNCTIONS"), inp.by_id("DEMANDS"), []

    for node, share in zip(network.consumers, shares.T, strict=True):
        name = network.node_ids[node]
        factor = model.demand_factors.get(name, 1)
        for row, place in _demand_rows(name, junctions, listed):
            if factor != 1:
                row.put(place, float(row.words[place]) * factor)
            if not share.all():
                row.put(place + 1, patterns.scaled(row.word(place + 1), tuple(share)))

    multiplier = _option(inp, "DEMA", "MULT")
    unit_lps = network.file_flow_lps * (float(multiplier.words[-1]) if multiplier else 1.0)
    for name, flows in zip(model.hydrants, flows_lps.T, strict=True):
        if flows.any():
            if name not in listed:  # the first row in [DEMANDS] replaces the junction's own
                added.append(f" {row_text(name, *(junctions[name][0].words[2:4] or ['0']))}")
            pattern = patterns.scaled(None, tuple(flows / flows.max()))
            added.append(f" {row_text(name, flows.max() / unit_lps, pattern)} ;hydrant")
    inp.add("DEMANDS", added)
    inp.add("PATTERNS", patterns.rows)
    return patterns.step_s


def _joined(model: Model, orders: Orders, at_s: int) -> Flags:
    """By node: no shut valve of the site's cuts it off. EPANET would go on drawing there."""
    network = model.network
    if not (model.supply_zones or model.isolators or model.hydrants):
        return np.ones(len(network.node_ids), dtype=bool)
    shut: list[int] = []
    opened: list[int] = []
    for name in model.shut_off_valves:
        link = network.links[name]
        told = [position for when_s, position in orders.get(name, {}).items() if when_s <= at_s]
        (opened if [network.initial_positions[link], *told][-1] else shut).append(link)
    return islands(network, shut, opened) < 0


def _switched_on(model: Model, settings: Settings) -> Flags:
    """By consumer. A zone with inlets follows those valves instead."""
    zones = model.supply_zones.items()
    is_on = [bool(zone.inlets) or name not in settings.zones_off for name, zone in zones]
    return np.array([*is_on, True])[model.supply_zone_of]


def _option(inp: InpText, *keywords: str) -> Line | None:
    return next((row for row in reversed(inp.rows("OPTIONS")) if row.says(*keywords)), None)


class Patterns:
    """New patterns, on a step that falls on each change. The file's are put on that step too."""

    def __init__(
        self, inp: InpText, model: Model, times_s: list[int], changes_s: list[int], horizon_s: int
    ) -> None:
        times, self._inp = model.network.times, inp
        self.step_s = math.gcd(
            times.pattern_step_s, *(times.pattern_start_s + t for t in changes_s)
        )
        self.rows: list[str] = []
        self._factors = _file_patterns(inp)
        repeats = times.pattern_step_s // self.step_s
        for name, rows in inp.by_id("PATTERNS").items():
            self._factors[name] = np.repeat(self._factors[name], repeats).tolist()
            if repeats > 1:
                inp.replace(rows, pattern_rows(name, self._factors[name]))
        self._default = _default_pattern(inp)
        first, last = ((times.pattern_start_s + t) // self.step_s for t in (0, horizon_s))
        self._periods = np.arange(first, last + 1)
        starts_s = (self._periods * self.step_s - times.pattern_start_s).clip(0)
        self._places = np.searchsorted(times_s, starts_s, side="right") - 1
        self.scaled = cache(self._scaled)

    def _scaled(self, name: str | None, shares: tuple[float, ...]) -> str:
        """The id of a pattern times a share from each of `times_s` on. None is a level pattern,
        and "" the file's default.
        """
        own = np.array([1.0] if name is None else self._factors.get(name or self._default) or [1.0])
        factors = own[self._periods % len(own)] * np.array(shares)[self._places]
        new = self._inp.new_id(f"plan-{self.scaled.cache_info().currsize + 1}")
        self.rows += pattern_rows(new, np.roll(factors, self._periods[0]).tolist())
        return new
