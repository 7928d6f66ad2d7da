"""What is worth telling of the learned values: where the model is wrong, and which sensors are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from simulator_twin.learning.knowledge import Knowledge
from simulator_twin.learning.parameters import Parameters
from simulator_twin.learning.values import IN_METRES, Quantity, Value
from simulator_twin.network.elements import HOUR_S

WORTH_TELLING: dict[Quantity, float] = {
    "pump_delivery": 0.04,
    "pump_efficiency": 0.03,
    "tank_area": 0.05,
    "friction": 0.15,
    "zone_demand": 0.1,
    "level_offset": 0.1,
    "pressure_offset": 1.0,
    "flow_gain": 0.04,
    "valve_setting": 1.0,
}
"""The whole interval must lie this far from the file's value: a logarithm, or metres. Chosen by
judgement.
"""
LEAST_HOURS = 12
"""Before so many are learned, only a sudden change is told."""
OF_SENSORS = ("level_offset", "pressure_offset", "flow_gain")
OF_PUMPS = ("pump_delivery", "pump_efficiency")


@dataclass(frozen=True)
class Finding:
    subject: Literal["model", "sensor"]
    """Which of the two is wrong."""
    kind: Quantity | Literal["shut_valve", "demand_lag"]
    element: str
    text: str
    value: Value | None = None
    since_s: float | None = None
    """When it changed, if that was seen."""


def findings(parameters: Parameters, known: Knowledge, values: list[Value]) -> list[Finding]:
    changed = {
        (quantity, change.element): change.at_s
        for change in known.changes
        for quantity in (OF_PUMPS if change.suspect == "pump" else [change.kind])
    }
    found = [
        Finding("model", "shut_valve", pipe, f"a valve seems to be shut in or near pipe {pipe}")
        for pipe in known.shut_pipes
    ]
    for each in values:
        low, high = (
            x if each.quantity in IN_METRES else math.log(x) for x in (each.low, each.high)
        )
        is_ripe = known.hours_seen >= LEAST_HOURS or (each.quantity, each.element) in changed
        if is_ripe and each.is_informed and max(low, -high) > WORTH_TELLING[each.quantity]:
            found.append(
                Finding(
                    "sensor" if each.quantity in OF_SENSORS else "model",
                    each.quantity,
                    each.element,
                    _text(each),
                    each,
                    changed.get((each.quantity, each.element)),
                )
            )
    if known.lag_s and parameters.model.zones and known.hours_seen >= LEAST_HOURS:
        way = "later" if known.lag_s > 0 else "earlier"
        text = f"demand comes {abs(known.lag_s) / HOUR_S:g} h {way} than the file's patterns say"
        found.append(Finding("model", "demand_lag", "", text))
    return found


def _text(found: Value) -> str:
    name = found.element
    if found.quantity == "valve_setting":
        side = "above" if found.value > 0 else "below"
        return f"valve {name} holds a pressure {abs(found.value):.1f} m {side} the file's setting"
    if found.quantity in IN_METRES:
        return f"{name} reads {abs(found.value):.2f} m too {'high' if found.value > 0 else 'low'}"
    share, way = f"{abs(found.value - 1):.0%}", "more" if found.value > 1 else "less"
    return {
        "pump_delivery": f"pump {name} delivers {share} {way} than its curve",
        "pump_efficiency": f"pump {name} is {share} {way} efficient than the file says",
        "tank_area": f"tank {name} holds {share} {way} per metre than the file says",
        "friction": f"the pipes of {name} have {share} {way} friction than the file says",
        "zone_demand": f"{name} draws {share} {way} than the file says",
        "flow_gain": f"{name} reads {share} too {'high' if found.value > 1 else 'low'}",
    }[found.quantity]
