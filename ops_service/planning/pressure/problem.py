"""A valve setting problem. A search moves each valve along its travel, from 0 to 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ops_service.planning.figures import ValveSetting
from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import FULLY_OPEN, LinkKind, Network
from simulator_twin.network.model import LEAST_SETTING, Action, ActionKind
from simulator_twin.network.valve_curve import ValveCurve

Objective = Literal["reliability", "leakage"]
BY_LOSS = ("pipe", "check_valve", "tcv")
"""Links whose position is a loss coefficient."""

TYPICAL_LOSS_M = 5.0
"""The head loss, at a link's usual flow, that scales a throttle's travel. Chosen by judgement."""


@dataclass(frozen=True)
class Valve:
    id: str
    kind: LinkKind
    least: float
    """Its range, as positions."""
    most: float
    curve: ValveCurve

    @property
    def action_kind(self) -> ActionKind:
        return "throttle" if self.kind in ("pipe", "check_valve") else "valve_setting"

    @property
    def unit(self) -> Literal["% open", "m", "L/s"]:
        return (
            "L/s" if self.kind == "fcv" else "m" if self.kind in ("prv", "psv", "pbv") else "% open"
        )

    @property
    def widest(self) -> float:
        """The position that holds the water back least."""
        return self.most if self.kind in ("prv", "fcv", "pcv") else self.least

    def shown(self, position: float) -> float:
        """In the unit that people and actuators use. 0 is shut."""
        position = max(self.widest, LEAST_SETTING) if position == FULLY_OPEN else position
        return self.curve.percent_open(position) if position and self.kind in BY_LOSS else position

    def position(self, shown: float) -> float:
        if shown <= 0:
            return 0.0
        return max(self.curve.loss(shown), LEAST_SETTING) if self.kind in BY_LOSS else shown

    def setting(self, at_s: int, value: float) -> ValveSetting:
        shown = float(f"{self.shown(max(value, LEAST_SETTING)):.3g}")
        return ValveSetting(valve=self.id, at_s=at_s, value=value, shown=shown, unit=self.unit)


@dataclass(frozen=True, eq=False)
class PressureProblem:
    valves: tuple[Valve, ...]
    objective: Objective = "reliability"
    hourly: bool = True
    by_hand: tuple[Valve, ...] = ()
    """These stay as they are. The plan only proposes better settings for them."""
    previous: tuple[Action, ...] = ()
    steadiness: float = 2e-4
    """What moving every valve over its whole travel costs, as a share of the objective."""
    demand_margins: Floats | None = None
    """By hour and zone: how much more demand the settings must be able to serve."""
    variants: bool = False


class Travel:
    """Maps 0 (widest) to 1 onto each valve's range, so that equal steps have like effects."""

    def __init__(self, valves: Sequence[Valve], network: Network, usual: Trace) -> None:
        self._by_loss = np.array([valve.kind in BY_LOSS for valve in valves])
        links = [network.links[valve.id] for valve in valves]
        areas_m2 = math.pi * (network.diameters_mm[links] / 2000) ** 2
        velocities = np.abs(usual.field("flows")[:, links]).mean(axis=0) / 1000 / areas_m2
        self._typical = 2 * 9.81 * TYPICAL_LOSS_M / np.maximum(velocities, 0.1) ** 2
        self._widest = np.array([valve.widest for valve in valves])
        self._start = self._straighten(self._widest)
        narrowest = [valve.least + valve.most - valve.widest for valve in valves]
        self._span = self._straighten(np.array(narrowest)) - self._start

    def positions(self, travels: Floats) -> Floats:
        straight = self._start + self._span * travels
        # The loss first grows in step with the travel; toward the end, the flow falls in step.
        losses = self._typical * straight / np.maximum(1 - straight, 1e-9) ** 2
        return np.maximum(np.where(self._by_loss, losses, straight), LEAST_SETTING)

    def travels(self, positions: Floats) -> Floats:
        straight = self._straighten(np.where(positions < 0, self._widest, positions))
        travels = np.clip((straight - self._start) / np.where(self._span, self._span, 1), 0, 1)
        return np.where(positions == 0, 1.0, travels)

    def _straighten(self, positions: Floats) -> Floats:
        ratios = positions / self._typical
        inverse = 2 * ratios / (2 * ratios + 1 + np.sqrt(4 * ratios + 1))
        return np.where(self._by_loss, inverse, positions)
