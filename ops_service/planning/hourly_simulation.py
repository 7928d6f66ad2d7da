"""Simulates a horizon hour by hour, so that a search can try any hour again on its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ops_service.planning.limits import Limits
from simulator_twin.arrays import Floats, Ints
from simulator_twin.hydraulics.action_timetable import Timetable
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Detail, Trace
from simulator_twin.network.elements import DAY_S, HOUR_S, Network
from simulator_twin.network.model import Action, Conditions, Model

# Both stop a simulation that is stuck in tiny steps. They were chosen by judgement.
SPARE_SOLVES = 1500
"""Hydraulic solves allowed in one hour beyond its regular steps, for tanks that fill or empty."""
MAX_SOLVES = 10_000
"""Hydraulic solves allowed in a whole run."""

Arrange = Callable[[int], Iterable[tuple[int, Callable[[], None]]] | None]
"""Sets a planner's own devices for an hour, after everything else has been set. It may return
further changes within that hour, each with its time, in order.
"""


def bounded_run(
    engine: Engine, actions: Sequence[Action], horizon_s: int, *details: Detail
) -> Trace:
    """A whole run that raises SolverError if EPANET gets stuck in tiny steps."""
    engine.max_solves = engine.solves + MAX_SOLVES
    return engine.run(actions, horizon_s, *details)


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a planner finds: the network, its state, the limits and what is decided already."""

    model: Model
    conditions: Conditions
    limits: Limits
    horizon_s: int = DAY_S

    @property
    def network(self) -> Network:
        return self.model.network

    @cached_property
    def edges_s(self) -> list[int]:
        """The plan's start, each whole hour of the clock after it, and its end."""
        first_s = HOUR_S - self.conditions.demand_offset_s
        return [0, *range(first_s, self.horizon_s, HOUR_S), self.horizon_s]

    @property
    def hours(self) -> int:
        return len(self.edges_s) - 1

    @cached_property
    def shut(self) -> list[dict[int, frozenset[str]]]:
        """By hour, from its start and from each change within it: the links that what is decided
        already keeps shut.
        """
        given = Timetable(self.model, self.conditions.given)
        return [
            {
                at_s: frozenset(
                    k for k, position in given.at(at_s).positions.items() if not position
                )
                for at_s in (begin_s, *(t for t in given.times_s if begin_s < t < end_s))
            }
            for begin_s, end_s in pairwise(self.edges_s)
        ]

    def given(self, actions: Sequence[Action]) -> Scenario:
        conditions = replace(self.conditions, given=(*self.conditions.given, *actions))
        return replace(self, conditions=conditions)


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some hours, as simulated."""

    trace: Trace
    firsts: Ints
    """Each hour's first state."""
    seconds: Floats
    """How long each state holds."""
    end_levels_m: Floats

    def totals(self, rates: Floats) -> Floats:
        """By hour: the sum of each state's rate times its seconds."""
        return np.add.reduceat((rates.T * self.seconds).T, self.firsts)

    def least(self, values: Floats) -> Floats:
        return np.minimum.reduceat(values, self.firsts)


class Hours:
    """Simulates the whole horizon, or chosen hours of it from the states of an earlier run."""

    def __init__(self, scenario: Scenario, accuracy: float | None = None) -> None:
        self.scenario = scenario
        self.engine = Engine(scenario.model, scenario.conditions, accuracy=accuracy)
        self._entries: list[tuple[list[float], dict[str, float], Floats | None]] = []
        self._steps = HOUR_S // self.engine.step_s + 1

    @property
    def are_independent(self) -> bool:
        return not (self.scenario.network.tanks or self.scenario.model.household_hours)

    def whole(self, arrange: Arrange, keep: bool = False) -> Stretch:
        """The whole horizon. With `keep`, later calls of `again` start from its states."""
        engine, ruled, entries = self.engine, self.scenario.network.ruled_links, []

        def enter(hour: int) -> None:
            if keep:
                positions = engine.positions(ruled) if ruled and hour else self._first_positions
                entries.append(
                    (
                        engine.levels_m(),
                        positions,
                        engine.supply_state.owed_m3 if engine.supply_state else None,
                    )
                )

        engine.restart()
        stretch = self._play(range(self.scenario.hours), enter, arrange)
        self._entries = entries or self._entries
        return stretch

    def again(
        self,
        hours: Sequence[int],
        arrange: Arrange,
        level_offsets_m: Floats | None = None,
    ) -> Stretch:
        """Each of these hours, in rising order, from the state kept for its start."""
        engine = self.engine

        def enter(hour: int) -> None:
            levels, positions, owed_m3 = self._entries[hour]
            engine.jump(
                self.scenario.edges_s[hour],
                levels if level_offsets_m is None else list(levels + level_offsets_m),
            )
            engine.set_positions(positions)
            if engine.supply_state is not None and owed_m3 is not None:
                engine.supply_state.owed_m3 = owed_m3

        return self._play(hours, enter, arrange)

    def start_levels_m(self, hour: int) -> Floats:
        return np.array(self._entries[hour][0])

    @cached_property
    def _first_positions(self) -> dict[str, float]:
        network, told = self.scenario.network, self.scenario.conditions.positions
        names = {network.link_ids[link]: link for link in network.ruled_links}
        return {n: told.get(n, float(network.initial_positions[k])) for n, k in names.items()}

    def _play(
        self, hours: Sequence[int], enter: Callable[[int], None], arrange: Arrange
    ) -> Stretch:
        engine, edges = self.engine, self.scenario.edges_s
        trace = Trace(engine.network, "demands", rows=len(hours) * self._steps + 2)
        firsts, untils, ends = [], [], []
        for hour in hours:
            enter(hour)
            engine.catch_up()
            later = arrange(hour) or ()
            firsts.append(len(trace.recorded_s))
            engine.max_solves = engine.solves + self._steps + SPARE_SOLVES
            for at_s, change in later:
                engine.advance(at_s, trace)
                engine.catch_up()
                change()
            engine.advance(edges[hour + 1], trace)
            untils += [*trace.recorded_s[firsts[-1] + 1 :], edges[hour + 1]]
            ends.append(engine.levels_m())
        seconds = np.array(untils, dtype=float) - trace.times_s
        return Stretch(trace, np.array(firsts), seconds, np.array(ends))
