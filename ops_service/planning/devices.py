"""The things in the field that can be told what to do."""

from __future__ import annotations

from typing import Literal, NamedTuple

DeviceKind = Literal["pump", "valve", "hydrant", "isolation"]
"""An isolation is a latch that keeps a valve shut, even when the service has gone."""


class Device(NamedTuple):
    """Its value is a pump's relative speed, a valve's setting as people read it with 0 for shut,
    a hydrant's litres per second, or 1 for a latch that is set.
    """

    kind: DeviceKind
    id: str

    def __str__(self) -> str:
        return (
            f"the isolation of valve {self.id}"
            if self.kind == "isolation"
            else f"{self.kind} {self.id}"
        )


class LeftOut(NamedTuple):
    """Why a device will not do as it is told, and what it will do instead."""

    why: str
    value: float | None = None
    """Where it is stuck. None if it is on its own rules."""
