"""Moves the dates of what is still to happen along with a step of the clock.

What has happened keeps the date that the clock showed at the time.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime, timedelta

from ops_service.store.incident_records import Incident, Proposal
from ops_service.store.store import Store


def shift_open_orders(
    store: Store,
    step: timedelta,
    refunds_s: Mapping[int, float],
    approval_refunds_s: Mapping[int, float],
) -> None:
    """Within a transaction. The refunds are time given back, by hold and by approval."""
    for hold in store.holds.latest(-1):
        own = step + timedelta(seconds=refunds_s.get(hold.id, 0))
        start = hold.start + (step if hold.begun else own)
        end = hold.end if hold.is_isolation else hold.end + own
        store.holds.update(hold.model_copy(update={"start": start, "end": end}))
    if approval := store.setting("approval"):
        own = step + timedelta(seconds=approval_refunds_s.get(approval.get("id", 0), 0))
        expires = datetime.fromisoformat(approval["expires"]) + own
        shift_s = approval.get("shift_s", 0) + own.total_seconds()
        store.put_setting(
            "approval", approval | {"expires": expires.isoformat(), "shift_s": shift_s}
        )
    for task in store.tasks.where("state", "open"):
        if task.due:
            store.tasks.update(task.model_copy(update={"due": task.due + step}))
    for alarm in store.alarms.where("current", True):
        if until := alarm.shelved_until:
            store.alarms.update(alarm.model_copy(update={"shelved_until": until + step}))
    for incident in store.incidents.where("closed", None):
        store.incidents.update(_shifted(incident, step))


def _shifted(incident: Incident, step: timedelta) -> Incident:
    def moved(proposal: Proposal | None) -> Proposal | None:
        if proposal is None:
            return None
        checked_at = proposal.checked_at and proposal.checked_at + step
        return proposal.model_copy(update={"at": proposal.at + step, "checked_at": checked_at})

    steps = [
        each.model_copy(update={"started": each.started + step})
        if each.started and (each.do, each.state) == ("wait", "active")
        else each
        for each in incident.steps
    ]
    return incident.model_copy(
        update={
            "steps": steps,
            "proposal": moved(incident.proposal),
            "approved": moved(incident.approved),
            "carried_out": moved(incident.carried_out),
            "operations": [at + step for at in incident.operations],
        }
    )
