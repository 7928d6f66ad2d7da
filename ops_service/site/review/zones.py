"""Whether a rotation's zones can be switched as the site file says."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ops_service.planning.wording import some
from ops_service.site.site import Site
from simulator_twin.arrays import Ints
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.graph.topology import without_source
from simulator_twin.network.model import Action

STARVED_BY_M = 0.5


def zone_warnings(site: Site) -> Iterator[str]:
    model, network, keys = site.model, site.network, site.keys.rotation
    if keys is None or not keys.zones:
        return
    consumers, names = network.consumers, [*model.supply_zones, None]
    engine, zone_of = Engine(model), model.supply_zone_of
    floors = np.maximum(site.limits.min_pressures_m, 0.01)
    day = engine.run([], DAY_S, "demands")
    usual = day.pressures_m(consumers).min(axis=0)
    peak_s = int(day.times_s[day.wanted_lps.sum(axis=1).argmax()])
    kept = [zone in site.never_cut_zones for zone in model.supply_zones]

    def listed(places: Ints) -> str:
        return some([network.node_ids[node] for node in consumers[places]])

    for k, (name, zone) in enumerate(model.supply_zones.items()):
        if kept[k] and set(keys.priority).isdisjoint(zone.nodes):
            yield f"zone {name} feeds a priority consumer, so it is never cut"
        if not zone.inlets:
            if site.keys.connectors and not kept[k]:
                yield f"zone {name} has no inlets, so the service cannot switch it"
            continue
        cut = without_source(network, [network.links[inlet] for inlet in zone.inlets])[consumers]
        if len(fed := np.flatnonzero(~cut & (zone_of == k))):
            yield (
                f"the inlets of zone {name} do not isolate it: {listed(fed)} can still be fed; "
                "add the other valves on its boundary"
            )
        trace = engine.run([Action(peak_s, "supply", name, 0.0)], peak_s)
        now = trace.pressures_m(consumers)[-1]
        starved = (cut | (now < np.minimum(floors, usual - STARVED_BY_M))) & (zone_of != k)
        for other in np.unique(zone_of[starved]):
            whom = f"zone {names[other]}" if names[other] else "consumers in no zone"
            whose = listed(np.flatnonzero(starved & (zone_of == other)))
            yield f"shutting zone {name} starves {whom}: {whose}"
