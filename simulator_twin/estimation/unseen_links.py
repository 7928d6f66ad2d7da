"""Notices that a pump or valve which no tag reports is not where the file's controls would have it.

Such a link follows the estimated level. If the real tank just touches a trigger and the estimate
just misses it, or the reverse, the twin would be wrong for hours. So for a while after a level has
been near a trigger, the readings are also set against the link's other position.
"""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.network.elements import HOUR_S, Network
from simulator_twin.network.running_positions import usual_open_position

# Chosen by judgement.
NEAR_M, WATCHED_FOR_S = 0.25, 2 * HOUR_S
MOST_WATCHED = 6
"""Each costs a solve at every update."""
CONVINCING, MOST_PER_SENSOR = 8.0, 9.0
"""Logarithms of odds: at which the link is moved, and the most that one reading adds or takes."""


def level_triggers(network: Network) -> list[tuple[int, int, float]]:
    """Of each control that watches a tank: its link, the tank's place, and the level."""
    tanks = {tank.node + 1: k for k, tank in enumerate(network.tanks)}
    return [
        (control.link, tanks[node], level)
        for control in network.controls
        for node, level in [control.trigger[1:] if len(control.trigger) == 3 else (0, 0)]
        if isinstance(node, int) and isinstance(level, float) and node in tanks
    ]


class UnseenLinks:
    def __init__(self, network: Network) -> None:
        self._network, self._triggers = network, level_triggers(network)
        self._since_s: dict[int, float] = {}
        self._odds: dict[int, float] = {}

    def near_a_trigger(self, levels_m: Floats, seen: Container[int], elapsed_s: float) -> list[int]:
        since_s = {link: seconds + elapsed_s for link, seconds in self._since_s.items()}
        for link, tank, level_m in self._triggers:
            if abs(levels_m[tank] - level_m) < NEAR_M:
                since_s[link] = 0.0
        self._since_s = {
            link: seconds
            for link, seconds in since_s.items()
            if seconds <= WATCHED_FOR_S and link not in seen
        }
        self._odds = {link: self._odds.get(link, 0.0) for link in self._since_s}
        return sorted(self._since_s, key=self._since_s.__getitem__)[:MOST_WATCHED]

    def other_position(self, link: int, position: float) -> float:
        if position:
            return 0.0
        return usual_open_position(self._network, self._network.link_ids[link])

    def has_moved(self, link: int, residuals: Floats, effects: Floats, variances: Floats) -> bool:
        """By sensor: the residual, or NaN; how the other position would change its modelled value;
        and the residual's variance. The odds add up over the updates, and never fall below even.
        """
        odds = (residuals**2 - (residuals - effects) ** 2) / (2 * (variances + (effects / 5) ** 2))
        odds = np.clip(np.nan_to_num(odds), -MOST_PER_SENSOR, MOST_PER_SENSOR)
        self._odds[link] = max(self._odds[link] + float(odds.sum()), 0.0)
        if has_moved := self._odds[link] > CONVINCING:
            self._odds[link] = 0.0
        return has_moved
