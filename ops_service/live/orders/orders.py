"""What people have told the service: the mode, approvals, holds and prices.

It outlives a restart.
"""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.orders.holds import Holds
from ops_service.live.orders.prices import Prices
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import OrderConflict
from ops_service.site.live_schema import Mode
from ops_service.site.site import Site
from ops_service.store.records import Approval, PlanRecord


class Orders:
    def __init__(
        self, site: Site, clock: Clock, journal: Journal, mode: Mode | None = None
    ) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        store = self._store = journal.store
        # A person's choice stands after a restart, unless the site file has changed its own since.
        saved, configured = store.setting("mode") or {}, site.keys.dispatch.mode
        self.mode: Mode = mode or (saved["mode"] if saved.get("site") == configured else configured)
        self.approved: tuple[Approval, PlanRecord] | None = None
        if (saved := store.setting("approval")) and (plan := store.plans.get(saved["plan_id"])):
            self.approved = Approval.model_validate(saved), plan
        self.rejected: int | None = store.setting("rejected")
        self.holds = Holds(site, clock, journal)
        self.prices = Prices(site, clock, journal)

    def set_mode(self, mode: Mode, by: str, why: str) -> None:
        with self._store.transaction():
            self._store.put_setting("mode", {"mode": mode, "site": self._site.keys.dispatch.mode})
            if mode != self.mode:
                self._store.put_setting("approval", None)
            self._journal.audit(by, "mode", mode, f"was {self.mode}: {why}".rstrip(": "))
        self.mode, self.approved = mode, self.approved if mode == self.mode else None

    def approve(self, plan: PlanRecord, latest: PlanRecord | None, by: str, why: str) -> Approval:
        limits, now = self._site.keys.dispatch, self._clock()
        if self.mode != "approve":
            raise OrderConflict(f"the mode is {self.mode}; plans are approved in approve mode")
        if latest is not None and latest.id != plan.id:
            raise OrderConflict(f"plan {plan.id} has been replaced; look at plan {latest.id}")
        if plan.id == self.rejected:
            raise OrderConflict(f"plan {plan.id} was rejected; ask for a new one")
        too_old = plan.start + timedelta(minutes=limits.max_plan_age_minutes)
        if now >= too_old:
            raise OrderConflict(f"plan {plan.id} is too old; ask for a new one")
        approval = Approval(
            plan_id=plan.id,
            by=by,
            expires=min(now + timedelta(minutes=limits.approval_minutes), too_old),
        )
        values = ", ".join(
            f"{a.target} = {a.value:g} at {plan.start + timedelta(seconds=a.at_s):%H:%M}"
            for a in plan.plan.actions
            if a.at_s < plan.elapsed_s(approval.expires)
        )
        with self._store.transaction():
            self._store.put_setting("approval", approval.model_dump(mode="json"))
            detail = f"until {approval.expires:%Y-%m-%d %H:%M} UTC: {values}: {why}".rstrip(": ")
            self._journal.audit(by, "approval", f"plan {plan.id}", detail)
        self.approved = approval, plan
        return approval

    def reject(self, plan: PlanRecord, by: str, why: str) -> None:
        was_approved, newest = (
            self.approved and self.approved[0].plan_id == plan.id,
            max(plan.id, self.rejected or 0),
        )
        with self._store.transaction():
            self._store.put_setting("rejected", newest)
            if was_approved:
                self._store.put_setting("approval", None)
            self._journal.audit(by, "rejection", f"plan {plan.id}", why)
        self.rejected, self.approved = newest, None if was_approved else self.approved

    def expire(self, now: datetime) -> None:
        self.holds.keep_time(now)
        if self.approved and self.approved[0].expires <= now:
            with self._store.transaction():
                self._store.put_setting("approval", None)
                self._journal.audit(
                    SERVICE, "approval_expired", f"plan {self.approved[0].plan_id}", ""
                )
            self.approved = None
