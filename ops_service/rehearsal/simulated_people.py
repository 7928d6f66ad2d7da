"""Stands in for the people of a drill: the operator, the responder, the crew and the laboratory."""

from __future__ import annotations

from datetime import timedelta

from ops_service.planning.incident_terms import Stage
from ops_service.rehearsal.lockstep import Lockstep
from ops_service.store.incident_records import Evidence, Incident
from ops_service.store.records import Hold

RESPONDER, CREW, LABORATORY = "demo responder", "demo crew", "demo laboratory"
OPERATOR = "demo operator"
QUIET = timedelta(hours=2)
THINKING, DRIVING, FLUSHING = timedelta(minutes=5), timedelta(minutes=30), timedelta(hours=12)


def play_the_operator(loop: Lockstep) -> None:
    """Publishes each draft of a supply timetable, though never at short notice."""
    service = loop.service
    timetables = service.orders.timetables
    if timetables.draft and (timetables.published is None or timetables.preview(at_once=False)):
        timetables.publish(timetables.draft.number, False, OPERATOR, "")
        service.cycle.request("a published timetable")
    for task in [each for each in service.crews.open.values() if each.source == "timetable"]:
        service.crews.close(task.id, OPERATOR, "", done=True)


def play_the_people(loop: Lockstep) -> None:
    """Does what they would have done by now."""
    service, now = loop.service, loop.field.plant.now
    intake, incident = service.incidents, service.incidents.register.find("contamination", "")
    for task in list(service.crews.open.values()):
        if now < max(task.due or task.at, task.at + DRIVING):
            continue
        service.crews.close(task.id, CREW, "", done=True)
        if incident and any(s.do == "sample" and task.id in s.waits_for for s in incident.steps):
            for node in task.text.rpartition(" at ")[2].split(", "):
                intake.add_evidence(incident.id, sample(loop, node))
    if incident is None:
        return
    incident = intake.register.get(incident.id)
    proposal = incident.proposal
    if proposal and not proposal.approved_by and now >= proposal.at + THINKING:
        if proposal.actions or not incident.carried_out:
            intake.responder.approve(incident.id, proposal.number, RESPONDER, "")
    elif verdict := _next_stage(loop, incident):
        intake.move(incident.id, verdict[0], RESPONDER, verdict[1])
    elif incident.stage == "recovering" and incident.steps[-1].ended:
        for hold in _isolations(loop):
            service.orders.holds.lift(hold, RESPONDER, "to flush what is left behind it")
            service.cycle.request("a hold")


def sample(loop: Lockstep, node: str) -> Evidence:
    """What a laboratory would find there now."""
    plant, keys = loop.field.plant, loop.site.keys.response
    mg_per_l = round(float(plant.contaminant_mg_per_l()[plant.network.nodes[node]]), 3)
    positive = mg_per_l > (keys.threshold_mg_per_l if keys else 0.01)
    return Evidence(
        kind="sample", node=node, at=plant.now, positive=positive, mg_per_l=mg_per_l, by=LABORATORY
    )


def _isolations(loop: Lockstep) -> list[Hold]:
    return [hold for hold in loop.service.orders.holds if hold.is_isolation]


def _next_stage(loop: Lockstep, incident: Incident) -> tuple[Stage, str] | None:
    positives = [each for each in incident.evidence if each.positive]
    if incident.stage == "possible" and incident.carried_out:
        return "credible", "nothing else explains the readings"
    if incident.stage == "credible" and len(positives) > 1:
        return "confirmed", f"it has also been found at {positives[1].node}"
    ends = [each.until for each in positives if each.kind == "sensor"]
    now = loop.field.plant.now
    is_clear = all(end is not None and now >= end + QUIET for end in ends)
    if incident.stage in ("credible", "confirmed") and (
        is_clear or now >= incident.opened + FLUSHING
    ):
        return (
            "recovering",
            "the sensors are back to normal" if is_clear else "the flushing has had its time",
        )
    records = loop.service.store.isolations.latest(100)
    is_open = all(not each.current and now >= each.steps[-1].at + QUIET for each in records)
    is_open &= not _isolations(loop)
    if (
        incident.stage == "recovering"
        and is_clear
        and is_open
        and all(s.ended for s in incident.steps)
    ):
        return "closed", "the playbook has run to its end, and the sensors have stayed normal"
    return None
