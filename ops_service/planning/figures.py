"""What a plan says of its valves, its rotation and its response to a contamination."""

from __future__ import annotations

from typing import Literal

from ops_service.planning.supply_timetable import SupplyTimetable
from ops_service.planning.value import Value
from simulator_twin.network.model import Action


class PressureOutcome(Value):
    npri: float
    leakage_lps: float
    lowest_pressure_m: float
    within_limits: bool


class ValveSetting(Value):
    valve: str
    at_s: int
    value: float
    """As in the plan's action."""
    shown: float
    """What a person or an actuator sets, in `unit`."""
    unit: Literal["% open", "m", "L/s"]


class Variant(PressureOutcome):
    """Fixed settings chosen for one hour's demand, and what they do over the whole day."""

    demand: Literal["minimum", "mean", "peak"]
    settings: list[ValveSetting]


class PressureFigures(PressureOutcome):
    objective: Literal["reliability", "leakage"]
    settings: list[ValveSetting]
    untouched: PressureOutcome | None
    """With the valves left as they are."""
    variants: list[Variant] = []
    for_crews: list[ValveSetting] = []
    """Better settings for hand-operated valves. The plan counts on none of them."""


class Fairness(Value):
    uniformity: float
    supplied_share: float
    lowest_share: float


class Outage(Value):
    from_s: int
    until_s: int


class Cut(Outage):
    """An outage as the timetable has it, and when the zone's inlets are to move for it."""

    zone: str
    shut_s: int
    open_s: int
    """The water is back once the mains have refilled."""


class Draft(SupplyTimetable):
    """A timetable, what it was drawn up for, and what a day of its daily hours achieves."""

    water: str
    spared: list[str] = []
    """The zones that could not be switched."""
    is_within_water: bool = True
    """If not, no daily hours were found that keep both to the rules and to the water."""
    fairness: Fairness
    round_robin: Fairness | None
    """Equal turns, if any fit the water."""


class ZoneSupply(Value):
    zone: str
    share: float
    """Of its demand."""
    outages: list[Outage]


class Resilience(Value):
    threshold: float
    network: float
    nodal: float


class RotationFigures(Fairness):
    used_m3: list[float]
    """By calendar day, as is `available_m3`: from the plan's start to its end."""
    available_m3: list[float]
    zones: list[ZoneSupply]
    resilience: list[Resilience]
    unrotated: Fairness
    unrotated_fits: bool = False
    """Whether the water available would allow that."""
    round_robin: Fairness | None
    """Equal turns, as many as the water allows. A live plan has this in its timetable's draft."""
    changed_hours: int = 0
    """Zone-hours that differ from the timetable that was being followed."""
    cuts: list[Cut] = []
    """Of a live plan."""
    draft: Draft | None = None
    """Of a live plan: the timetable that it advises, unless that is the published one."""


class ResponseOutcome(Value):
    """From the start of the response to the horizon; over several sources, what is expected."""

    mass_kg: float
    node_hours: float
    recovery_minutes: float | None
    """None if it more likely than not lies beyond the horizon."""
    recovery_chance: float
    served_share: float


class TradeOff(ResponseOutcome):
    operations: int
    actions: list[Action]


class ResponseFigures(ResponseOutcome):
    objective: Literal["mass", "nodes", "recovery"]
    operations: int
    no_action: ResponseOutcome
    trade_off: list[TradeOff]

    @property
    def notices(self) -> list[str]:
        beyond = (
            "recovery lies beyond the horizon: some consumers are still contaminated at its end"
        )
        return [beyond] * (self.recovery_minutes is None)
