"""`users` and `tokens`. A running service follows their changes at once."""

from __future__ import annotations

import sys
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

import typer

from ops_service.cli.options import DataDir, SitePath, store_folder
from ops_service.cli.output import say
from ops_service.site.errors import suggest

users = typer.Typer(no_args_is_help=True, help="Manage the people who may sign in.")
tokens = typer.Typer(no_args_is_help=True, help="Manage the tokens of programs.")
Role = Literal["viewer", "operator", "administrator"]
Name = Annotated[str, typer.Argument(help="As the audit log is to show it.")]


@users.command("add")
def add_user(
    site_path: SitePath, name: Name, role: Annotated[Role, typer.Option()], data_dir: DataDir = None
) -> None:
    """Add a person. The password is asked for, or read from standard input."""
    from ops_service.store.accounts import User, editing

    folder, password_hash = store_folder(site_path, data_dir), _ask_password()
    with editing(folder) as accounts:
        accounts.users[_unused(name, [*accounts.users, *accounts.tokens])] = User(
            role=role, password_hash=password_hash
        )
    say(f"{name} may sign in as {role}.")


@users.command("change")
def change_user(
    site_path: SitePath,
    name: Name,
    role: Annotated[
        Role | None, typer.Option(help="Change the role, and not the password.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Give a person a new password, which signs them out, or a new role."""
    from ops_service.store.accounts import editing

    folder = store_folder(site_path, data_dir)
    change = {"role": role} if role else {"password_hash": _ask_password()}
    with editing(folder) as accounts:
        accounts.users[name] = accounts.users[_known(name, accounts.users)].model_copy(
            update=change
        )


@users.command("remove")
def remove_user(site_path: SitePath, name: Name, data_dir: DataDir = None) -> None:
    """Remove a person, and sign them out."""
    from ops_service.store.accounts import editing

    with editing(store_folder(site_path, data_dir)) as accounts:
        del accounts.users[_known(name, accounts.users)]


@users.command("list")
def list_users(site_path: SitePath, data_dir: DataDir = None) -> None:
    """Show each person and their role."""
    from ops_service.store.accounts import read_accounts

    for name, user in read_accounts(store_folder(site_path, data_dir)).users.items():
        print(f"{name}\t{user.role}")


@tokens.command("create")
def create_token(
    site_path: SitePath,
    name: Name,
    role: Annotated[Role, typer.Option()],
    days: Annotated[int | None, typer.Option(min=1, max=36_500, help="Until it expires.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Print a new token. It cannot be shown again."""
    from ops_service.store.accounts import TOKEN_PREFIX, Token, digest, editing, new_secret

    secret, now = new_secret(TOKEN_PREFIX), datetime.now(UTC).replace(microsecond=0)
    token = Token(
        role=role,
        digest=digest(secret),
        created=now,
        expires=now + timedelta(days) if days else None,
    )
    with editing(store_folder(site_path, data_dir)) as accounts:
        accounts.tokens[_unused(name, [*accounts.users, *accounts.tokens])] = token
    print(secret)


@tokens.command("revoke")
def revoke_token(site_path: SitePath, name: Name, data_dir: DataDir = None) -> None:
    """End a token, and any event stream that it has open."""
    from ops_service.store.accounts import editing

    with editing(store_folder(site_path, data_dir)) as accounts:
        del accounts.tokens[_known(name, accounts.tokens)]


@tokens.command("list")
def list_tokens(site_path: SitePath, data_dir: DataDir = None) -> None:
    """Show each token's name, role and expiry."""
    from ops_service.store.accounts import read_accounts

    for name, token in read_accounts(store_folder(site_path, data_dir)).tokens.items():
        until = f"until {token.expires:%Y-%m-%d}" if token.expires else "no expiry"
        print(f"{name}\t{token.role}\t{until}")


def _unused(name: str, taken: Collection[str]) -> str:
    if not (0 < len(name) <= 60 and name.isprintable() and name == name.strip()):
        raise typer.BadParameter(
            "a name is up to 60 printable characters, with no space at either end"
        )
    if name.casefold() in {each.casefold() for each in (*taken, "waterops")}:
        raise typer.BadParameter(f"the name {name!r} is taken")
    return name


def _known(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise typer.BadParameter(f"there is no {name!r}{suggest(name, names)}")
    return name


def _ask_password() -> str:
    from ops_service.store.accounts import LEAST_PASSWORD, MOST_PASSWORD, hash_password

    if sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        password = sys.stdin.readline().rstrip("\r\n")
    if not (LEAST_PASSWORD <= len(password) <= MOST_PASSWORD and password.isprintable()):
        raise typer.BadParameter(
            f"a password has {LEAST_PASSWORD} to {MOST_PASSWORD} printable characters"
        )
    return hash_password(password)
