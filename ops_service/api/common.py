"""What the routes share."""

from __future__ import annotations

from datetime import datetime
from typing import Annotated, Any

from fastapi import Depends, Query, Request
from pydantic import AfterValidator, BaseModel

from ops_service.live.service import Service
from ops_service.store.store import LAST_ID


async def _service(request: Request) -> Service:
    return request.app.state.service  # type: ignore[no-any-return]


def _plausible(moment: datetime) -> datetime:
    if not 1971 <= moment.year <= 2200:
        raise ValueError("the year must be from 1971 to 2200")
    return moment


Running = Annotated[Service, Depends(_service)]
Moment = Annotated[datetime, AfterValidator(_plausible)]
PageSize = Annotated[int, Query(ge=1, le=1000)]
Before = Annotated[int, Query(ge=1, le=LAST_ID, description="Only entries with a lower id")]


class Problem(BaseModel):
    detail: str


def problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": Problem} for code in codes}
