"""What still stands when a person wants to close an incident."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime

from ops_service.planning.value import Value
from ops_service.planning.wording import counted, some
from ops_service.site.site import Site
from ops_service.store.incident_records import Evidence, Incident
from ops_service.store.leak_records import LeakRecord
from ops_service.store.records import CrewTask, Hold


class Closing(Value):
    standing: list[str]
    """All that is unfinished, the gravest first."""
    alarmed: list[str]
    """The stations whose quality alarm stands. Closing then needs a reason."""
    isolated: list[str]
    """The valves that only `reopen` opens."""
    unsampled: list[str]
    """The nodes beside them that lack a clean sample since they were shut. Reopening then needs a
    reason.
    """

    def objection(self, reopen: bool) -> str | None:
        """Why it takes a reason to close it."""
        found = [_alarms(self.alarmed)] * bool(self.alarmed)
        found += [_samples(self.unsampled)] * bool(reopen and self.unsampled)
        return "; ".join(found) or None


def closing(
    site: Site,
    incident: Incident,
    alarmed: Sequence[str],
    holds: Iterable[Hold],
    tasks: Iterable[CrewTask],
    leak: LeakRecord | None,
) -> Closing:
    """`alarmed` are the stations that have an event."""
    is_contamination = incident.trigger == "contamination"
    own = [hold for hold in holds if hold.incident_id == incident.id and not hold.leak_id]
    shut = [hold for hold in own if hold.is_isolation and hold.begun]
    valves, alarmed = [hold.target for hold in shut], [*alarmed] * is_contamination
    unsampled = clearance_nodes(site, incident, shut) if is_contamination else []
    positive = [e.node for e in incident.evidence if e.positive and not _is_cleared(e, incident)]
    notice = incident.assessment.notice if incident.assessment else None
    open_tasks = [task for task in tasks if task.incident_id == incident.id]
    steps = [str(k) for k, s in enumerate(incident.steps, 1) if s.state in ("pending", "active")]
    lines = [
        alarmed and _alarms(alarmed),
        positive
        and f"no clean sample has followed the finding at {some([*dict.fromkeys(positive)])}",
        notice
        and notice.consumers
        and f"about {notice.people:,} people are in the do-not-drink area",
        valves and f"valves {', '.join(valves)} are isolated",
        unsampled and _samples(unsampled),
        leak and leak.shut_links and f"pipe {leak.pipe} is shut off",
        leak and not leak.ended_at and f"{leak.text} has not ended",
        len(own) > len(shut) and f"{counted(len(own) - len(shut), 'hold')} will be lifted",
        open_tasks and f"the crews have {counted(len(open_tasks), 'open task')}",
        steps and f"the playbook has not finished step {', '.join(steps)}",
    ]
    standing = [line for line in lines if isinstance(line, str) and line]
    return Closing(standing=standing, alarmed=alarmed, isolated=valves, unsampled=unsampled)


def clearance_nodes(site: Site, incident: Incident, shut: Iterable[Hold]) -> list[str]:
    """Those on either side of these isolations that still lack a clean sample."""
    network, found = site.network, []
    for hold in (each for each in shut if each.target in network.links):
        for node in (network.node_ids[k] for k in network.link_ends[network.links[hold.target]]):
            found += [node] * (not _is_clean(incident, node, hold.start))
    return list(dict.fromkeys(found))


def _is_clean(incident: Incident, node: str, since: datetime) -> bool:
    """The latest finding there since then is a clean sample."""
    own = (e for e in incident.evidence if e.node == node and (e.positive or e.kind == "sample"))
    latest = max(own, key=lambda each: (each.at, each.positive), default=None)
    return latest is not None and not latest.positive and latest.at >= since


def _is_cleared(finding: Evidence, incident: Incident) -> bool:
    return _is_clean(incident, finding.node, finding.at)


def _alarms(stations: Sequence[str]) -> str:
    return f"the quality alarm stands at {', '.join(stations)}"


def _samples(nodes: Sequence[str]) -> str:
    return f"reopening would release water that has no clean sample, at {', '.join(nodes)}"
