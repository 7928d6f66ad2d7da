"""Routes that ask for a plan, approve or reject one, and list the approvals."""

from __future__ import annotations

from fastapi import APIRouter

from ops_service.api.dependencies import (
    Accepted,
    Before,
    Moment,
    Number,
    Order,
    PageSize,
    Running,
    Sign,
    problems,
)
from ops_service.api.routes.plans import get_plan
from ops_service.store.order_records import ApprovalRecord
from ops_service.store.records import Approval
from ops_service.store.store import LAST_ID

router = APIRouter()


class ApprovalOrder(Order):
    until: Moment | None = None
    """It expires then, if that is sooner than the site's limits have it."""


@router.post("/plans", status_code=202)
async def request_plan(service: Running, sign: Sign, order: Order) -> Accepted:
    """Asks for a new plan. It arrives on the event stream and at /plans/latest."""
    service.orders.request_plan(sign(order.by), order.why)
    problem = service.status.data_problem()
    return Accepted(detail=f"planning waits for data: {problem}" if problem else "planning")


@router.post("/plans/{plan_id}/approval", responses=problems(404, 409))
async def approve_plan(
    service: Running, sign: Sign, plan_id: Number, order: ApprovalOrder
) -> Approval:
    """Lets exactly this plan's actions go out, until the approval expires."""
    plan, until = await get_plan(service, plan_id), order.until and service.site.in_utc(order.until)
    return service.orders.approve_plan(plan, sign(order.by), order.why, until)


@router.post("/plans/{plan_id}/rejection", responses=problems(404))
async def reject_plan(service: Running, sign: Sign, plan_id: Number, order: Order) -> Accepted:
    """None of it goes out from now on. What followed it returns to local rules until the next
    plan.
    """
    service.orders.reject_plan(await get_plan(service, plan_id), sign(order.by), order.why)
    return Accepted(detail=f"plan {plan_id} is rejected")


@router.get("/approvals")
async def list_approvals(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[ApprovalRecord]:
    """Of plans and of proposals, newest first."""
    return service.records.approvals(limit, before)
