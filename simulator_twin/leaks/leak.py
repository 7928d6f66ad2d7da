"""What is known of one leak."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from simulator_twin.leaks.search_area import SearchArea


@dataclass(frozen=True)
class Leak:
    number: int
    district: str | None
    """None if it lies in no metered district."""
    since: datetime
    alarmed_at: datetime
    size_lps: float
    """Now, or before it ended."""
    is_growing: bool
    lost_m3: float
    area: SearchArea | None = None
    """None if only the district is known."""
    gauge_at: str | None = None
    """The junction at which one more pressure gauge would tell most of where it is."""
    reported_at: datetime | None = None
    """When its place was known well enough to send a crew, or was not going to be."""
    ended_at: datetime | None = None
    is_withdrawn: bool = False
    """It ended since later readings did not bear it out, and not by a repair."""

    @property
    def text(self) -> str:
        where = f" in {self.district}" if self.district else ""
        if self.area:
            where += f" near pipe {self.area.pipe} ({self.area.probability:.0%})"
        return (
            f"{'growing ' * self.is_growing}leak of {self.size_lps:.1f} L/s{where}, "
            f"since {self.since:%Y-%m-%d %H:%M} UTC"
        )
