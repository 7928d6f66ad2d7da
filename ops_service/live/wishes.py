"""What each pump should be doing now, and the facts that the guard will want about it."""

from __future__ import annotations

from ops_service.live.clock import Clock
from ops_service.live.cycle import Cycle
from ops_service.live.guard import SPEED_TOLERANCE, Facts, Request
from ops_service.live.journal import SERVICE
from ops_service.live.orders import Orders
from ops_service.live.situation import Situation
from ops_service.planning.margins import is_felt, severity
from ops_service.planning.plan import Plan
from ops_service.site.site import Site
from ops_service.store.records import PlanRecord

SOON_S = 2 * 3600


class Wishes:
    def __init__(
        self, site: Site, clock: Clock, situation: Situation, orders: Orders, cycle: Cycle
    ) -> None:
        self._site, self._clock = site, clock
        self._situation, self._orders, self._cycle = situation, orders, cycle

    @property
    def plan(self) -> PlanRecord | None:
        """The plan to follow: the approved one while its approval lasts, else the latest."""
        approved = self._orders.approved
        return approved[1] if approved else self._cycle.latest

    def request(self, pump: str) -> Request:
        """Safety outranks an operator's hold, which outranks the plan."""
        now, record, approved = self._clock(), self.plan, self._orders.approved
        unavailable = self._situation.unavailable(pump)
        if hold := self._orders.hold_on(pump, now):
            why = unavailable or f"hold {hold.id}: {hold.why}".rstrip(": ")
            return Request(pump, 0.0 if unavailable else hold.speed, hold.by, why)
        if record is None:
            return Request(pump, 0.0, SERVICE, "no plan", plan_id=0)
        speed = 0.0 if unavailable else record.plan.speed_at(pump, record.elapsed_s(now)) or 0.0
        by = approved[0].by if approved else SERVICE
        return Request(pump, speed, by, unavailable or f"plan {record.id}", record.id)

    def facts(self, request: Request) -> Facts:
        now, record, situation, pump = self._clock(), self.plan, self._situation, request.pump
        approved = self._orders.approved is not None and now < self._orders.approved[0].expires
        approved &= record is not None and record.plan.speed_at(pump, 0) is not None
        problem = self._cycle.failure
        if record is not None and not problem and self._orders.mode == "automatic":
            problem = worse_than_own_rules(record.plan)
        return Facts(
            mode=self._orders.mode,
            rules=situation.pump_rules(pump, now),
            speed=situation.speed(pump) or 0.0,
            unwritable=self._site.why_not_writable(pump),
            data_problem=situation.data_problem(),
            unavailable=situation.unavailable(pump),
            plan_age_s=record.elapsed_s(now) if record else 0.0,
            plan_problem=problem,
            approved=approved,
        )

    def shows(self, pump: str, speed: float) -> bool:
        """Whether the field reads back this speed."""
        actual = self._situation.telemetry.speed(pump)
        if actual is None or self._site.tag_for("speed", pump) is None:
            return actual is not None and (actual > 0) == (speed > 0)
        return abs(actual - speed) <= SPEED_TOLERANCE


def worse_than_own_rules(plan: Plan) -> str | None:
    """A plan that breaks limits is still followed if it is the lesser evil.

    A shortfall that is hours away is left for the next plans to mend.
    """
    ours = [each for each in plan.shortfalls if is_felt(each)]
    soon = [each for each in ours if each.at_s - each.duration_s < SOON_S]
    if not soon or plan.own_rules is None:
        return None
    if severity(ours) <= severity([each for each in plan.own_rules.shortfalls if is_felt(each)]):
        return None
    return f"the network's own rules keep the limits better than the plan, in which {soon[0].text}"
