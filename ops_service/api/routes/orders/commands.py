"""Routes for the mode, commands, holds and isolations."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import Field, model_validator

from ops_service.api.dependencies import (
    Before,
    IsPerson,
    Moment,
    Number,
    Order,
    PageSize,
    Person,
    Running,
    Sign,
    Why,
    authorise,
    problems,
)
from ops_service.planning.devices import DeviceKind
from ops_service.planning.value import Value
from ops_service.site.schema.service import Mode
from ops_service.store.order_records import Isolation
from ops_service.store.records import Command, Hold, in_full
from ops_service.store.store import LAST_ID

router = APIRouter()


class ModeOrder(Order):
    mode: Mode


class DeviceOrder(Order):
    """`pump` and `speed` may stand for `target` and `value`."""

    kind: DeviceKind = "pump"
    target: Annotated[str, Field(max_length=100)]
    value: Annotated[float, Field(ge=0, le=1e9)]

    @model_validator(mode="before")
    @classmethod
    def _read_short_form(cls, fields: Any) -> Any:
        return in_full(fields)

    def hold(self, by: str, by_person: bool, start: datetime, end: datetime) -> Hold:
        return Hold(
            by=by,
            by_person=by_person,
            start=start,
            end=end,
            **self.model_dump(include={"kind", "target", "value", "why"}),
        )


class CommandOrder(DeviceOrder):
    minutes: Annotated[float, Field(ge=1, le=10_080, description="How long it is held there")] = 60


class HoldOrder(DeviceOrder):
    start: Moment | None = None
    end: Annotated[Moment | None, Field(description="An isolation needs none")] = None


class ModeView(Value):
    mode: Mode


@router.get("/mode")
async def get_mode(service: Running) -> ModeView:
    return ModeView(mode=service.status.mode())


@router.put("/mode")
async def set_mode(service: Running, sign: Sign, order: ModeOrder) -> ModeView:
    service.orders.set_mode(order.mode, sign(order.by), order.why)
    return await get_mode(service)


@router.post("/commands", responses={409: {"model": Command}, **problems(400)})
async def send_command(
    service: Running, sign: Sign, is_person: IsPerson, order: CommandOrder, response: Response
) -> Command:
    """Sets a device now, through the guard, and holds it there. 409 if it is refused or cannot
    be written, and then nothing is held.
    """
    now = service.clock()
    end = now + timedelta(minutes=order.minutes)
    command, is_held = await service.orders.command(order.hold(sign(order.by), is_person, now, end))
    if not is_held:
        response.status_code = 409
    return command


@router.post("/holds", status_code=201, responses=problems(400, 409))
async def add_hold(service: Running, sign: Sign, is_person: IsPerson, order: HoldOrder) -> Hold:
    """Fixes a device for a time, and plans work around it. An isolation lasts until lifted."""
    start = service.site.in_utc(order.start or service.clock())
    end = service.site.in_utc(order.end) if order.end else start
    return service.orders.add_hold(order.hold(sign(order.by), is_person, start, end))


@router.delete("/holds/{hold_id}", status_code=204, responses=problems(404))
async def lift_hold(
    service: Running,
    sign: Sign,
    request: Request,
    hold_id: Number,
    by: Annotated[Person | None, Query()] = None,
    why: Annotated[Why, Query()] = "",
) -> None:
    hold = next((hold for hold in service.status.holds() if hold.id == hold_id), None)
    if hold is None:
        raise HTTPException(404, f"there is no hold {hold_id}")
    if hold.is_isolation or hold.leak_id is not None:
        authorise(request, "lift_isolation")
    service.orders.lift_hold(hold, sign(by), why)


@router.get("/commands")
async def list_commands(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[Command]:
    return service.records.commands(limit, before)


@router.get("/holds")
async def list_holds(service: Running) -> list[Hold]:
    return service.status.holds()


@router.get("/isolations")
async def list_isolations(
    service: Running, history: bool = False, limit: PageSize = 100, before: Before = LAST_ID
) -> list[Isolation]:
    """Those that are not yet released; with `history`, a page of all, newest first."""
    if history:
        return service.records.isolations(limit, before)
    return service.status.isolations()
