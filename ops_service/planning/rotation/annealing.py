"""Simulated annealing over timetables that obey the rules on outages and operations.

A random move that gains is always taken. One that loses is taken with a chance of exp(-loss /
temperature), and the temperature falls as the run goes on. Moves are scored on a surrogate, with no
simulation of the whole horizon.

The best timetables use nearly all the water, so the limits on water and shares are only charged
for. The charge rises while the timetable breaks them and falls while it does not, which keeps the
search close to the limits, on both sides.
"""

from __future__ import annotations

import math
import random
import time
from dataclasses import dataclass

from ops_service.planning.rotation.evaluation import Evaluator, transposed
from ops_service.planning.rotation.merit import ANY_BREACH, STRICT, Merit
from ops_service.planning.rotation.surrogates import Surrogate
from simulator_twin.arrays import Floats

# These, and the odds of each kind of move, were chosen by judgement.
MOVES_PER_EVALUATION = 100
"""So many moves count as one simulation against the budget."""
FIRST_WEIGHT, LEAST_WEIGHT = 2.0, 0.2
"""The charge for each unit of breach: at the start, and at the least. STRICT is the most."""
LEAST_STEP = 0.015
"""The least change in that charge's logarithm at each adjustment."""
LAST_TEMPERATURE_SHARE = 0.04
"""The temperature falls geometrically to this share of the first."""


@dataclass(frozen=True)
class Cooling:
    moves: int
    temperature: float
    """At the start, in units of the worth of one group's hour."""
    seconds: float = math.inf
    per_change: float = 0.0
    """The cost of each hour that differs from the start, in the same units."""


def anneal(
    evaluator: Evaluator,
    merit: Merit,
    surrogate: Surrogate,
    start: tuple[list[int], Floats],
    cooling: Cooling,
    py_rng: random.Random,
) -> list[int]:
    """`start` is some rows and the sum of their vectors. Returns the best rows met."""
    first, total = start
    rows, best, patterns = list(first), first, transposed(first, evaluator.scenario.hours)
    liveability = merit.liveability
    unit = 1 / (evaluator.groups * evaluator.scenario.hours)
    worth, breach = merit.of(total)
    spent, began, weight, before = 0.0, time.monotonic(), FIRST_WEIGHT, 0.0
    record = worth - STRICT * breach - ANY_BREACH * (breach > 0)

    def cost(group: int, row: int) -> float:
        changes = (row ^ first[group]).bit_count()
        return liveability.of_row(group, row) + cooling.per_change * unit * changes

    for move in range(cooling.moves):
        if move % 20 == 0:
            evaluator.evaluations += 20 / MOVES_PER_EVALUATION
            done = max(move / cooling.moves, (time.monotonic() - began) / cooling.seconds)
            if done >= 1 or evaluator.is_spent():
                break
            temperature = cooling.temperature * unit * LAST_TEMPERATURE_SHARE**done
            step, before = max(20 * (done - before), LEAST_STEP), done
            weight *= math.exp(step if breach else -2 * step)
            weight = min(max(weight, LEAST_WEIGHT), STRICT)
        changed = _propose(evaluator, rows, py_rng)
        if not changed or not all(
            evaluator.rules.allows(r, evaluator.pasts[g]) for g, r in changed.items()
        ):
            continue
        flips: dict[int, int] = {}
        for group, row in changed.items():
            differing = row ^ rows[group]
            while differing:
                hour = differing.bit_length() - 1
                differing ^= 1 << hour
                flips[hour] = flips.get(hour, patterns[hour]) ^ 1 << group
        tried = total
        for hour, pattern in flips.items():
            tried = tried + surrogate.change(hour, patterns[hour], pattern)
        for group, row in () if evaluator.is_on_the_hour else changed.items():
            tried = tried + merit.off_the_hour(group, row) - merit.off_the_hour(group, rows[group])
        new_worth, new_breach = merit.of(tried)
        dearer = sum(cost(group, row) - cost(group, rows[group]) for group, row in changed.items())
        for hour, pattern in flips.items():
            dearer += liveability.of_hour(pattern) - liveability.of_hour(patterns[hour])
        gain = new_worth - worth - dearer - weight * (new_breach - breach)
        strict = new_worth - spent - dearer - STRICT * new_breach - ANY_BREACH * (new_breach > 0)
        if strict > record or gain > temperature * math.log(py_rng.random() or 1e-300):
            total, worth, breach, spent = tried, new_worth, new_breach, spent + dearer
            for group, row in changed.items():
                rows[group] = row
            for hour, pattern in flips.items():
                patterns[hour] = pattern
            if strict > record:
                best, record = list(rows), strict
    return best


def _propose(evaluator: Evaluator, rows: list[int], py_rng: random.Random) -> dict[int, int]:
    """New rows for one or two groups."""
    hours, always, draw = evaluator.scenario.hours, evaluator.rules.always, py_rng.random
    group, other = int(draw() * len(rows)), int(draw() * len(rows))
    hour, kind, row = int(draw() * hours), draw(), rows[group]

    def span(length: int, at: int = hour) -> int:
        bits = (1 << min(length, hours)) - 1 << at
        return (bits | bits >> hours) & always

    if kind < 0.2:  # supply or cut a few hours
        bits = span(1 + int(draw() ** 3 * max(evaluator.problem.max_outage_s, 7200) / 3600))
        changed = {group: row & ~bits if row >> hour & 1 else row | bits}
    elif kind < 0.45:  # trade an hour for another, near or far
        far = (hour + (1 + int(draw() * 3) if draw() < 0.5 else int(draw() * hours))) % hours
        changed = {group: row ^ (1 << hour | 1 << far)} if (row >> hour ^ row >> far) & 1 else {}
    elif kind < 0.55:  # move a stretch by an hour
        bits = span(2 + int(draw() ** 2 * hours))
        moved = row << 1 | row >> hours - 1 if draw() < 0.5 else row >> 1 | row << hours - 1
        changed = {group: row & ~bits | moved & bits}
    elif kind < 0.8:  # two groups trade a stretch
        bits = (row ^ rows[other]) & span(1 + int(draw() ** 3 * hours / 2))
        changed = {group: row ^ bits, other: rows[other] ^ bits}
    elif kind < 0.93:  # one's hour for another's
        changed = {group: row ^ 1 << hour, other: rows[other] ^ 1 << int(draw() * hours)}
    else:  # two hours trade patterns
        far = (hour + 1 + int(draw() ** 2 * (hours - 1))) % hours
        bits = 1 << hour | 1 << far
        changed = {g: r ^ bits for g, r in enumerate(rows) if (r >> hour ^ r >> far) & 1}
    return {group: row for group, row in changed.items() if row != rows[group]}
