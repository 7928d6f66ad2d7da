"""An incident as a printable page: its figures, a map, its steps and its timeline."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from html import escape
from typing import Any

import numpy as np

from ops_service.reports.page import grid, heading, page, paragraph
from ops_service.reports.response_text import HARM, harm_cells, in_words
from ops_service.reports.shutdown_text import explain_shutdown
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from ops_service.store.leak_records import LeakRecord
from ops_service.store.records import CrewTask
from simulator_twin.network.layout import layout

MAP_SIZE = 700
LEGEND = (
    "Shaded: the chance of contamination at the last assessment. Ring: a credible source. "
    "Square: a positive sensor, sample or complaint. Cross: an isolation or a hydrant."
)
LEAK_LEGEND = "Thick: the search area or, once a crew has found the leak, what its shutdown shuts."


def incident_report(
    incident: Incident, tasks: Sequence[CrewTask], site: Site, leak: LeakRecord | None = None
) -> str:
    def local(at: datetime | None) -> str:
        return f"{at.astimezone(site.zone):%Y-%m-%d %H:%M}" if at else ""

    assessment, proposal = incident.assessment, incident.carried_out or incident.proposal
    ended = f", closed {local(incident.closed)}" if incident.closed else f"; now {incident.stage}"
    parts = [
        paragraph(
            f"{site.name}. Opened {local(incident.opened)}{ended}. "
            f"Times are in {site.keys.timezone}."
        )
    ]
    parts += [
        heading("Map"),
        _map(incident, site, leak),
        paragraph(
            LEGEND if assessment else LEAK_LEGEND if _pipes(leak) else "Square: where it is."
        ),
    ]
    if leak:
        parts += [heading(f"Leak {leak.id}"), *_leak(leak, local)]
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
            ("With it", *harm_cells(proposal.figures)),
            ("Without", *harm_cells(proposal.figures.no_action)),
        ]
        actions = [
            (local(proposal.at + timedelta(seconds=a.at_s)), in_words(a)) for a in proposal.actions
        ]
        parts += [
            heading(f"Response {proposal.number}: {state}" + ", dispatched" * proposal.dispatched),
            grid(("Expected", *HARM), outcomes),
            *map(
                paragraph, [*proposal.figures.notices, *(each.text for each in proposal.shortfalls)]
            ),
            grid(("Time", "Operation"), actions),
        ]
    tables: list[tuple[str, Sequence[str], Iterable[Sequence[object]]]] = [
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
            [(t.text, f"{t.state} {t.note}", local(t.closed_at), t.closed_by or "") for t in tasks],
        ),
        (
            "Timeline",
            ("Time", "By", "What"),
            [(local(e.at), e.by, e.text) for e in incident.timeline],
        ),
    ]
    for title, titles, rows in tables:
        parts += [heading(title), grid(titles, rows)] if rows else []
    return page(
        f"{'Drill' if incident.drill else 'Incident'} {incident.id}: {incident.title}", parts
    )


def _leak(leak: LeakRecord, local: Callable[[datetime | None], str]) -> Iterator[str]:
    text = f"It is {leak.text}, since {local(leak.since)}."
    if leak.ended_at:
        text += f" It was entered as {leak.ending} at {local(leak.ended_at)}."
    if leak.ended_at and leak.size_lps:
        text += f" It lost about {leak.lost_between_m3(leak.since, leak.ended_at):,.0f} m3."
    yield paragraph(text)
    if leak.shutdown and leak.shutdown.pipe == leak.pipe:
        yield f"<pre>{escape(explain_shutdown(leak.shutdown))}</pre>"


def _pipes(leak: LeakRecord | None) -> Sequence[str]:
    if leak is None or not leak.pipe:
        return leak.area.pipes if leak and leak.area else ()
    return leak.shutdown.links if leak.shutdown and leak.shutdown.pipe == leak.pipe else [leak.pipe]


def _map(incident: Incident, site: Site, leak: LeakRecord | None) -> str:
    network = site.network
    places = layout(network) * [1, -1]
    places = 30 + (places - places.min(axis=0)) * MAP_SIZE / max(np.ptp(places, axis=0).max(), 1e-9)
    lines = ["M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*places[e].ravel()) for e in network.link_ends]
    pipes = "".join(lines)

    def at(names: Iterable[str]) -> Iterator[tuple[Any, ...]]:
        return (
            (name, *places[network.nodes[name]].round(1)) for name in names if name in network.nodes
        )

    marks, assessment = [f'<path d="{pipes}" stroke="#999" fill="none"/>'], incident.assessment
    if assessment and assessment.plumes:
        chances = assessment.plumes[0].chances
        marks += [
            f'<circle cx="{x}" cy="{y}" r="7" fill="#c60" opacity="{0.15 + 0.7 * chances[n]:.2f}"/>'
            for n, x, y in at(chances)
        ]
        for name, x, y in at([each.node for each in assessment.suspects[:15] if each.credible]):
            marks.append(
                f'<circle cx="{x}" cy="{y}" r="10" fill="none" stroke="#000"/><text '
                f'x="{x + 12}" y="{y}" font-size="11">{escape(name)}</text>'
            )
    spots = [each.node for each in incident.evidence if each.positive]
    if own := "".join(lines[network.links[k]] for k in _pipes(leak) if k in network.links):
        marks.append(f'<path d="{own}" stroke="#c60" stroke-width="5" stroke-linecap="round"/>')
    elif incident.trigger == "burst":
        spots += site.model.zones.get(incident.subject, ())
    elif incident.trigger == "pump_failure" and incident.subject in network.links:
        spots.append(network.node_ids[network.link_ends[network.links[incident.subject], 1]])
    marks += [f'<rect x="{x - 4}" y="{y - 4}" width="8" height="8"/>' for _, x, y in at(spots)]
    for action in site.known(incident.carried_out.actions) if incident.carried_out else ():
        ends = (
            [network.nodes[action.target]]
            if action.kind == "hydrant_flow"
            else network.link_ends[network.links[action.target]]
        )
        x, y = places[ends].mean(axis=0).round(1)
        marks += [
            f'<path d="M{x - 6} {y - 6}l12 12m0 -12l-12 12" stroke="#036" stroke-width="2.5"/>'
        ] * (action.kind != "pump_speed")
    width, height = places.max(axis=0) + 50
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" role="img" '
        f'aria-label="Map">{"".join(marks)}</svg>'
    )
