"""Hands what happens to whoever is listening, without waiting for any of them."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterator

from pydantic import BaseModel

MAX_LISTENERS = 100
MAX_BACKLOG = 500

Listener = asyncio.Queue[tuple[str, str] | None]
"""Each event's kind and JSON; then None, when the stream is over."""


class Events:
    def __init__(self) -> None:
        self.listeners: set[Listener] = set()

    @contextlib.contextmanager
    def listen(self) -> Iterator[Listener]:
        listener: Listener = asyncio.Queue()
        self.listeners.add(listener)
        try:
            yield listener
        finally:
            self.listeners.discard(listener)

    def publish(self, kind: str, body: BaseModel) -> None:
        text = body.model_dump_json() if self.listeners else ""
        for listener in list(self.listeners):
            if listener.qsize() < MAX_BACKLOG:
                listener.put_nowait((kind, text))
            else:  # it can connect again and start from the present
                self._end(listener)

    def close(self) -> None:
        for listener in list(self.listeners):
            self._end(listener)

    def _end(self, listener: Listener) -> None:
        self.listeners.discard(listener)
        listener.put_nowait(None)
