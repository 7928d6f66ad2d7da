"""Independent searches of one problem, one per core."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ops_service.planning.budget import Budget
from simulator_twin.hydraulics.indices import Index

Problem = TypeVar("Problem")
Result = TypeVar("Result")

SEARCH_JOBS = 2
"""Searches of a problem, unless the caller gives another number. Chosen by judgement."""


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
