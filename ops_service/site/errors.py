"""Says what is wrong in a site file: the key, its line, and the mend."""

from __future__ import annotations

import bisect
import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

Key = tuple[str | int, ...]
Problem = tuple[Key, str]

MAX_LISTED = 20


class SiteError(ValueError):
    """A site file, or a file it names, is wrong. One problem per line."""


def site_error(path: Path, text: str, problems: Sequence[Problem]) -> SiteError:
    lines = []
    for key, message in problems[:MAX_LISTED]:
        line = _line_of(text, key)
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)
        lines.append(f"{path}{f', line {line}' if line else ''}: {name[1:]}: {message}")
    if len(problems) > MAX_LISTED:
        lines.append(f"and {len(problems) - MAX_LISTED} more")
    return SiteError("\n".join(lines))


def suggest(word: str, choices: Iterable[str], most: int | None = None) -> str:
    """A clause to append, or nothing. To be quick, it compares the `most` that sort nearest."""
    by_case = {choice.casefold(): choice for choice in choices}
    near = sorted(by_case)
    if most is not None:
        near = near[max(bisect.bisect(near, word.casefold()) - most // 2, 0) :][:most]
    close = difflib.get_close_matches(word.casefold(), near, n=1, cutoff=0.6)
    return f"; did you mean {by_case[close[0]]!r}?" if close else ""


def unknown(key: Key, kind: str, names: Iterable[str], known: Collection[str]) -> Iterator[Problem]:
    for name in names:
        if name not in known:
            yield key, f"the network has no {kind} {name!r}{suggest(name, known)}"


def schema_problems(error: ValidationError, schema: type[BaseModel]) -> list[Problem]:
    problems = []
    for each in error.errors():
        key, message = tuple(each["loc"]), each["msg"].removeprefix("Value error, ")
        if each["type"] == "extra_forbidden":
            known = list(_section(schema, key[:-1]).model_fields)
            homes = [
                name
                for name in schema.model_fields
                if key[-1] in _section(schema, (name,)).model_fields
            ]
            hint = (
                f"; it belongs under [{homes[0]}]"
                if 0 < len(homes) < 3
                else suggest(str(key[-1]), known)
            )
            message = "unknown key" + (hint or f"; the keys here are {', '.join(known)}")
        elif each["type"] == "missing":
            message = "this key is required; add it"
        else:
            message = message[0].lower() + message[1:]
            if isinstance(each["input"], str | int | float):
                message += f", not {each['input']!r}"
        problems.append((key, message))
    return problems


def _section(schema: type[BaseModel], key: Key) -> type[BaseModel]:
    """The model that describes a section; names of tags and the like are passed over."""
    named = False
    for part in key:
        field = None if named else schema.model_fields.get(str(part))
        named = False
        if field is not None:
            options: tuple[Any, ...] = (field.annotation, *get_args(field.annotation))
            inner = [o for o in options if isinstance(o, type) and issubclass(o, BaseModel)]
            schema = inner[0] if inner else Empty
            named = getattr(field.annotation, "__origin__", None) in (dict, list)
    return schema


class Empty(BaseModel):
    pass


def _line_of(text: str, key: Key) -> int | None:
    """The line that sets the longest part of a key."""
    wanted, best = [part for part in key if isinstance(part, str)], (0, 0)
    section: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        found = re.match(r"""\s*(\[\[?)?((?:[\w.\- ]|"[^"]*"|'[^']*')+)[\]=]""", line)
        if found is None:
            continue
        try:
            nested: Any = tomllib.loads(f"{found[2]} = 0")
        except tomllib.TOMLDecodeError:
            continue
        parts = []
        while isinstance(nested, dict):
            ((name, nested),) = nested.items()
            parts.append(name)
        section, parts = (parts, parts) if found[1] else (section, section + parts)
        if parts == wanted[: len(parts)] and len(parts) > best[0]:
            best = (len(parts), number)
    return best[1] or None
