"""Routes that ask for a plan, and approve or reject one."""

from __future__ import annotations

from fastapi import APIRouter

from ops_service.api.dependencies import Accepted, Number, Order, Running, Sign, problems
from ops_service.api.routes.plans import get_plan
from ops_service.store.records import Approval

router = APIRouter()


@router.post("/plans", status_code=202)
async def request_plan(service: Running, sign: Sign, order: Order) -> Accepted:
    """Asks for a new plan. It arrives on the event stream and at /plans/latest."""
    service.journal.audit(sign(order.by), "plan_requested", "pumps", order.why)
    service.cycle.request("on request")
    problem = service.live_state.data_problem()
    return Accepted(detail=f"planning waits for data: {problem}" if problem else "planning")


@router.post("/plans/{plan_id}/approval", responses=problems(404, 409))
async def approve_plan(service: Running, sign: Sign, plan_id: Number, order: Order) -> Approval:
    """Lets exactly this plan's actions go out, until the approval expires."""
    return service.orders.approve(
        await get_plan(service, plan_id), service.cycle.latest, sign(order.by), order.why
    )


@router.post("/plans/{plan_id}/rejection", responses=problems(404))
async def reject_plan(service: Running, sign: Sign, plan_id: Number, order: Order) -> Accepted:
    """None of it goes out from now on. What followed it returns to local rules until the next
    plan.
    """
    service.orders.reject(await get_plan(service, plan_id), sign(order.by), order.why)
    return Accepted(detail=f"plan {plan_id} is rejected")
