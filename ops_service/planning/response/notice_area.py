"""Who should be told not to drink the water.

A consumer is in the area if the contaminant may have reached it, or may within the horizon. The
model alone never takes one out that it has reached. That takes a clean sample nearby.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ops_service.planning.value import Value
from simulator_twin.arrays import Flags, Floats
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.distances import PipeDistances
from simulator_twin.quality.sources import Observation

LEAST_CHANCE = 0.05
"""A consumer with a smaller chance of being reached is left out. Chosen by judgement."""


class NoticeArea(Value):
    consumers: dict[str, float]
    """Each with its chance of being contaminated, since its last clean sample or from the start."""
    people: int
    """Estimated from their demand."""
    priority: list[str]
    cleared: list[str]
    """The consumers that clean samples have taken out of it."""


def notice_area(
    network: Network,
    contaminated: Flags,
    step_s: int,
    sightings: Sequence[Observation],
    people: Floats,
    priority: Sequence[str],
    reach_m: float,
) -> NoticeArea:
    """`contaminated` is by step, node and injection, and `people` by consumer. A sample speaks for
    the consumers within `reach_m` along the pipes that have no sample nearer to them.
    """
    # By step and node: the chance of being contaminated then or later.
    later = np.logical_or.accumulate(contaminated[::-1], axis=0)[::-1].mean(axis=2)
    later = np.vstack([np.nan_to_num(later), np.zeros(len(network.node_ids))])
    latest = {each.node: each for each in sorted(sightings, key=_seen_s) if _counts(each)}
    is_found = np.isin(network.consumers, [k for k, e in latest.items() if e.dirty_s is not None])
    ever = np.where(is_found, 1.0, later[0, network.consumers])
    chances = ever.copy()
    # One from where it has never been says nothing of how fast it clears.
    telling = [k for k, e in latest.items() if e.dirty_s is not None or later[0, k] >= LEAST_CHANCE]
    if telling:
        apart_m = PipeDistances(network).from_nodes(np.array(telling), reach_m)[
            :, network.consumers
        ]
        for k in np.flatnonzero(apart_m.min(axis=0) <= reach_m).tolist():
            if (sample := latest[telling[apart_m[:, k].argmin()]]).dirty_s is None:
                step = min(int(sample.until_s // step_s), len(later) - 1)
                chances[k] = later[step, network.consumers[k]]
    names, is_in = np.array(network.node_ids)[network.consumers], chances >= LEAST_CHANCE
    consumers = dict(zip(names[is_in].tolist(), chances[is_in].round(2).tolist(), strict=True))
    return NoticeArea(
        consumers=consumers,
        people=round(float(people[is_in].sum())),
        priority=[name for name in priority if name in consumers],
        cleared=names[~is_in & (ever >= LEAST_CHANCE)].tolist(),
    )


def _counts(sighting: Observation) -> bool:
    """A sensor that sees nothing is no clean sample."""
    return sighting.kind == "sample" or sighting.dirty_s is not None


def _seen_s(sighting: Observation) -> tuple[float, bool]:
    """Of two at one time, the positive one comes last. A sensor that is back to normal counts from
    when it tripped.
    """
    is_over = sighting.dirty_s is not None and not sighting.still_dirty
    return (sighting.dirty_s or 0) if is_over else sighting.until_s, sighting.dirty_s is not None
