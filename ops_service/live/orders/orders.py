"""What people have told the service: the mode, approvals, holds, isolations, prices, timetables."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import get_args

from ops_service.live.orders.approvals import Approvals
from ops_service.live.orders.holds import Holds
from ops_service.live.orders.isolations import Isolations
from ops_service.live.orders.price_polling import PricePolling
from ops_service.live.orders.prices import Prices
from ops_service.live.orders.timetables import Timetables
from ops_service.live.records.journal import Journal
from ops_service.live.refusals import OrderConflict
from ops_service.live.timekeeper import Timekeeper
from ops_service.site.schema.service import Mode
from ops_service.site.site import Site
from ops_service.store.order_records import ApprovalRecord, ApprovalStage
from ops_service.store.records import Approval, PlanRecord

MODES: tuple[Mode, ...] = get_args(Mode)
"""The most cautious first."""


class Orders:
    def __init__(
        self, site: Site, time: Timekeeper, journal: Journal, mode: Mode | None = None
    ) -> None:
        self._site, self._clock, self._journal = site, time.now, journal
        self._store = journal.store
        self.mode: Mode = self._starting_mode(mode)
        self.rejected: int | None = self._store.setting("rejected")
        self.approvals = Approvals(time.now, journal)
        self.isolations = Isolations(time.now, journal)
        self.holds = Holds(site, time, journal, self.isolations)
        self.prices = Prices(site, time.now, journal)
        self.price_polling = PricePolling(site, time, journal, self.prices)
        self.timetables = Timetables(site, time.now, journal, self._follows_rotation)
        self.approved = self._saved_approval()
        if self.mode != "approve" or self.approved is None:
            self._end_approval("superseded", f"the service started in {self.mode} mode")

    def reload(self) -> None:
        """After a step of the clock has moved the dates in the store."""
        self.approved = self._saved_approval()
        self.holds.reload()

    def set_mode(self, mode: Mode, by: str, why: str) -> None:
        if mode != self.mode:
            self._end_approval("superseded", f"the mode is now {mode}")
        with self._store.transaction():
            self._save_mode(mode)
            self._journal.audit(by, "mode", mode, f"was {self.mode}: {why}".rstrip(": "))
        self.mode = mode

    def approve(
        self,
        plan: PlanRecord,
        latest: PlanRecord | None,
        by: str,
        why: str,
        until: datetime | None = None,
    ) -> Approval:
        limits, now = self._site.keys.dispatch, self._clock()
        if self.mode != "approve":
            raise OrderConflict(f"the mode is {self.mode}; plans are approved in approve mode")
        if latest is not None and latest.id != plan.id:
            raise OrderConflict(f"plan {plan.id} has been replaced; look at plan {latest.id}")
        if plan.id == self.rejected:
            raise OrderConflict(f"plan {plan.id} was rejected; ask for a new one")
        stored, plan = plan, latest or plan  # the latest has followed any step of the clock
        too_old = plan.start + timedelta(minutes=limits.max_plan_age_minutes)
        if now >= too_old:
            raise OrderConflict(f"plan {plan.id} is too old; ask for a new one")
        if until and until <= now:
            raise OrderConflict("the time that was to be approved has passed; look again")
        approval = Approval(
            id=self.approvals.give(ApprovalRecord(at=now, by=by, why=why, plan_id=plan.id)).id,
            plan_id=plan.id,
            by=by,
            expires=min(
                now + timedelta(minutes=limits.approval_minutes), too_old, until or too_old
            ),
        )
        values = ", ".join(
            f"{a.target} = {a.value:g} at {plan.start + timedelta(seconds=a.at_s):%H:%M}"
            for a in plan.plan.actions
            if a.at_s < plan.elapsed_s(approval.expires)
        )
        with self._store.transaction():
            shift = {"shift_s": stored.elapsed_s(plan.start)}
            self._store.put_setting("approval", approval.model_dump(mode="json") | shift)
            detail = f"until {approval.expires:%Y-%m-%d %H:%M} UTC: {values}: {why}".rstrip(": ")
            self._journal.audit(by, "approval", f"plan {plan.id}", detail)
        self.approved = approval, plan
        return approval

    def reject(self, plan: PlanRecord, by: str, why: str) -> None:
        newest = max(plan.id, self.rejected or 0)
        if self.approved and self.approved[0].plan_id == plan.id:
            self._end_approval("superseded", f"{by} has rejected the plan")
        with self._store.transaction():
            self._store.put_setting("rejected", newest)
            self._journal.audit(by, "rejection", f"plan {plan.id}", why)
        self.rejected = newest

    def expire(self, now: datetime) -> None:
        self.holds.keep_time(now)
        if self.approved and self.approved[0].expires <= now:
            self._end_approval("expired", "its time is up")

    def _follows_rotation(self) -> bool:
        return self.mode == "automatic" or bool(self.approved and self.approved[1].plan.rotation)

    def _starting_mode(self, given: Mode | None) -> Mode:
        """A person's choice stands until the site file changes its own, and never comes back
        after that. Nor does it outlast a start in a more cautious mode.
        """
        saved, configured = self._store.setting("mode") or {}, self._site.keys.dispatch.mode
        standing: Mode = saved["mode"] if saved.get("site") == configured else configured
        with self._store.transaction():
            is_outranked = saved and given and MODES.index(given) < MODES.index(standing)
            if saved:
                self._save_mode(given if given and is_outranked else standing)
        return given or standing

    def _save_mode(self, mode: Mode) -> None:
        self._store.put_setting("mode", {"mode": mode, "site": self._site.keys.dispatch.mode})

    def _saved_approval(self) -> tuple[Approval, PlanRecord] | None:
        saved = self._store.setting("approval")
        if not saved or (plan := self._store.plans.get(saved["plan_id"])) is None:
            return None
        start = plan.start + timedelta(seconds=saved.get("shift_s", 0))
        return Approval.model_validate(saved), plan.model_copy(update={"start": start})

    def _end_approval(self, stage: ApprovalStage, detail: str) -> None:
        with self._store.transaction():
            self._store.put_setting("approval", None)
            self.approvals.end(None, stage, detail)
        self.approved = None
