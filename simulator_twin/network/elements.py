"""What a network file describes, as frozen values. Positions count from 0."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from simulator_twin.arrays import Floats, Ints

DAY_S = 86_400
HOUR_S = 3_600

SERVICE_HEAD_M, PUMP_EFFICIENCY = 20, 0.7
"""Assumed in `Network.lift_kwh_per_m3`: a consumer's pressure, which is also the least lift, and
the pumps' efficiency. Chosen by judgement.
"""

Curve = tuple[tuple[float, float], ...]
NodeKind = Literal["junction", "reservoir", "tank"]
FULLY_OPEN = -1.0
"""The position of an open pipe or valve, and 0 is that of a shut one. Any other position is a
pump's speed, a valve's setting or the loss coefficient added to a pipe.
"""

LinkKind = Literal["check_valve", "pipe", "pump", "prv", "psv", "pbv", "fcv", "tcv", "gpv", "pcv"]


@dataclass(frozen=True)
class Tank:
    id: str
    node: int
    min_level_m: float
    max_level_m: float
    initial_level_m: float
    curve_levels_m: tuple[float, ...]
    curve_volumes_m3: tuple[float, ...]
    area_factor: float = 1.0
    """Its area relative to the file's. The volumes above include it."""

    def scaled(self, factor: float) -> Tank:
        volumes = tuple(volume * factor for volume in self.curve_volumes_m3)
        return replace(self, curve_volumes_m3=volumes, area_factor=self.area_factor * factor)

    @property
    def range_m(self) -> float:
        return self.max_level_m - self.min_level_m

    def volume_m3(self, level_m: float) -> float:
        return float(np.interp(level_m, self.curve_levels_m, self.curve_volumes_m3))

    def area_m2(self, level_m: float) -> float:
        levels, volumes = self.curve_levels_m, self.curve_volumes_m3
        k = min(max(int(np.searchsorted(levels, level_m)), 1), len(levels) - 1)
        return max((volumes[k] - volumes[k - 1]) / (levels[k] - levels[k - 1]), 1e-3)


@dataclass(frozen=True)
class Pump:
    id: str
    link: int
    build: tuple[Curve, Curve, float]
    """Its head curve, its efficiency curve and its constant power, as far as it has them."""
    best_efficiency: float
    prices_per_kwh: tuple[float, ...]
    """The file's price in each pattern period."""


@dataclass(frozen=True)
class Control:
    """One thing the file's controls or rules do to a link."""

    link: int
    trigger: tuple[object, ...]
    """Equal for controls that fire together."""
    opens: bool


@dataclass(frozen=True)
class Times:
    duration_s: int
    step_s: int
    pattern_step_s: int
    pattern_start_s: int
    report_step_s: int
    start_clock_s: int
    cycle_s: int
    """Whole days after which the file's patterns and timers are played again."""


@dataclass(frozen=True, eq=False)
class Network:
    text: str
    """What the toolkit opens. It has stand-ins for the ids that the toolkit cannot read."""
    file_text: str
    """As it was saved, line ends and all."""
    file_encoding: str
    node_ids: tuple[str, ...]
    node_kinds: tuple[NodeKind, ...]
    elevations_m: Floats
    base_demands_lps: Floats
    coordinates: Floats
    """One (x, y) per node; NaN where the file has none."""
    link_ids: tuple[str, ...]
    link_kinds: tuple[LinkKind, ...]
    link_ends: Ints
    lengths_m: Floats
    diameters_mm: Floats
    initial_positions: Floats
    tanks: tuple[Tank, ...]
    pumps: tuple[Pump, ...]
    controls: tuple[Control, ...]
    times: Times
    peak_charge_per_kw: float
    file_flow_lps: float
    """One of the file's own flow units."""
    file_in_feet: bool
    shut_pipes: tuple[str, ...] = ()
    """Open in the file, but taken to be shut. `initial_positions` includes them."""
    reset_valves: tuple[str, ...] = ()
    """Taken to have another setting than the file's, which `initial_positions` holds."""

    def with_tank_areas(self, factors: Mapping[str, float]) -> Network:
        if all(factor == 1 for factor in factors.values()):
            return self
        return replace(self, tanks=tuple(t.scaled(factors.get(t.id, 1.0)) for t in self.tanks))

    def with_settings_raised(self, metres: Mapping[str, float]) -> Network:
        if not metres:
            return self
        positions, links = self.initial_positions.copy(), [self.links[valve] for valve in metres]
        positions[links] = np.maximum(positions[links] + list(metres.values()), 0.01)
        return replace(self, initial_positions=positions, reset_valves=tuple(metres))

    def with_pipes_shut(self, pipes: Iterable[str]) -> Network:
        if not (pipes := tuple(pipes)):
            return self
        positions = self.initial_positions.copy()
        positions[[self.links[pipe] for pipe in pipes]] = 0
        return replace(self, initial_positions=positions, shut_pipes=(*self.shut_pipes, *pipes))

    @cached_property
    def nodes(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.node_ids)}

    @cached_property
    def links(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.link_ids)}

    @cached_property
    def consumers(self) -> Ints:
        """Junctions with a positive base demand."""
        return np.flatnonzero(self.base_demands_lps > 0)

    @cached_property
    def tank_nodes(self) -> Ints:
        return np.array([tank.node for tank in self.tanks], dtype=np.int64)

    @cached_property
    def tank_feeds(self) -> tuple[Ints, Floats]:
        """The links at tanks and, by link and tank, 1 where the flow enters and -1 where it
        leaves.
        """
        ends = self.link_ends[:, :, None] == self.tank_nodes
        links = np.flatnonzero(ends.any(axis=(1, 2)))
        return links, (ends[:, 1].astype(float) - ends[:, 0])[links]

    def tank_areas_m2(self, levels_m: Floats | None = None) -> Floats:
        """At these levels, or the initial ones."""
        levels = [tank.initial_level_m for tank in self.tanks] if levels_m is None else levels_m
        return np.array([tank.area_m2(h) for tank, h in zip(self.tanks, levels, strict=True)])

    @cached_property
    def controlled_links(self) -> Ints:
        """Pumps, and the other links that a control or a rule acts on."""
        return np.array(sorted({*self.ruled_links, *self.pump_links}), dtype=np.int64)

    @cached_property
    def pump_links(self) -> Ints:
        return np.array([pump.link for pump in self.pumps], dtype=np.int64)

    @cached_property
    def ruled_links(self) -> tuple[int, ...]:
        """Links that a control or a rule acts on."""
        return tuple(sorted({control.link for control in self.controls}))

    @cached_property
    def lift_kwh_per_m3(self) -> float:
        """A generous estimate of the energy that brings a cubic metre to the highest user."""
        tops = [self.elevations_m[t.node] + t.max_level_m for t in self.tanks]
        tops += list(self.elevations_m[self.consumers] + SERVICE_HEAD_M)
        sources = self.elevations_m[np.array(self.node_kinds) != "junction"]
        lift_m = max(max(tops, default=0) - sources.min(initial=math.inf), SERVICE_HEAD_M)
        return float(9.81 * lift_m / HOUR_S / PUMP_EFFICIENCY)

    @cached_property
    def junctions(self) -> Ints:
        return np.flatnonzero(np.array(self.node_kinds) == "junction")

    def open_position(self, link: str) -> float:
        """Where a pipe or valve stands when it is let open: as the file has it, unless shut."""
        return float(self.initial_positions[self.links[link]]) or FULLY_OPEN

    def stored_m3(self, levels_m: Floats) -> float:
        return sum(tank.volume_m3(h) for tank, h in zip(self.tanks, levels_m, strict=True))
