"""The default method: from equal turns, anneal on a surrogate and check on the whole horizon."""

from __future__ import annotations

import contextlib
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.rotation.annealing import Cooling, anneal
from ops_service.planning.rotation.evaluation import Evaluator, transposed
from ops_service.planning.rotation.merit import Merit
from ops_service.planning.rotation.surrogates import Slopes, Table
from simulator_twin.arrays import Floats
from simulator_twin.network.toolkit import SolverError

# The values here, and the unnamed factors in this module, were chosen by judgement.
TABLE_UP_TO = 8
"""With so few groups, all the patterns of independent hours can be simulated."""
PATIENCE = 8
"""Rounds without a gain before the search stops, unless the budget has its own patience."""
LEAST_GAIN = 1e-4
"""A round that improves the merit by less counts as no gain."""
MOST_REPAIRS = 4
TABLE_MOVES, MOST_TABLE_MOVES, SLOPE_MOVES = 100, 2000, 40
"""Moves in one annealing run, for each group and hour."""


@dataclass(frozen=True, eq=False)
class Tried:
    rows: list[int]
    total: Floats
    merit: float


def try_whole(evaluator: Evaluator, merit: Merit, rows: list[int]) -> Tried:
    try:
        total = evaluator.whole(rows).sum(axis=0)
    except SolverError:
        return Tried(rows, merit.everyone.sum(axis=0), -math.inf)
    return Tried(rows, total, merit.strict(total, rows))


def round_robin(evaluator: Evaluator, merit: Merit) -> Tried:
    """Equal, evenly staggered turns: the most that the water allows, else the fewest there are."""
    rules = evaluator.rules
    found = try_whole(evaluator, merit, [rules.always] * evaluator.groups)
    everyone = merit.everyone.sum(axis=0)[evaluator.used].sum()
    likely = math.ceil(24 * merit.available_m3.sum() / max(everyone, 1e-9))
    for hours_on in range(min(max(likely + 4, 12), 23), 0, -1):
        if merit.is_affordable(found.total):
            break
        days, rows = list(rules.even_rows(hours_on)), []
        for group, past in enumerate(evaluator.pasts):
            options = (
                rules.turned(day, _stagger(day, group, evaluator.groups) + shift)
                for day in days
                for shift in range(24)
            )
            rows.append(next((row for row in options if rules.allows(row, past)), rules.always))
        if any(row != rules.always for row in rows):
            found = try_whole(evaluator, merit, rows)
    return found


def _stagger(day: int, group: int, groups: int) -> int:
    """Spreads the groups evenly over the time from one outage to the next."""
    period = 24 / max((~day & (day >> 1 | day << 23) & (1 << 24) - 1).bit_count(), 1)
    return round(group * period / groups) if groups <= period else group


def keep_within_water(evaluator: Evaluator, merit: Merit, best: Tried) -> Tried:
    """A search that is cut short may end a little over. This goes on past the evaluations."""
    refused: set[tuple[int, int]] = set()
    for _ in range(MOST_REPAIRS):
        if merit.is_affordable(best.total) or (refused and evaluator.is_out_of_time()):
            break
        options = [
            (merit.strict(best.total - part, rows), cell, rows)
            for cell, rows, part in _single_changes(evaluator, merit, best, now_on=True)
            if cell not in refused
        ]
        if not options:
            break
        _, cell, rows = max(options)
        refused.add(cell)
        best = max(best, try_whole(evaluator, merit, rows), key=lambda each: each.merit)
    return best


def use_what_is_left(evaluator: Evaluator, merit: Merit, best: Tried) -> Tried:
    """Supplies every further hour that the water and the rules allow, whatever the preferences."""
    refused: set[tuple[int, int]] = set()
    while not evaluator.is_spent():
        spare_m3 = merit.usable_m3 - best.total[evaluator.used]
        options = [
            (merit.strict(best.total + part, rows), cell, rows)
            for cell, rows, part in _single_changes(evaluator, merit, best, now_on=False)
            if cell not in refused and (0.8 * part[evaluator.used] <= spare_m3).all()
        ]
        if not options:
            break
        _, cell, rows = max(options)
        found = try_whole(evaluator, merit, rows)
        (worth, breach), (was, was_breach) = merit.of(found.total), merit.of(best.total)
        if found.merit > -math.inf and worth >= was and breach <= was_breach:
            best = found
        else:
            refused.add(cell)
    return best


def _single_changes(
    evaluator: Evaluator, merit: Merit, tried: Tried, now_on: bool
) -> Iterator[tuple[tuple[int, int], list[int], Floats]]:
    """Each group and hour that may be switched; the rows then; and what that hour is worth."""
    for group, row in enumerate(tried.rows):
        for hour in range(evaluator.scenario.hours):
            other = row ^ 1 << hour
            if (other < row) == now_on and evaluator.rules.allows(other, evaluator.pasts[group]):
                rows = [*tried.rows[:group], other, *tried.rows[group + 1 :]]
                yield (group, hour), rows, merit.own_part(group, hour)


def search(evaluator: Evaluator, merit: Merit, best: Tried, rng: np.random.Generator) -> Tried:
    py_rng = random.Random(int(rng.integers(2**31)))
    table = Table(evaluator, merit.everyone) if evaluator.hours.are_independent else None
    if table is None or evaluator.groups > TABLE_UP_TO:
        best = _by_slopes(evaluator, merit, table, best, py_rng)
    return best if table is None else _by_table(evaluator, merit, table, best, py_rng)


def _by_table(
    evaluator: Evaluator, merit: Merit, table: Table, best: Tried, py_rng: random.Random
) -> Tried:
    """Anneals again and again from the best timetable; offline, for twice as long each time."""
    fruitless = 0
    small, cells = evaluator.groups <= TABLE_UP_TO, evaluator.groups * evaluator.scenario.hours
    moves = TABLE_MOVES * cells
    while not evaluator.is_spent() and fruitless < (evaluator.budget.patience or PATIENCE):
        temperature = py_rng.choice((0.1, 0.2, 0.4) if small else (0.02, 0.05))
        seconds = (
            max(0.95 * evaluator.budget.seconds_left(), 1e-3)
            if evaluator.budget.deadline
            else math.inf
        )
        with contextlib.suppress(SolverError):
            rows = anneal(
                evaluator,
                merit,
                table,
                (best.rows, best.total),
                Cooling(moves, temperature, seconds),
                py_rng,
            )
            found = try_whole(evaluator, merit, rows)
            fruitless = 0 if found.merit > best.merit + LEAST_GAIN else fruitless
            best = max(best, found, key=lambda each: each.merit)
        fruitless += 1
        moves = min(2 * moves, MOST_TABLE_MOVES * cells) if evaluator.problem.cyclic else moves
    return best


def _by_slopes(
    evaluator: Evaluator, merit: Merit, table: Table | None, best: Tried, py_rng: random.Random
) -> Tried:
    """Measures slopes around a timetable, anneals on them, and checks the result on a whole run.

    Slopes hold only nearby, so each changed hour is charged. Like a trust region, the charge falls
    after a step that gains, and rises after one that the whole run does not confirm.
    """
    whole, per_change, fruitless = evaluator.budget, 0.02, 0
    evaluator.budget, current = whole.part(0.5 if table else 1.0), best
    cells = evaluator.groups * evaluator.scenario.hours
    with contextlib.suppress(Spent, SolverError):
        while fruitless < (whole.patience or PATIENCE) and not evaluator.is_out_of_time():
            try_whole(evaluator, merit, current.rows)
            slopes, before, found = Slopes(evaluator, current.rows, table), best.merit, []
            for _ in range(3):
                seconds = max(evaluator.budget.seconds_left() / 4, 1e-3)
                cooling = Cooling(
                    SLOPE_MOVES * cells, py_rng.choice((0.03, 0.1, 0.3)), seconds, per_change
                )
                rows = anneal(
                    evaluator, merit, slopes, (current.rows, current.total), cooling, py_rng
                )
                found.append(try_whole(evaluator, merit, rows))
                if found[-1].merit > current.merit:
                    per_change /= 2
                    break
                if evaluator.is_out_of_time():
                    break
                per_change = per_change / 4 if rows == current.rows else 2 * per_change + 0.01
            if not any(each.merit > current.merit for each in found):
                found.append(_one_by_one(evaluator, merit, slopes, current))
            best = max(best, *found, key=lambda each: each.merit)
            fruitless = 0 if best.merit > before + LEAST_GAIN else fruitless + 1
            # A step that gains but slightly overdraws the water is mended from where it is.
            moved = [each for each in found if each.rows != current.rows and each.merit > -math.inf]
            current = max([best, *moved], key=lambda each: _lenient(merit, each))
            current = best if fruitless % 3 == 2 else current
    evaluator.budget = whole
    return best


def _one_by_one(evaluator: Evaluator, merit: Merit, slopes: Slopes, best: Tried) -> Tried:
    """Where tanks fill and empty, slopes mislead. They then only say what to simulate first."""
    promising = []
    for hour, pattern in enumerate(transposed(best.rows, evaluator.scenario.hours)):
        for group in range(evaluator.groups):
            rows = [row ^ (g == group) << hour for g, row in enumerate(best.rows)]
            foreseen = merit.strict(
                best.total + slopes.change(hour, pattern, pattern ^ 1 << group), rows
            )
            promising += [(-foreseen, group, hour)] * bool(foreseen > best.merit)
    for _, group, hour in sorted(promising)[: 4 * evaluator.groups]:
        rows = [row ^ (g == group) << hour for g, row in enumerate(best.rows)]
        if not evaluator.is_spent() and evaluator.rules.allows(rows[group], evaluator.pasts[group]):
            best = max(best, try_whole(evaluator, merit, rows), key=lambda each: each.merit)
    return best


def _lenient(merit: Merit, tried: Tried) -> float:
    """The merit with a breach charged lightly, for choosing where the next round starts."""
    worth, breach = merit.of(tried.total)
    return worth - 2 * breach - merit.liveability.of(tried.rows)
