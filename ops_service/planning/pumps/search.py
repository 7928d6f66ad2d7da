"""The default method: an iterated local search.

Each round proposes a new shape, which is a choice of the runs that each pump makes, from a linear
programme (`reshape`) or a beam search. It then polishes that shape's switching times and speeds.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.pumps.beam import beam_search
from ops_service.planning.pumps.evaluation import SOUND, STRICT, Evaluator, Outcome
from ops_service.planning.pumps.linear.hourly_effects import EffectsMeter, Survey
from ops_service.planning.pumps.linear.reshape import reshape
from ops_service.planning.pumps.linear.rounding import round_schedule
from ops_service.planning.pumps.perturbation import perturb
from ops_service.planning.pumps.playback.float_switches import mended
from ops_service.planning.pumps.playback.governor import Governor
from ops_service.planning.pumps.polish import Polisher
from ops_service.planning.pumps.schedule import from_actions, speeds_in, start_slots
from simulator_twin.arrays import Floats, Ints
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.toolkit import SolverError

# The values here, and the unnamed factors in this module, were chosen by judgement.
BEAM_MAX_PUMPS, BEAM_MAX_NODES = 4, 300
"""The beam search simulates every setting from every state, so it is for small networks only."""
COARSE_GRID_S = 1800
"""Slots this long or longer make a coarse grid."""
WHOLE_GRID_S = 900
"""With shorter slots, polishing does better than rounding to whole blocks."""
OTHER_WAY_SHARE = 0.15
"""Of the rounds, for the rounding that has lately done worse."""
FAR_SHARE = 0.1
"""A schedule whose breach is this share of a plan's cost is far from sound."""
COARSE_BEAM_SHARE, FINE_BEAM_SHARE = 0.9, 0.15
"""The share of the evaluations that goes to the beam search, by the kind of grid."""
COLD_BEAM, OTHER_BEAM = (250, 1.15), (40, 1.5)
"""The first beam's width in paths, and the factor by which each later one is wider."""
MAX_BEAM_WIDTH = 2500
LEAST_GAIN = 1e-3
"""A round that gains less than this share of a plan's cost counts against the patience."""
ACCEPTED_LOSS = 0.005
"""The search may move on to a schedule that is worse by up to this share of a plan's cost."""


class Search:
    def __init__(
        self, evaluator: Evaluator, rng: np.random.Generator, reshapes_first: bool = False
    ) -> None:
        """With `reshapes_first`, a sound plan in force is polished only after one new shape."""
        self.evaluator, self.problem, self.rng = evaluator, evaluator.problem, rng
        self._reshapes_first = reshapes_first
        self.meter = EffectsMeter(evaluator)
        problem = self.problem
        self._small = len(self.meter.groups[0]) == len(problem.pumps) <= BEAM_MAX_PUMPS
        self._small &= len(problem.network.node_ids) <= BEAM_MAX_NODES
        # The beam switches on the hour. On a coarse grid that gives nearly finished schedules,
        # and on a fine one only shapes to polish.
        self._beam_share = (
            COARSE_BEAM_SHARE if problem.step_s >= COARSE_GRID_S else FINE_BEAM_SHARE
        ) * self._small
        # With no earlier plan and no variable speeds, many beams of middling width do best.
        on_off = problem.step_s >= COARSE_GRID_S and np.array_equal(
            problem.slowest, problem.fastest
        )
        if problem.totals or problem.operating.limits_changes:  # the beam does not follow these
            self._beam_share = min(self._beam_share, FINE_BEAM_SHARE)
        self._may_round_whole = on_off or (
            problem.step_s >= WHOLE_GRID_S
            and not problem.soft_margins
            and np.array_equal(problem.slowest, problem.fastest)
        )
        self._merits: dict[bool, list[float]] = {False: [], True: []}
        """Of the shapes so far, by whether they were rounded to whole blocks."""
        cold = on_off and not problem.has_previous
        self._beam_width, self._beam_growth = COLD_BEAM if cold else OTHER_BEAM
        self._beam_work = 0.0
        self._cap_kw = np.inf
        self._starts_afresh = False
        """From a plain schedule, whose shape is not worth polishing."""
        self.perturbations = 40 if self._small else 2
        """Random small changes tried after each round."""

    @property
    def best(self) -> Outcome:
        assert self.evaluator.best is not None
        return self.evaluator.best

    def run(self, own_rules: Floats | None, seeds: Sequence[Floats] = ()) -> Outcome:
        """`own_rules` is the share of each slot that the file's rules run each pump."""
        with contextlib.suppress(Spent):
            patience, fruitless, before = self.evaluator.budget.patience, 0, np.inf
            for _ in self.rounds(self.begin(own_rules, seeds)):
                now = self.best.rank[1]
                fruitless = (
                    0 if now < before - LEAST_GAIN * self.evaluator.cost_scale else fruitless + 1
                )
                before = now
                if patience and fruitless >= patience * (3 if self.best.worst < SOUND else 1):
                    break
        return self.best

    def begin(self, own_rules: Floats | None, seeds: Sequence[Floats] = ()) -> Outcome:
        """The plan in force, if it is fit to run; else the best of that, the seeds, the own rules
        and three levels of steady pumping. A live search has no time for those if it has both.
        """
        problem, evaluator = self.problem, self.evaluator
        if evaluator.best is not None:
            return evaluator.best
        starts = [evaluator(speeds) for speeds in seeds]
        if problem.has_previous and not seeds:
            speeds = self._within_rules(from_actions(problem, problem.previous))
            previous = evaluator.prefer_previous(evaluator(speeds))
            with evaluator.past_the_deadline():  # or a slow machine would drop the plan in force
                starts.append(mended(evaluator, previous, STRICT))
            if not starts[0].is_unfit:
                return starts[0]
        targets = [] if own_rules is None else [own_rules]
        for share in () if starts and targets and problem.soft_margins else (1.0, 0.4, 0.7):
            target = np.zeros((len(problem.pumps), problem.slots))
            for station in problem.stations:
                target[station] = np.clip(share * len(station) - np.arange(len(station)), 0, 1)[
                    :, None
                ]
            targets.append(target)
        plain = [self._governed(round_schedule(problem, target, 0 * target)) for target in targets]
        # Mending takes about three simulations, so a short search can afford it for one only.
        fresh = mended(evaluator, min(plain, key=lambda outcome: outcome.merit), 3)
        start = min([*starts, fresh], key=lambda outcome: outcome.merit)
        self._starts_afresh = start is fresh
        return start

    def rounds(self, current: Outcome) -> Iterator[None]:
        """Improves for ever, pausing after each round."""
        previous = current if self.problem.has_previous and not self._starts_afresh else None
        polished_in = int(self._reshapes_first and current.worst == SOUND)
        for turn in count():
            if turn == polished_in and current is previous:
                with contextlib.suppress(SolverError):
                    current = self._polish(current, 900)
            found, current_breach = current, current.breach
            with contextlib.suppress(SolverError):
                beam_is_due = self._beam_work < self._beam_share * self.evaluator.evaluations
                found = self._beam() if turn and beam_is_due else self._reshape(current, turn)
            # A slightly worse shape may lead on to a better one.
            slack = ACCEPTED_LOSS * self.evaluator.cost_scale
            if found.merit < current.merit + slack * self.rng.random():
                current = found
            if current.weighed(3) > self.best.weighed(3) + 2 * slack:
                current = self.best
            self.evaluator.is_mending = found.breach < current_breach / 2
            if self.evaluator.review_charges():
                current = self.best
            self._rest_stalled_pumps()
            self._even_wear()
            for _ in range(self.perturbations):
                self.evaluator(perturb(self.problem, self.best.speeds, self.rng, 3600))
            yield

    def _rest_stalled_pumps(self) -> None:
        """Tries the best schedule without the runs in which a pump moves no water."""
        best, trace = self.best, self.best.trace
        if trace is None or not best.breach:
            return
        stalled = self.evaluator.charges.stalled(trace, speeds_in(self.problem, trace, best.speeds))
        rows = [trace.row_at(at_s) for at_s in self.problem.edges_s[:-1]]
        if stalled[rows].any():
            self.evaluator(self._within_rules(best.speeds * ~stalled[rows].T))

    def _even_wear(self) -> None:
        if self.evaluator.wear.uneven_hours(self.best.speeds):
            speeds = self.evaluator.wear.even_out(self.best.speeds)
            if speeds is not self.best.speeds:
                with contextlib.suppress(SolverError):
                    self._polish(self.evaluator(speeds), 900)

    def _tidied(self, speeds: Floats) -> Outcome:
        return mended(self.evaluator, self._governed(speeds), 3)

    def _governed(self, speeds: Floats) -> Outcome:
        """Simulates a new shape, with its wear evened out and within its stations' limits."""
        evaluator, charges = self.evaluator, self.evaluator.charges
        found = evaluator(evaluator.wear.even_out(speeds))
        for _ in range(2):  # in a day that repeats, the first pass changes what precedes the start
            if found.trace is None or not charges.governable(found.trace):
                break
            try:
                other = evaluator(Governor(evaluator, found.trace).govern(found.speeds))
            except SolverError:
                break
            if other.trace is None or np.array_equal(other.speeds, found.speeds):
                break
            found = other
        return found

    def _start_quotas(self, current: Outcome) -> Ints | None:
        """By pump: fewer starts, where they cost money, change a source's flow or are hard.

        The linear programme cannot count them, so the search tries shapes with fewer.
        """
        problem = self.problem
        if (are_hard := self.evaluator.hard_starts.known).any() and self.rng.random() < 0.8:
            return np.where(are_hard, 1, [pump.max_starts for pump in problem.pumps])
        if not (problem.start_costs or problem.operating.limits_changes) or self.rng.random() < 0.2:
            return None
        days = max(problem.horizon_s / DAY_S, 1)
        made = [
            len(start_slots(problem, k, row > 0)) / days for k, row in enumerate(current.speeds)
        ]
        if self.rng.random() < 0.3:
            return np.full(len(made), self.rng.integers(1, 3))
        more = self.rng.choice([-1, 0, 0, 1], len(made))
        return np.asarray(np.maximum(np.ceil(made) + more, 1), dtype=np.int64)

    def _within_rules(self, speeds: Floats) -> Floats:
        return round_schedule(self.problem, np.sign(speeds), speeds)

    def _reshape(self, current: Outcome, turn: int) -> Outcome:
        rng, prices = self.rng, self.evaluator.prices
        if current.trace is None:
            return self.evaluator(perturb(self.problem, current.speeds, rng, 14_400))
        if prices.peak_charge_per_kw:
            # The programme's costs add up over time and a peak does not, so it is charged
            # instead for power above a cap, drawn at random from at or below the present peak.
            peak_kw = current.trace.power_kw.sum(axis=1).max() * rng.choice([1.0, 0.95, 0.85, 0.7])
            self._cap_kw = max(peak_kw, prices.peak_paid_kw)
        whole = self._rounds_whole()
        reach = 1.0 if turn == 0 or whole else rng.choice([0.15, 0.3, 0.6, 1.0])
        noise = 0.0 if turn < 2 else rng.choice([0, 0.003, 0.01] if whole else [0.01, 0.04, 0.1])
        survey = Survey(self.meter, current, self._cap_kw)
        speeds = reshape(survey, current, rng, reach, noise, self._start_quotas(current), whole)
        found = self._tidied(speeds)
        # The linear model is only good near a sound schedule, so a far one is not worth polishing.
        if not (whole and turn == 0 and found.breach > FAR_SHARE * self.evaluator.cost_scale):
            found = self._polish(found, 1800)
        self._merits[whole].append(found.weighed(3))
        return found

    def _rounds_whole(self) -> bool:
        """Whether to round by `whole_blocks`. Mostly, the way that has lately done better wins."""
        if not self._may_round_whole:
            return False
        plain, whole = self._merits[False], self._merits[True]
        is_coarse = self.problem.step_s >= COARSE_GRID_S
        if len(whole) < 3 * is_coarse or (plain and not whole):
            return True
        if not plain:
            return False
        return (min(whole[-3:]) < min(plain[-3:])) != (self.rng.random() < OTHER_WAY_SHARE)

    def _beam(self) -> Outcome:
        """Runs a wider beam than the last, and polishes what it finds.

        Stored water is valued at a random multiple of what the best plan pays for it, so that
        successive beams favour different schedules.
        """
        best, began = self.best, self.evaluator.evaluations
        width = self._beam_width
        self._beam_width = min(int(self._beam_growth * width), MAX_BEAM_WIDTH)
        per_m3 = 0.0
        if best.trace is not None:
            per_m3 = abs(best.cost) / max(best.trace.pumped_m3, 1) * self.rng.uniform(1, 2.2)
        worth = per_m3 * self.problem.network.tank_areas_m2()
        try:
            schedules = beam_search(self.meter, width, worth, self.rng, self._start_quotas(best))
        finally:
            self._beam_work += self.evaluator.evaluations - began
        found = [self._tidied(self._within_rules(each)) for each in schedules]
        found = [self._polish(each, 900) for each in found]
        return min(found, key=lambda outcome: outcome.merit, default=best)

    def _polish(self, start: Outcome, radius_s: float) -> Outcome:
        if start.trace is None:
            return start
        return Polisher(Survey(self.meter, start, self._cap_kw), self.rng).polish(start, radius_s)
