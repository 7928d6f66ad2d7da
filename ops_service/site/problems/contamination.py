"""Poses a site's response problems."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ops_service.planning.hourly_simulation import Scenario
from ops_service.planning.limits import Limits
from ops_service.planning.response.problem import (
    SEARCH_STEP_S,
    UNTOLD,
    Known,
    Lever,
    ResponseProblem,
)
from ops_service.site.errors import SiteError
from ops_service.site.schema.incidents import Response
from ops_service.site.site import Site
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.model import Conditions
from simulator_twin.quality.sources import Injection
from simulator_twin.quality.transport import Flows


def emergency_limits(site: Site) -> Limits:
    """The site's limits, except that any tank may fill, which harms nobody."""
    return replace(site.limits, may_fill=np.ones(len(site.network.tanks), dtype=bool))


def levers(site: Site) -> list[Lever]:
    """The devices that a response may operate, as the network file leaves them, with no delay."""
    keys, network = site.keys.response or Response(), site.network
    speeds = {name: rules.fastest for name, rules in site.pump_rules.items()}
    return [
        *(Lever("hydrant_flow", name, 0, keys.hydrant_flow_lps) for name in keys.hydrants),
        *(
            Lever("link_status", name, int(network.initial_positions[network.links[name]] != 0))
            for name in keys.valves
        ),
        *(Lever("pump_speed", name, UNTOLD, speeds.get(name, 1.0)) for name in keys.pumps),
    ]


def response_problem(site: Site, scenario: Scenario, chosen: Iterable[Lever]) -> ResponseProblem:
    """With no past and no injections yet."""
    keys, network = site.keys.response or Response(), site.network
    sizes = len(network.link_ids), len(network.node_ids), len(network.consumers)
    return ResponseProblem(
        scenario,
        Flows(SEARCH_STEP_S, *(np.zeros((0, size)) for size in sizes)),
        (),
        tuple(chosen),
        keys.objective,
        keys.threshold_mg_per_l,
        60 * keys.step_minutes,
        keys.max_operations,
        keys.min_served,
    )


def known_problem(site: Site) -> ResponseProblem:
    """For the site's [incident]."""
    keys, incident, network = site.keys.response, site.keys.incident, site.network
    if keys is None or incident is None:
        raise SiteError(
            f"{site.path}: {'incident' if keys else 'response'}: add this section; "
            "[response] says what may be operated and [incident] what has happened"
        )
    respond_s, limits = round(60 * incident.respond_minute), emergency_limits(site)
    injection = Injection(
        network.nodes[incident.source],
        round(60 * incident.start_minute),
        round(60 * incident.end_minute),
        incident.rate_g_per_s,
    )
    engine, trace = Engine(site.model), Trace(network, "demands")
    engine.advance(respond_s, trace)
    conditions = Conditions(
        levels_m=dict(zip((tank.id for tank in network.tanks), engine.levels_m(), strict=True)),
        positions=engine.positions(network.controlled_links.tolist())
        if respond_s and len(network.controlled_links)
        else {},
        file_times_s=(respond_s,),
    )
    engine.solve(trace)

    # Offline, operations keep to the periods, so a crew's delay is rounded up to whole ones.
    period_s = 60 * keys.step_minutes
    delay_s = -int(-60 * (keys.crew_delay_minutes or 0) // period_s) * period_s
    chosen = (replace(each, delay_s=delay_s * (each.kind != "pump_speed")) for each in levers(site))
    problem = response_problem(
        site, Scenario(site.model, conditions, limits, DAY_S - respond_s), chosen
    )
    early_s = -respond_s % SEARCH_STEP_S
    return replace(
        problem,
        past=Flows.of(trace, SEARCH_STEP_S, early_s) if respond_s else problem.past,
        injections=(
            replace(
                injection, start_s=injection.start_s + early_s, end_s=injection.end_s + early_s
            ),
        ),
        known=Known(Scenario(site.model, Conditions(), limits), injection, respond_s),
    )
