"""What the routes share."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any

from fastapi import Depends, Path, Query, Request
from fastapi.exceptions import RequestValidationError
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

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


Person = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100)]
Why = Annotated[str, StringConstraints(max_length=1000)]
Number = Annotated[int, Path(ge=1, lt=LAST_ID)]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Order(Strict):
    by: Annotated[
        Person | None, Field(description="Who asks; needed only where nobody signs in")
    ] = None
    why: Why = ""


async def _signer() -> Callable[[str | None], str]:
    def sign(by: str | None) -> str:
        if by is None:
            raise RequestValidationError(
                [{"loc": ("by",), "msg": "say who asks", "type": "missing"}]
            )
        return by

    return sign


Sign = Annotated[Callable[[str | None], str], Depends(_signer)]
"""Gives the name for the audit log."""


class Problem(BaseModel):
    detail: str


def problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": Problem} for code in codes}


def text_of(media_type: str) -> dict[int | str, dict[str, object]]:
    return {200: {"content": {media_type: {"schema": {"type": "string"}}}}, **problems(404)}
