"""Independent searches of one problem, one per core."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ops_service.planning.budget import Budget
from simulator_twin.hydraulics.indices import Index

Problem = TypeVar("Problem")
Result = TypeVar("Result")
Watcher = Callable[[float, float | None], None]
"""Gets the evaluations made since the last call, and the best cost within the limits."""

SEARCH_JOBS = 2
"""Searches of a problem, unless the caller gives another number. Chosen by judgement."""
PROGRESS_EVERY_S = 0.2


@dataclass(frozen=True)
class SearchJob(Generic[Problem]):
    """One of the parallel searches, with its own random numbers. It can go to another process."""

    problem: Problem
    budget: Budget
    seed: int
    number: int
    method: str = "default"
    pareto: Index | None = None

    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.number])


class Progress:
    """Tells whoever watches this process how one search is doing."""

    watcher: ClassVar[Watcher | None] = None

    def __init__(self) -> None:
        self._told_s, self._evaluations = -math.inf, 0.0

    def tell(self, evaluations: float, best_cost: float | None = None) -> None:
        if Progress.watcher and time.monotonic() - self._told_s >= PROGRESS_EVERY_S:
            Progress.watcher(evaluations - self._evaluations, best_cost)
            self._told_s, self._evaluations = time.monotonic(), evaluations


def split(
    problem: Problem,
    budget: Budget,
    seed: int,
    method: str = "default",
    pareto: Index | None = None,
    count: int = SEARCH_JOBS,
) -> list[SearchJob[Problem]]:
    each = replace(budget.part(1 / count), deadline=budget.deadline)
    return [SearchJob(problem, each, seed, number, method, pareto) for number in range(count)]


def run_jobs(
    run: Callable[[SearchJob[Problem]], Result],
    jobs: list[SearchJob[Problem]],
    executor: Executor | None,
) -> list[Result]:
    """Side by side in an executor; without one, in turn, each with its share of the time."""
    if executor is not None:
        return list(executor.map(run, jobs))
    found: list[Result] = []
    for job in jobs:
        deadline = job.budget.part(1 / (len(jobs) - len(found))).deadline
        found.append(run(replace(job, budget=replace(job.budget, deadline=deadline))))
    return found
