"""The states a simulation passes through, as arrays with one row per state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from simulator_twin.arrays import Flags, Floats, Ints
from simulator_twin.network.elements import FULLY_OPEN, HOUR_S, Network
from simulator_twin.network.toolkit import EN, read_links, read_nodes

Detail = Literal["positions", "demands", "efficiency", "quality"]

AMPLE_M = 1000.0
"""The room given to a consumer whose zone is off: so large that it is never the least."""
# Both were chosen by judgement.
NO_FLOW_LPS = 0.05
MAX_HEAD_ERROR_M = 1.0
"""With a pump stalled, a link's head loss may be this far from what its flow gives."""
_NODE_FIELDS = {
    "heads": EN.HEAD,
    "inflows": EN.DEMAND,
    "delivered": EN.DEMANDFLOW,
    "wanted": EN.FULLDEMAND,
    "quality": EN.QUALITY,
}
_LINK_FIELDS = {
    "flows": EN.FLOW,
    "energy": EN.ENERGY,
    "states": EN.PUMP_STATE,
    "settings": EN.SETTING,
    "efficiency": EN.PUMP_EFFIC,
}
_DETAILS = {
    "positions": ("states", "settings"),
    "demands": ("inflows", "delivered", "wanted"),
    "efficiency": ("efficiency",),
    "quality": ("quality",),
}


class Trace:
    """An engine records into a trace; read it only once the recording is over."""

    def __init__(self, network: Network, *details: Detail, rows: int = 64) -> None:
        self.network = network
        self.recorded_s: list[int] = []
        self.unbalanced_s: list[int] = []
        """Times at which EPANET ran out of trials."""
        self.unsolved_s: list[int] = []
        """Those of them at which further trials did not help, so that the state is wrong."""
        self.head_errors_m: list[float] = []
        """By state, if the trace holds positions: the most that a link's head loss is out."""
        self._supplied: list[Flags] = []
        self._columns: dict[str, slice] = {}
        self._readers = []
        width = 0
        for name in ("heads", "flows", "energy", *(n for d in details for n in _DETAILS[d])):
            on_nodes = name in _NODE_FIELDS
            size = len(network.node_ids if on_nodes else network.link_ids)
            code = (_NODE_FIELDS if on_nodes else _LINK_FIELDS)[name]
            self._readers.append((read_nodes if on_nodes else read_links, code, 8 * width))
            self._columns[name] = slice(width, width + size)
            width += size
        self._rows = np.empty((rows, width))
        self._address, self._stride = self._rows.ctypes.data, 8 * width

    def record(self, handle: int, now_s: int) -> None:
        row = len(self.recorded_s)
        if row == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
            self._address = self._rows.ctypes.data
        address = self._address + row * self._stride
        for read, code, offset in self._readers:
            read(handle, code, address + offset)
        self.recorded_s.append(now_s)

    def correct_wanted(self, wanted_lps: Floats) -> None:
        """EPANET is told only what consumers draw, where their demand follows the pressure."""
        self.field("wanted")[-1, self.network.consumers] = wanted_lps

    def mark_supply(self, supplied: Flags, cut_off: Ints) -> None:
        """For the last state: the consumers meant to have water, and the nodes that cannot."""
        self._supplied.append(supplied)
        if len(cut_off):
            self.field("heads")[-1, cut_off] = self.network.elevations_m[cut_off]

    def holds(self, name: str) -> bool:
        return name in self._columns

    def field(self, name: str) -> Floats:
        return self._rows[: len(self.recorded_s), self._columns[name]]

    @cached_property
    def times_s(self) -> Ints:
        return np.array(self.recorded_s, dtype=np.int64)

    @cached_property
    def steps_s(self) -> Ints:
        """How long each state holds; the last one only marks the end."""
        return np.diff(self.times_s, append=self.recorded_s[-1])

    @cached_property
    def levels_m(self) -> Floats:
        return self.pressures_m(self.network.tank_nodes)

    @cached_property
    def power_kw(self) -> Floats:
        return self.field("energy")[:, self.network.pump_links]

    @cached_property
    def energy_kwh(self) -> float:
        """Used by all the pumps."""
        return float(self.steps_s @ self.power_kw.sum(axis=1)) / HOUR_S

    @cached_property
    def peak_kw(self) -> float:
        """Of all the pumps together. The last state holds for no time, so it is left out."""
        return float(self.power_kw[:-1].sum(axis=1).max())

    @cached_property
    def pump_flows_lps(self) -> Floats:
        return self.field("flows")[:, self.network.pump_links]

    @cached_property
    def falsely_stalled(self) -> Flags:
        """By state and pump: it is open with no flow, and the heads do not fit that.

        EPANET stops once the flows change little in all, and one stalled pump adds nothing.
        """
        pumps = self.network.pump_links
        is_open = (self.field("states")[:, pumps] > EN.PUMP_CLOSED) & (
            self.field("settings")[:, pumps] > 0
        )
        is_off = np.array(self.head_errors_m)[:, None] > MAX_HEAD_ERROR_M
        return np.asarray(is_open & (self.pump_flows_lps < NO_FLOW_LPS) & is_off)

    @cached_property
    def wrong_s(self) -> list[int]:
        """The times of the states that cannot be trusted, as far as the trace can tell."""
        false_s = self.times_s[self.falsely_stalled.any(axis=1)] if self.head_errors_m else ()
        return sorted({*self.unsolved_s, *map(int, false_s)})

    @cached_property
    def tank_inflows_lps(self) -> Floats:
        links, signs = self.network.tank_feeds
        return self.field("flows")[:, links] @ signs

    @cached_property
    def spills_lps(self) -> Floats:
        """By state and tank: what it takes in while it is full.

        That overflows if the file allows it. EPANET 2.3 also loses it at times if it does not.
        """
        tops_m = [tank.max_level_m for tank in self.network.tanks]
        return np.asarray(self.tank_inflows_lps.clip(0) * (np.abs(self.levels_m - tops_m) < 1e-7))

    @cached_property
    def pumped_m3(self) -> float:
        """Summed over the pumps, so water that a booster lifts again counts again."""
        return float(self.steps_s @ self.pump_flows_lps.clip(0).sum(axis=1) / 1000)

    @cached_property
    def delivered_lps(self) -> Floats:
        """By state and consumer, as is `wanted_lps`."""
        return self.field("delivered")[:, self.network.consumers]

    @cached_property
    def wanted_lps(self) -> Floats:
        return self.field("wanted")[:, self.network.consumers]

    @cached_property
    def demand_while_supplied_lps(self) -> Floats:
        """By state: the total demand of the consumers whose zones a rotation has not turned off."""
        return np.asarray((self.wanted_lps * self.supplied).sum(axis=1))

    @cached_property
    def delivered_m3(self) -> float:
        """To all consumers, without leakage."""
        return self._delivered_litres / 1000

    @cached_property
    def served_share(self) -> float:
        """The water delivered, as a share of the demand while supplied."""
        wanted_litres = float(self.steps_s @ self.demand_while_supplied_lps)
        return self._delivered_litres / max(wanted_litres, 1e-9)

    @cached_property
    def _delivered_litres(self) -> float:
        return float(self.steps_s @ self.delivered_lps.sum(axis=1))

    @cached_property
    def leakage_lps(self) -> Floats:
        """By state, in the whole network."""
        lost = self.field("inflows") - self.field("delivered")
        return np.asarray(lost[:, self.network.junctions].sum(axis=1))

    @cached_property
    def supplied(self) -> Flags:
        """By state and consumer: false while a rotation has its zone off."""
        shape = len(self.recorded_s), len(self.network.consumers)
        return np.array(self._supplied) if self._supplied else np.ones(shape, dtype=bool)

    def while_supplied(self, room_m: Floats) -> Floats:
        """Room to a pressure limit, by state and consumer. A zone that is off has no limits."""
        return np.where(self.supplied, room_m, AMPLE_M) if self._supplied else room_m

    def pressures_m(self, nodes: Ints) -> Floats:
        return self.field("heads")[:, nodes] - self.network.elevations_m[nodes]

    def positions(self, links: Ints) -> Floats:
        """What each link is told to do, even where the hydraulics hold it shut for now."""
        kinds = np.array([self.network.link_kinds[link] for link in links])
        shut = self.field("states")[:, links] == EN.PUMP_CLOSED
        settings = self.field("settings")[:, links]
        regulating = ~np.isin(kinds, ("pipe", "check_valve", "pump", "gpv")) & (settings > 0)
        unset = np.where(shut, 0.0, np.where(kinds == "pump", settings, FULLY_OPEN))
        return np.where(regulating, settings, unset)

    def named_positions(self, links: Sequence[int], row: int) -> dict[str, float]:
        values = self.positions(np.array(links, dtype=np.int64))[row].tolist()
        return {self.network.link_ids[k]: value for k, value in zip(links, values, strict=True)}

    def tanks_filled(self) -> Flags:
        tops = [tank.max_level_m - 0.001 for tank in self.network.tanks]
        return np.asarray((self.levels_m >= tops).any(axis=0))

    def tanks_emptied(self) -> Flags:
        bottoms = [tank.min_level_m + 0.0002 for tank in self.network.tanks]
        return np.asarray((self.levels_m[1:] <= bottoms).any(axis=0))

    def row_at(self, time_s: float) -> int:
        """The state in force at a time."""
        return max(int(np.searchsorted(self.times_s, time_s, side="right")) - 1, 0)

    def levels_at(self, times_s: Floats | Ints) -> Floats:
        columns = [np.interp(times_s, self.times_s, level) for level in self.levels_m.T]
        return np.array(columns).reshape(-1, len(times_s)).T
