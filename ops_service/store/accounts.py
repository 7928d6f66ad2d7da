"""Who may use the API. It is a file of its own, so that it can change while the service runs."""

from __future__ import annotations

import contextlib
import hashlib
import os
import secrets
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Literal

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from ops_service.store.database import StoreError

Role = Literal["viewer", "operator", "administrator"]
FILE_NAME, FORMAT = "access.json", 1
LEAST_PASSWORD, MOST_PASSWORD = 10, 1000
TOKEN_PREFIX = "wops_"


class User(BaseModel):
    role: Role
    password_hash: str


class Token(BaseModel):
    role: Role
    digest: str
    created: datetime
    expires: datetime | None = None


class Accounts(BaseModel):
    format: int = FORMAT
    users: dict[str, User] = {}
    tokens: dict[str, Token] = {}

    def __bool__(self) -> bool:
        return bool(self.users or self.tokens)


def hash_password(password: str) -> str:
    return PasswordHasher().hash(password)


def is_password(password: str, password_hash: str) -> bool:
    try:
        return PasswordHasher().verify(password_hash, password)
    except (VerificationError, InvalidHashError, UnicodeError):
        return False


def new_secret(prefix: str = "") -> str:
    return prefix + secrets.token_urlsafe(32)


def digest(secret: str) -> str:
    """A random secret is too long to guess, so it needs no slow hash."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def read_accounts(folder: Path) -> Accounts:
    path = folder / FILE_NAME
    try:
        accounts = Accounts.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return Accounts()
    except OSError as error:
        raise StoreError(f"cannot read {path}: {error.strerror}") from None
    except ValidationError:
        raise StoreError(
            f"{path} is damaged; restore it, or delete it and add the users again"
        ) from None
    if accounts.format > FORMAT:
        raise StoreError(f"{path} has format {accounts.format}; upgrade waterops")
    return accounts


@contextlib.contextmanager
def editing(folder: Path) -> Iterator[Accounts]:
    """The file is replaced whole, and only its owner can read it."""
    path, draft = folder / FILE_NAME, folder / f".{FILE_NAME}.new"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "access.lock", timeout=10):
            accounts = read_accounts(folder)
            yield accounts
            with os.fdopen(
                os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb"
            ) as file:
                file.write(accounts.model_dump_json(indent=1).encode())
                file.flush()
                os.fsync(file.fileno())
            if (
                hasattr(os, "geteuid") and os.geteuid() == 0
            ):  # the service must still be able to read it
                for each in (draft, folder / "access.lock"):
                    os.chown(each, folder.stat().st_uid, folder.stat().st_gid)
            draft.replace(path)
    except Timeout:
        raise StoreError(f"another command is changing {path}; try again") from None
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror}") from None
