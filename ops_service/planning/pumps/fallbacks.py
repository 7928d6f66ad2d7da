"""Holds a search's schedules against plain ones, however little the search was allowed to do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.plan import Margin
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.schedule import at_speed, speeds_in, stalled_in
from ops_service.planning.pumps.verification.assessment import Assessment
from ops_service.planning.pumps.verification.best_cases import BestCases
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.ranks import RANK_OF, Rank, is_worse, least_short
from simulator_twin.arrays import Flags, Floats
from simulator_twin.network.toolkit import SolverError

MENDS = 3
"""The most times that the best candidate is tried again without its stalls."""
RESCUE_LEADS_S = (3600, 4 * 3600)
"""How long before a shortfall its feeders are started. Chosen by judgement."""


class Candidates:
    def __init__(
        self, verifier: Verifier, best_cases: BestCases, has_time: Callable[[], bool]
    ) -> None:
        self._has_time = has_time
        self._verifier, self._best_cases, self._problem = verifier, best_cases, verifier.problem
        self.runs: list[Assessment] = []
        """In the order in which they were offered."""
        self._tried: dict[bytes, Assessment | None] = {}
        self._failure: SolverError | None = None

    def try_out(self, schedules: Iterable[Floats], in_full: bool = False) -> list[Assessment]:
        """Of those that can be simulated. Each is simulated only once."""
        found = []
        for speeds in schedules:
            if (key := speeds.tobytes()) not in self._tried:
                try:
                    self._tried[key] = self._verifier.try_out(speeds, in_full=in_full)
                except SolverError as error:
                    self._tried[key], self._failure = None, error
            found.append(self._tried[key])
        return [run for run in found if run]

    def _offer(self, schedules: Iterable[Floats]) -> None:
        self.runs = list(dict.fromkeys([*self.runs, *self.try_out(schedules)]))

    def choose(self, found: list[Floats]) -> Assessment:
        """`found` has the search's schedules, best first. Others are tried if it falls short."""
        self.runs = self.try_out(found[:1], in_full=self._problem.soft_margins)
        if not self.runs or any(self._judged(self.runs[0])):
            self._offer([*found[1:], *self._with_late_rescue(), *self.plain()])
            self._offer(self._with_feeders_on())
            self._offer(self._with_any_starts())
            for _ in range(MENDS):
                if self.runs and self._has_time():
                    self._offer(self._unstalled(least_short(self.runs, self._judged)[0]))
        self._offer(self._left_alone())
        if (own := self._verifier.own) and self._leaves_all_alone:
            self.runs.append(own)
        if not self.runs:
            raise SolverError(f"no schedule could be simulated: {self._failure}")
        return self._best()

    def _best(self) -> Assessment:
        problem, own, runs = self._problem, self._verifier.own, self.runs
        if problem.soft_margins:  # the search weighed more than cost, and its order stands
            scheduled = [run for run in runs if not np.isnan(run.speeds).any()]
            # Every pump on costs the most by far, so anything that does as well goes before it.
            last = self.try_out([self._every_pump_on]) if len(scheduled) > 1 else []
            best = least_short(sorted(scheduled, key=last.__contains__) or runs, self._judged)[0]
            if best in last:
                best = least_short(sorted(runs, key=last.__contains__), self._judged)[0]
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

    def plain(self) -> Iterator[Floats]:
        """The own rules as a schedule, and every pump on."""
        problem, shares = self._problem, self._verifier.own_rules_shares()
        if shares is not None:
            yield round_schedule(problem, shares, 0 * shares)
        yield self._every_pump_on

    @cached_property
    def _every_pump_on(self) -> Floats:
        every = np.ones((len(self._problem.pumps), self._problem.slots))
        return round_schedule(self._problem, every, 0 * every)

    def _with_late_rescue(self) -> Iterator[Floats]:
        """A live search's best, with the feeders of whatever runs short on for some hours before.

        Later plans can then find a cheaper way, where a plain schedule would cost money at once.
        """
        problem, starts_s = self._problem, self._problem.edges_s[:-1]
        for base in self.runs[: problem.soft_margins]:
            for lead_s in RESCUE_LEADS_S:
                target = np.sign(base.speeds)
                for each, helps in self._supply_helpers(base):
                    ahead_s = each.at_s - starts_s
                    target[np.ix_(helps, (ahead_s <= lead_s) & (-ahead_s <= each.duration_s))] = 1
                if (target != np.sign(base.speeds)).any() and self._has_time():
                    yield round_schedule(problem, target, base.speeds)

    def _supply_helpers(self, run: Assessment) -> Iterator[tuple[Margin, Flags]]:
        for each in run.shortfalls:
            is_supply = RANK_OF[each.limit] == Rank.SUPPLY
            if is_supply and (helps := self._best_cases.helpers(each)) is not None:
                yield each, helps

    def _with_feeders_on(self) -> Iterator[Floats]:
        """The search's best with the feeders of whatever runs short on: until then, and always."""
        problem = self._problem
        for base in self.runs[:1]:
            until, always = np.sign(base.speeds), np.sign(base.speeds)
            for each, helps in self._supply_helpers(base):
                until[np.ix_(helps, problem.edges_s[:-1] <= each.at_s + each.duration_s)] = 1
                always[helps] = 1
            for target in (until, always):
                if (target != np.sign(base.speeds)).any():
                    yield round_schedule(problem, target, 0 * target)

    def _with_any_starts(self) -> Iterator[Floats]:
        """Where pumps are held at times: the own rules as a schedule, however often they switch.

        The rules themselves cannot keep such a hold. The guard would refuse this in a live plan.
        """
        problem, shares = self._problem, self._verifier.own_rules_shares()
        if shares is None or self._leaves_all_alone or not problem.cyclic:
            return
        on, owed = np.zeros(shares.shape, dtype=bool), np.zeros(len(shares))
        for slot, must in enumerate(problem.must.T):
            owed += shares[:, slot]
            on[:, slot] = np.where(np.isnan(must), owed > 0.5, must)
            owed -= on[:, slot]
        yield (speeds := at_speed(problem, on, 0 * shares))
        yield np.where(np.isfinite(problem.held).any(axis=1, keepdims=True), speeds, np.nan)

    def _unstalled(self, run: Assessment) -> Iterator[Floats]:
        """With a rest wherever a pump stalls; or only where that unbalances the network."""
        problem, trace = self._problem, run.trace
        stalled = stalled_in(
            problem, trace, speeds_in(problem, trace, run.speeds), MIN_PUMP_FLOW_LPS / 2
        )
        falsely = problem.by_row(trace.falsely_stalled.astype(float), 0.0) > 0
        states, rows = np.nonzero((falsely if falsely.any() else stalled)[:-1])
        if len(rows):
            target = np.sign(run.speeds)
            target[
                rows, np.searchsorted(problem.edges_s, trace.times_s[states], side="right") - 1
            ] = 0
            yield round_schedule(problem, target, run.speeds, rests=target < np.sign(run.speeds))

    def _left_alone(self) -> Iterator[Floats]:
        """The own rules, but for the pumps that are held at times and so must be scheduled."""
        problem, shares = self._problem, self._verifier.own_rules_shares()
        if shares is not None and not self._leaves_all_alone:
            is_held = np.isfinite(problem.held).any(axis=1, keepdims=True)
            yield np.where(is_held, round_schedule(problem, shares, 0 * shares), np.nan)

    @property
    def _leaves_all_alone(self) -> bool:
        """Whether the own rules' run keeps every hold."""
        held = np.isfinite(self._problem.held)
        return bool(np.array_equal(held.any(axis=1), held.all(axis=1)))
