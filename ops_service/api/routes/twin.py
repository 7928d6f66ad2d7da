"""Routes for what the twin has learned."""

from __future__ import annotations

from typing import Annotated

from fastapi import APIRouter, Query, Response

from ops_service.api.dependencies import Before, Order, Running, Sign, problems, text_of
from ops_service.api.off_loop import Queries
from ops_service.live.interface.twin import Learning
from ops_service.live.refusals import OrderConflict
from ops_service.reports.plan_inp import model_as_inp
from ops_service.store.store import LAST_ID
from ops_service.store.twin_records import ModelVersion
from simulator_twin.network.toolkit import NetworkError

router = APIRouter()


class LearningOrder(Order):
    frozen: bool


@router.get("/twin")
async def get_twin(service: Running) -> Learning:
    return service.twin.learning()


@router.get("/twin/versions")
async def list_model_versions(
    service: Running, limit: Annotated[int, Query(ge=1, le=50)] = 10, before: Before = LAST_ID
) -> list[ModelVersion]:
    return service.twin.versions(limit, before)


@router.get(
    "/twin/model.inp", response_class=Response, responses=text_of("text/plain") | problems(409, 429)
)
async def export_model(service: Running, queries: Queries) -> Response:
    """The network file, corrected to the model in use."""
    try:
        export = await queries.run(model_as_inp, service.twin.model())
    except NetworkError as error:
        raise OrderConflict(str(error)) from None
    return Response(
        export.data,
        media_type=f"text/plain; charset={export.encoding}",
        headers={"Content-Disposition": 'attachment; filename="learned.inp"'},
    )


@router.put("/twin/learning", responses=problems(409))
async def set_learning(service: Running, sign: Sign, order: LearningOrder) -> Learning:
    """Keeps the model as it is, or lets it learn again."""
    service.twin.freeze(order.frozen, sign(order.by), order.why)
    return service.twin.learning()


@router.post("/twin/reset", responses=problems(409))
async def reset_learning(service: Running, sign: Sign, order: Order) -> Learning:
    """Forgets what was learned. The earlier versions stay on record."""
    await service.twin.reset(sign(order.by), order.why)
    return service.twin.learning()
