"""Knows who is calling: people by their session, programs by their token."""

from __future__ import annotations

import asyncio
import contextlib
import sqlite3
import time
from collections import defaultdict, deque
from datetime import UTC, datetime
from pathlib import Path

from fastapi import HTTPException

from ops_service.live.records.journal import SERVICE, Journal
from ops_service.planning.value import Value
from ops_service.store import accounts
from ops_service.store.accounts import Accounts, Role, Token, User, digest
from ops_service.store.database import StoreError

COOKIE = "waterops_session"
MAX_SESSIONS_EACH = 20
WINDOW_S = 300
MOST_TRIES = {"pair": 5, "address": 20, "name": 50}
"""Failed sign-ins in the window: of one name from one address, of an address, and of a name."""


class Caller(Value):
    name: str | None
    """None where nobody signs in."""
    role: Role
    is_person: bool = True


class Authenticator:
    """Signing in is required from the moment that any account exists, until the service stops."""

    def __init__(self, folder: Path, journal: Journal, session_hours: float) -> None:
        self._folder, self._journal, self.session_s = folder, journal, round(3600 * session_hours)
        self._stamp = self._read_stamp()
        self._accounts = accounts.read_accounts(folder)
        self._is_required = bool(self._accounts)
        self._sessions: dict[str, tuple[str, str, float]] = journal.store.setting("sessions") or {}
        """By the cookie's digest: the name, a digest of its password's hash, and the expiry."""
        self._tries: dict[tuple[str, ...], deque[float]] = defaultdict(deque)
        self._hashing = asyncio.Semaphore(2)
        self._decoy: str | None = None

    @property
    def accounts(self) -> Accounts:
        if (stamp := self._read_stamp()) != self._stamp:
            before, self._stamp = self._accounts, stamp
            try:
                self._accounts = accounts.read_accounts(self._folder)
                change = _changes(before, self._accounts)
            except StoreError as error:
                self._accounts, self._is_required, change = (
                    Accounts(),
                    True,
                    f"nobody has access: {error}",
                )
            self._is_required |= bool(self._accounts)
            with contextlib.suppress(sqlite3.Error):
                self._journal.audit(SERVICE, "access", accounts.FILE_NAME, change)
        return self._accounts

    @property
    def is_required(self) -> bool:
        return bool(self.accounts) or self._is_required

    def caller(self, authorization: str | None, cookie: str | None) -> Caller | None:
        known = self.accounts
        if not self._is_required:
            return Caller(name=None, role="administrator")
        scheme, _, secret = (authorization or "").partition(" ")
        if scheme.lower() == "bearer":
            wanted, now = digest(secret.strip()), datetime.now(UTC)
            for name, token in known.tokens.items():
                if token.digest == wanted and (token.expires is None or now < token.expires):
                    return Caller(name=name, role=token.role, is_person=False)
            return None
        name, password_digest, expires = self._sessions.get(digest(cookie or ""), ("", "", 0))
        user = known.users.get(name)
        if user and time.time() < expires and digest(user.password_hash) == password_digest:
            return Caller(name=name, role=user.role)
        return None

    async def sign_in(self, name: str, password: str, address: str) -> str:
        """Returns the session's cookie."""
        keys = self._count_try(name, address)
        user = self.accounts.users.get(name)
        async with self._hashing:  # an unknown name takes as long as a known one
            self._decoy = self._decoy or await asyncio.to_thread(
                accounts.hash_password, accounts.new_secret()
            )
            is_right = await asyncio.to_thread(
                accounts.is_password, password, user.password_hash if user else self._decoy
            )
        if not (user and is_right):
            self._journal.audit(
                SERVICE, "sign_in_failed", name if user else "an unknown name", f"from {address}"
            )
            raise HTTPException(401, "the name or the password is wrong")
        for key in keys:
            if self._tries[key]:
                self._tries[key].pop()
        cookie, now = accounts.new_secret(), time.time()
        own = [key for key, session in self._sessions.items() if session[0] == name][
            :-MAX_SESSIONS_EACH
        ]
        self._sessions = {
            k: each for k, each in self._sessions.items() if each[2] > now and k not in own
        }
        self._sessions[digest(cookie)] = name, digest(user.password_hash), now + self.session_s
        self._save(name, "signed_in", f"from {address}")
        return cookie

    def sign_out(self, cookie: str | None) -> None:
        if session := self._sessions.pop(digest(cookie or ""), None):
            self._save(session[0], "signed_out", "")

    def end_sessions(self, name: str, by: str) -> None:
        self._sessions = {key: each for key, each in self._sessions.items() if each[0] != name}
        self._save(by, "signed_out", f"ended the sessions of {name}")

    def revoke(self, token: str, by: str) -> None:
        with accounts.editing(self._folder) as known:
            known.tokens.pop(token, None)
        self._journal.audit(by, "access", token, "revoked this token")

    def _save(self, by: str, event: str, detail: str) -> None:
        """People must be able to see what is wrong even when the store is full."""
        with contextlib.suppress(sqlite3.Error), self._journal.store.transaction():
            self._journal.store.put_setting("sessions", self._sessions)
            self._journal.audit(by, event, by, detail)

    def _count_try(self, name: str, address: str) -> list[tuple[str, ...]]:
        """It counts before the password is checked, so that tries made at once are limited too."""
        now, keys = (
            time.monotonic(),
            [("pair", name, address), ("address", address), ("name", name)],
        )
        for key, times in list(self._tries.items()):
            while times and times[0] < now - WINDOW_S:
                times.popleft()
            if not times:
                del self._tries[key]
        for key in keys:
            if len(times := self._tries.get(key, deque())) >= MOST_TRIES[key[0]]:
                wait_s = round(times[0] + WINDOW_S - now) + 1
                raise HTTPException(
                    429,
                    f"too many failed sign-ins; try again in {wait_s} s",
                    {"Retry-After": str(wait_s)},
                )
        for key in keys:
            self._tries[key].append(now)
        return list(keys)

    def _read_stamp(self) -> tuple[int, int, int] | None:
        try:
            status = (self._folder / accounts.FILE_NAME).stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_ino, status.st_size


def _changes(old: Accounts, new: Accounts) -> str:
    before: dict[str, User | Token] = {**old.users, **old.tokens}
    after: dict[str, User | Token] = {**new.users, **new.tokens}
    said = [f"{name} is removed" for name in before if name not in after]
    said += [f"{name} is {each.role}" for name, each in after.items() if before.get(name) != each]
    return "; ".join(said)
