"""A plan: its actions, and what the simulation of those actions showed."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ops_service.planning.figures import PressureFigures, ResponseFigures, RotationFigures
from ops_service.planning.value import Value
from simulator_twin.network.model import Action

Limit = Literal[
    "low_level", "high_level", "end_level", "low_pressure", "high_pressure",
    "pump_flow", "starts", "run_or_rest", "index", "water", "share", "priority", "served",
    "balance", "daily_licence", "yearly_licence", "licence_pace", "low_flow", "high_flow",
    "flow_ramp", "flow_changes", "pumps_running", "power", "turnover", "wear",
]  # fmt: skip
SERIES = {
    "pump_speed": "pump/{}/speed",
    "valve_setting": "valve/{}/setting",
    "throttle": "valve/{}/loss",
    "link_status": "valve/{}/open",
    "hydrant_flow": "hydrant/{}/flow_lps",
    "supply": "zone/{}/supply",
}


class Margin(Value):
    """How near a plan comes to one limit at one asset, where it comes nearest."""

    asset: str
    limit: Limit
    at_s: int
    amount: float
    """Room to spare; negative for a shortfall."""
    unit: str
    duration_s: int = 0
    """How long a shortfall lasts in all."""
    text: str
    count: int = 1
    """The consumers that it stands for, where there are too many to list."""
    unavoidable: bool = False
    """Of a shortfall: it has been shown that no operation could meet the limit."""
    cause: str = ""
    waiver: str = ""
    """The key of the site file that would lift the limit."""


class PumpUse(Value):
    id: str
    scheduled: bool
    cost: float
    energy_kwh: float
    hours: float
    starts: int


class SourceUse(Value):
    id: str
    volume_m3: float
    cost: float
    lowest_flow_lps: float
    highest_flow_lps: float
    flows_lps: list[float]
    """At each of the plan's `times_s`."""


class OwnRules(Value):
    """The same start and demands under the network file's own controls."""

    cost: float
    stored_water_credit: float
    """The worth of the water that the plan leaves in the tanks beyond what the rules leave."""
    saving: float
    saving_share: float | None
    """Of `cost`."""
    shortfalls: list[Margin]


class FrontPoint(Value):
    cost: float
    index: float
    knee: bool
    actions: list[Action]


class Front(Value):
    index: str
    points: list[FrontPoint]


class Plan(Value):
    actions: list[Action]
    horizon_s: int
    method: str
    cost: float
    """Energy, peak charge, water and starts."""
    peak_cost: float
    water_cost: float = 0.0
    start_cost: float = 0.0
    energy_kwh: float
    peak_kw: float
    pumps: list[PumpUse]
    sources: list[SourceUse] = []
    own_rules: OwnRules | None
    indices: dict[str, float]
    shortfalls: list[Margin]
    binding: list[Margin]
    margins: list[Margin]
    times_s: list[int]
    levels_m: dict[str, list[float]]
    level_bands_m: dict[str, tuple[list[float], list[float]]] = {}
    """Of a live plan: the 90% interval of its levels, were it never redone."""
    prices_per_kwh: list[float]
    """From each of `times_s` on, averaged over the pumps."""
    notices: list[str] = []
    evaluations: int = 0
    front: Front | None = None
    pressure: PressureFigures | None = None
    rotation: RotationFigures | None = None
    response: ResponseFigures | None = None

    def with_causes(self, explained: list[Margin]) -> Plan:
        """Puts each of these shortfalls in the place of the one for the same asset and limit."""
        known = {(each.asset, each.limit): each for each in explained}

        def marked(margin: Margin) -> Margin:
            return known.get((margin.asset, margin.limit), margin) if margin.amount < 0 else margin

        lists = {"shortfalls": self.shortfalls, "margins": self.margins}
        return self.model_copy(update={key: list(map(marked, each)) for key, each in lists.items()})

    def level_at(self, tank: str, time_s: float) -> float:
        return float(np.interp(time_s, self.times_s, self.levels_m[tank]))

    def values_at(self, time_s: float) -> dict[str, float]:
        """The planned levels and settings, by series name."""
        levels = {f"tank/{tank}/level_m": self.level_at(tank, time_s) for tank in self.levels_m}
        return levels | {
            SERIES[a.kind].format(a.target): a.value for a in self.actions if a.at_s <= time_s
        }

    def speed_at(self, pump: str, time_s: float) -> float | None:
        told = [
            a.value
            for a in self.actions
            if (a.kind, a.target) == ("pump_speed", pump) and a.at_s <= time_s
        ]
        return told[-1] if told else None
