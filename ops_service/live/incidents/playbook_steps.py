"""Runs an incident's playbook: each step starts once those before it no longer hold it up."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from ops_service.live.clock import Clock
from ops_service.live.control.crews import Crews
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.incidents.closing import clearance_nodes
from ops_service.live.incidents.register import Register
from ops_service.live.incidents.repairs import STAGES, WORKS, Ending, Repairs
from ops_service.live.incidents.responder import Responder
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE
from ops_service.live.records.webhook_notices import NOTICE_PATIENCE, Notices, why_unsent
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.site.schema.incidents import Response
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident, Step
from ops_service.store.records import CrewTask, Hold
from ops_service.store.store import Store

CREWS_STEPS = ("task", "sample", *WORKS)


@dataclass(frozen=True)
class Steps:
    site: Site
    clock: Clock
    store: Store
    register: Register
    responder: Responder
    orders: Orders
    cycle: Cycle
    crews: Crews
    notices: Notices
    repairs: Repairs

    def advance(self, number: int) -> None:
        is_held_up = False
        for place, step in enumerate(self.register.open[number].steps):
            if step.state == "pending":
                is_held_up |= STAGES.index(self.register.open[number].stage) < STAGES.index(
                    step.stage
                )
                is_held_up = is_held_up or self.repairs.holds_up(self.register.open[number], step)
                if not is_held_up:
                    step = self._start(number, place)
            if step.state == "active" and (
                ending := self._ending(self.register.open[number], place)
            ):
                step = self._end(number, place, *ending)
            # A notice that is being retried never delays the response.
            is_held_up |= step.state == "active" and step.wait and step.do != "notify"
        incident = self.register.open[number]
        if any(s.do == "dispatch" and s.state == "done" and not s.actions for s in incident.steps):
            self._dispatch_proposal(incident)

    def settle(self, number: int, place: int, by: str, why: str, *, done: bool) -> None:
        """A person approves or finishes a step, or skips it."""
        incident = self.register.get_open(number)
        if not 0 <= place < len(incident.steps):
            raise NotFound(f"incident {number} has no step {place + 1}")
        step = incident.steps[place]
        if not done and step.do == "dispatch" and incident.approved and not step.actions:
            raise OrderConflict(f"proposal {incident.approved.number} is approved to go out here")
        if step.state not in (("active",) if done else ("active", "pending")):
            raise OrderConflict(f"step {place + 1} is {step.state}")
        if done and step.do in ("approve", "dispatch") and self._is_about_proposal(incident, place):
            raise OrderConflict("approve the proposal itself, by its number")
        if done and step.do == "dispatch":
            self.register.change_step(number, place, by, f"Approved: {step.text}", {"by": by})
            return
        for task in step.waits_for if step.do in CREWS_STEPS else [step.task_id or 0]:
            if task in self.crews.open:
                self.crews.close(task, by, why, done=done)
        self._end(number, place, "done" if done else "skipped", by, why)

    def _start(self, number: int, place: int) -> Step:
        incident, now = self.register.open[number], self.clock()
        step, waits_for = incident.steps[place], []
        if step.unless_cleared and incident.cleared:
            return self._end(number, place, "skipped", SERVICE, "the alarm has cleared")
        if ending := self.repairs.needless(incident, step):
            return self._end(number, place, *ending)
        if step.do in WORKS:
            waits_for = [self.repairs.ask(incident, step.do, step.text).id]
        elif step.do == "notify":
            about = incident.model_dump(
                mode="json", include={"id", "trigger", "subject", "stage", "drill"}
            )
            hooks, text = (
                [step.webhook] if step.webhook else self.site.keys.webhooks,
                "DRILL: " * incident.drill + step.text,
            )
            waits_for = self.notices.send(hooks, text, {"event": "incident", "incident": about})
        elif step.do in ("task", "sample"):
            sites = (
                incident.assessment.samples if incident.assessment and step.do == "sample" else []
            )
            nodes = self._unsampled(incident) if step.stage == "recovering" else []
            nodes = nodes or [sites[0].node if sites else incident.subject]
            where = f" at {', '.join(nodes)}" * (step.do == "sample")
            task = CrewTask(at=now, text=step.text + where, source="playbook", incident_id=number)
            waits_for = [self.crews.add(task).id]
        elif step.do == "propose" and incident.trigger != "contamination":
            self.cycle.request(f"incident {number}")
            waits_for = [self.cycle.latest.id if self.cycle.latest else 0]
        elif step.do == "propose" and incident.assessment:
            self.responder.asked_for.add(number)
        fields: dict[str, Any] = {"state": "active", "started": now, "waits_for": waits_for}
        return self.register.change_step(number, place, SERVICE, None, fields)

    def _end(self, number: int, place: int, state: str, by: str, detail: str) -> Step:
        step = self.register.open[number].steps[place]
        for task in step.waits_for if step.do in WORKS else [step.task_id or 0]:
            if task in self.crews.open:
                self.crews.close(task, SERVICE, detail or "it has been sent", done=False)
        text = f"Step {place + 1} {state}: {step.text}" + f" ({detail})" * bool(detail)
        fields = {"state": state, "ended": self.clock(), "by": by, "detail": detail}
        return self.register.change_step(number, place, by, text, fields)

    def _ending(self, incident: Incident, place: int) -> Ending | None:
        step, proposal = incident.steps[place], incident.approved or incident.proposal
        assert step.started is not None
        if step.do == "wait":
            is_over = self.clock() >= step.started + timedelta(minutes=step.minutes or 0)
            return ("done", SERVICE, "") if is_over else None
        if step.do == "notify":
            return self._notified(incident, place)
        if ending := self.repairs.needless(incident, step):
            return ending
        if step.do in CREWS_STEPS:
            return self._task_ending(step.waits_for[0])
        if step.do == "propose":
            return self._proposed(incident, step)
        needs_approval = (self.site.keys.response or Response()).needs_approval
        if not self._is_about_proposal(incident, place):
            return (
                self._dispatch_actions(incident, place, needs_approval)
                if step.do == "dispatch"
                else None
            )
        if step.do == "dispatch":
            is_out = self._dispatch_proposal(incident) or bool(proposal and proposal.dispatched)
            return ("done", SERVICE, "") if is_out else None
        if proposal and proposal.approved_by:
            return "done", proposal.approved_by, f"proposal {proposal.number}"
        return None if needs_approval else ("skipped", SERVICE, "the site needs no approval")

    def _unsampled(self, incident: Incident) -> list[str]:
        own = (hold for hold in self.orders.holds if hold.incident_id == incident.id)
        return clearance_nodes(self.site, incident, (h for h in own if h.is_isolation and h.begun))

    def _is_about_proposal(self, incident: Incident, place: int) -> bool:
        following = next((step for step in incident.steps[place:] if step.do == "dispatch"), None)
        return (
            incident.trigger == "contamination" and following is not None and not following.actions
        )

    def _notified(self, incident: Incident, place: int) -> Ending | None:
        """What cannot be sent, or not soon, becomes a person's task."""
        step, now = incident.steps[place], self.clock()
        notices = [each for each in map(self.store.notices.get, step.waits_for) if each]
        if notices and all(each.state == "sent" for each in notices):
            return "done", SERVICE, ""
        if step.task_id is not None:
            return self._task_ending(step.task_id)
        if why := why_unsent(notices, abs(now - (step.started or now))):
            text = "DRILL: " * incident.drill + step.text
            task = CrewTask(
                at=now,
                due=now + NOTICE_PATIENCE,
                text=f"Pass this notice on yourself ({why}): {text}",
                source="playbook",
                incident_id=incident.id,
            )
            self.register.change_step(
                incident.id, place, SERVICE, None, {"task_id": self.crews.add(task).id}
            )
        return None

    def _task_ending(self, number: int) -> Ending | None:
        if number in self.crews.open or (task := self.store.tasks.get(number)) is None:
            return None
        return "done" if task.state == "done" else "skipped", task.closed_by or SERVICE, task.note

    def _proposed(self, incident: Incident, step: Step) -> Ending | None:
        if incident.trigger != "contamination":
            if (latest := self.cycle.latest) and latest.id > step.waits_for[0]:
                return (
                    "done",
                    SERVICE,
                    "; ".join([f"plan {latest.id}", *(m.text for m in latest.plan.shortfalls[:2])]),
                )
            is_busy = self.cycle.is_running or not self.cycle.failure
            return (
                None
                if is_busy or self.cycle.wanted
                else ("failed", SERVICE, self.cycle.failure or "")
            )
        if incident.approved:  # a person has chosen, so there is no waiting for a newer one
            return "done", SERVICE, ""
        if self.responder.is_running or incident.id in self.responder.asked_for:
            return None
        if incident.problem:
            return "failed", SERVICE, incident.problem
        return ("done", SERVICE, "") if incident.assessment else None

    def _dispatch_proposal(self, incident: Incident) -> bool:
        try:
            is_out = self.responder.dispatch(incident)
        except OrderError as error:
            self.orders.approvals.end(incident.id, "failed", str(error))
            self.responder.asked_for.add(incident.id)
            self.register.change(
                incident.id,
                SERVICE,
                f"The proposal was refused: {error}",
                proposal=None,
                approved=None,
                problem=str(error),
            )
            return False
        if is_out:
            self.cycle.request(f"incident {incident.id}")
        return is_out

    def _dispatch_actions(
        self, incident: Incident, place: int, needs_approval: bool
    ) -> Ending | None:
        """A playbook's own actions. The approve step just before counts as their approval."""
        step, now = incident.steps[place], self.clock()
        before = incident.steps[place - 1] if place else step
        by = step.by or (before.by if (before.do, before.state) == ("approve", "done") else None)
        if step.actions and needs_approval and not by:
            return None
        holds = [
            Hold(
                **action.model_dump(include={"kind", "target", "value"}),
                start=now,
                end=now + timedelta(minutes=action.minutes),
                by=by or SERVICE,
                why=step.text,
                incident_id=incident.id,
            )
            for action in step.actions
        ]
        try:
            self.orders.holds.check_all(holds)
            for hold in holds:
                self.orders.holds.add(hold)
                self.cycle.request(f"incident {incident.id}")
        except OrderError as error:
            return "failed", SERVICE, str(error)
        return "done", by or SERVICE, ""
