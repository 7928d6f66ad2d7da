"""A response problem.

A lever is a hydrant, valve or pump that may be operated. A tactic is an array of each lever's value
in each period, and each change of a value is an operation.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ops_service.planning.hourly_simulation import Scenario
from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.model import Action
from simulator_twin.quality.sources import Injection
from simulator_twin.quality.transport import Flows

Objective = Literal["mass", "nodes", "recovery"]
SEARCH_STEP_S = 900
"""The step of the flows that carry the contaminant in a search. On longer steps a search finds and
exploits the transport's errors. The value was chosen by judgement.
"""
UNTOLD = -1
"""A pump that is left to what it would do anyway."""


@dataclass(frozen=True)
class Lever:
    """Its values are 1 for open or running and 0 for shut or stopped."""

    kind: Literal["hydrant_flow", "link_status", "pump_speed"]
    id: str
    now: int
    full: float = 1.0
    """The flow or speed that 1 stands for."""
    delay_s: int = 0
    """Before a crew can be there."""


@dataclass(frozen=True, eq=False)
class Known:
    """A known injection on the network file's own day, which EPANET can then simulate."""

    scenario: Scenario
    injection: Injection
    respond_s: int


@dataclass(frozen=True, eq=False)
class ResponseProblem:
    """The scenario begins with the response. Injections count from the start of `past`."""

    scenario: Scenario
    past: Flows
    injections: tuple[Injection, ...]
    """Equally likely."""
    levers: tuple[Lever, ...]
    objective: Objective
    threshold_mg_per_l: float
    period_s: int
    max_operations: int
    min_served: float
    usual: tuple[Action, ...] = ()
    """What happens without a response."""
    standing: tuple[Action, ...] | None = None
    """What is still to come of a response that is under way."""
    keeps_shut: bool = False
    """No valve is reopened; that is left to a person."""
    known: Known | None = None

    @cached_property
    def periods(self) -> int:
        return math.ceil(self.scenario.horizon_s / self.period_s)

    @cached_property
    def idle(self) -> Ints:
        """The tactic that does nothing."""
        now = np.array([lever.now for lever in self.levers], dtype=np.int64)
        return np.repeat(now[:, None], self.periods, axis=1)

    @cached_property
    def lever_nodes(self) -> Ints:
        """Two for each lever."""
        network = self.scenario.network
        nodes = [
            [network.nodes[each.id]] * 2
            if each.kind == "hydrant_flow"
            else network.link_ends[network.links[each.id]]
            for each in self.levers
        ]
        return np.array(nodes, dtype=np.int64).reshape(-1, 2)

    def changes(self, tactic: Ints) -> Ints:
        """By operation: its period and its lever."""
        return np.argwhere(np.diff(tactic, prepend=self.idle[:, :1]).T)

    def actions(self, tactic: Ints) -> list[Action]:
        """A crew's first operation waits for it to arrive."""
        return [
            Action(
                max(k * self.period_s, lever.delay_s),
                lever.kind,
                lever.id,
                lever.full * int(tactic[j, k]),
            )
            for k, j in self.changes(tactic).tolist()
            for lever in [self.levers[j]]
        ]

    def tactic(self, actions: Iterable[Action]) -> Ints:
        """The nearest to these actions."""
        tactic, rows = (
            self.idle.copy(),
            {(each.kind, each.id): k for k, each in enumerate(self.levers)},
        )
        for action in sorted(actions, key=lambda each: each.at_s):
            if (row := rows.get((action.kind, action.target))) is not None:  # type: ignore[arg-type]
                tactic[row, round(action.at_s / self.period_s) :] = action.value > 0
        return tactic

    def within_rules(self, tactic: Ints) -> Ints:
        """The nearest tactic that respects delays, and never hands a pump back."""
        tactic = tactic.copy()
        for k, lever in enumerate(self.levers):
            if lever.delay_s:
                too_late = lever.delay_s >= self.scenario.horizon_s
                tactic[k, : None if too_late else lever.delay_s // self.period_s] = lever.now
            if lever.kind == "link_status" and self.keeps_shut:
                np.minimum.accumulate(tactic[k], out=tactic[k])
            elif lever.kind == "pump_speed":
                for period in np.flatnonzero(tactic[k] == UNTOLD):
                    tactic[k, period] = tactic[k, period - 1] if period else lever.now
        return tactic


@dataclass(frozen=True, eq=False)
class Harm:
    """Expected, from the start of the response to the horizon."""

    mass_kg: float
    node_hours: float
    recovery_s: float
    """The horizon, for an injection that outlasts it."""
    recovers: float
    """The chance that every consumer is clean by the horizon."""
    contaminated_at_end: float
    """The number of consumers over the threshold in the last step."""
    served_share: float
    breach: float
    """Of the limits; 0 for none."""
    exposure: Floats | None = None
    """By lever: about how much contaminant passes it."""

    def by(self, objective: Objective) -> float:
        """The harm in the objective's unit: kilograms, consumer-hours, or hours to recovery.

        The small added terms break ties. Their weights were chosen by judgement.
        """
        if (
            objective == "recovery"
        ):  # the lesser terms guide a search while recovery is out of reach
            return self.recovery_s / 3600 + 0.1 * self.contaminated_at_end + 1e-3 * self.node_hours
        return self.mass_kg if objective == "mass" else self.node_hours + 1e-3 * self.mass_kg
