"""Turns the share of each slot that a pump should run into a schedule that obeys its rules.

A schedule is a path on a lattice whose axes count the cells run and the cells rested. A cell
is one slot, or a few on a fine grid. A path pays for the square of the hours by which its running
time so far differs from the target's, because that difference is what moves the tank levels. It
also pays for each hour in which it does otherwise than the target.

Dynamic programming finds the cheapest path exactly. Each start or stop adds a layer of costs, which
is one running minimum along an axis of the layer before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.schedule import at_speed, obeys_rules, start_slots
from simulator_twin.arrays import Flags, Floats, Ints

# These were chosen by judgement.
MAX_CELLS = 300
"""Slots are merged into at most this many cells, since the lattice grows as its square."""
END_WEIGHT_HOURS = 12.0
"""A difference in running time that is left at the end counts as if it had lasted this long."""
FORBIDDEN = 1e9
"""The cost of a cell in which the pump must do otherwise."""


def round_schedule(
    problem: PumpProblem,
    shares: Floats,
    speeds: Floats,
    timing_weight: float = 1.0,
    most_starts: Ints | None = None,
    rests: Flags | None = None,
    start_weight: float = 0.0,
) -> Floats:
    """`timing_weight` weighs running at the target times against running for the target total.

    `most_starts`, by pump, allows fewer starts a day than the rules do. `rests` marks the slots in
    which a pump must not run, unless it is held. `start_weight` is paid for each start, so that
    short runs merge with their neighbours.
    """
    on = np.zeros(shares.shape, dtype=bool)
    for identical in problem.identical:
        owed = np.zeros(problem.slots)  # what one pump cannot do, an identical one may
        for pump in sorted(identical, key=lambda k: -shares[k].sum()):
            share, must = np.minimum(shares[pump] + owed, 1), problem.must[pump]
            if rests is not None:
                must = np.where(rests[pump] & np.isnan(must), 0, must)
                share = np.where(must == 0, 0, share)
            on[pump] = share > 0.5
            allowed = problem.starts_allowed(pump)
            if most_starts is not None:
                allowed = np.minimum(allowed, most_starts[pump])
            is_whole = np.abs(share - on[pump]).max() <= 1e-6
            is_whole &= not start_weight or len(start_slots(problem, pump, on[pump])) == 0
            if not (is_whole and obeys_rules(problem, pump, on[pump], allowed)):
                lattice = _Lattice(problem, pump, share, must, timing_weight, start_weight)
                on[pump] = lattice.cheapest_path(allowed)
            owed = _unmet(owed + shares[pump], on[pump])
    return at_speed(problem, on, speeds)


def _unmet(target: Floats, on: Flags) -> Floats:
    """By slot: the target share that was not run, nor made up for at another time."""
    missing = np.maximum(target - on, 0)
    made_up = np.maximum(on - target, 0).sum()
    net = missing.sum() - made_up
    return np.asarray(missing * net / missing.sum() if net >= 1 else 0 * missing)


@dataclass(frozen=True)
class _Layer:
    """The cost of reaching each point at the end of a run, or of a rest."""

    cost: Floats
    on: bool
    parents: tuple[_Layer, ...] = ()
    departure: Floats | None = None
    """The cost of being where that run or rest began."""


class _Lattice:
    def __init__(
        self,
        problem: PumpProblem,
        pump: int,
        share: Floats,
        must: Floats,
        timing_weight: float,
        start_weight: float,
    ) -> None:
        self.problem, self.pump, self.start_weight = problem, pump, start_weight
        rules = problem.pumps[pump]
        firsts = np.arange(0, problem.slots, math.ceil(problem.slots / MAX_CELLS))
        self.sizes = np.diff(firsts, append=problem.slots)
        self.cells = cells = len(firsts)
        edges = problem.edges_s[np.append(firsts, problem.slots)]
        target = np.add.reduceat(share, firsts) / self.sizes
        # Point (n, f) lies n cells run and f cells rested from the start.
        run, rested = np.indices((cells + 1, cells + 1))
        self.index = {True: run, False: rested}
        self.time = np.minimum(run + rested, cells)
        self.beyond = run + rested > cells
        self.day = problem.days[firsts][np.minimum(self.time, cells - 1)]
        hours = problem.horizon_s / cells / 3600
        weight = np.where(self.time == cells, END_WEIGHT_HOURS, hours)
        drift = weight * (hours * (run - np.append(0, np.cumsum(target))[self.time])) ** 2
        self.prefix: dict[bool, Floats] = {}
        self.lag: dict[bool, Ints] = {}
        for on, least_s in ((True, rules.min_run_s), (False, rules.min_rest_s)):
            banned = np.add.reduceat(must == (not on), firsts) > 0
            step = np.append(0, timing_weight * hours * np.abs(on - target) + FORBIDDEN * banned)
            self.prefix[on] = np.cumsum(drift + step[self.time], axis=0 if on else 1)
            latest = np.searchsorted(edges, edges - max(least_s, 1), side="right") - 1
            if not problem.cyclic:
                latest[-1] = cells - 1
            self.lag[on] = (np.arange(cells + 1) - latest)[self.time]

    def cheapest_path(self, starts_by_day: Ints) -> Flags:
        problem = self.problem
        endings: list[_Layer] = []
        for first_on in (False, True) if problem.cyclic else (problem.pumps[self.pump].running,):
            first = self._first(first_on)
            runs = [first] if first_on else []
            rests = [self._extend(runs, on=False)] if first_on else [first]
            for day, allowed in enumerate(starts_by_day):
                latest = list(rests)
                for _ in range(min(allowed, (self.cells + 1) // 2, 24)):
                    runs.append(self._extend(latest, on=True, day=day))
                    latest = [self._extend(runs[-1:], on=False)]
                    rests += latest
            if problem.cyclic and first_on:
                rests.pop()  # ending at rest makes the first run one more start
            endings += runs + rests
        n = np.arange(self.cells + 1)
        best = min(endings, key=lambda layer: layer.cost[n, self.cells - n].min())
        run = int(best.cost[n, self.cells - n].argmin())
        return np.repeat(self._walk_back(best, run, self.cells - run), self.sizes)

    def _first(self, on: bool) -> _Layer:
        straight = self.index[not on] == 0
        if self.problem.cyclic:
            straight &= self.index[on] >= self.lag[on]
        return _Layer(np.where(straight, self.prefix[on] - self.prefix[on][0, 0], np.inf), on)

    def _extend(self, parents: list[_Layer], on: bool, day: int | None = None) -> _Layer:
        departure = np.minimum.reduce([parent.cost for parent in parents])
        if day is not None:
            departure = np.where(self.day == day, departure + self.start_weight, np.inf)
        axis, source = 0 if on else 1, self.index[on] - self.lag[on]
        so_far = np.minimum.accumulate(departure - self.prefix[on], axis=axis)
        cost = np.take_along_axis(so_far, np.maximum(source, 0), axis) + self.prefix[on]
        cost[(source < 0) | self.beyond] = np.inf
        return _Layer(cost, on, tuple(parents), departure)

    def _walk_back(self, layer: _Layer, run: int, rested: int) -> Flags:
        path = np.zeros(self.cells, dtype=bool)
        while layer.departure is not None:
            end, lag = run + rested, self.lag[layer.on][run, rested]
            costs = layer.departure - self.prefix[layer.on]
            if layer.on:
                run = int(costs[: run - lag + 1, rested].argmin())
            else:
                rested = int(costs[run, : rested - lag + 1].argmin())
            path[run + rested : end] = layer.on
            layer = layer.parents[int(np.argmin([p.cost[run, rested] for p in layer.parents]))]
        path[: run + rested] = layer.on
        return path
