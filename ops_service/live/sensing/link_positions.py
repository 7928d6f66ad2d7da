"""Where the twin is to take each pump and valve to stand, and the switches to tell it of."""

from __future__ import annotations

from datetime import datetime, timedelta

from simulator_twin.estimation.tracker import Switch
from simulator_twin.network.elements import Network

LEAST_MOVE = 0.002
"""A smaller change in a pump's relative speed or a valve's setting is noise, and no switch."""


class LinkPositions:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.seen: dict[str, float] = {}
        """As last read, or confirmed by a crew."""
        self.moved_at: dict[str, datetime] = {}
        """When each was last seen to open or shut."""
        self.when_on: dict[str, float] = {}
        self._lost: set[str] = set()
        self._told: dict[str, float | None] = {}
        self._switches: list[Switch] = []

    def see(self, link: str, position: float, at: datetime) -> None:
        if bool(position) != bool(self.seen.get(link)):
            self.moved_at[link] = at
        self.seen[link] = position
        self._lost.discard(link)
        self._tell(link, at)

    def set_lost(self, link: str, is_lost: bool, at: datetime) -> None:
        (self._lost.add if is_lost else self._lost.discard)(link)
        self._tell(link, at)

    def assume(self, link: str, when_on: float | None, at: datetime) -> None:
        """What it amounts to while it reads as on: its setpoint if only its status is read, or 0
        for a pump that moves no water. None goes by the reading again.
        """
        self.when_on.pop(link, None)
        if when_on is not None:
            self.when_on[link] = when_on
        self._tell(link, at)

    def drain_switches(self) -> list[Switch]:
        switches, self._switches = self._switches, []
        return switches

    def shift(self, step: timedelta) -> None:
        self.moved_at = {link: at + step for link, at in self.moved_at.items()}
        self._switches = [Switch(s.at + step, s.link, s.position) for s in self._switches]

    def _tell(self, link: str, at: datetime) -> None:
        if link not in self.seen:
            return
        seen, old = self.seen[link], self._told.get(link)
        new = None if link in self._lost else seen and self.when_on.get(link, seen)
        if new is None or old is None:
            is_news = new != old
        else:
            is_news = abs(new - old) > LEAST_MOVE or bool(new) != bool(old)
        if is_news:
            self._told[link] = new
            self._switches.append(Switch(at, self._network.links[link], new))
