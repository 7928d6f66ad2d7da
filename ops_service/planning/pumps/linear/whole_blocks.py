"""Rounds the long step to whole blocks with the limits in view, one group of pumps at a time.

Plain rounding only follows the programme's shares, which is too coarse where one block of pumping
is much of a tank. Here a dynamic programme over the linear model finds a group's cheapest path.

The group answers for the tanks that it feeds, and for those of the groups before it. Other limits
are only priced, at the linear programme's duals, since a later group can still mend them. The
linear programme is then solved again with the group fixed. Small groups go first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ops_service.planning.pumps.linear.hourly_effects import EffectsMeter
from ops_service.planning.pumps.linear.programme import Programme
from simulator_twin.arrays import Flags, Floats, Ints

# These were chosen by judgement.
PATHS_PER_PUMP = 150
"""The most partial paths that go on to the next block."""
CELLS_PER_RISE = 12
"""Paths are merged whose levels differ by less than the largest rise in a block, over this."""
START_CHARGE = 0.003
"""Of `Charges.per_hour`. Of two paths that cost the same, that with more starts left goes on."""
BLOCKS_PER_SOLVE = 0.25
"""The work of extending the paths by so many blocks counts as one hydraulic solve."""


@dataclass(frozen=True, eq=False)
class Offers:
    """The settings that one group may take, each in one block."""

    group: list[int]
    columns: Ints
    """Their places among the programme's changes."""
    blocks: Ints
    speeds: Floats


def whole_amounts(
    meter: EffectsMeter, programme: Programme, offers: list[Offers], rng: np.random.Generator
) -> Floats:
    """Of the programme's changes: 1 for those to make. A group with no path keeps its shares."""
    areas_m2, tanks = meter.evaluator.problem.network.tank_areas_m2(), programme.tanks
    spreads_m = np.array([_spreads_m(programme, each) for each in offers])
    offers_m3 = (spreads_m[:, :tanks] * areas_m2).max(axis=1, initial=0)
    order = np.argsort(offers_m3 * rng.uniform(0.8, 1.25, len(offers)))
    # By turn: the tanks and volumes on which no later group has half as much effect.
    later_m = np.maximum.accumulate(np.pad(spreads_m[order], ((0, 1), (0, 0)))[::-1])[::-1]
    settled = later_m[1:] <= later_m[0] / 2
    amounts = programme.solve()
    for turn, each in enumerate(offers[k] for k in order):
        others = amounts.copy()
        others[each.columns] = 0
        path = _cheapest_path(meter, programme, each, others, settled[turn], rng)
        if path is not None:
            others[path] = 1
            for column in each.columns.tolist():
                programme.fix(column, others[column])
            amounts = others if turn == len(offers) - 1 else programme.solve()
    return amounts


def _spreads_m(programme: Programme, offers: Offers) -> Floats:
    """By tank and volume: how much the choice of a setting usually matters within a block."""
    rises_m = programme.moved[offers.blocks, :, offers.columns]
    firsts = np.flatnonzero(np.diff(offers.blocks, prepend=-1))
    spreads_m = np.maximum.reduceat(rises_m, firsts) - np.minimum.reduceat(rises_m, firsts)
    return np.asarray(spreads_m.mean(axis=0))


def _cheapest_path(
    meter: EffectsMeter,
    programme: Programme,
    offers: Offers,
    others: Floats,
    settled: Flags,
    rng: np.random.Generator,
) -> Ints | None:
    """The columns that it takes. `others` has the other groups' amounts."""
    limits, carry, moved = programme.limits, programme.carry, programme.moved[:, :, offers.columns]
    is_own = ~(limits.weights.any(axis=0) & ~settled).any(axis=1)
    duals = programme.duals()
    own_worth, other_worth = (
        np.einsum("bk,bkt->bt", duals * each, limits.weights) for each in (is_own, ~is_own)
    )
    costs = programme.costs[offers.columns] - np.tensordot(other_worth, moved, 2)
    ahead = np.zeros(own_worth.shape)  # what a metre is worth to the own limits of later blocks
    for block in range(len(ahead) - 1, 0, -1):
        ahead[block - 1] = (ahead[block] + own_worth[block]) @ carry[block]
    least = limits.least - np.einsum("bkt,bt->bk", limits.weights, programme.moved @ others)
    charged = np.flatnonzero(is_own & ~limits.spills & np.isfinite(limits.least).any(axis=0))
    spills = np.flatnonzero(limits.spills)
    spreads_m = _spreads_m(programme, offers)
    is_felt = settled & (spreads_m > 0.1 * spreads_m.max(initial=0))
    cells_per_m = is_felt * CELLS_PER_RISE / np.maximum(spreads_m, 1e-9)

    rules = _Switching(meter, offers.group)
    levels_m, totals, history = np.zeros((1, moved.shape[1])), np.zeros(1), []
    mix = rng.integers(1, 2**40, moved.shape[1] + len(offers.group))
    for block in range(len(moved)):
        options = np.flatnonzero(offers.blocks == block)
        parents, chosen, start_costs = rules.branch(block, offers.speeds[options] > 0)
        if not len(parents):
            return None
        chosen = options[chosen]
        levels_m = (levels_m @ carry[block].T)[parents] + moved[block].T[chosen]
        if len(spills):
            weights = limits.weights[block, spills]
            levels_m += np.maximum(least[block, spills] - levels_m @ weights.T, 0) @ weights
        short_m = np.maximum(least[block, charged] - levels_m @ limits.weights[block, charged].T, 0)
        totals = (
            totals[parents] + costs[chosen] + start_costs + short_m @ limits.cost[block, charged]
        )
        cells = np.column_stack([np.floor(levels_m * cells_per_m), rules.codes()]).astype(np.int64)
        order = np.argsort(totals - levels_m @ ahead[block], kind="stable")
        rows = order[_unbeaten((cells @ mix)[order], rules.starts[order])]
        rows = rows[: PATHS_PER_PUMP * min(len(offers.group), 3)]
        levels_m, totals = levels_m[rows], totals[rows]
        rules.keep(rows)
        history.append((parents[rows], chosen[rows]))
    meter.evaluator.spend(len(moved) / BLOCKS_PER_SOLVE)
    row, path = 0, []
    for parents, chosen in reversed(history):
        path.append(offers.columns[chosen[row]])
        row = parents[row]
    return np.array(path)


def _unbeaten(cells: Ints, starts: Ints) -> Ints:
    """Of paths in order of merit: the first in each cell, and the first for each fewer starts."""
    used = starts.sum(axis=1)
    rows = np.sort(np.unique(cells + used, return_index=True)[1])
    _, firsts, cell_of = np.unique(cells[rows], return_index=True, return_inverse=True)
    leaders = rows[firsts[cell_of]]
    return np.asarray(rows[(rows == leaders) | (used[rows] < used[leaders])])


class _Switching:
    """By path and pump: what the rules on starts, runs and rests need to remember."""

    def __init__(self, meter: EffectsMeter, group: list[int]) -> None:
        self._problem = problem = meter.evaluator.problem
        pumps = [problem.pumps[k] for k in group]
        self._edges_s = problem.edges_s[np.append(meter.block_firsts, problem.slots)]
        self._days = problem.days[meter.block_firsts]
        self._allowed = np.array([problem.starts_allowed(k) for k in group]).T
        self._least_s = np.array([(pump.min_run_s, pump.min_rest_s) for pump in pumps]).T
        self._per_start = problem.by_row(problem.costs_per_start, 0.0)[group]
        self._per_start += START_CHARGE * meter.evaluator.charges.per_hour / len(problem.pumps)
        self._on = self._began_on = np.array([[p.running and not problem.cyclic for p in pumps]])
        self.starts = self._free_from_s = np.zeros(self._on.shape, dtype=np.int64)
        self._now_s = 0

    def branch(self, block: int, options: Flags) -> tuple[Ints, Ints, Floats]:
        """Each path with each option that it may take: the path, the option, the starts' cost."""
        problem, (now_s, self._now_s) = self._problem, self._edges_s[block : block + 2]
        parents, chosen = np.divmod(np.arange(len(self._on) * len(options)), max(len(options), 1))
        on, free_from_s = options[chosen], self._free_from_s[parents]
        switched = (on != self._on[parents]) | (problem.cyclic and block == 0)
        self._began_on = on if block == 0 else self._began_on[parents]
        is_same_day = block == 0 or self._days[block] == self._days[block - 1]
        self.starts = self.starts[parents] * is_same_day + (switched & on)
        # In a repeating day, the last run may join the first and so be no start of its own.
        joins = self._began_on & on & problem.cyclic
        may = (self.starts - joins <= self._allowed[self._days[block]]) & (
            ~switched | (free_from_s <= now_s)
        )
        self._on = on
        self._free_from_s = np.where(switched, now_s + np.where(on, *self._least_s), free_from_s)
        if problem.cyclic:
            may &= self._free_from_s <= problem.horizon_s
        paid = 1.0 * (switched & on) - (joins & (self._now_s == problem.horizon_s))
        self.keep(rows := np.flatnonzero(may.all(axis=1)))
        return parents[rows], chosen[rows], paid[rows] @ self._per_start

    def codes(self) -> Ints:
        """Equal for paths that may do the same in the next block."""
        return np.asarray(2 * self._on + (self._free_from_s > self._now_s))

    def keep(self, rows: Ints) -> None:
        self._on, self._began_on = self._on[rows], self._began_on[rows]
        self.starts, self._free_from_s = self.starts[rows], self._free_from_s[rows]
