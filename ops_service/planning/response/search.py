"""The default method: build a tactic greedily, anneal its valves and pumps, then add hydrants."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.response.evaluation import Evaluator, Tried
from ops_service.planning.response.moves import Moves, promise_of
from ops_service.planning.response.problem import ResponseProblem
from simulator_twin.arrays import Ints


@dataclass(frozen=True)
class Annealing:
    """Temperatures and charges are shares of the harm without a response."""

    first_temperature: float
    last_temperature: float
    most_chains: int = 1
    per_operation: float = 0.0
    """About what an operation would gain if it were left for a hydrant."""


# These, each stage's share of the budget and the odds of each move were chosen by judgement.
STEERING = Annealing(0.015, 0.002, most_chains=16, per_operation=0.002)
FINISHING, POLISHING = Annealing(0.005, 0.0008), Annealing(0.0008, 0.0008)
EVALUATIONS_PER_CHAIN = 400
STEERING_SHARES = (500, 2500), (0.35, 0.8)
"""Evaluations left, and the share of them for annealing the valves. Hydrants gain more surely."""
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
    stages: tuple[tuple[float | None, Callable[[], None]], ...] = (
        (0.45, lambda: build(evaluator, steering)),
        (None, lambda: anneal(evaluator, steering, rng, STEERING)),
        (0.5, lambda: build(evaluator, flushing)),
        (0.93, lambda: anneal(evaluator, np.arange(len(is_hydrant)), rng, FINISHING)),
        (1.0, lambda: prune(evaluator)),
    )
    for given, stage in stages:
        share = given or float(np.interp(_evaluations_left(evaluator, whole), *STEERING_SHARES))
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
    order = levers[np.argsort(-promise_of(problem, evaluator.best)[levers], kind="stable")]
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


def anneal(evaluator: Evaluator, levers: Ints, rng: np.random.Generator, how: Annealing) -> None:
    """Simulated annealing over these levers, from the best tactic so far.

    A move that loses is taken with a chance of exp(-loss / temperature), and the temperature falls
    geometrically as the budget is used. A single chain often settles on the wrong valves, so as
    many run as the budget bears, and the worst are dropped as they cool.
    """
    problem, budget = evaluator.problem, evaluator.budget
    if not len(levers) or not problem.max_operations:
        return
    began, seconds = evaluator.evaluations, budget.seconds_left()
    allowed = max((budget.evaluations or math.inf) - began, 1)
    count = int(
        np.clip(_evaluations_left(evaluator, budget) / EVALUATIONS_PER_CHAIN, 1, how.most_chains)
    )
    most = 200 * len(levers) * problem.periods
    chains, moves = [evaluator.best] * count, Moves(problem, levers, rng)

    def loss(tried: Tried) -> float:
        return tried.relaxed_loss + how.per_operation * tried.operations

    for move in range(most):
        done = max(
            0 if math.isinf(seconds) else 1 - budget.seconds_left() / max(seconds, 1e-9),
            (evaluator.evaluations - began) / allowed,
            move / most,
        )
        cooled = (how.last_temperature / how.first_temperature) ** min(done, 1)
        temperature = how.first_temperature * cooled
        if len(chains) > max(count ** (1 - done), 1) + 0.5:
            chains.remove(max(chains, key=loss))
        current = chains[place := move % len(chains)]
        tried = evaluator(moves(current))
        moved, rates = (tried.tactic != current.tactic).any(axis=1), moves.success_rates
        is_harmless = loss(tried) < loss(current) + 2 * temperature
        rates[moved] += LEARNING_RATE / max(moved.sum(), 1) * (is_harmless - rates[moved])
        if loss(tried) < loss(current) - temperature * math.log(1 - rng.random()):
            current = tried
        is_astray = loss(current) > loss(evaluator.best) + RESTART_TEMPERATURES * temperature
        if len(chains) == 1 and (is_astray or (current.harm.breach and rng.random() < 0.01)):
            current = evaluator.best
        chains[place] = current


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


def _evaluations_left(evaluator: Evaluator, budget: Budget) -> float:
    counted = (budget.evaluations or math.inf) - evaluator.evaluations
    return min(counted, budget.seconds_left() * evaluator.per_second)


def _other_values(problem: ResponseProblem, lever: int) -> Iterator[int]:
    return (value for value in (0, 1) if value != problem.levers[lever].now)
