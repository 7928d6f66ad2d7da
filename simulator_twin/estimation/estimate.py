"""What the twin believes at one moment."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from simulator_twin.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each `spread` is one standard deviation."""

    at: datetime
    levels_m: Floats
    level_spreads_m: Floats
    levels_measured: Flags
    """Where a believed sensor backs the level; elsewhere the model stands in."""
    demand_scales: Floats
    """By zone, relative to the file's patterns."""
    demands_lps: Floats
    demand_spreads_lps: Floats
    demands_seen: Flags
    """Where the sensors say much more of the zone's demand than the forecast does."""
    pressures_m: Floats
    """By node."""
    pressure_spreads_m: Floats
    flows_lps: Floats
    power_kw: Floats
    positions: dict[str, float]
    hydrants_lps: dict[str, float]
    supplied: Flags
    """By consumer, as are the next three."""
    delivered_lps: Floats
    wanted_lps: Floats
    owed_m3: Floats | None
    leakage_lps: float
    residuals: dict[str, float]
    """By sensor just read: the reading less what the twin foresaw."""
    suspects: dict[str, str]
    accuracy: float | None
