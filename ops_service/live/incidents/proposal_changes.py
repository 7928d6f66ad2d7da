"""Whether a proposal that waits for approval can go on standing, and how a new one differs."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime

from ops_service.planning.response.planner import Response
from ops_service.planning.response.problem import ResponseProblem
from ops_service.store.incident_records import Changes, Incident, Proposal
from simulator_twin.network.model import Action

STANDS_FOR_SHARE = 0.5
"""Of its horizon. After that, too little of a proposal is left to approve."""


def waiting(incident: Incident, now: datetime) -> Proposal | None:
    """The one that a person may be looking at, unless it has run out."""
    proposal = incident.proposal
    if proposal is None or not proposal.actions or proposal.approved_by or proposal.dispatched:
        return None
    age_s = (now - proposal.at).total_seconds()
    return proposal if 0 <= age_s < STANDS_FOR_SHARE * proposal.horizon_s else None


def with_waiting(
    problem: ResponseProblem, proposal: Proposal, now: datetime
) -> ResponseProblem | None:
    """The problem of beating that proposal. None if some of its devices can no longer be worked."""
    levers, age_s = (
        {(lever.kind, lever.id) for lever in problem.levers},
        (now - proposal.at).total_seconds(),
    )
    if not all((action.kind, action.target) in levers for action in proposal.actions):
        return None
    actions = (replace(a, at_s=max(a.at_s - int(age_s), 0)) for a in proposal.actions)
    return replace(problem, standing=tuple(actions))


def still_helps(found: Response) -> bool:
    """Whether the standing actions do better than none."""
    own, idle = found.standing, found.figures.no_action
    return own is not None and (own.mass_kg < idle.mass_kg or own.node_hours < idle.node_hours)


def changes(problem: ResponseProblem, old: Proposal, new: Response) -> Changes | None:
    """Against what was left of the old one, which is the problem's `standing`."""
    if problem.standing is None or new.standing is None:
        return None
    before = problem.actions(problem.within_rules(problem.tactic(problem.standing)))
    times_s = {_operation(action): action.at_s for action in before}
    kept = {_operation(action) for action in new.actions}
    return Changes(
        replaces=old.number,
        added=[a for a in new.actions if _operation(a) not in times_s],
        dropped=[a for a in before if _operation(a) not in kept],
        retimed=[a for a in new.actions if _operation(a) in times_s and a not in before],
        before=new.standing,
    )


def _operation(action: Action) -> tuple[str, str, bool]:
    return action.kind, action.target, bool(action.value)
