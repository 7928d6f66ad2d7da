"""What a utility's record shows before anything is connected: the result of `waterops assess`."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from ops_service.planning.value import Value
from ops_service.savings.totals import Parts
from ops_service.store.twin_records import LearnedValue, TwinFinding
from simulator_twin.arrays import Floats


class Assessment(Value):
    start: datetime
    end: datetime
    """Of the hours that were run again."""
    hours_learned: int
    held_out_errors: dict[str, tuple[float, float]]
    """Before and after learning."""
    values: list[LearnedValue]
    findings: list[TwinFinding]
    recorded_cost: float
    metered_share: float
    """Of the recorded energy. The rest is estimated."""
    cost: float
    """With the service in control, corrected for stored water."""
    saving: float
    parts: Parts
    plans: int
    evaluations: int
    """The simulations that a plan had time for: their median."""
    controlled_share: float
    limit_violation_minutes: float
    own_rules_violation_minutes: float
    """Of the network file's rules, on the same plant and demands."""


@dataclass(frozen=True, eq=False)
class Course:
    """How one way of running the network went."""

    times: list[datetime]
    levels_m: Floats
    energy_costs: Floats
    """Since the start."""
