"""The rotation of a live plan: keeps to a timetable, and drafts another when it no longer fits.

A published timetable is followed whatever the draft says. Without one, the draft is followed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from ops_service.planning.budget import Budget
from ops_service.planning.figures import Cut, Draft
from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.rotation.cuts import fairness_in
from ops_service.planning.rotation.planner import RotationPlan, plan_rotation
from ops_service.planning.rotation.problem import Allowance, RotationProblem
from ops_service.planning.rotation.trimming import Trimmed, Trimmer
from ops_service.planning.supply_timetable import (
    DAY,
    DailyOutage,
    DatedOutage,
    Seam,
    clock_time,
    midnight_from,
)
from simulator_twin.network.elements import DAY_S, HOUR_S
from simulator_twin.network.model import Action, local_clock_s

# These were chosen by judgement.
USUAL_TRIM = 0.75
"""The daily hours no longer fit once an ordinary day would need more of the leeway than this."""
MOST_UNUSED = 0.02
"""Nor does a timetable fit if it leaves this share of a day's water, besides the reserve."""
WORTH_A_DRAFT = 0.01
"""Where nothing fits, a new draft must come nearer to the water by this share of a day's."""
VALVES_SHARE, DAILY_SHARE = 0.1, 0.65
"""Of what is left of the budget for a draft, in turn."""
PATIENCE = 4

Moves = Mapping[tuple[str, datetime], int]
"""By zone and by an outage's start or end: how many seconds later its inlets move."""
PlanValves = Callable[[Scenario, Budget], list[Action]]


@dataclass(frozen=True, eq=False)
class Standing:
    """The timetables that there are when a live plan begins."""

    start: datetime
    zone: tzinfo
    water: str
    published: Draft | None
    draft: Draft | None
    tomorrow: Scenario
    tomorrow_s: int
    """When that begins."""
    tomorrows_water: Allowance
    moves: Moves = field(default_factory=dict)
    settled_s: Mapping[str, int] = field(default_factory=dict)
    """By zone: a move of its inlets before this time is too near to change."""
    held_open_s: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    """By zone: from when until when it cannot be shut."""
    draft_seconds: float | None = None
    draft_evaluations: int | None = None
    """With neither, a draft is drawn up only if there is no timetable at all."""


class Upkeep:
    """`earlier` are the last plan's actions on pumps and valves."""

    def __init__(
        self,
        scenario: Scenario,
        problem: RotationProblem,
        standing: Standing,
        earlier: Sequence[Action],
        plan_valves: PlanValves,
        rng: np.random.Generator,
    ) -> None:
        self._scenario, self._problem, self._standing = scenario, problem, standing
        self._earlier, self._plan_valves, self._rng = earlier, plan_valves, rng
        self._valves = [each for each in earlier if each.kind != "pump_speed"]
        self._midnight = midnight_from(standing.start + timedelta(seconds=1), standing.zone)
        self._daily = replace(
            problem,
            allowances=(standing.tomorrows_water,),
            midnights_s=None,
            ends_mid_day=False,
            past={},
            clock_s=local_clock_s(
                standing.start + timedelta(seconds=standing.tomorrow_s), standing.zone
            ),
        )
        self._evaluations = self._merit = 0.0
        """Of the searches for a draft."""

    def plan(self, budget: Budget) -> RotationPlan:
        standing, model = self._standing, self._scenario.model
        old, draft = standing.published or standing.draft, standing.draft
        trimmed = self._trimmer(old).best() if old else None
        if standing.draft_seconds or standing.draft_evaluations:
            budget = Budget.of(standing.draft_seconds, standing.draft_evaluations, PATIENCE)
            draft = self._advised(old, trimmed, budget)
        elif old is None:
            draft = self._drawn_up(None, None, budget)
        followed = standing.published or draft
        assert followed is not None
        trimmed = trimmed if trimmed and followed is old else self._trimmer(followed).best()
        everyone = Trimmer(self._scenario.given(self._valves), self._problem, (), {}).best()
        return RotationPlan(
            trimmed.cuts,
            self._merit,
            self._evaluations + 10,
            fairness_in(model, self._problem, trimmed.cuts, trimmed.trace),
            fairness_in(model, self._problem, (), everyone.trace),
            bool((everyone.spare_shares >= -self._problem.reserve).all()),
            bool(trimmed.spare_shares[0] >= -self._problem.reserve),
            changed_hours=_hours_apart(self._cuts(old), trimmed.cuts) if old else 0,
            draft=draft,
        )

    def _cuts(self, timetable: Draft, from_s: int = 0, span_s: int | None = None) -> list[Cut]:
        """On a clock that starts at `from_s`, with the moves that earlier plans have made."""
        standing, problem = self._standing, self._problem
        start = standing.start + timedelta(seconds=from_s)
        end, cuts = start + timedelta(seconds=span_s or self._scenario.horizon_s), []
        for each in timetable.outages(start - DAY, end, standing.zone):
            if each.zone in problem.always_on or each.zone not in self._scenario.model.supply_zones:
                continue
            cut = problem.cut(each.zone, *(_seconds(at - start) for at in (each.start, each.end)))
            later_s = [standing.moves.get((each.zone, at), 0) for at in (each.start, each.end)]
            update = {"shut_s": cut.shut_s + later_s[0], "open_s": cut.open_s + later_s[1]}
            cuts.append(cut.model_copy(update=update))
        return cuts

    def _daily_cuts(self, timetable: Draft) -> list[Cut]:
        """Tomorrow's, as if its daily hours had always been in force."""
        since = {"dated": [], "daily_from": self._standing.start - 2 * DAY}
        return self._cuts(timetable.model_copy(update=since), self._standing.tomorrow_s, DAY_S)

    def _trimmer(self, timetable: Draft) -> Trimmer:
        cuts = [
            c
            for c in self._cuts(timetable)
            if not self._is_held(c.zone, (c.from_s + c.until_s) / 2)
        ]
        scenario = self._scenario.given(self._valves)
        return Trimmer(scenario, self._problem, cuts, self._standing.settled_s)

    def _is_held(self, zone: str, at_s: float) -> bool:
        return any(a <= at_s < b for a, b in self._standing.held_open_s.get(zone, ()))

    def _advised(self, old: Draft | None, trimmed: Trimmed | None, budget: Budget) -> Draft | None:
        """The first that fits of the timetable followed, the draft that waits, and a new one."""
        standing, best, least = self._standing, old, math.inf
        if old and trimmed:
            least = self._misfit(old, trimmed)
        for is_new in (False, True):
            if not least or not (is_new or (standing.published and standing.draft)):
                continue
            other = self._drawn_up(old, trimmed, budget) if is_new else standing.draft
            assert other is not None
            misfit = self._misfit(other, self._trimmer(other).best())
            if best is None or not misfit or misfit < least - WORTH_A_DRAFT:
                best, least = other, misfit
        return None if best is standing.published else best

    def _misfit(self, timetable: Draft, trimmed: Trimmed) -> float:
        """As a share of a day's water; 0 if it fits. Outages that were announced for the days
        before its daily hours must fit too.
        """
        later = trimmed.spare_shares[1 : -1 if self._problem.ends_mid_day else None]
        over = float((-later - self._problem.reserve).clip(0).sum())
        over *= timetable.daily_from > self._midnight
        return over + self._misfit_today(trimmed) + self._misfit_daily(timetable)

    def _misfit_today(self, trimmed: Trimmed) -> float:
        spare, left_s = trimmed.spare_shares[0], _seconds(self._midnight - self._standing.start)
        still_cuts = any(cut.open_s > 0 and cut.shut_s < left_s for cut in trimmed.cuts)
        return self._beyond(spare, spare * still_cuts)

    def _misfit_daily(self, timetable: Draft) -> float:
        standing = self._standing
        if (timetable.water, timetable.spared) != (standing.water, list(self._problem.always_on)):
            return math.inf
        tomorrow = standing.tomorrow.given(self._tomorrows(self._valves))
        trimmer = Trimmer(tomorrow, self._daily, self._daily_cuts(timetable), {})
        least, most = (trimmer.at([way * USUAL_TRIM]).spare_shares[0] for way in (1, -1))
        return self._beyond(most, least * bool(timetable.daily))

    def _beyond(self, most_spare: float, least_spare: float) -> float:
        return float(max(-most_spare - self._problem.reserve, least_spare - MOST_UNUSED, 0))

    def _tomorrows(self, actions: Sequence[Action]) -> list[Action]:
        return [replace(each, at_s=each.at_s - self._standing.tomorrow_s) for each in actions]

    def _drawn_up(self, old: Draft | None, trimmed: Trimmed | None, budget: Budget) -> Draft:
        """Of the daily hours and the rest of today, what still fits is kept."""
        standing, problem = self._standing, self._problem
        is_new_water = old is not None and old.water != standing.water
        draft = old if old and not self._misfit_daily(old) else self._new_daily(old, budget)
        today = self._cuts(old) if old else None
        if trimmed is None or is_new_water or self._misfit_today(trimmed):
            usual = [cut for cut in self._cuts(draft) if cut.until_s > 0]
            today = self._new_today(today or [], usual, budget)
        assert today is not None
        dated = [
            DatedOutage(
                zone=cut.zone,
                start=standing.start + timedelta(seconds=cut.from_s),
                end=standing.start + timedelta(seconds=cut.until_s),
            )
            for cut in today
        ]
        seam = Seam(
            standing.zone, problem.max_outage_s, problem.min_supply_s, problem.max_operations
        )
        return draft.model_copy(update=dict(seam.changeover(dated, self._midnight, draft.daily)))

    def _new_daily(self, old: Draft | None, budget: Budget) -> Draft:
        standing = self._standing
        scenario = standing.tomorrow
        scenario = scenario.given(self._plan_valves(scenario, budget.part(VALVES_SHARE)))
        found = plan_rotation(
            scenario,
            replace(self._daily, usual=self._daily_cuts(old) if old else None),
            budget.part(DAILY_SHARE),
            self._rng,
            pumping=self._tomorrows([a for a in self._earlier if a.kind == "pump_speed"]),
        )
        self._evaluations += found.evaluations
        self._merit += found.merit
        daily = [
            DailyOutage(
                zone=cut.zone,
                start=clock_time(self._daily.clock_s + cut.from_s),
                minutes=(cut.until_s - cut.from_s) // 60,
            )
            for cut in found.cuts
            if cut.from_s >= 0
        ]
        return Draft(
            daily_from=standing.start - 2 * DAY,
            daily=sorted(daily, key=lambda each: (each.zone, each.start)),
            water=standing.water,
            spared=list(self._problem.always_on),
            is_within_water=found.is_within_water,
            fairness=found.fairness,
            round_robin=found.round_robin,
        )

    def _new_today(self, before: list[Cut], usual: list[Cut], budget: Budget) -> list[Cut]:
        """With the outages that are over. One that is under way keeps its announced start."""
        left_s = _seconds(self._midnight - self._standing.start)
        held = [z for z in self._standing.held_open_s if self._is_held(z, min(left_s / 2, HOUR_S))]
        problem = replace(
            self._problem,
            allowances=self._problem.allowances[:1],
            midnights_s=(),
            ends_mid_day=False,
            usual=usual,
            always_on=(*self._problem.always_on, *held),
        )
        valves = self._plan_valves(self._scenario, budget.part(VALVES_SHARE))
        self._valves = self._valves or valves
        scenario = replace(self._scenario, horizon_s=left_s).given(valves)
        pumping = [each for each in self._earlier if each.kind == "pump_speed"]
        rest = replace(budget.part(1 - DAILY_SHARE), deadline=budget.deadline)
        found = plan_rotation(scenario, problem, rest, self._rng, pumping=pumping)
        self._evaluations += found.evaluations
        self._merit += found.merit * left_s / DAY_S
        begun = {cut.zone: cut.from_s for cut in before if cut.shut_s <= 0 < cut.open_s}
        return [
            *(cut for cut in before if cut.open_s <= 0),
            *(
                cut.model_copy(update={"from_s": begun.get(cut.zone, cut.from_s)})
                if cut.from_s <= 0
                else cut
                for cut in found.cuts
            ),
        ]


def _seconds(span: timedelta) -> int:
    return round(span.total_seconds())


def _hours_apart(old: list[Cut], new: list[Cut]) -> int:
    """The zone-hours from now on in which just one of the two has an outage."""

    def shared_s(these: list[Cut], those: list[Cut]) -> int:
        return sum(
            max(min(a.until_s, b.until_s) - max(a.from_s, b.from_s, 0), 0)
            for a in these
            for b in those
            if a.zone == b.zone
        )

    return int(np.ceil((shared_s(old, old) + shared_s(new, new) - 2 * shared_s(old, new)) / 3600))
