"""Small helps for the text that people read."""

from __future__ import annotations


def counted(count: int, noun: str) -> str:
    """Such as "1 tank" or "3 tanks"."""
    return f"{count} {noun}" + "s" * (count != 1)
