"""The event stream."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from datetime import datetime

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import StreamingResponse
from pydantic import RootModel

from ops_service.api.dependencies import Running, caller_of, problems
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.live.records.events import MAX_LISTENERS

log = logging.getLogger(__name__)
router = APIRouter()
KEEP_ALIVE_S = 5
READINGS_EVERY_S, STATE_EVERY_S = 0.1, 0.5
MOST_READINGS = 500
"""In one event. Those that do not fit go first in the next."""


class Readings(RootModel[dict[str, tuple[float | None, datetime | None]]]):
    """By tag: its value and its time."""


class Broadcast:
    """Runs by the wall clock, apart from the control loop, so that a failing loop shows too."""

    def __init__(self, service: ServiceInterface) -> None:
        self._service = service

    async def run(self) -> None:
        events, status, stated = self._service.events, self._service.status, 0.0
        while True:
            await asyncio.sleep(READINGS_EVERY_S)
            if not events.listeners:
                continue
            if changed := status.take_changed_tags(MOST_READINGS):
                events.publish("readings", Readings(changed))
            if time.monotonic() - stated >= STATE_EVERY_S:
                stated = time.monotonic()
                try:
                    events.publish("state", status.state())
                except Exception:  # the page then shows that it is out of date
                    log.exception("the state cannot be told")


@router.get(
    "/events",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/event-stream": {"schema": {"type": "string"}}}},
        **problems(503),
    },
)
async def stream_events(service: Running, request: Request) -> StreamingResponse:
    """Server-sent events: `state`, `plan`, `command`, `alarm` and `audit`, each with that route's
    JSON, and `readings`, with each changed tag's value and time. It ends with the caller's access.
    """
    if len(service.events.listeners) >= MAX_LISTENERS:
        raise HTTPException(503, f"{MAX_LISTENERS} streams are open, which is the limit")

    async def stream() -> AsyncIterator[str]:
        with service.events.listen() as listener:
            state = service.status.state()
            yield f"retry: 1000\nevent: state\ndata: {state.model_dump_json()}\n\n"
            while True:
                try:
                    async with asyncio.timeout(KEEP_ALIVE_S):
                        event = await listener.get()
                except TimeoutError:
                    event = "", ""
                if event is None or caller_of(request) is None:
                    return
                yield f"event: {event[0]}\ndata: {event[1]}\n\n" if event[0] else ": still here\n\n"
                await asyncio.sleep(0)  # neither a full queue nor a free socket lets others run

    return StreamingResponse(
        stream(), media_type="text/event-stream", headers={"Cache-Control": "no-store"}
    )
