"""An incident as a printable page: its figures, a map, its steps and its timeline."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape

from ops_service.live.records.journal import SERVICE
from ops_service.reports.display_units import Units, in_units
from ops_service.reports.incidents.map import incident_map, legend
from ops_service.reports.incidents.summary import operations, summary
from ops_service.reports.page import grid, heading, page, paragraph
from ops_service.reports.response_text import harm_cells, harm_titles, in_words
from ops_service.reports.shutdown_text import explain_shutdown
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from ops_service.store.leak_records import LeakRecord
from ops_service.store.records import CrewTask


def incident_report(
    incident: Incident,
    tasks: Sequence[CrewTask],
    site: Site,
    leak: LeakRecord | None = None,
    units: Units = "metric",
) -> str:
    def ours(text: str) -> str:
        is_typed = incident.timeline and incident.timeline[0].by != SERVICE
        return in_units(text, units, [incident.title] if is_typed else [])

    def local(at: datetime | None) -> str:
        return f"{at.astimezone(site.zone):%Y-%m-%d %H:%M}" if at else ""

    assessment, proposal = incident.assessment, incident.carried_out or incident.proposal
    parts = [
        paragraph(f"{site.name}. Times are in {site.keys.timezone}."),
        heading("Summary"),
        paragraph(ours(" ".join(summary(incident, leak, local)))),
        heading("Map"),
        incident_map(incident, site, leak),
        paragraph(legend(incident, leak)),
    ]
    if leak and leak.shutdown and leak.shutdown.pipe == leak.pipe:
        parts += [
            heading(f"Leak {leak.id}: its shutdown"),
            f"<pre>{escape(ours(explain_shutdown(leak.shutdown)))}</pre>",
        ]
    if assessment and assessment.suspects:
        people = assessment.plumes[0].people, assessment.plumes[-1].people
        suspects = [
            (
                s.node,
                f"{s.probability:.0%}",
                local(s.start),
                f"{local(s.earliest)} to {local(s.latest)}",
            )
            for s in assessment.suspects[:10]
        ]
        parts += [
            heading(f"Likely sources, as of {local(assessment.at)}"),
            grid(("Node", "Probability", "Start", "80% interval"), suspects),
            paragraph(
                f"About {people[0]:,.0f} people had been reached, and "
                f"{people[1]:,.0f} would be with no further response."
            ),
            *(
                paragraph(
                    f"Priority consumer {e.consumer}: {e.probability:.0%} {local(e.first_at)}"
                )
                for e in assessment.priority
            ),
        ]
    if proposal:
        state = f"approved by {proposal.approved_by}" if proposal.approved_by else "not approved"
        outcomes = [
            ("With it", *harm_cells(proposal.figures, units)),
            ("Without", *harm_cells(proposal.figures.no_action, units)),
        ]
        parts += [
            heading(f"Response {proposal.number}: {state}" + ", dispatched" * proposal.dispatched),
            grid(("Expected", *harm_titles(units)), outcomes),
            *map(
                paragraph,
                [*proposal.figures.notices, *(ours(each.text) for each in proposal.shortfalls)],
            ),
        ]
        if not proposal.dispatched:
            actions = [(f"{a.at_s // 60} min", in_words(a)) for a in proposal.actions]
            parts.append(grid((f"After {local(proposal.at)}", "Proposed operation"), actions))
    tables: list[tuple[str, Sequence[str], Iterable[Sequence[object]]]] = [
        (
            "Operations ordered",
            ("Due", "Operation", "Proposal", "Approved by"),
            [(local(o.at), in_words(o.action), o.proposal, o.by) for o in operations(incident)],
        ),
        (
            "Evidence",
            ("Time", "Kind", "Node", "Result", "By", "Note"),
            [
                (local(e.at), e.kind, e.node, "positive" if e.positive else "clean", e.by, e.text)
                for e in incident.evidence
            ],
        ),
        (
            "Playbook",
            ("Step", "State", "Time", "By"),
            [(s.text, f"{s.state} {s.detail}", local(s.ended), s.by or "") for s in incident.steps],
        ),
        (
            "Crew tasks",
            ("Task", "State", "Time", "By"),
            [
                (ours(t.text), f"{t.state} {t.note}", local(t.closed_at), t.closed_by or "")
                for t in tasks
            ],
        ),
        (
            "Timeline",
            ("Time", "By", "What"),
            [
                (local(e.at), e.by, ours(e.text) if e.by == SERVICE else e.text)
                for e in incident.timeline
            ],
        ),
    ]
    for title, titles, rows in tables:
        parts += [heading(title), grid(titles, rows)] if rows else []
    return page(
        f"{'Drill' if incident.drill else 'Incident'} {incident.id}: {ours(incident.title)}", parts
    )
