"""The service has one clock, handed to it: a function that returns the time in UTC."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

Clock = Callable[[], datetime]
Monotonic = Callable[[], float]
"""Seconds from any origin, which nobody can set. It tells a step of the clock from time passing."""


def wall_clock() -> datetime:
    return datetime.now(UTC)


def monotonic_clock() -> float:
    if sys.platform == "linux":  # this one goes on while the machine is suspended
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def boot_id() -> str | None:
    """The same for as long as the monotonic clock keeps its origin. None where it is not known."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
    except OSError:
        return None
