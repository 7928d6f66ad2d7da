"""Routes that show what has become of isolations and approvals."""

from __future__ import annotations

from fastapi import APIRouter

from ops_service.api.dependencies import Before, PageSize, Running
from ops_service.store.order_records import ApprovalRecord, Isolation
from ops_service.store.store import LAST_ID

router = APIRouter()


@router.get("/isolations")
async def list_isolations(
    service: Running, history: bool = False, limit: PageSize = 100, before: Before = LAST_ID
) -> list[Isolation]:
    """Those that are not yet released; with `history`, a page of all, newest first."""
    if history:
        return service.store.isolations.latest(limit, before)
    return list(service.orders.isolations.current.values())


@router.get("/approvals")
async def list_approvals(
    service: Running, limit: PageSize = 100, before: Before = LAST_ID
) -> list[ApprovalRecord]:
    """Of plans and of proposals, newest first."""
    return service.store.approvals.latest(limit, before)
