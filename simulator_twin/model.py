"""What a simulation is asked: the model, the conditions it starts from and the actions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Literal

from simulator_twin.arrays import Floats
from simulator_twin.network import DAY_S, HOUR_S, Network

ActionKind = Literal["pump_speed", "valve_setting", "link_status"]

FULLY_OPEN = -1.0
"""The position of an open pipe or valve. Otherwise a position is a speed or setting; 0 is shut."""

_A_MONDAY = date(2001, 1, 1)


@dataclass(frozen=True)
class Action:
    at_s: int
    kind: ActionKind
    target: str
    value: float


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
    leak_lps_per_km: float = 0.0
    """Background leakage at 1 m of pressure, on top of the file's."""
    leak_exponent: float = 1.18
    demand_factors: Mapping[str, float] = field(default_factory=dict)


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


def file_time_s(network: Network, moment: datetime, zone: tzinfo) -> int:
    """Where a moment falls in the file's patterns, which follow the local clock from a Monday."""
    local = moment.astimezone(zone)
    clock_s = local.hour * HOUR_S + local.minute * 60 + local.second
    elapsed_s = (local.date() - _A_MONDAY).days * DAY_S + clock_s - network.times.start_clock_s
    return elapsed_s % network.times.cycle_s


def file_start(network: Network, zone: tzinfo) -> datetime:
    """A moment at which the file's time is 0."""
    midnight = datetime.combine(_A_MONDAY, time(), zone)
    return (midnight + timedelta(seconds=network.times.start_clock_s)).astimezone(UTC)


def file_times_s(network: Network, start: datetime, hours: int, zone: tzinfo) -> tuple[int, ...]:
    """`start` is in UTC, so that hours stay hours across a clock change."""
    return tuple(file_time_s(network, start + timedelta(hours=k), zone) for k in range(hours + 1))
