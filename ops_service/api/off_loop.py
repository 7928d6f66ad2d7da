"""What routes need to have their answers made in the worker for queries."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

from fastapi import Depends, Request, Response

from ops_service.live.workers.request_worker import RequestWorker
from ops_service.site.site import Site


async def _queries(request: Request) -> RequestWorker:
    return request.app.state.queries  # type: ignore[no-any-return]


Queries = Annotated[RequestWorker, Depends(_queries)]


def for_the_worker(site: Site) -> Site:
    """Without its tags and prices, which can be slow to copy."""
    return replace(site, keys=site.keys.model_copy(update={"tags": {}}), price_series=())


def json_response(body: bytes) -> Response:
    """For JSON that is ready, so that the loop neither checks nor encodes it."""
    return Response(body, media_type="application/json")
