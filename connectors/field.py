"""What every field connector has in common: readings in, writes out, and reconnecting."""

from __future__ import annotations

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

log = logging.getLogger(__name__)

Quality = Literal["good", "uncertain", "bad"]

FIRST_RETRY_S, LONGEST_RETRY_S = 0.25, 5.0
TIMEOUT_S = 4.0


@dataclass(frozen=True)
class Reading:
    tag: str
    value: float | None
    """None when the source gave no usable number; the quality is then bad."""
    at: datetime
    """The source's time, or the time of arrival where the source gives none."""
    quality: Quality = "good"


@dataclass(frozen=True)
class Write:
    tag: str
    value: float
    id: str
    expires: datetime


class WriteError(Exception):
    """The write was refused, or is not known to have arrived."""


class Connector(ABC):
    """Starts whether or not its server is there, and keeps trying for as long as it runs."""

    reports_changes_only = False
    """A silent tag is then unchanged rather than stale, for as long as the link is up."""

    def __init__(
        self, name: str, deliver: Callable[[Reading], None], now: Callable[[], datetime]
    ) -> None:
        self.name, self._deliver, self._now = name, deliver, now
        self.connected = False
        self.problem: str | None = "not connected yet"
        self.tag_problems: dict[str, str] = {}

    async def run(self) -> None:
        wait_s = FIRST_RETRY_S
        while True:
            try:
                await self._session()
            except Exception as error:  # whatever ends a session, the next starts afresh
                problem = str(error) or type(error).__name__
                if problem != self.problem:
                    log.warning("connector %s: %s", self.name, problem)
                self.problem = problem
                wait_s = FIRST_RETRY_S if self.connected else min(2 * wait_s, LONGEST_RETRY_S)
            finally:
                self.connected = False
            await asyncio.sleep(wait_s)

    def _mark_connected(self) -> None:
        self.connected, self.problem = True, None
        log.info("connector %s: connected", self.name)

    @abstractmethod
    async def _session(self) -> None:
        """Connects with a new client and delivers readings, until it raises."""

    @abstractmethod
    async def write(self, write: Write) -> None:
        """Sends now or raises WriteError. Nothing is queued for a later connection."""
