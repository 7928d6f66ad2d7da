"""Looks for the one thing that has changed suddenly, or was grossly wrong from the start.

Each parameter is tried with a step at each of several times. This is what tells a wrong model from
a wrong sensor: a pump that delivers less also fills its tank more slowly, and a meter that reads
low does not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simulator_twin.arrays import Floats, Ints
from simulator_twin.learning.equations import Problem
from simulator_twin.learning.fit import Fit, dilution_pulls
from simulator_twin.learning.parameters import SENSOR_KINDS, Kind
from simulator_twin.network.elements import HOUR_S

# Chosen by judgement.
CONVINCING = 10.0
"""The logarithm of the odds at which a change is believed."""
RIVAL = 3.0
"""The same at which another kind of explanation is then tried beside it."""
LEAST_SPREADS = 0.25
"""A smaller step, relative to its kind's usual one, is left to the ordinary fit."""
LEAST_SPANS, TIMES = 3, 12
"""A change must show in so many spans; and it is tried at so many times."""
PUMP_KINDS: tuple[Kind, ...] = ("pump_flow", "pump_head", "efficiency")
"""What changes one of these is likely to change the others."""
LEAK_SHARE, LEAK_PENALTY = 0.2, 3.0
"""The spread of a burst's flow, as a share of all demand; and the logarithm of the odds against it,
since so many places are tried.
"""
LEAST_BEFORE_LEAK_S = 6 * HOUR_S
"""Until then the model is too little known to tell a burst from its own errors."""


@dataclass(frozen=True)
class Change:
    kind: Kind
    element: str
    at_s: float
    size: float
    odds: float
    """Their logarithm."""

    @property
    def suspect(self) -> str:
        if self.kind in SENSOR_KINDS.values():
            return "sensor"
        return "pump" if self.kind in PUMP_KINDS else "network"

    @property
    def is_a_draw(self) -> bool:
        """More water is drawn somewhere, as by a burst or a fire."""
        return self.kind in ("zone_demand", "local_demand") and self.size > 0


def likely_changes(problem: Problem, solved: Fit) -> list[Change]:
    """Rival explanations of one event, the likeliest first: one for each kind of suspect."""
    parameters, starts_s = problem.parameters, np.unique(solved.equations.times_s)
    if len(starts_s) < LEAST_SPANS:
        return []
    starts_s = starts_s[: len(starts_s) - LEAST_SPANS + 1]
    places = _places(starts_s)
    tried, effects = _steps(problem, solved)
    spreads = parameters.change_spreads[tried]
    odds = np.array([_odds(solved, effects, spreads, float(starts_s[k]))[0] for k in places])
    best, column = divmod(int(odds.argmax()), len(tried))
    if odds.max() < CONVINCING / 2:
        return []
    # Its time is found more exactly, and then every parameter is tried at that time.
    around = starts_s[places[max(best - 1, 0)] : places[min(best + 1, len(places) - 1)] + 1]
    at_s = around[
        np.argmax(
            [_odds(solved, effects[..., [column]], spreads[[column]], each)[0] for each in around]
        )
    ]
    odds, sizes = _odds(solved, effects, spreads, at_s)
    if odds.max() < CONVINCING:
        return []
    found: dict[str, Change] = {}
    for k in np.argsort(-odds)[: (odds > RIVAL).sum()]:
        kind, element = parameters.names[tried[k]]
        change = Change(kind, element, float(at_s), float(sizes[k]), float(odds[k]))
        found.setdefault(change.suspect, change)
    return list(found.values())


def likely_leak(problem: Problem, solved: Fit, after_s: float) -> tuple[float, float] | None:
    """When a steady draw at one place began, and the logarithm of its odds, if those convince.

    No parameter stands for that. Fitted, it would pass for rough pipes and for wrong gauges.
    """
    times_s, network = solved.equations.times_s, problem.parameters.model.network
    starts_s = np.unique(times_s[times_s >= after_s])
    if not len(starts_s):
        return None
    spread_lps = LEAK_SHARE * network.base_demands_lps.clip(0).sum()

    def odds_of(at_s: float) -> float:
        pulls, precisions = solved.try_out(
            solved.equations.leak_slopes * (times_s >= at_s)[:, None]
        )
        sizes_lps = pulls.clip(0) / (precisions + spread_lps**-2)
        return float(np.max(pulls * sizes_lps - np.log1p(precisions * spread_lps**2))) / 2

    odds, at_s = max((odds_of(each), float(each)) for each in starts_s[_places(starts_s)])
    return (at_s, odds - LEAK_PENALTY) if odds - LEAK_PENALTY > CONVINCING else None


def _places(starts_s: Floats) -> Ints:
    """Of the times to try. They lie closer together towards the present, where a change is news."""
    return np.unique(len(starts_s) - np.geomspace(1, len(starts_s), TIMES).round().astype(int))


def _steps(problem: Problem, solved: Fit) -> tuple[Ints, Floats]:
    """The parameter of each step to try; and a column of its effects on the readings, stacked on
    one of the pulls against dilution that it feels.

    A pump with a power meter is also tried as delivering less for the same power.
    """
    parameters, found = problem.parameters, solved.equations
    pulls = dilution_pulls(problem, found, solved.area_pulls, solved.draw_pulls)
    slopes, places = np.array([found.slopes, pulls]), parameters.places
    alone = np.flatnonzero(parameters.change_spreads)
    metered = parameters.names[parameters.blocks["efficiency"]]
    pairs = np.array([(places["pump_flow", name[1]], places[name]) for name in metered], dtype=int)
    flows, efficiencies = pairs.reshape(-1, 2).T
    effects = np.dstack([slopes[..., alone], slopes[..., flows] + slopes[..., efficiencies]])
    return np.concatenate([alone, flows]), effects


def _odds(solved: Fit, effects: Floats, spreads: Floats, at_s: float) -> tuple[Floats, Floats]:
    """For each step, if it came at this time: the logarithm of its odds, and its size."""
    is_after = solved.equations.times_s >= at_s
    pulls, precisions = solved.try_out(effects[0] * is_after[:, None])
    pulls += is_after @ effects[1]
    sizes = pulls / (precisions + spreads**-2)
    odds = (pulls * sizes - np.log1p(precisions * spreads**2)) / 2
    return np.where(np.abs(sizes) > LEAST_SPREADS * spreads, odds, -np.inf), sizes
