"""An incident in a few sentences."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta

from ops_service.planning.wording import counted, some
from ops_service.store.incident_records import Incident, Operation
from ops_service.store.leak_records import LeakRecord

Local = Callable[[datetime | None], str]


def operations(incident: Incident) -> list[Operation]:
    """As they were ordered, without those that its closing called off."""
    found, proposal = incident.ordered, incident.carried_out
    if proposal and not found:  # it was dispatched by a release that kept only their times
        dues = incident.operations[len(incident.operations) - len(proposal.actions) :]
        found = [
            Operation(at=at, action=action, proposal=proposal.number, by=proposal.approved_by or "")
            for at, action in zip(dues, proposal.actions, strict=False)
        ]
    kept = (each for each in found if incident.closed is None or each.at <= incident.closed)
    return sorted(kept, key=lambda each: each.at)


def summary(incident: Incident, leak: LeakRecord | None, local: Local) -> Iterator[str]:
    opened = f"It was opened at {local(incident.opened)}"
    if incident.closed:
        hours = (incident.closed - incident.opened) / timedelta(hours=1)
        yield f"{opened}, and closed {hours:.1f} h later by {incident.timeline[-1].by}."
    else:
        yield f"{opened}, and is now {incident.stage}."
    if incident.trigger == "contamination":
        yield from _contamination(incident, local)
    if leak:
        yield f"It is {leak.text}, since {local(leak.since)}."
    if leak and leak.ended_at:
        yield f"That was entered as {leak.ending} at {local(leak.ended_at)}."
        if leak.size_lps:
            yield f"It lost about {leak.lost_between_m3(leak.since, leak.ended_at):,.0f} m3."
    if incident.left_standing:
        yield f"At its closing, {'; '.join(incident.left_standing)}."


def _contamination(incident: Incident, local: Local) -> Iterator[str]:
    assessment, made = incident.assessment, operations(incident)
    if positives := sorted((e for e in incident.evidence if e.positive), key=lambda e: e.at):
        nodes = list(dict.fromkeys(each.node for each in positives))
        yield f"It showed at {some(nodes)}, first at {local(positives[0].at)}."
    if assessment and assessment.suspects:
        source = assessment.suspects[0]
        yield (
            f"The likeliest source is {source.node} ({source.probability:.0%}), and about "
            f"{assessment.plumes[0].people:,.0f} people had been reached by {local(assessment.at)}."
        )
    if assessment and (notice := assessment.notice) and notice.consumers:
        named = f", with priority consumers {', '.join(notice.priority)}" * bool(notice.priority)
        yield f"The do-not-drink area then held about {notice.people:,} people{named}."
    if made:
        count = counted(len(made), "operation")
        yield f"The response ordered {count}, from {local(made[0].at)} on."
    else:
        yield "No operation was ordered."
