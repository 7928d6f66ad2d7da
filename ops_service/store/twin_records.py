"""The versions of the learned model, and the hours of the savings ledger."""

from __future__ import annotations

from datetime import datetime
from typing import Literal

from ops_service.planning.value import Value
from ops_service.store.records import Numbered

Comparison = Literal["controlled", "advised", "none"]


class LearnedValue(Value):
    quantity: str
    element: str
    value: float
    """A factor on the network file; for a gauge's offset, metres."""
    low: float
    high: float
    """The ends of its 90% interval."""
    is_informed: bool
    """Whether the readings say much of it."""


class TwinFinding(Value):
    subject: Literal["model", "sensor"]
    """Which of the two is wrong."""
    kind: str
    element: str
    text: str
    since: datetime | None = None
    """When it changed, if that was seen."""
    cost_per_year: float | None = None


class ModelVersion(Numbered):
    at: datetime
    by: str
    why: str
    hours_learned: int
    values: list[LearnedValue]
    findings: list[TwinFinding]


class Usage(Value):
    """What one way of running the network took in a stretch of time."""

    energy_cost: float = 0.0
    energy_kwh: float = 0.0
    water_cost: float = 0.0
    peak_cost: float = 0.0
    """For what it added to the month's highest power."""
    pumped_m3: float = 0.0
    delivered_m3: float = 0.0
    stored_m3: float = 0.0
    """What the tanks gained."""
    leaked_m3: float = 0.0


class SavingHour(Numbered):
    start: datetime
    end: datetime
    comparison: Comparison
    """What `other` is: the own rules, where the service was in control; the plan, where it only
    advised; or the same as `actual`.
    """
    actual: Usage
    other: Usage
    controlled_s: int
    """For which the service was in control of some device."""
    peak_saving: float = 0.0
    """Outside control: by how much this hour changed the month's saving on the peak."""
    metered_kwh: float
    bill_differences: list[float]
    """For each of several models that fit the readings: the other's bill less the actual."""
    supply_differences_m3: list[float]
    """The same for the water delivered and stored."""
    model_version: int | None
    is_settled: bool = False
    """Until then, a better model restates it."""
