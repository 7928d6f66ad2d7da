"""What a server has to offer, in one form for every protocol."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Found:
    name: str
    depth: int = 0
    keys: dict[str, str] = field(default_factory=dict)
    """What a tag needs in the site file to read it."""
    kind: str = ""
    value: str = ""
    writable: bool = False


@dataclass(frozen=True)
class Survey:
    found: list[Found]
    notices: list[str]


def show(value: object) -> str:
    text = f"{value:.7g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
