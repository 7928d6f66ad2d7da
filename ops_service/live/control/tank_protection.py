"""The last line of defence: finds the tanks that are running out or over, from levels alone."""

from __future__ import annotations

from collections import deque
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from ops_service.site.site import Site

TRIP_SHARE, RESET_SHARE = 0.04, 0.08
"""Of the room between a tank's limits, above the low one. Plans keep at least 5% by default."""
LOOK_AHEAD_S = 1200
"""Time for a PLC to fall back and start a pump, where its heartbeat is slow to lapse."""
TREND_S, SAMPLE_S = 900, 30
"""A level's trend is taken over the first, from samples that are the second apart."""
LEAST_CHANGE_M = 0.03
"""Three times the usual noise of a level."""


@dataclass(frozen=True)
class Shortage:
    """Of water in a tank, or of pressure. It keeps the plan from resting the pumps that help."""

    rule: str
    text: str
    is_below: bool
    """The level is at its low limit or under it, and not only near."""
    is_certain: bool
    """A believed sensor has shown it falling, which is reason enough to start a pump."""


class Sample(NamedTuple):
    at_s: float
    level_m: float
    is_believed: bool


class TankProtection:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._samples: list[deque[Sample]] = [deque() for _ in site.network.tanks]
        self.shortages: dict[int, Shortage] = {}
        self._overflowing_at_s: dict[int, float] = {}
        """By tank: when it was last seen about to pass its high level, if that was lately."""

    def update(self, place: int, now_s: float, level_m: float | None, is_believed: bool) -> None:
        """`level_m` is the tank's reading or, failing that, the twin's estimate."""
        before, samples = self.shortages.pop(place, None), self._samples[place]
        if now_s - self._overflowing_at_s.get(place, now_s) > LOOK_AHEAD_S:
            del self._overflowing_at_s[place]
        if level_m is None:
            samples.clear()
            return
        newest = Sample(now_s, level_m, is_believed)
        if not samples or now_s - samples[-1].at_s >= SAMPLE_S:
            samples.append(newest)
        while len(samples) > 2 and now_s - samples[1].at_s >= TREND_S:
            samples.popleft()
        # A reading that comes back below the twin's guess has shown no fall.
        then_s, then_m, _ = next((s for s in samples if s.is_believed or not is_believed), newest)
        limits = self._site.limits
        low_m, high_m = float(limits.low_levels_m[place]), float(limits.high_levels_m[place])
        room_m, change_m = high_m - low_m, level_m - then_m
        is_falling, is_rising = change_m < -LEAST_CHANGE_M, change_m > LEAST_CHANGE_M
        ahead_m = change_m * LOOK_AHEAD_S / max(now_s - then_s, 10 * SAMPLE_S)
        is_at_top = high_m - level_m < min(ahead_m, TRIP_SHARE * room_m)
        if is_believed and is_rising and is_at_top and not limits.may_fill[place]:
            self._overflowing_at_s[place] = now_s
        if limits.may_empty[place]:
            return
        soon_m = level_m + is_falling * ahead_m
        # A tank that is rising is still short while it is under its limit: the rise may be over.
        is_near = level_m < low_m + (RESET_SHARE if before else TRIP_SHARE) * room_m
        is_below = level_m <= low_m + LEAST_CHANGE_M / 3
        if not (is_below or soon_m < low_m or (is_near and (before or change_m < LEAST_CHANGE_M))):
            return
        name, how = self._site.network.tanks[place].id, "at" if is_below else "nearing"
        self.shortages[place] = Shortage(
            "tank_low",
            f"tank {name} is {how} its low level of {low_m:.2f} m",
            is_below or bool(before and before.is_below),
            is_believed and (is_falling or bool(before and before.is_certain)),
        )

    def of(self, link: str) -> Shortage | None:
        """The worst among the tanks that a pump or valve fills."""
        places = self._site.tanks_fed.get(link, ()) if self.shortages else ()
        found = (self.shortages[k] for k in places if k in self.shortages)
        return max(found, key=lambda each: (each.is_below, each.is_certain), default=None)

    def overflow(self, pump: str, foreseen: Container[str]) -> str | None:
        """Why a pump should stop. It may go on for the tanks that are `foreseen` to fill."""
        for place in self._site.tanks_fed.get(pump, ()) if self._overflowing_at_s else ():
            name, high_m = (
                self._site.network.tanks[place].id,
                self._site.limits.high_levels_m[place],
            )
            if place in self._overflowing_at_s and name not in foreseen:
                return f"tank {name} is nearing its high level of {high_m:.2f} m"
        return None
