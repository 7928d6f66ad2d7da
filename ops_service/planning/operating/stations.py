"""Pumping stations: how many pumps may run at once, and how much power they may draw."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.operating.states import Gauge, literal
from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.hydraulics.trace import Trace


@dataclass(frozen=True)
class PowerWindow:
    """A lower cap for a time, as in demand response."""

    from_s: int
    until_s: int
    max_kw: float


@dataclass(frozen=True)
class Station:
    name: str
    columns: tuple[int, ...]
    """The places of its pumps among the network's."""
    max_running: int | None = None
    max_kw: float = math.inf
    windows: tuple[PowerWindow, ...] = ()
    even_wear: bool = False

    def on_grid(self, edges_s: Ints) -> Station:
        windows = (
            PowerWindow(
                int(edges_s[edges_s <= each.from_s].max(initial=0)),
                int(edges_s[edges_s >= each.until_s].min(initial=edges_s[-1])),
                each.max_kw,
            )
            for each in self.windows
        )
        return replace(self, windows=tuple(windows))

    def caps_kw(self, times_s: Ints, untils_s: Ints) -> Floats:
        """The lowest cap in force between each time and its end."""
        caps = np.full(len(times_s), self.max_kw)
        for each in self.windows:
            inside = (times_s < each.until_s) & (untils_s > each.from_s)
            caps[inside] = np.minimum(caps[inside], each.max_kw)
        return caps

    def gauges(self, trace: Trace, untils_s: Ints) -> Iterator[Gauge]:
        name = f"station {literal(self.name)}"
        if self.max_running is not None:
            running = self._running(trace).sum(axis=1).astype(float)
            most = np.full(len(running), float(self.max_running))
            says = name + " has {value:g} running, of the {bound:g} that may run at once,"
            yield Gauge("pumps_running", self.name, running, most, "pumps", says)
        if self.windows or math.isfinite(self.max_kw):
            power_kw = trace.power_kw[:, self.columns].sum(axis=1)
            says = name + " draws {value:.1f} kW, against a cap of {bound:g} kW,"
            caps_kw = self.caps_kw(trace.times_s, untils_s)
            yield Gauge("power", self.name, power_kw, caps_kw, "kW", says)

    def leaves_no_room(self, trace: Trace, power: Gauge) -> Flags:
        """By state: a pump rests that the cap has no room for, going by the pumps' usual power."""
        running, power_kw = self._running(trace), trace.power_kw[:, self.columns]
        usual_kw = power_kw.max(axis=0)
        usual_kw = np.where(usual_kw > 0, usual_kw, usual_kw.max() or np.inf)
        return np.asarray((~running & (usual_kw > power.rooms[:, None])).any(axis=1))

    def _running(self, trace: Trace) -> Flags:
        return trace.pump_flows_lps[:, self.columns] > MIN_PUMP_FLOW_LPS
