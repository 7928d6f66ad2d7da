"""Routes that show plans."""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Query, Response

from ops_service.api.dependencies import Before, Number, Running, problems
from ops_service.api.off_loop import Queries, json_response
from ops_service.api.views import plans
from ops_service.api.views.plan_outcomes import PlanOutcome, Reasons, outcome_json, reasons_json
from ops_service.api.views.plans import Difference, PlanSummary
from ops_service.live.refusals import NotFound
from ops_service.store.records import PlanRecord
from ops_service.store.store import LAST_ID

router = APIRouter()


@router.get("/plans", response_model=list[PlanSummary], responses=problems(429))
async def list_plans(
    queries: Queries, limit: Annotated[int, Query(ge=1, le=200)] = 24, before: Before = LAST_ID
) -> Response:
    return json_response(await queries.read(plans.summaries_json, limit, before))


@router.get("/plans/latest", responses=problems(404))
async def get_latest_plan(service: Running) -> PlanRecord:
    if (latest := service.status.latest_plan()) is None:
        raise NotFound("no plan has been made yet")
    return latest


@router.get("/plans/{plan_id}", responses=problems(404))
async def get_plan(service: Running, plan_id: Number) -> PlanRecord:
    return plans.found_plan(service.records.plan(plan_id), plan_id)


@router.get(
    "/plans/{plan_id}/changes", response_model=list[Difference], responses=problems(404, 429)
)
async def get_plan_changes(queries: Queries, plan_id: Number) -> Response:
    """Against the plan before it, over the time that both cover."""
    return json_response(await queries.read(plans.changes_json, plan_id))


@router.get("/plans/{plan_id}/outcome", response_model=PlanOutcome, responses=problems(404, 429))
async def get_plan_outcome(service: Running, queries: Queries, plan_id: Number) -> Response:
    """What then happened."""
    return json_response(await queries.read(outcome_json, plan_id, service.clock()))


@router.get("/plans/{plan_id}/reasons", response_model=Reasons, responses=problems(404, 429))
async def get_plan_reasons(
    service: Running,
    queries: Queries,
    plan_id: Number,
    pump: Annotated[str | None, Query(max_length=100)] = None,
) -> Response:
    """Why it starts and stops pumps. For a recent plan, asking has more worked out: all of one
    pump's, or else the next few.
    """
    is_working = service.status.ask_for_reasons(plan_id, pump)
    return json_response(await queries.read(reasons_json, plan_id, is_working))
