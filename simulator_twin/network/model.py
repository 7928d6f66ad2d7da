"""What a simulation is asked: the model, the conditions it starts from and the actions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import cached_property
from typing import Literal

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import DAY_S, HOUR_S, Network

ActionKind = Literal[
    "pump_speed", "valve_setting", "throttle", "link_status", "hydrant_flow", "supply"
]
LEAST_SETTING = 1e-9
"""The position of a valve that is set to 0, which is not the same as shut."""
ALIKE_WITHIN = 0.08
"""Pumps of one build whose flows and efficiencies differ by less can stand in for each other.
Chosen by judgement.
"""

_A_MONDAY = date(2001, 1, 1)


@dataclass(frozen=True)
class Action:
    at_s: int
    kind: ActionKind
    target: str
    value: float


@dataclass(frozen=True)
class SupplyZone:
    """Consumers that are switched together: by these valves or, with none, by their demands."""

    nodes: tuple[str, ...]
    inlets: tuple[str, ...] = ()


@dataclass(frozen=True)
class PipeLeak:
    """It loses this flow at this pressure, and more or less at any other."""

    pipe: str
    flow_lps: float
    pressure_m: float


@dataclass(frozen=True)
class Mains:
    """The pipes that leak, and the links that crews have shut off for a repair."""

    leaks: tuple[PipeLeak, ...] = ()
    shut: tuple[str, ...] = ()
    """They stay shut whatever they are told, and do not leak."""


SOUND_MAINS = Mains()


@dataclass(frozen=True, eq=False)
class Model:
    """A network file with the site's changes to it."""

    network: Network
    step_s: int | None = None
    demand_model: str | None = None
    required_pressure_m: float = 30.0
    swarm: bool = False
    """Solve pressure-driven demand by the published particle swarm."""
    bypasses: Mapping[str, str] = field(default_factory=dict)
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Junctions whose demand is scaled together. Those in no zone keep the file's."""
    resistance_factors: Mapping[str, float] = field(default_factory=dict)
    """By pipe: its friction loss relative to the file's."""
    pump_wear: Mapping[str, float] = field(default_factory=dict)
    """By pump: the share of its head that it has lost."""
    flow_factors: Mapping[str, float] = field(default_factory=dict)
    """By pump: its flow at any head, relative to its curve's."""
    efficiency_factors: Mapping[str, float] = field(default_factory=dict)
    leak_lps_per_km: float = 0.0
    """Background leakage at 1 m of pressure, on top of the file's."""
    leak_exponent: float = 1.18
    """Leakage grows as the pressure to this power. The default is that of Dini and Asadi's test
    network.
    """
    demand_factors: Mapping[str, float] = field(default_factory=dict)
    demand_lag_s: int = 0
    """How much later the zones' demand comes than their patterns say."""
    demand_shapes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """By zone: a factor on its demand for each hour of the clock."""
    supply_zones: Mapping[str, SupplyZone] = field(default_factory=dict)
    isolators: Sequence[str] = ()
    """Other pipes and valves that may be shut, and so cut consumers off."""
    hydrants: Sequence[str] = ()
    household_hours: float = 0.0
    """Each consumer's own storage, in hours of its mean demand."""
    household_refill: float = 1.0
    """How fast that refills, relative to the mean demand."""
    household_inflow: float | None = None
    """In place of that: all that a consumer draws at the required pressure while it refills."""

    def no_coarser_than(self, step_s: int | None) -> Model:
        own_s = self.step_s or self.network.times.step_s
        return replace(self, step_s=step_s) if step_s and step_s < own_s else self

    def curve_factors(self, pump: str) -> tuple[float, float]:
        """On the flows and on the heads of a pump's curve."""
        return self.flow_factors.get(pump, 1), 1 - self.pump_wear.get(pump, 0)

    @cached_property
    def pump_kinds(self) -> tuple[int, ...]:
        """By pump: the place of the first that has its build and is about as worn."""
        pumps = self.network.pumps
        factors = np.log(
            [
                (
                    self.flow_factors.get(pump.id, 1),
                    (1 - self.pump_wear.get(pump.id, 0)) ** 2,
                    self.efficiency_factors.get(pump.id, 1),
                )
                for pump in pumps
            ]
        )
        kinds: list[int] = []
        for k, pump in enumerate(pumps):
            same_build = (j for j in kinds if pumps[j].build == pump.build)
            alike = (j for j in same_build if np.abs(factors[j] - factors[k]).max() < ALIKE_WITHIN)
            kinds.append(next(alike, k))
        return tuple(kinds)

    @cached_property
    def shut_off_valves(self) -> list[str]:
        inlets = (inlet for zone in self.supply_zones.values() for inlet in zone.inlets)
        return list(dict.fromkeys([*inlets, *self.isolators]))

    @cached_property
    def supply_zone_of(self) -> Ints:
        """By consumer: the place of its supply zone, or one past the last for none."""
        places = np.full(len(self.network.node_ids), len(self.supply_zones))
        for k, zone in enumerate(self.supply_zones.values()):
            places[[self.network.nodes[node] for node in zone.nodes]] = k
        return places[self.network.consumers]


@dataclass(frozen=True, eq=False)
class Conditions:
    """Where a run starts and what it meets. By default, what the file says."""

    levels_m: Mapping[str, float] = field(default_factory=dict)
    positions: Mapping[str, float] = field(default_factory=dict)
    file_times_s: Sequence[int] = ()
    """The place in the file's patterns and timers at the start of each hour of the run."""
    demand_scales: Floats | None = None
    """By period and zone: demand relative to the file's. The last period's holds on."""
    demand_step_s: int = HOUR_S
    demand_offset_s: int = 0
    """How far into the first period the run starts."""
    hydrants_lps: Mapping[str, float] = field(default_factory=dict)
    owed_m3: Floats | None = None
    """By consumer: what its household tank lacks of being full."""
    given: Sequence[Action] = ()
    """What has been decided already. Every run follows it."""
    bottomless_tanks: Sequence[str] = ()
    """These go on supplying once they are empty, for a network that cannot be solved without."""
    mains: Mains = SOUND_MAINS


def local_clock_s(moment: datetime, zone: tzinfo) -> int:
    """The time of day, in seconds."""
    local = moment.astimezone(zone)
    return local.hour * HOUR_S + local.minute * 60 + local.second


def file_time_s(network: Network, moment: datetime, zone: tzinfo) -> int:
    """Where a moment falls in the file's patterns, which follow the local clock from a Monday."""
    local = moment.astimezone(zone)
    clock_s = local_clock_s(moment, zone)
    elapsed_s = (local.date() - _A_MONDAY).days * DAY_S + clock_s - network.times.start_clock_s
    return elapsed_s % network.times.cycle_s


def file_start(network: Network, zone: tzinfo) -> datetime:
    """A moment at which the file's time is 0."""
    midnight = datetime.combine(_A_MONDAY, time(), zone)
    return (midnight + timedelta(seconds=network.times.start_clock_s)).astimezone(UTC)


def file_times_s(network: Network, start: datetime, hours: int, zone: tzinfo) -> tuple[int, ...]:
    """`start` is in UTC, so that hours stay hours across a clock change."""
    return tuple(file_time_s(network, start + timedelta(hours=k), zone) for k in range(hours + 1))
