"""Routes for leaks, and for what crews say of them."""

from __future__ import annotations

from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import Field

from ops_service.api.dependencies import Number, Order, Running, Sign, problems
from ops_service.live.interface.leaks import LeakageView, LeakView

router = APIRouter()
Id = Annotated[str, Field(max_length=200)]
REFUSALS = problems(400, 404, 409)


class ListeningOrder(Order):
    pipe: Id
    found: Annotated[bool, Field(description="False if the crew heard nothing there")]


class StuckValveOrder(Order):
    valve: Id


class EndingOrder(Order):
    ending: Annotated[
        Literal["repaired", "dismissed"], Field(description="A dismissed one counts as no loss")
    ]


@router.get("/leaks")
async def get_leakage(service: Running) -> LeakageView:
    return service.leaks.overview()


@router.get("/leaks/{leak_id}", responses=problems(404))
async def get_leak(service: Running, leak_id: Number) -> LeakView:
    return service.leaks.get(leak_id)


@router.post("/leaks/{leak_id}/findings", responses=REFUSALS)
async def add_listening(
    service: Running, sign: Sign, leak_id: Number, order: ListeningOrder
) -> LeakView:
    """A crew has listened at a pipe. Hearing nothing narrows the search area."""
    return service.leaks.report(leak_id, order.pipe, order.found, sign(order.by), order.why)


@router.post("/leaks/{leak_id}/stuck-valves", responses=REFUSALS)
async def add_stuck_valve(
    service: Running, sign: Sign, leak_id: Number, order: StuckValveOrder
) -> LeakView:
    """The shutdown then reaches to the next valves, and has to be approved again."""
    return service.leaks.will_not_shut(leak_id, order.valve, sign(order.by), order.why)


@router.post("/leaks/{leak_id}/ending", responses=REFUSALS)
async def end_leak(service: Running, sign: Sign, leak_id: Number, order: EndingOrder) -> LeakView:
    """It leaves the twin. Valves that were shut for it stay shut until a crew has opened them."""
    return service.leaks.end(leak_id, order.ending, sign(order.by), order.why)
