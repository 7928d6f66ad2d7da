"""The twin's estimate of the network at one moment."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from simulator_twin.arrays import Flags, Floats
from simulator_twin.network.model import SOUND_MAINS, Mains


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each `spread` is one standard deviation."""

    at: datetime
    levels_m: Floats
    level_spreads_m: Floats
    levels_measured: Flags
    """By tank: whether a sensor in use backs the level. Otherwise it comes from the model alone."""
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
    """By consumer, as are the next three: whether its supply zone is on."""
    delivered_lps: Floats
    wanted_lps: Floats
    owed_m3: Floats | None
    """What the consumer's household tank lacks of being full."""
    leakage_lps: float
    residuals: dict[str, float]
    """By sensor just read: the reading less the twin's prediction."""
    suspects: dict[str, str]
    """By sensor that is left out as frozen or biased: the reason."""
    doubted: frozenset[str]
    """Those of them for which it is not yet known whether they or the model are wrong."""
    accuracy: float | None
    """See `SensorHealth.accuracy`."""
    mains: Mains = SOUND_MAINS
    pipe_leaks_lps: float = 0.0
    """The part of `leakage_lps` that the leaks of `mains` lose."""
