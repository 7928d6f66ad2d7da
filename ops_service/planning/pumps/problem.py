"""A pump scheduling problem. A schedule is an array of speeds by scheduled pump and slot.

A valve that is scheduled with the pumps has a row like theirs, with a speed of 1 while it is open.
A row of NaN leaves its pump to the network's own rules.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ops_service.planning.costs.tariff import Prices
from ops_service.planning.limits import Limits
from ops_service.planning.operating.limits import OperatingLimits
from ops_service.planning.operating.totals import Total
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.indices import FRESH_AND_STALE_HOURS, Index
from simulator_twin.network.elements import DAY_S, Network
from simulator_twin.network.graph.feeders import find_feeders
from simulator_twin.network.graph.topology import find_stations
from simulator_twin.network.model import Action, Conditions, Model


@dataclass(frozen=True)
class Hold:
    """A speed that is not the planner's to choose."""

    from_s: int
    until_s: int
    speed: float


@dataclass(frozen=True)
class PumpRules:
    id: str
    slowest: float = 1.0
    fastest: float = 1.0
    max_starts: int = 4
    min_run_s: int = 0
    min_rest_s: int = 0
    holds: tuple[Hold, ...] = ()
    running: bool = False
    unchanged_for_s: int = DAY_S
    starts_made: int = 0
    """Today, before the plan begins."""
    hours_run: float = 0.0
    """In its life, for even wear."""
    open_position: float | None = None
    """Of a valve: where it stands while open. None for a pump."""

    @property
    def name(self) -> str:
        return f"{'pump' if self.open_position is None else 'valve'} {self.id}"


@dataclass(frozen=True, eq=False)
class PumpProblem:
    model: Model
    conditions: Conditions
    limits: Limits
    prices: Prices
    pumps: tuple[PumpRules, ...]
    end_levels_m: Floats
    step_s: int
    horizon_s: int = DAY_S
    offset_s: int = 0
    """How far into a step of the grid the plan begins."""
    midnights_s: tuple[int, ...] | None = None
    """Where the count of starts begins again. None for a day that repeats."""
    previous: tuple[Action, ...] = ()
    """The plan in force, on this plan's clock. The search starts from it."""
    steadiness: float = 0.0
    """The charge for departing from that plan soon, as a share of the pump's running cost."""
    end_tolerance_m: float = 0.0009
    """How far below its end level a tank may finish before that is a shortfall."""
    end_bands_m: Floats | None = None
    """By tank: the height of a band above the end level, in which ending lower costs more."""
    soft_margins: bool = False
    """True for a live plan, whose safety margins may be used in part for a large saving."""
    fills: Flags | None = None
    """Of the tanks that may fill, the only ones to plan to fill."""
    verify_step_s: int | None = None
    """A finer hydraulic step for the final simulation."""
    index_floor: tuple[Index, float] | None = None
    age_hours: tuple[float, float] = FRESH_AND_STALE_HOURS
    operating: OperatingLimits = field(default_factory=OperatingLimits)
    start_costs: Mapping[str, float] = field(default_factory=dict)
    """By pump, scheduled or not."""
    notices: tuple[str, ...] = ()

    @property
    def network(self) -> Network:
        return self.model.network

    @property
    def cyclic(self) -> bool:
        return self.midnights_s is None

    @cached_property
    def edges_s(self) -> Ints:
        inner = np.arange(self.step_s - self.offset_s, self.horizon_s, self.step_s)
        return np.array([0, *inner, self.horizon_s], dtype=np.int64)

    @property
    def slots(self) -> int:
        return len(self.edges_s) - 1

    @cached_property
    def days(self) -> Ints:
        """The day in which a start in each slot counts."""
        return np.searchsorted(self.midnights_s or (), self.edges_s[:-1], side="right")

    @cached_property
    def links(self) -> list[int]:
        return [self.network.links[pump.id] for pump in self.pumps]

    @cached_property
    def columns(self) -> Ints:
        """Where the scheduled pumps stand among all the network's. A valve is one past the end."""
        every = {pump.id: k for k, pump in enumerate(self.network.pumps)}
        return np.array([every.get(pump.id, len(every)) for pump in self.pumps], dtype=np.int64)

    @cached_property
    def valves(self) -> list[str]:
        return [each.id for each in self.pumps if each.open_position is not None]

    def by_row(self, by_pump: Floats, for_valves: float) -> Floats:
        """Turns the last axis from all the network's pumps into the rows of a schedule."""
        if self.valves:
            padding = np.full((*by_pump.shape[:-1], 1), for_valves)
            by_pump = np.concatenate([by_pump, padding], axis=-1)
        return by_pump[..., self.columns]

    @cached_property
    def full_positions(self) -> Floats:
        """By row: the link's position at a speed of 1."""
        return np.array([each.open_position or 1.0 for each in self.pumps])

    @cached_property
    def costs_per_start(self) -> Floats:
        """By pump of the network."""
        return np.array([self.start_costs.get(pump.id, 0.0) for pump in self.network.pumps])

    @cached_property
    def token_price_per_kwh(self) -> float:
        """Where electricity is free: a price that only settles ties in the other costs. Else 0."""
        if self.prices.per_kwh.any():
            return 0.0
        others = [*self.operating.costs_per_m3 / 1e3, *self.costs_per_start / 1e5]
        return float(min((each for each in others if each), default=1.0))

    @cached_property
    def totals(self) -> list[Total]:
        return self.operating.totals(self.network, self.horizon_s, self.midnights_s)

    @cached_property
    def has_previous(self) -> bool:
        """Whether the plan in force schedules any of these pumps."""
        return not {a.target for a in self.previous}.isdisjoint(pump.id for pump in self.pumps)

    @cached_property
    def fastest(self) -> Floats:
        return np.array([pump.fastest for pump in self.pumps])

    @cached_property
    def slowest(self) -> Floats:
        return np.array([pump.slowest for pump in self.pumps])

    @cached_property
    def held(self) -> Floats:
        """The speed that a hold fixes in each slot, or NaN. A hold covers each slot it touches."""
        held = np.full((len(self.pumps), self.slots), np.nan)
        for row, pump in zip(held, self.pumps, strict=True):
            for hold in pump.holds:
                row[(self.edges_s[1:] > hold.from_s) & (self.edges_s[:-1] < hold.until_s)] = (
                    hold.speed
                )
        return held

    @cached_property
    def must(self) -> Floats:
        """1 where a pump must run, 0 where it must rest, else NaN."""
        must = np.sign(self.held)
        for row, pump in zip(must, self.pumps, strict=True):
            if not self.cyclic:
                left = (pump.min_run_s if pump.running else pump.min_rest_s) - pump.unchanged_for_s
                row[(self.edges_s[:-1] < left) & np.isnan(row)] = pump.running
            if not pump.running and pump.starts_made >= pump.max_starts and not self.cyclic:
                row[(self.days == 0) & np.isnan(row)] = 0
        return must

    def starts_allowed(self, pump: int) -> Ints:
        """By calendar day of the plan: the starts that the pump may still make."""
        rules = self.pumps[pump]
        allowed = np.full(self.days[-1] + 1, rules.max_starts)
        allowed[0] = max(rules.max_starts - rules.starts_made, 0)
        return allowed

    @cached_property
    def stations(self) -> list[list[int]]:
        ids = [pump.id for pump in self.pumps]
        found = find_stations(self.network, (each for each in ids if each not in self.valves))
        return [[ids.index(name) for name in each] for each in found + [[v] for v in self.valves]]

    @cached_property
    def feeders(self) -> Flags:
        """By tank and row: it fills that tank."""
        found = find_feeders(self.model, self.valves).values()
        names = [pump.id for pump in self.pumps]
        rows = [[name in (*each.pumps, *each.valves) for name in names] for each in found]
        return np.array(rows, dtype=bool).reshape(len(rows), len(names))

    @cached_property
    def identical(self) -> list[list[int]]:
        """Groups of pumps in one station with the same build, rules and prices, which can swap."""
        groups: dict[object, list[int]] = {}
        for s, station in enumerate(self.stations):
            for k in station:
                groups.setdefault((s, self.likeness(k)), []).append(k)
        return list(groups.values())

    def likeness(self, row: int, with_holds: bool = True) -> object:
        """Equal for pumps that could do each other's work, were they side by side."""
        rules, column = self.pumps[row], self.columns[row]
        rules = rules if with_holds else replace(rules, holds=())
        if rules.open_position is not None:
            return row
        return (
            replace(rules, id="", running=False, unchanged_for_s=0, starts_made=0, hours_run=0),
            self.model.pump_kinds[column] if with_holds else self.network.pumps[column].build,
            self.prices.per_kwh[:, column].tobytes(),
            self.costs_per_start[column],
            self.model.bypasses.get(rules.id),
            tuple(column in station.columns for station in self.operating.stations),
            tuple(self.links[row] in source.links for source in self.operating.sources),
        )
