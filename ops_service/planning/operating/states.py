"""Holds a figure that changes from state to state against a limit that applies at all times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ops_service.planning.margins import clock
from ops_service.planning.plan import Limit, Margin
from simulator_twin.arrays import Flags, Floats
from simulator_twin.hydraulics.trace import Trace

# Both were chosen by judgement.
SLACK_SHARE = 1e-4
"""A figure may pass its limit by this share, which is within the solver's accuracy."""
BINDING_SHARE = 0.1
"""A flow or a power this near to its limit binds, since pumps change them in large steps."""


@dataclass(frozen=True, eq=False)
class Gauge:
    """A figure and its limit, by state. An infinite limit is none."""

    limit: Limit
    asset: str
    values: Floats
    bounds: Floats
    unit: str
    says: str
    """With places for the value and the bound."""
    is_least: bool = False

    @property
    def rooms(self) -> Floats:
        return (self.values - self.bounds) * (1 if self.is_least else -1)

    @property
    def excess(self) -> Floats:
        """As a share of the limit, or of 1 where that is smaller."""
        scales = np.where(np.isfinite(self.bounds), np.maximum(self.bounds, 1), 1)
        return np.asarray(np.maximum(-self.rooms / scales - SLACK_SHARE, 0))

    def margin(self, trace: Trace, holds_back: Flags | None = None) -> tuple[Margin, bool] | None:
        """Where it comes nearest, and whether it binds. None if the limit never applies.

        `holds_back` marks the states in which it binds however much room there is.
        """
        rooms, broken = self.rooms[:-1], self.excess[:-1] > 0
        if not np.isfinite(rooms[worst := int(rooms.argmin())]):
            return None
        at_s, lasting = int(trace.times_s[worst]), int(trace.steps_s[:-1] @ broken)
        amount = min(rooms[worst], -1e-4) if lasting else max(rooms[worst], 0.0)
        text = self.says.format(value=self.values[worst], bound=self.bounds[worst])
        text += f" at {clock(at_s)}" + f"; it is past that for {lasting / 60:.0f} min" * (
            lasting > 0
        )
        binds = amount <= BINDING_SHARE * self.bounds[worst]
        margin = Margin(
            asset=self.asset,
            limit=self.limit,
            at_s=at_s,
            amount=round(float(amount), 4),
            unit=self.unit,
            duration_s=lasting,
            text=text,
        )
        return margin, bool(binds or (holds_back is not None and holds_back[:-1].any()))


def literal(name: str) -> str:
    """An id, for a text with places in it."""
    return name.replace("{", "{{").replace("}", "}}")
