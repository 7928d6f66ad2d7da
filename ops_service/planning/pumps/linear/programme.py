"""The linear programme that both `reshape` and `shift` solve, around one simulated schedule.

Variables, all at least 0:
- x, for each offered change: how much of it to make, up to `Changes.most`.
- s, for each limit: the metres by which it is broken.
- w, for each tank that may fill, in each block: the metres of water that it turns away when full.

Objective, in money: minimise the cost of the changes x, plus `LevelLimits.cost` times s. The costs
of x and w include what the levels that they move do to the pumps' power later.

Constraints:
- For each block and limit, in metres: weights . d + s >= least, where d is how far the tank levels
  have moved by the block's end. It is linear in x and w; see `Sensitivities`. The top of a tank
  that may fill has no s, since w keeps it.
- Changes that exclude one another add up to at most 1.

As every limit may be broken at a price, an infeasible schedule still gets a step towards the
limits. Few of them ever bind, so a limit joins the programme only when it is near or a solution
breaks it.
"""

from __future__ import annotations

import highspy
import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pumps.linear.sensitivities import Changes, Sensitivities
from simulator_twin.arrays import Floats, Ints

# These were chosen by judgement.
NEGLIGIBLE_M = 2e-5
"""A smaller effect of a variable on a limit is left out, to keep the matrix sparse."""
NEAR_M = 0.05
"""Limits with less room than this may be in the programme from the start."""
COST_SCALE = 100
"""Costs are scaled so that `Charges.per_hour` is this, whatever the currency and the network."""


class Programme:
    def __init__(self, sensitivities: Sensitivities, changes: Changes) -> None:
        self._sensitivities, self._evaluator = sensitivities, sensitivities.evaluator
        self.limits, self.carry, self.tanks = (
            sensitivities.limits,
            sensitivities.carry,
            sensitivities.tanks,
        )
        self._count = len(changes.costs)
        self._scale = COST_SCALE / self._evaluator.charges.per_hour
        self._row_of = np.full(self.limits.least.shape, -1)

        self._highs = highspy.Highs()
        for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
            self._highs.setOptionValue(option, value)
        self.moved, self.costs = moved, costs = sensitivities.of_changes(changes)
        self._moved, self._movers = moved[:, :, :0], np.zeros(0, dtype=np.int64)
        self._add_movers(moved, costs, changes.most)
        if changes.exclusive is not None:
            order = np.argsort(changes.exclusive, kind="stable")
            starts = np.unique(changes.exclusive[order], return_index=True)[1]
            ones = np.ones(len(starts))
            self._highs.addRows(
                len(starts), -ones, ones, len(order), starts, order, np.ones(len(order))
            )
        self._add_limits(-self.limits.least, near_m=NEAR_M)

    def solve(self) -> Floats:
        """The amount of each change; all 0 if the solver finds no optimum."""
        while True:
            left = self._evaluator.seconds_left()
            if left <= 0:
                raise Spent
            self._highs.setOptionValue("time_limit", min(self._highs.getRunTime() + left, 1e9))
            self._highs.run()
            if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return np.zeros(self._count)
            amounts = np.array(self._highs.getSolution().col_value)
            moved = self._moved @ amounts[self._movers]
            if not self._add_limits(
                (self.limits.weights @ moved[:, :, None])[:, :, 0] - self.limits.least
            ):
                return amounts[: self._count]

    def duals(self) -> Floats:
        """By block and limit: the money that a metre more room would save, in the last solution."""
        duals = np.append(self._highs.getSolution().row_dual, 0)
        return np.asarray(duals[np.minimum(self._row_of, len(duals) - 1)] / self._scale)

    def fix(self, change: int, amount: float) -> None:
        self._highs.changeColBounds(change, amount, amount)

    def _add_limits(self, room: Floats, near_m: float = -1e-4) -> bool:
        """Adds limits with less `room` than `near_m`, and returns whether there were any.

        Of such a limit in consecutive blocks only the tightest is added, as that tends to keep the
        others too.
        """
        room = np.where(self._row_of < 0, room, np.inf)
        padded = np.pad(room, ((1, 1), (0, 0)), constant_values=np.inf)
        blocks, kinds = np.nonzero((room < near_m) & (room <= padded[:-2]) & (room < padded[2:]))
        if not len(blocks):
            return False
        limits, highs = self.limits, self._highs
        rows = highs.getNumRow() + np.arange(len(blocks))
        values = np.array(
            [limits.weights[b, k] @ self._moved[b] for b, k in zip(blocks, kinds, strict=True)]
        )
        starts, columns, entries = _sparse(values)
        most = np.full(len(rows), np.inf)
        highs.addRows(
            len(rows),
            limits.least[blocks, kinds],
            most,
            len(entries),
            starts,
            self._movers[columns],
            entries,
        )
        self._row_of[blocks, kinds] = rows
        soft = ~limits.spills[kinds]
        count, costs = soft.sum(), limits.cost[blocks, kinds][soft] * self._scale
        highs.addCols(
            count, costs, 0 * costs, most[soft], count, np.arange(count), rows[soft], np.ones(count)
        )
        if not soft.all():
            blocks, kinds = blocks[~soft], kinds[~soft]
            inputs = np.zeros((*self._moved.shape[:2], len(blocks)))
            inputs[blocks, :, np.arange(len(blocks))] = limits.weights[blocks, kinds]
            self._add_movers(*self._sensitivities.of_rises(inputs), np.full(len(blocks), 100.0))
        return True

    def _add_movers(self, moved: Floats, costs: Floats, most: Floats) -> None:
        """Adds variables that move the levels: the changes x, or the water turned away w."""
        costs = np.clip(costs * self._scale, -1e8, 1e8)
        blocks, kinds = np.nonzero(self._row_of >= 0)
        values = np.einsum("rk,rkc->cr", self.limits.weights[blocks, kinds], moved[blocks])
        starts, rows, entries = _sparse(values)
        self._movers = np.append(self._movers, self._highs.getNumCol() + np.arange(len(costs)))
        self._moved = np.concatenate([self._moved, moved], axis=2)
        rows = self._row_of[blocks, kinds][rows]
        self._highs.addCols(len(costs), costs, 0 * costs, most, len(entries), starts, rows, entries)


def _sparse(values: Floats) -> tuple[Ints, Ints, Floats]:
    """Where each row of a matrix starts, and the places and values of its entries."""
    rows, places = np.nonzero(np.abs(values) > NEGLIGIBLE_M)
    return np.searchsorted(rows, np.arange(len(values))), places, values[rows, places]
