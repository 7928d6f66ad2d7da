"""What the routes share."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import Annotated, Any, get_args

from fastapi import Depends, HTTPException, Path, Query, Request, Response, Security
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from ops_service.api.auth import COOKIE, Authenticator, Caller
from ops_service.api.authority import ORDERS, Authority
from ops_service.live.interface.service_interface import ServiceInterface
from ops_service.live.records.journal import SERVICE
from ops_service.planning.value import Value
from ops_service.store.accounts import Role
from ops_service.store.store import LAST_ID

ROLES: tuple[Role, ...] = get_args(Role)
BEARER = HTTPBearer(auto_error=False, description="A token; or sign in at /session for a cookie")


async def _service(request: Request) -> ServiceInterface:
    return request.app.state.service  # type: ignore[no-any-return]


def _plausible(moment: datetime) -> datetime:
    if not 1971 <= moment.year <= 2200:
        raise ValueError("the year must be from 1971 to 2200")
    return moment


Running = Annotated[ServiceInterface, Depends(_service)]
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


def authenticator_of(request: Request) -> Authenticator:
    return request.app.state.authenticator  # type: ignore[no-any-return]


def caller_of(request: Request) -> Caller | None:
    return authenticator_of(request).caller(
        request.headers.get("authorization"), request.cookies.get(COOKIE)
    )


def require(reading: Role) -> Callable[..., Awaitable[None]]:
    """`reading` is the least role for a GET. Any other method goes by the table of orders."""

    async def check(request: Request, _: Annotated[object, Security(BEARER)]) -> None:
        if request.method == "GET":
            _admit(request, Authority(reading))
        else:
            authorise(request, request.scope["route"].name)

    return check


def authorise(request: Request, order: str) -> None:
    if (authority := ORDERS.get(order)) is None:
        raise HTTPException(403, f"nobody may give the order {order}")
    _admit(request, authority)


def _admit(request: Request, authority: Authority) -> None:
    if (caller := caller_of(request)) is None:
        raise HTTPException(401, "sign in, or send a valid token", {"WWW-Authenticate": "Bearer"})
    if ROLES.index(caller.role) < ROLES.index(authority.role):
        raise HTTPException(
            403, f"that needs the role {authority.role}; {caller.name} is a {caller.role}"
        )
    if authority.person_only and not caller.is_person:
        raise HTTPException(403, "only a person may do that, and not a program's token")


async def _is_person(request: Request) -> bool:
    return (caller := caller_of(request)) is not None and caller.is_person


IsPerson = Annotated[bool, Depends(_is_person)]


async def _signer(request: Request) -> Callable[[str | None], str]:
    caller = caller_of(request)

    def sign(by: str | None) -> str:
        if caller and caller.name:
            return f"{caller.name} for {by}" if by and not caller.is_person else caller.name
        if by is None or by == SERVICE:
            raise RequestValidationError(
                [{"loc": ("by",), "msg": "say who asks", "type": "missing"}]
            )
        return by

    return sign


Sign = Annotated[Callable[[str | None], str], Depends(_signer)]
"""Gives the name for the audit log."""


class Accepted(Value):
    detail: str


class Problem(BaseModel):
    detail: str


def problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": Problem} for code in codes}


def text_of(media_type: str) -> dict[int | str, dict[str, object]]:
    return {200: {"content": {media_type: {"schema": {"type": "string"}}}}, **problems(404)}


def printable(page: str) -> Response:
    """Such a page carries its own style, and may run no script."""
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
    return Response(page, media_type="text/html", headers={"Content-Security-Policy": policy})
