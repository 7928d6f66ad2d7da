"""Locates a contamination and proposes a response, again whenever the evidence changes."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from datetime import datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.cycle.cycle import GRACE_S
from ops_service.live.incidents.proposal_changes import changes, still_helps, waiting, with_waiting
from ops_service.live.incidents.register import Register
from ops_service.live.incidents.snapshot import device_of
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import SERVICE
from ops_service.live.refusals import OrderConflict
from ops_service.live.sensing.live_state import LiveState
from ops_service.live.workers.pools import WorkerError, Workers
from ops_service.planning import default_budgets
from ops_service.planning.budget import Budget
from ops_service.planning.parallel_search import split
from ops_service.planning.response.assessment import Assessment, AssessmentRequest, assess
from ops_service.planning.response.planner import Response as Found
from ops_service.planning.response.planner import respond, warm_up
from ops_service.planning.wording import counted
from ops_service.site.schema.incidents import Response
from ops_service.site.site import Site
from ops_service.store.incident_records import Evidence, Incident, Operation, Proposal
from ops_service.store.order_records import ApprovalRecord
from ops_service.store.records import Hold

log = logging.getLogger(__name__)
AGAIN_AFTER, RETRY_AFTER = timedelta(hours=1), timedelta(minutes=2)
"""A proposal is renewed after the first, since the plume moves; a failure after the second."""
TOO_OLD = 2 * AGAIN_AFTER
"""An older proposal can no longer be approved."""
ASSESS_TIMEOUT_S = 900
NO_SOURCE = (
    "no source within the look-back explains the evidence; check the sensor and take a sample"
)


class Responder:
    """It has workers of its own, so that it never waits for an hourly plan."""

    def __init__(
        self, site: Site, clock: Clock, register: Register, live_state: LiveState, orders: Orders,
        ask: Callable[[Incident], AssessmentRequest],
    ) -> None:  # fmt: skip
        self._site, self._clock, self._register = site, clock, register
        self._live_state, self._orders, self._ask = live_state, orders, ask
        self._keys = site.keys.response or Response()
        self.workers = Workers(site.keys.planning)
        self.task: asyncio.Task[None] | None = None
        self.asked_for: set[int] = set()
        self._tried_at: datetime | None = None

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def shift(self, step: timedelta) -> None:
        """What is being worked out counts from the old time, so it is begun again."""
        self._tried_at = self._tried_at and self._tried_at + step
        if self.task and self.is_running:
            self.task.cancel()
            self._tried_at = None

    def tick(self) -> None:
        incident, now = self._register.find("contamination", ""), self._clock()
        if incident and incident.approved and now - incident.approved.as_of > TOO_OLD + AGAIN_AFTER:
            text = f"Proposal {incident.approved.number} has grown too old to go out"
            self._orders.approvals.end(incident.id, "expired", "the playbook did not reach it")
            self._register.change(incident.id, SERVICE, text, approved=None)
        if incident is None or self.is_running or self._live_state.estimate is None:
            return
        waited = abs(now - self._tried_at) if self._tried_at else AGAIN_AFTER
        is_news = _findings(incident.evidence) != _findings(incident.assessed_evidence or [])
        has_failed = incident.problem not in (None, NO_SOURCE)
        if (
            incident.id in self.asked_for
            or waited >= AGAIN_AFTER
            or (waited >= RETRY_AFTER if has_failed else is_news)
        ):
            self.asked_for.discard(incident.id)
            self._tried_at, self.task = now, asyncio.create_task(self._run(incident.id))

    def approve(self, number: int, proposal_number: int, by: str, why: str) -> Incident:
        incident = self._register.get_open(number)
        proposal = incident.proposal
        if proposal is None or proposal.number != proposal_number:
            latest = f"look at proposal {proposal.number}" if proposal else "there is none yet"
            raise OrderConflict(f"proposal {proposal_number} is not the latest; {latest}")
        if proposal.approved_by:
            raise OrderConflict(f"proposal {proposal.number} is approved already")
        if proposal.dispatched:
            raise OrderConflict(f"proposal {proposal.number} has gone out already")
        if self._clock() - proposal.as_of > TOO_OLD:
            raise OrderConflict(f"proposal {proposal.number} is too old; ask for a new one")
        exits = (s for s in incident.steps if s.do == "dispatch" and not s.actions)
        if all(step.state in ("skipped", "failed") for step in exits):
            raise OrderConflict("its playbook has no dispatch step left; give the orders as holds")
        self._orders.approvals.give(
            ApprovalRecord(
                at=self._clock(), by=by, why=why, incident_id=number, proposal=proposal.number
            )
        )
        text = f"Approved proposal {proposal.number}: {why}".rstrip(": ")
        approved = proposal.model_copy(update={"approved_by": by})
        return self._register.change(number, by, text, proposal=approved, approved=approved)

    def dispatch(self, incident: Incident) -> bool:
        """Turns the proposal into holds, if it may go out. Doing it twice changes nothing."""
        proposal, holds, now = (
            incident.approved or incident.proposal,
            self._orders.holds,
            self._clock(),
        )
        if proposal is None or proposal.dispatched:
            return False
        is_approved = proposal.approved_by and now - proposal.as_of <= TOO_OLD + AGAIN_AFTER
        if self._keys.needs_approval and not is_approved:
            return False
        end, by = (
            proposal.at + timedelta(seconds=proposal.horizon_s),
            proposal.approved_by or SERVICE,
        )
        own = [h for h in holds if h.incident_id == incident.id and h.why.startswith("response")]
        kept = [h for h in own if h.begun and not h.is_isolation]

        # What runs now goes on until the proposal says otherwise.
        changes = [(now, hold.device, hold.value) for hold in kept]
        for action in proposal.actions:
            due = max(proposal.at + timedelta(seconds=action.at_s), now)
            value = 1.0 if action.kind == "link_status" else action.value
            changes.append((due, device_of(action.kind, action.target), value))
        fresh, why = [], f"response {proposal.number} to incident {incident.id}"
        for k, (start, device, value) in enumerate(changes):
            until = next((at for at, other, _ in changes[k + 1 :] if other == device), end)
            is_there = device.kind == "isolation" and any(
                h.begun and h.is_isolation and h.target == device.id for h in own
            )
            if until > start and not is_there and (value or device.kind == "pump"):
                fresh.append(
                    Hold(
                        kind=device.kind, target=device.id, value=value, start=start, end=until,
                        by=by, why=why, incident_id=incident.id,
                    )
                )  # fmt: skip
        holds.check_all(fresh)
        for hold in own:
            if not (hold.is_isolation and hold.begun):
                holds.lift(hold, by, f"proposal {proposal.number} replaces it")
        for hold in fresh:
            holds.add(hold)
        if incident.proposal and incident.proposal.number != proposal.number:
            self.asked_for.add(incident.id)  # the newer one knew nothing of these operations
        done, dues = (
            proposal.model_copy(update={"dispatched": True, "dispatched_at": now}),
            [at for at, _, _ in changes[len(kept) :]],
        )
        past = [
            each
            for at, each in zip(incident.operations[::-1], incident.ordered[::-1], strict=False)
            if at <= now
        ][::-1]
        ordered = [
            Operation(at=due, action=action, proposal=proposal.number, by=by)
            for due, action in zip(dues, proposal.actions, strict=True)
        ]
        self._register.change(
            incident.id,
            by,
            f"Dispatched proposal {proposal.number}: {counted(len(dues), 'operation')}",
            proposal=done,
            approved=None,
            carried_out=done,
            ordered=[*past, *ordered],
            operations=[*(at for at in incident.operations if at <= now), *dues],
        )
        self._orders.approvals.end(incident.id, "carried_out", counted(len(dues), "operation"))
        return True

    async def get_ready(self) -> None:
        """A failure shows when there is something to respond to."""
        with contextlib.suppress(WorkerError):
            await self.workers.start()
            networks = [self._site.network] * self.workers.count
            await self.workers.map(warm_up, networks, ASSESS_TIMEOUT_S)

    async def _run(self, number: int) -> None:
        try:
            await self._propose(number)
        except Exception as error:  # whatever went wrong, the responders must hear of it
            log.debug("the response failed", exc_info=True)
            problem = f"locating or planning failed: {str(error) or type(error).__name__}"
            if number in self._register.open and self._register.open[number].problem != problem:
                self._register.change(number, SERVICE, problem.capitalize(), problem=problem)

    async def _propose(self, number: int) -> None:
        began, site, register = time.perf_counter(), self._site, self._register
        await self.workers.start()
        await self._live_state.refresh()
        async with self._live_state.turn:
            await asyncio.to_thread(
                self._live_state.twin.demands_ahead, self._keys.horizon_hours + 2
            )
            if (incident := register.open.get(number)) is None:
                return
            question = self._ask(incident)
        ((assessment, problem),) = await self.workers.map(assess, [question], ASSESS_TIMEOUT_S)
        if number not in register.open:
            return
        register.change(
            number,
            SERVICE,
            _verdict(assessment) + _notice(assessment),
            assessment=assessment,
            assessed_evidence=incident.evidence,
            problem=None if assessment.suspects else NO_SOURCE,
        )
        if not assessment.suspects or register.open[number].stage == "recovering":
            return

        rival = waiting(register.open[number], assessment.at)
        contest = with_waiting(problem, rival, assessment.at) if rival else None
        problem, old = (contest, rival) if contest else (problem, register.open[number].carried_out)
        evaluations = site.keys.planning.evaluations
        seconds = self._keys.seconds or default_budgets.response_s(site.network)
        budget = (
            Budget.of(None, evaluations)
            if evaluations and not self._keys.seconds
            else Budget.of(seconds)
        )
        jobs = split(problem, budget, len(incident.timeline), count=self.workers.count)
        best = min(
            await self.workers.map(respond, jobs, 10 * seconds + GRACE_S),
            key=lambda each: each.loss,
        )
        if (latest := register.open.get(number)) is None:
            return
        if latest.operations != incident.operations:  # a response went out meanwhile
            self.asked_for.add(number)
            return
        if old and not best.is_worth_changing and self._keep(latest, old, best, assessment.at):
            return
        proposal = Proposal(
            number=latest.proposals_made + 1,
            at=assessment.at,
            horizon_s=problem.scenario.horizon_s,
            actions=best.actions,
            figures=best.figures,
            shortfalls=best.shortfalls,
            seconds=round(time.perf_counter() - began, 2),
            changes=changes(problem, old, best) if old else None,
        )
        figures = best.figures
        masses = f"{figures.mass_kg:.3g} kg consumed, against {figures.no_action.mass_kg:.3g} kg"
        operations = counted(figures.operations, "operation")
        text = f"Proposal {proposal.number}: {operations}; {masses} without them"
        register.change(
            number,
            SERVICE,
            "; ".join([text, *_differences(proposal), *figures.notices]),
            proposal=proposal,
            proposals_made=proposal.number,
        )

    def _keep(self, incident: Incident, old: Proposal, best: Found, at: datetime) -> bool:
        """Lets a proposal stand that the best does not beat by much. Returns whether it can."""
        state = ", which is under way," * old.dispatched
        text = f"Proposal {old.number}{state} is still about the best"
        if old.dispatched and not incident.approved:
            self._register.change(incident.id, SERVICE, text, proposal=old)
        elif (
            not old.dispatched and incident.proposal == old and best.standing and still_helps(best)
        ):
            renewed = {**dict(best.standing), "no_action": best.figures.no_action}
            figures = old.figures.model_copy(update=renewed)
            old = old.model_copy(update={"figures": figures, "checked_at": at})
            self._register.change(incident.id, SERVICE, text, proposal=old)
        else:  # it may have been approved meanwhile
            return bool(incident.approved and incident.approved.number == old.number)
        return True


def _differences(proposal: Proposal) -> list[str]:
    if (own := proposal.changes) is None:
        return []
    parts = {"adds": own.added, "drops": own.dropped, "moves": own.retimed}
    counts = ", ".join(f"{verb} {len(actions)}" for verb, actions in parts.items() if actions)
    return [
        f"against proposal {own.replaces}, with {own.before.mass_kg:.3g} kg, it {counts}"
    ] * bool(counts)


def _notice(assessment: Assessment) -> str:
    if (area := assessment.notice) is None:
        return ""
    cleared = f", and samples have cleared {len(area.cleared)}" * bool(area.cleared)
    consumers = counted(len(area.consumers), "consumer")
    return f". The do-not-drink area has {consumers}, or about {area.people:,} people{cleared}"


def _findings(evidence: list[Evidence]) -> set[object]:
    """A station's comings and goings after its first event wait for the hourly look."""
    return {each.node if each.kind == "sensor" else each for each in evidence}


def _verdict(assessment: Assessment) -> str:
    if not assessment.suspects:
        return NO_SOURCE.capitalize()
    likeliest = ", ".join(
        f"{each.node} ({each.probability:.0%})" for each in assessment.suspects[:3]
    )
    return f"Likeliest sources: {likeliest}; {assessment.credible_count} nodes hold 90%"
