"""The default method: from equal turns, anneal on a surrogate and check on the whole horizon."""

from __future__ import annotations

import contextlib
import math
import random
from dataclasses import dataclass

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.rotation.annealing import Cooling, anneal
from ops_service.planning.rotation.evaluation import Evaluator, transposed
from ops_service.planning.rotation.merit import Merit
from ops_service.planning.rotation.surrogates import Slopes, Table
from simulator_twin.arrays import Floats
from simulator_twin.network.toolkit import SolverError

TABLE_UP_TO = 8
"""With so few groups, all the patterns of independent hours can be simulated."""
PATIENCE = 8


@dataclass(frozen=True, eq=False)
class Tried:
    rows: list[int]
    total: Floats
    merit: float


def try_whole(trials: Evaluator, merit: Merit, rows: list[int]) -> Tried:
    try:
        total = trials.whole(rows).sum(axis=0)
    except SolverError:
        return Tried(rows, merit.everyone.sum(axis=0), -math.inf)
    return Tried(rows, total, merit.strict(total, rows))


def round_robin(trials: Evaluator, merit: Merit) -> Tried:
    """Equal, evenly staggered turns: the most that the water allows, else the fewest there are."""
    rules = trials.rules
    found = try_whole(trials, merit, [rules.always] * trials.groups)
    everyone = merit.everyone.sum(axis=0)[trials.used].sum()
    likely = math.ceil(24 * merit.available_m3.sum() / max(everyone, 1e-9))
    for hours_on in range(min(max(likely + 4, 12), 23), 0, -1):
        if merit.is_affordable(found.total):
            break
        days, rows = list(rules.even_rows(hours_on)), []
        for group, past in enumerate(trials.pasts):
            options = (rules.turned(day, group + shift) for day in days for shift in range(24))
            rows.append(next((row for row in options if rules.allows(row, past)), rules.always))
        if any(row != rules.always for row in rows):
            found = try_whole(trials, merit, rows)
    return found


def search(trials: Evaluator, merit: Merit, best: Tried, rng: np.random.Generator) -> Tried:
    chance = random.Random(int(rng.integers(2**31)))
    table = Table(trials, merit.everyone) if trials.hours.are_independent else None
    if table is None or trials.groups > TABLE_UP_TO:
        best = _by_slopes(trials, merit, table, best, chance)
    return best if table is None else _by_table(trials, merit, table, best, chance)


def _by_table(
    trials: Evaluator, merit: Merit, table: Table, best: Tried, chance: random.Random
) -> Tried:
    fruitless = 0
    small, cells = trials.groups <= TABLE_UP_TO, trials.groups * trials.scene.hours
    moves = 100 * cells
    while not trials.is_spent() and fruitless < (trials.budget.patience or PATIENCE):
        heat = chance.choice((0.1, 0.2, 0.4) if small else (0.02, 0.05))
        seconds = (
            max(0.95 * trials.budget.seconds_left(), 1e-3) if trials.budget.deadline else math.inf
        )
        with contextlib.suppress(SolverError):
            rows = anneal(
                trials, merit, table, (best.rows, best.total), Cooling(moves, heat, seconds), chance
            )
            found = try_whole(trials, merit, rows)
            fruitless = 0 if found.merit > best.merit + 1e-4 else fruitless
            best = max(best, found, key=lambda each: each.merit)
        fruitless += 1
        moves = min(2 * moves, 2000 * cells) if trials.problem.cyclic else moves
    return best


def _by_slopes(
    trials: Evaluator, merit: Merit, table: Table | None, best: Tried, chance: random.Random
) -> Tried:
    """The charge for each change keeps a step within what the slopes can foresee."""
    whole, per_change, fruitless = trials.budget, 0.02, 0
    trials.budget, current = whole.part(0.5 if table else 1.0), best
    cells = trials.groups * trials.scene.hours
    with contextlib.suppress(Spent, SolverError):
        while fruitless < (whole.patience or PATIENCE):
            try_whole(trials, merit, current.rows)
            slopes, before, found = Slopes(trials, current.rows, table), best.merit, []
            for _ in range(3):
                seconds = max(trials.budget.seconds_left() / 4, 1e-3)
                cooling = Cooling(40 * cells, chance.choice((0.03, 0.1, 0.3)), seconds, per_change)
                rows = anneal(trials, merit, slopes, (current.rows, current.total), cooling, chance)
                found.append(try_whole(trials, merit, rows))
                if found[-1].merit > current.merit:
                    per_change /= 2
                    break
                per_change = per_change / 4 if rows == current.rows else 2 * per_change + 0.01
            if not any(each.merit > current.merit for each in found):
                found.append(_one_by_one(trials, merit, slopes, current))
            best = max(best, *found, key=lambda each: each.merit)
            fruitless = 0 if best.merit > before + 1e-4 else fruitless + 1
            # A step that gains but slightly overdraws the water is mended from where it is.
            moved = [each for each in found if each.rows != current.rows and each.merit > -math.inf]
            current = max([best, *moved], key=lambda each: _lenient(merit, each))
            current = best if fruitless % 3 == 2 else current
    trials.budget = whole
    return best


def _one_by_one(trials: Evaluator, merit: Merit, slopes: Slopes, best: Tried) -> Tried:
    """Where tanks fill and empty, slopes mislead. They then only say what to simulate first."""
    promising = []
    for hour, pattern in enumerate(transposed(best.rows, trials.scene.hours)):
        for group in range(trials.groups):
            rows = [row ^ (g == group) << hour for g, row in enumerate(best.rows)]
            foreseen = merit.strict(
                best.total + slopes.change(hour, pattern, pattern ^ 1 << group), rows
            )
            promising += [(-foreseen, group, hour)] * bool(foreseen > best.merit)
    for _, group, hour in sorted(promising)[: 4 * trials.groups]:
        rows = [row ^ (g == group) << hour for g, row in enumerate(best.rows)]
        if not trials.is_spent() and trials.rules.allows(rows[group], trials.pasts[group]):
            best = max(best, try_whole(trials, merit, rows), key=lambda each: each.merit)
    return best


def _lenient(merit: Merit, tried: Tried) -> float:
    worth, breach = merit.of(tried.total)
    return worth - 2 * breach - sum(merit.row_cost(g, row) for g, row in enumerate(tried.rows))
