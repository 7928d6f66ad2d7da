"""Routes for signing in and out, and for administrators."""

from __future__ import annotations

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Path, Request, Response
from pydantic import Field

from ops_service.api.auth import COOKIE, Caller
from ops_service.api.dependencies import Order, Sign, Strict, authenticator_of, caller_of, problems
from ops_service.live.refusals import NotFound
from ops_service.planning.value import Value
from ops_service.store.accounts import MOST_PASSWORD, Role

public, administration = APIRouter(), APIRouter()
Name = Annotated[str, Field(min_length=1, max_length=60)]


class Credentials(Strict):
    name: Name
    password: Annotated[str, Field(max_length=MOST_PASSWORD, repr=False)]


class Session(Value):
    sign_in_required: bool
    caller: Caller | None


class AccountView(Value):
    name: str
    role: Role
    is_person: bool
    expires: datetime | None = None


@public.get("/session")
async def get_session(request: Request) -> Session:
    """Who the caller is taken to be."""
    return Session(
        sign_in_required=authenticator_of(request).is_required, caller=caller_of(request)
    )


@public.post("/session", responses=problems(401, 429))
async def sign_in(request: Request, response: Response, credentials: Credentials) -> Session:
    authenticator = authenticator_of(request)
    cookie = await authenticator.sign_in(
        credentials.name, credentials.password, request.client.host if request.client else ""
    )
    is_secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith(
        "https:"
    )
    response.set_cookie(
        COOKIE, cookie, authenticator.session_s, httponly=True, samesite="strict", secure=is_secure
    )
    return Session(sign_in_required=True, caller=authenticator.caller(None, cookie))


@public.delete("/session", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    authenticator_of(request).sign_out(request.cookies.get(COOKIE))
    response.delete_cookie(COOKIE)


@administration.get("/accounts")
async def list_accounts(request: Request) -> list[AccountView]:
    known = authenticator_of(request).accounts
    return [
        *(
            AccountView(name=name, role=user.role, is_person=True)
            for name, user in known.users.items()
        ),
        *(
            AccountView(name=n, role=t.role, is_person=False, expires=t.expires)
            for n, t in known.tokens.items()
        ),
    ]


@administration.post("/accounts/{name}/revocation", status_code=204, responses=problems(404))
async def revoke_access(
    request: Request, sign: Sign, name: Annotated[Name, Path()], order: Order
) -> None:
    """Revokes a token for good, or signs a person out everywhere."""
    authenticator = authenticator_of(request)
    if name in authenticator.accounts.tokens:
        authenticator.revoke(name, sign(order.by))
    elif name in authenticator.accounts.users:
        authenticator.end_sessions(name, sign(order.by))
    else:
        raise NotFound(f"there is no account {name!r}")
