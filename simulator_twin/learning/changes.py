"""Looks for the one thing that has changed suddenly, or was grossly wrong from the start.

Each parameter is tried with a step at each of several times. This is what tells a wrong model from
a wrong sensor: a pump that delivers less also fills its tank more slowly, and a meter that reads
low does not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.learning.fit import Fit
from simulator_twin.learning.parameters import SENSOR_KINDS, Kind, Parameters

# Chosen by judgement.
CONVINCING = 10.0
"""The logarithm of the odds at which a change is believed."""
SENSOR_BENEFIT = 2.0
"""Added to that of a sensor. Where the readings cannot tell, the model is left as it is."""
LEAST_SPREADS = 0.25
"""A smaller step, relative to its kind's usual one, is left to the ordinary fit."""
LEAST_SPANS, TIMES = 3, 12
"""A change must show in so many spans; and it is tried at so many times."""


@dataclass(frozen=True)
class Change:
    kind: Kind
    element: str
    at_s: float
    size: float
    odds: float
    """Their logarithm."""

    @property
    def is_a_draw(self) -> bool:
        """More water is drawn somewhere, as by a burst or a fire."""
        return self.kind in ("zone_demand", "local_demand") and self.size > 0


def likeliest_change(parameters: Parameters, solved: Fit) -> Change | None:
    starts_s = np.unique(solved.equations.times_s)
    if len(starts_s) < LEAST_SPANS:
        return None
    starts_s = starts_s[: len(starts_s) - LEAST_SPANS + 1]
    # The times lie closer together towards the present, where a change is news.
    places = np.unique(len(starts_s) - np.geomspace(1, len(starts_s), TIMES).round().astype(int))
    tried = np.flatnonzero(parameters.change_spreads)
    odds = np.array([_odds(parameters, solved, tried, float(starts_s[k]))[0] for k in places])
    best, column = divmod(int(odds.argmax()), len(tried))
    if odds.max() < CONVINCING / 2:
        return None
    # Its time is found more exactly, and then every parameter is tried at that time.
    around = starts_s[places[max(best - 1, 0)] : places[min(best + 1, len(places) - 1)] + 1]
    at_s = around[
        np.argmax([_odds(parameters, solved, tried[[column]], each)[0] for each in around])
    ]
    odds, sizes = _odds(parameters, solved, tried, at_s)
    if odds.max() < CONVINCING:
        return None
    k = int(odds.argmax())
    kind, element = parameters.names[tried[k]]
    return Change(kind, element, float(at_s), float(sizes[k]), float(odds[k]))


def _odds(parameters: Parameters, solved: Fit, tried: Ints, at_s: float) -> tuple[Floats, Floats]:
    """For a step in each of the parameters `tried`: the logarithm of its odds, and its size."""
    found, spreads = solved.equations, parameters.change_spreads[tried]
    pulls, precisions = solved.try_out(found.slopes[:, tried] * (found.times_s >= at_s)[:, None])
    sizes = pulls / (precisions + spreads**-2)
    odds = (pulls * sizes - np.log1p(precisions * spreads**2)) / 2
    odds += [SENSOR_BENEFIT * (parameters.names[k][0] in SENSOR_KINDS.values()) for k in tried]
    return np.where(np.abs(sizes) > LEAST_SPREADS * spreads, odds, -np.inf), sizes
