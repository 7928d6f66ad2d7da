"""What routes need to have their answers made in the worker for queries."""

from __future__ import annotations

from typing import Annotated

from fastapi import Depends, Request, Response

from ops_service.live.workers.request_worker import RequestWorker


async def _queries(request: Request) -> RequestWorker:
    return request.app.state.queries  # type: ignore[no-any-return]


Queries = Annotated[RequestWorker, Depends(_queries)]


def json_response(body: bytes) -> Response:
    """For JSON that is ready, so that the loop neither checks nor encodes it."""
    return Response(body, media_type="application/json")
