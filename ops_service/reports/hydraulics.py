"""A hydraulic run as JSON and as text."""

from __future__ import annotations

from typing import Any

import numpy as np

from ops_service.planning.margins import clock
from ops_service.planning.wording import counted, some
from simulator_twin.hydraulics.simulation import Results


def as_document(results: Results) -> dict[str, Any]:
    network = results.network
    pressures, demands, flows = (
        (np.nan_to_num(each).round(5) + 0.0).T.tolist()
        for each in (results.pressures_m, results.demands_lps, results.flows_lps)
    )
    return {
        "times_s": results.times_s,
        "nodes": {
            name: {"pressure_m": pressures[k], "demand_lps": demands[k]}
            for name, k in network.nodes.items()
        },
        "links": {name: {"flow_lps": flows[k]} for name, k in network.links.items()},
        "unsupplied": results.unsupplied,
        "unbalanced_s": results.unbalanced_s,
    }


def as_text(results: Results) -> str:
    network, consumers = results.network, results.network.consumers
    lines = [
        f"{len(network.node_ids)} nodes, {len(network.link_ids)} links, "
        f"{counted(len(network.tanks), 'tank')}, "
        f"{counted(len(network.pumps), 'pump')}; {results.times_s[-1] / 3600:g} hours"
    ]
    if len(consumers):
        pressures = results.pressures_m[:, consumers]
        for word, flat in (("Lowest", pressures.argmin()), ("Highest", pressures.argmax())):
            row, k = divmod(int(flat), len(consumers))
            where = f"{network.node_ids[consumers[k]]}, {clock(results.times_s[row])}"
            lines.append(f"{word} pressure at a consumer: {pressures[row, k]:.2f} m at {where}")
        drawn = results.demands_lps[:, consumers].sum(axis=1)
        lines.append(
            f"Drawn by consumers: {drawn.mean():.1f} L/s on average, {drawn.max():.1f} at most"
        )
    for tank in network.tanks:
        levels = results.pressures_m[:, tank.node]
        lines.append(
            f"Tank {tank.id}: {levels[0]:.2f} m to {levels[-1]:.2f} m, "
            f"between {levels.min():.2f} and {levels.max():.2f}"
        )
    return "\n".join(lines)


def warnings(results: Results) -> list[str]:
    found = []
    if results.unsupplied:
        names, first = (
            list(results.unsupplied),
            min(times[0] for times in results.unsupplied.values()),
        )
        listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        found.append(
            f"{len(names)} consumers are unsupplied, cut off from every source, "
            f"first at {clock(first)}: {listed}"
        )
    network, symptoms = results.network, results.symptoms
    for link, spell in symptoms.starving.items():
        starved = some([network.node_ids[node] for node in sorted(symptoms.starved[link])])
        found.append(
            f"valve {network.link_ids[link]} cannot both hold its setting and supply {starved}, "
            f"first at {clock(spell.first_s)}"
        )
    if results.unbalanced_s:
        stalled = some([network.link_ids[link] for link in symptoms.stalled])
        found.append(
            f"the hydraulics did not balance in {counted(len(results.unbalanced_s), 'step')}, "
            f"first at {clock(results.unbalanced_s[0])}"
            + f", with no flow through pump {stalled}" * bool(stalled)
            + "; the results may be far out, and `waterops check` looks for a mend"
        )
    return found
