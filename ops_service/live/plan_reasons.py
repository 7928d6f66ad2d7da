"""Has the reasons for a plan's starts and stops worked out, and puts them on record.

That takes what the planner was asked, which is only in memory. So each switch is explained as it
falls due, and those still to come when somebody looks.
"""

from __future__ import annotations

import asyncio
import logging
from dataclasses import dataclass, field

from ops_service.live.clock import Clock
from ops_service.live.control.ordered_values import OrderedValues
from ops_service.live.what_ifs import WhatIfs
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.what_ifs.reasons import Switch, switches_of
from ops_service.store.records import PlanRecord
from ops_service.store.shift_records import ReasonRecord
from ops_service.store.store import Store

log = logging.getLogger(__name__)

PLANS_KEPT, SOON, AT_ONCE = 6, 8, 2
"""The plans whose problems are kept; the coming switches that a look asks for; and those in one
job, so that a person's what-if never waits long behind it.
"""


@dataclass
class _Known:
    record: PlanRecord
    problem: PumpProblem
    untried: list[Switch]
    wanted: set[Switch] = field(default_factory=set)


class PlanReasons:
    def __init__(
        self, store: Store, clock: Clock, ordered: OrderedValues, what_ifs: WhatIfs
    ) -> None:
        self._store, self._clock, self._ordered, self._what_ifs = store, clock, ordered, what_ifs
        self._known: dict[int, _Known] = {}
        self.task: asyncio.Task[None] | None = None
        self.follows_plans = False
        """Whether switches are explained with nobody asking. A headless rehearsal needs none."""

    def note(self, record: PlanRecord, problem: PumpProblem) -> None:
        """Of each new plan, as it is stored."""
        self._known[record.id] = _Known(record, problem, switches_of(problem, record.plan.actions))
        in_force = self._ordered.plan
        for number in list(self._known)[:-PLANS_KEPT]:
            if in_force is None or number != in_force.id:
                del self._known[number]

    def tick(self) -> None:
        record = self._ordered.plan
        if self.follows_plans and record and (known := self._known.get(record.id)):
            elapsed_s = record.elapsed_s(self._clock())
            self._want(known, [each for each in known.untried if each.at_s <= elapsed_s])

    def ask(self, plan_id: int, pump: str | None) -> bool:
        """For one pump's switches, or else the next few. Returns whether any is being worked on."""
        if (known := self._known.get(plan_id)) is None:
            return False
        every = switches_of(known.problem, known.record.plan.actions)
        elapsed_s = known.record.elapsed_s(self._clock())
        coming = [each for each in every if each.at_s > elapsed_s][:SOON]
        own = [each for each in every if each.pump == pump]
        self._want(known, own if pump else [*coming, *every[:SOON]])
        return bool(known.wanted)

    def _want(self, known: _Known, switches: list[Switch]) -> None:
        known.wanted.update(each for each in switches if each in known.untried)
        if known.wanted and (self.task is None or self.task.done()):
            self.task = asyncio.create_task(self._work())

    async def _work(self) -> None:
        while waiting := [each for each in self._known.values() if each.wanted]:
            known = waiting[0]
            record, batch = known.record, sorted(known.wanted)[:AT_ONCE]
            try:
                reasons = await self._what_ifs.reasons(known.problem, record.plan.actions, batch)
                with self._store.transaction():
                    for each in reasons:
                        stored = ReasonRecord(plan_id=record.id, **dict(each))
                        self._store.plan_reasons.add(stored, record.start)
            except Exception:  # they then have no reason on record, and nothing else suffers
                log.debug("plan %d could not be explained", record.id, exc_info=True)
            known.wanted.difference_update(batch)
            known.untried = [each for each in known.untried if each not in batch]
