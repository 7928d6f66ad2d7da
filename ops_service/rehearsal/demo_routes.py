"""The demo's routes, which do things to the simulated plant. `serve` does not have them."""

from __future__ import annotations

from typing import Annotated, Literal, get_args

from fastapi import APIRouter, Query

from ops_service.api.dependencies import Accepted, Order, Sign, problems
from ops_service.live.refusals import NotFound
from ops_service.planning.value import Value
from ops_service.rehearsal.demo_networks import DemoNetwork
from ops_service.rehearsal.faults import Faults
from ops_service.rehearsal.lockstep import Lockstep
from ops_service.rehearsal.simulated_crews import listen
from ops_service.rehearsal.simulated_people import sample
from ops_service.store.incident_records import Evidence

Event = Literal["contamination", "burst", "shortage", "sensor_fault", "mend"]
EVENTS: tuple[str, ...] = get_args(Event)


class EventOrder(Order):
    event: Event


class Listening(Value):
    pipe: str
    found: bool


def cause(loop: Lockstep, network: DemoNetwork, event: Event, by: str) -> str:
    """Returns what has been done."""
    field, site, now = loop.field, loop.site, loop.field.plant.now
    supply = loop.service.live_state.supply
    if event == "contamination" and site.keys.incident:
        field.drill.contaminate(site.keys.incident, now, at_once=True)
        return f"a contaminant enters at node {site.keys.incident.source}"
    if event == "burst" and network.burst:
        field.drill.burst(*network.burst, now)
        return "a main bursts; noticing it takes half a day of history and some hours"
    if event == "sensor_fault":
        tag = next(name for name, each in site.tags.items() if each.measure == "level")
        field.tamper = Faults(now, failed=tag)
        return f"tag {tag} fails"
    if event == "mend":
        if network.burst:
            field.drill.burst(network.burst[0], 0, now)
        field.tamper = Faults(now)
    if event == "shortage" or supply.availability.is_short:
        supply.set(network.short_share if event == "shortage" else 1.0, None, by, "the demo")
        loop.service.cycle.request("the water available")
    return (
        f"there is {supply.availability}"
        if event == "shortage"
        else "burst, shortage and sensor are mended"
    )


def demo_routes(loop: Lockstep, network: DemoNetwork) -> APIRouter:
    router = APIRouter()

    @router.post("/demo/events")
    async def cause_event(sign: Sign, order: EventOrder) -> Accepted:
        by = sign(order.by)
        detail = cause(loop, network, order.event, by)
        loop.service.journal.audit(by, "demo", order.event, detail)
        return Accepted(detail=detail)

    @router.get("/demo/sample", responses=problems(404))
    async def take_sample(node: Annotated[str, Query(max_length=200)]) -> Evidence:
        """What a laboratory would find at a node now."""
        if node not in loop.site.network.nodes:
            raise NotFound(f"the network has no node {node!r}")
        return sample(loop, node)

    @router.get("/demo/listening", responses=problems(404))
    async def listen_for_leak(pipe: Annotated[str, Query(max_length=200)]) -> Listening:
        """What a crew would find by listening at a pipe now."""
        if pipe not in loop.site.network.links:
            raise NotFound(f"the network has no pipe {pipe!r}")
        found = listen(loop, pipe)
        return Listening(pipe=found or pipe, found=found is not None)

    return router
