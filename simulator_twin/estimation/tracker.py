"""Carries a model forward in time, through the switches that were seen in the field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import FULLY_OPEN
from simulator_twin.network.model import Mains, Model, file_time_s
from simulator_twin.network.running_positions import usual_open_position

MAX_SOLVES = 4000
"""Between two switches. It ends a simulation that is stuck in tiny steps. Chosen by judgement."""


@dataclass(frozen=True)
class Switch:
    """A pump or valve was seen to take a position."""

    at: datetime
    link: int
    position: float | None
    """None when the link is no longer seen, and so is taken to follow the file's rules."""


class Tracker:
    """The filter's process model.

    Once a link's position has been reported, the file's controls no longer move it, unless
    `follow_rules` is set.
    """

    def __init__(self, model: Model, zone: tzinfo, follow_rules: bool) -> None:
        self.engine, self._network = Engine(model), model.network
        self._zone, self._follow_rules = zone, follow_rules
        self._links = self._network.controlled_links.tolist()
        self._when_open: dict[int, float] = {}
        self.seen: set[int] = set()
        """The links whose positions are being reported, and their bypasses."""

    def on(self, model: Model, at: datetime | None) -> Tracker:
        """One that goes on from here with another model of the same network."""
        other, engine = Tracker(model, self._zone, self._follow_rules), self.engine
        other._links, other._when_open, other.seen = self._links, self._when_open, self.seen
        if at is not None:
            other.start(at)
        mains = engine.mains
        engine.set_mains(Mains())  # so that its links show what they will return to
        for link in filter(engine.rules.is_suspended, self._links):
            other.engine.rules.suspend(link)
        other.engine.set_positions(self.positions())
        for each in (engine, other.engine):
            each.set_mains(mains)
        if engine.supply_state is not None and other.engine.supply_state is not None:
            other.engine.supply_state.set_hydrants(engine.supply_state.hydrants_lps)
            other.engine.supply_state.owed_m3 = engine.supply_state.owed_m3
        return other

    def start(self, at: datetime) -> None:
        self._run(at, 0, np.ones(len(self.engine.model.zones)))
        self.engine.follow_timers(self._network.ruled_links)

    def advance(
        self,
        levels_m: Floats,
        span: tuple[datetime, datetime],
        switches: Sequence[Switch],
        scales: Floats,
    ) -> Floats:
        """The levels at the end of a span, from these at its beginning."""
        now, end = span
        self.engine.jump(0, levels_m.tolist())
        for switch in [*sorted(switches, key=lambda each: each.at), None]:
            until = end if switch is None else min(max(switch.at, now), end)
            self._run(now, int(until.timestamp()) - int(now.timestamp()), scales)
            now = until
            if switch is not None:
                self._switch(switch.link, switch.position)
        return np.array(self.engine.levels_m())

    def positions(self) -> dict[str, float]:
        """Of the pumps, the links on rules and any others that have been seen."""
        return self.engine.positions(self._links)

    def _run(self, start: datetime, seconds: int, scales: Floats) -> None:
        engine = self.engine
        engine.begin_at(file_time_s(self._network, start, self._zone), np.maximum(scales, 0))
        engine.max_solves = engine.solves + MAX_SOLVES
        engine.advance(seconds, Trace(self._network, rows=8))

    def _switch(self, link: int, position: float | None) -> None:
        if position is None:
            self.engine.hand_back(link)
            self.engine.follow_timers([link])
            self.seen.difference_update(self.engine.interlocked(link))
            return
        self.seen.update(self.engine.interlocked(link))
        if link not in self._links:
            self._links.append(link)
        if not self._follow_rules:
            self.engine.take_over(link)
        # A control valve that shows as open is regulating, at the setting it had.
        if self._network.link_kinds[link] != "pump":
            (present,) = self.engine.positions([link]).values()
            self._when_open[link] = (
                present
                or self._when_open.get(link)
                or usual_open_position(self._network, self._network.link_ids[link])
            )
            position = self._when_open[link] if position == FULLY_OPEN else position
        self.engine.set_position(link, position)
