"""Turns a list of actions, from any planners, into the settings in force at each time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby

from simulator_twin.network.elements import FULLY_OPEN
from simulator_twin.network.model import LEAST_SETTING, Action, Model


@dataclass(frozen=True)
class Settings:
    """Devices that no action has named are left out."""

    positions: Mapping[str, float] = field(default_factory=dict)
    hydrants_lps: Mapping[str, float] = field(default_factory=dict)
    zones_off: frozenset[str] = frozenset()


class Timetable:
    """Shutting wins: a valve that is shut, or is an inlet of a zone that is off, ignores its
    setting.
    """

    def __init__(self, model: Model, actions: Iterable[Action]) -> None:
        self._model = model
        self.times_s, self.settings = [-(2**30)], [Settings()]
        told: dict[str, dict[str, float]] = {}
        for at_s, group in groupby(sorted(actions, key=lambda a: a.at_s), lambda a: a.at_s):
            for action in group:
                told.setdefault(action.kind, {})[action.target] = action.value
            self.times_s.append(at_s)
            self.settings.append(self._resolve(told))

    def place(self, time_s: float) -> int:
        return bisect_right(self.times_s, time_s) - 1

    def at(self, time_s: float) -> Settings:
        return self.settings[self.place(time_s)]

    def _resolve(self, told: Mapping[str, Mapping[str, float]]) -> Settings:
        zones, supply = self._model.supply_zones, told.get("supply", {})
        is_open = {link: bool(value) for link, value in told.get("link_status", {}).items()}
        positions = dict.fromkeys(is_open, FULLY_OPEN)
        for zone, value in supply.items():
            for inlet in zones[zone].inlets:
                is_open[inlet] = is_open.get(inlet, True) and bool(value)
                positions[inlet] = self._model.network.open_position(inlet)
        for kind in ("throttle", "valve_setting"):
            positions |= {link: max(v, LEAST_SETTING) for link, v in told.get(kind, {}).items()}
        positions |= {link: 0.0 for link, opened in is_open.items() if not opened}
        return Settings(
            positions | dict(told.get("pump_speed", {})),
            dict(told.get("hydrant_flow", {})),
            frozenset(zone for zone, value in supply.items() if not value),
        )
