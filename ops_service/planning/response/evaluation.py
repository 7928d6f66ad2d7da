"""Tries tactics for a search, and remembers the best for each number of operations."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ops_service.planning.budget import Budget, Spent
from ops_service.planning.parallel_search import Progress
from ops_service.planning.response.problem import Harm, ResponseProblem
from simulator_twin.arrays import Ints
from simulator_twin.network.model import Action

# Losses are shares of the harm without a response. These were chosen by judgement.
PER_OPERATION = 3e-4
"""The loss added for each operation, so that one that gains less is not made."""
PER_SURPLUS_OPERATION = 0.05
"""The further loss for each operation beyond the most allowed."""
WORTH_CHANGING = 0.05
"""The least gain for which a response that is under way is replaced."""

HarmModel = Callable[[Sequence[Action]], Harm]


@dataclass(frozen=True, eq=False)
class Tried:
    tactic: Ints
    operations: int
    harm: Harm
    loss: float
    """Lower is better. Doing nothing has about 1, and any breach of a limit adds over 1."""

    @property
    def relaxed_loss(self) -> float:
        """The loss less most of a breach's penalty, so that a search can move along a limit."""
        return (
            self.loss
            if not 0 < self.harm.breach < math.inf
            else self.loss - 0.99 - 0.9 * self.harm.breach
        )


class Evaluator:
    def __init__(self, problem: ResponseProblem, harm_model: HarmModel, budget: Budget) -> None:
        self.problem, self.harm_model, self.budget = problem, harm_model, budget
        self.evaluations, self._progress = 0, Progress()
        self._known: dict[bytes, Tried] = {}
        self.by_operations: dict[int, Tried] = {}
        harm = harm_model([])
        self._began = time.perf_counter()
        self._scale = max(harm.by(problem.objective), 1e-9)
        self.best = self.idle = self._keep(problem.idle, 0, harm)
        self.standing = (
            None
            if problem.standing is None
            else self.ignoring_budget(problem.tactic(problem.standing))
        )

    def __call__(self, tactic: Ints) -> Tried:
        """Raises Spent once the budget is gone."""
        self._progress.tell(self.evaluations)
        if (
            self.evaluations >= (self.budget.evaluations or math.inf)
            or self.budget.seconds_left() <= 0
        ):
            raise Spent
        return self.ignoring_budget(tactic)

    def ignoring_budget(self, tactic: Ints) -> Tried:
        tactic = self.problem.within_rules(tactic)
        self.evaluations += 1
        if (known := self._known.get(tactic.tobytes())) is not None:
            return known
        actions = self.problem.actions(tactic)
        tried = self._keep(tactic, len(actions), self.harm_model(actions))
        if tried.loss < self.best.loss and tried.operations <= self.problem.max_operations:
            self.best = tried
        return tried

    @property
    def per_second(self) -> float:
        """Evaluations, so far."""
        return max(self.evaluations, 1) / max(time.perf_counter() - self._began, 1e-6)

    @property
    def is_worth_changing(self) -> bool:
        """Whether the best tactic gains enough on the one under way to give crews new orders."""
        return self.standing is None or self.best.loss < self.standing.loss - WORTH_CHANGING

    def front(self) -> list[Tried]:
        """The best tactic for each number of operations, where it beats all with fewer."""
        found = [self.idle]
        for count in sorted(self.by_operations):
            if self.by_operations[count].loss < found[-1].loss and count <= self.best.operations:
                found.append(self.by_operations[count])
        return found

    def _keep(self, tactic: Ints, operations: int, harm: Harm) -> Tried:
        loss = harm.by(self.problem.objective) / self._scale + PER_OPERATION * operations
        loss += (1 + harm.breach) * (harm.breach > 0) + PER_SURPLUS_OPERATION * max(
            operations - self.problem.max_operations, 0
        )
        if len(self._known) > 20_000:
            self._known.clear()
        tried = self._known[tactic.tobytes()] = Tried(
            tactic, operations, harm, loss if loss == loss else math.inf
        )
        if tried.loss <= self.by_operations.get(operations, tried).loss:
            self.by_operations[operations] = tried
        return tried
