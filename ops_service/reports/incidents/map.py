"""An incident on the network, as a picture for its report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from ops_service.store.leak_records import LeakRecord
from simulator_twin.network.graph.layout import layout

MAP_SIZE = 700
LEGEND = (
    "Pink: the do-not-drink area. Shaded: the chance of contamination at the last assessment. "
    "Ring: a credible source. Square: a positive sensor, sample or complaint. Cross: an isolation "
    "or a hydrant."
)
LEAK_LEGEND = "Thick: the search area or, once a crew has found the leak, what its shutdown shuts."


def legend(incident: Incident, leak: LeakRecord | None) -> str:
    if incident.assessment:
        return LEGEND
    return LEAK_LEGEND if _pipes(leak) else "Square: where it is."


def _pipes(leak: LeakRecord | None) -> Sequence[str]:
    if leak is None or not leak.pipe:
        return leak.area.pipes if leak and leak.area else ()
    return leak.shutdown.links if leak.shutdown and leak.shutdown.pipe == leak.pipe else [leak.pipe]


def incident_map(incident: Incident, site: Site, leak: LeakRecord | None) -> str:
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
    if assessment and assessment.notice:
        marks += [
            f'<circle cx="{x}" cy="{y}" r="13" fill="#fbd5d5"/>'
            for _, x, y in at(assessment.notice.consumers)
        ]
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
