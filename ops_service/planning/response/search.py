"""The default method: build a tactic greedily, anneal its valves and pumps, then add hydrants."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.response.evaluation import Evaluator, Tried
from ops_service.planning.response.problem import UNTOLD, ResponseProblem
from simulator_twin.arrays import Floats, Ints

# These, each stage's share of the budget and the odds of each move were chosen by judgement.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.02, 0.0008
"""As shares of the harm without a response."""
LEARNING_RATE = 0.2
"""The weight of the latest move in a lever's success rate."""
RESTART_TEMPERATURES = 6
"""The annealer returns to the best tactic once it is worse by this many times the temperature."""


def search(evaluator: Evaluator, rng: np.random.Generator) -> None:
    """Leaves what it finds with `evaluator`.

    Valves and pumps come first, because they decide where the water goes and so which hydrants are
    worth opening. Each stage gets a share of the budget that is left.
    """
    problem, whole = evaluator.problem, evaluator.budget
    is_hydrant = np.array([lever.kind == "hydrant_flow" for lever in problem.levers])
    steering, flushing = np.flatnonzero(~is_hydrant), np.flatnonzero(is_hydrant)
    stages: tuple[tuple[float, Callable[[], None]], ...] = (
        (0.45, lambda: build(evaluator, steering)),
        (0.35, lambda: anneal(evaluator, steering, rng, FIRST_TEMPERATURE)),
        (0.5, lambda: build(evaluator, flushing)),
        (0.93, lambda: anneal(evaluator, np.arange(len(is_hydrant)), rng, FIRST_TEMPERATURE / 3)),
        (1.0, lambda: prune(evaluator)),
    )
    for share, stage in stages:
        spent, most = evaluator.evaluations, whole.evaluations
        until = None if most is None else max(spent + math.ceil(share * (most - spent)), 1)
        evaluator.budget = Budget(whole.part(share).deadline, until)
        with contextlib.suppress(Spent):
            stage()
    evaluator.budget = whole


def build(evaluator: Evaluator, levers: Ints) -> None:
    """Keeps adding the change that gains most.

    To save simulations, each change is ranked by its gain when last tried. Only the leader is tried
    again, and it is taken if it still leads.
    """
    problem = evaluator.problem
    order = levers[np.argsort(-_promise(problem, evaluator.best)[levers], kind="stable")]
    for starts in ([0], range(1, problem.periods, max(problem.periods // 4, 1))):
        options = [
            (lever, first, value)
            for lever in order.tolist()
            for first in starts
            for value in _other_values(problem, lever)
            if first == 0 or problem.levers[lever].kind != "hydrant_flow"
        ]
        gains = dict.fromkeys(options, math.inf)
        evaluated_at: dict[tuple[int, int, int], Tried] = {}
        base = evaluator.best
        while gains and base.operations < problem.max_operations:
            option = max(gains, key=gains.__getitem__)
            if gains[option] <= 0:
                break
            tactic = base.tactic.copy()
            tactic[option[0], option[1] :] = option[2]
            tried = evaluator(tactic)
            if evaluated_at.get(option) is base:
                base = tried
                del gains[option]
            else:
                gains[option], evaluated_at[option] = base.loss - tried.loss, base


def anneal(
    evaluator: Evaluator, levers: Ints, rng: np.random.Generator, first_temperature: float
) -> None:
    """Simulated annealing over these levers, from the best tactic so far.

    A move that loses is taken with a chance of exp(-loss / temperature). The temperature falls
    geometrically to LAST_TEMPERATURE as the budget is used.
    """
    if not len(levers) or not evaluator.problem.max_operations:
        return
    budget, current = evaluator.budget, evaluator.best
    success_rates = np.full(len(evaluator.problem.levers), 0.5)
    began, seconds = evaluator.evaluations, budget.seconds_left()
    for _ in range(2000 * len(levers) * evaluator.problem.periods // 10):
        done = max(
            0 if math.isinf(seconds) else 1 - budget.seconds_left() / max(seconds, 1e-9),
            (evaluator.evaluations - began) / max((budget.evaluations or math.inf) - began, 1),
        )
        temperature = first_temperature * (LAST_TEMPERATURE / first_temperature) ** min(done, 1)
        tried = evaluator(_neighbour(evaluator.problem, current, levers, success_rates, rng))
        # A lever whose moves keep doing much harm is tried less often.
        moved = (tried.tactic != current.tactic).any(axis=1)
        success_rates[moved] += (
            LEARNING_RATE
            / max(moved.sum(), 1)
            * ((tried.relaxed_loss < current.relaxed_loss + 2 * temperature) - success_rates[moved])
        )
        if tried.relaxed_loss < current.relaxed_loss - temperature * math.log(1 - rng.random()):
            current = tried
        if current.relaxed_loss > evaluator.best.loss + RESTART_TEMPERATURES * temperature or (
            current.harm.breach and rng.random() < 0.01
        ):
            current = evaluator.best


def prune(evaluator: Evaluator) -> None:
    """Removes levers from the best tactic, least useful first, to find smaller responses."""
    idle, current = evaluator.problem.idle, evaluator.best
    missed = dict.fromkeys(np.flatnonzero((current.tactic != idle).any(axis=1)).tolist(), 0.0)
    evaluated_at: dict[int, Tried] = {}
    while missed:
        lever = min(missed, key=missed.__getitem__)
        tactic = current.tactic.copy()
        tactic[lever] = idle[lever]
        tried = evaluator(tactic)
        if evaluated_at.get(lever) is current:
            current = tried
            del missed[lever]
        else:
            saved = max(current.operations - tried.operations, 1)
            missed[lever], evaluated_at[lever] = (tried.loss - current.loss) / saved, current


def _other_values(problem: ResponseProblem, lever: int) -> Iterator[int]:
    return (value for value in (0, 1) if value != problem.levers[lever].now)


def _promise(problem: ResponseProblem, tried: Tried) -> Floats:
    """By lever, from 0 to 1: how likely it is to matter, by the contaminant that passes it."""
    exposure = np.ones(len(problem.levers)) if tried.harm.exposure is None else tried.harm.exposure
    is_pump = [lever.kind == "pump_speed" for lever in problem.levers]
    return np.where(
        is_pump, 1.0, 0.99 * np.sqrt(exposure.clip(0) / max(exposure.max(initial=0), 1e-12))
    )


def _neighbour(
    problem: ResponseProblem,
    current: Tried,
    levers: Ints,
    success_rates: Floats,
    rng: np.random.Generator,
) -> Ints:
    tactic, idle, periods = current.tactic.copy(), problem.idle, problem.periods
    promise = _promise(problem, current)
    is_used = (tactic != idle)[levers].any(axis=1)
    in_use = levers[is_used]
    changes = problem.changes(tactic)
    changes = changes[np.isin(changes[:, 1], levers)]
    kind = rng.random()
    if kind < 0.22 and len(changes):  # an operation, or all of a period's, come sooner or later
        period, lever = changes[rng.integers(len(changes))]
        moved = changes[changes[:, 0] == period, 1] if kind < 0.03 else lever
        if period and rng.random() < 0.5:
            tactic[moved, period - 1] = tactic[moved, period]
        else:
            tactic[moved, period] = tactic[moved, period - 1] if period else idle[moved, 0]
        return tactic
    if kind < 0.45 and len(in_use):  # a lever is left alone, perhaps for another
        lever = rng.choice(in_use)
        tactic[lever] = idle[lever]
        if kind < 0.28:
            return tactic
    first = int(periods * rng.random() ** 2)
    if len(changes) and rng.random() < 0.5:  # valves trap or divert the water by shutting together
        first = changes[rng.integers(len(changes)), 0]
    for _ in range(1 + (rng.random() < 0.3)):  # a lever is set for a while
        weights = (0.15 + promise[levers] + 0.5 * is_used) * (0.15 + success_rates[levers])
        lever = rng.choice(levers, p=weights / weights.sum())
        last = (
            periods
            if rng.random() < 0.75
            else first + 1 + int((periods - first) * rng.random() ** 2)
        )
        was = tactic[lever, first]
        tactic[lever, first:last] = rng.integers(2) if was == UNTOLD else 1 - was
    while len(in_use) and len(problem.changes(tactic)) > problem.max_operations:
        weights = 1 / (0.05 + promise[in_use]) ** 2
        lever = rng.choice(in_use, p=weights / weights.sum())
        tactic[lever], in_use = idle[lever], in_use[in_use != lever]
    return tactic
