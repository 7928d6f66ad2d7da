"""Holds a search's schedules against plain ones, however little the search was allowed to do."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.best_cases import BestCases
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import RANK_OF, Rank, is_worse, least_short
from simulator_twin.arrays import Floats
from simulator_twin.network.toolkit import SolverError


class Candidates:
    def __init__(self, verifier: Verifier, best_cases: BestCases) -> None:
        self._verifier, self._best_cases, self._problem = verifier, best_cases, verifier.problem
        self.runs: list[Assessment] = []
        """In the order in which they were offered."""
        self._failure: SolverError | None = None

    def offer(self, schedules: Iterable[Floats]) -> None:
        for speeds in schedules:
            if not any(np.array_equal(speeds, run.speeds, equal_nan=True) for run in self.runs):
                try:
                    self.runs.append(self._verifier.assess(speeds))
                except SolverError as error:
                    self._failure = error

    def choose(self, found: list[Floats]) -> Assessment:
        """`found` has the search's schedules, best first. Others are tried if it falls short."""
        self.offer(found[:1])
        if not self.runs or any(self._judged(self.runs[0])):
            self.offer([*found[1:], *self._plain()])
            self.offer(self._with_feeders_on())
        self.offer(self._left_alone())
        if not self.runs:
            raise SolverError(f"no schedule could be simulated: {self._failure}")
        return self._best()

    def _best(self) -> Assessment:
        problem, own, runs = self._problem, self._verifier.own, self.runs
        if problem.soft_margins:  # the search weighed more than cost, and its order stands
            scheduled = [run for run in runs if not np.isnan(run.speeds).any()]
            best = least_short(scheduled or runs, self._judged)[0]
            return least_short([best, *runs], lambda run: run.severities[: Rank.SUPPLY + 1])[0]
        no_worse = [run for run in runs if not (own and is_worse(run.severities, own.severities))]
        return min(
            least_short(no_worse or runs, self._judged),
            key=lambda run: round(
                run.costs.bill + problem.token_price_per_kwh * run.costs.energy_kwh, 4
            ),
        )

    def _judged(self, run: Assessment) -> list[float]:
        """A live plan's end levels and targets are left to the plans that follow it."""
        return run.severities[: Rank.END_LEVELS] if self._problem.soft_margins else run.severities

    def _plain(self) -> Iterator[Floats]:
        """The own rules as a schedule, and every pump on."""
        problem, shares = self._problem, self._verifier.own_rules_shares()
        every = np.ones((len(problem.pumps), problem.slots))
        for target in (every,) if shares is None else (shares, every):
            yield round_schedule(problem, target, 0 * target)

    def _with_feeders_on(self) -> Iterator[Floats]:
        """The search's best with the feeders of whatever runs short on: until then, and always."""
        problem = self._problem
        for base in self.runs[:1]:
            until, always = np.sign(base.speeds), np.sign(base.speeds)
            for each in base.shortfalls:
                if (
                    RANK_OF[each.limit] == Rank.SUPPLY
                    and (helps := self._best_cases.helpers(each)) is not None
                ):
                    until[np.ix_(helps, problem.edges_s[:-1] <= each.at_s + each.duration_s)] = 1
                    always[helps] = 1
            for target in (until, always):
                if (target != np.sign(base.speeds)).any():
                    yield round_schedule(problem, target, 0 * target)

    def _left_alone(self) -> Iterator[Floats]:
        """The own rules themselves. A pump that is held at times must still be scheduled."""
        problem, own, shares = self._problem, self._verifier.own, self._verifier.own_rules_shares()
        if own is None or shares is None:
            return
        is_held = np.isfinite(problem.held).sum(axis=1) > 0
        if (is_held == ~np.isnan(own.speeds[:, 0])).all():
            self.runs.append(own)
        else:
            yield np.where(is_held[:, None], round_schedule(problem, shares, 0 * shares), np.nan)
