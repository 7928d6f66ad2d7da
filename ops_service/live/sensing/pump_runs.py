"""When each pump was seen to start and stop, whoever told it to."""

from __future__ import annotations

from collections import defaultdict, deque
from datetime import datetime, timedelta, tzinfo

from ops_service.store.store import SWITCHES_KEPT, Store


class Runs:
    def __init__(self, store: Store, zone: tzinfo, now: datetime, step: timedelta) -> None:
        """`step` is how far the clock has been set since the service last ran."""
        self._store, self._zone = store, zone
        self._running: dict[str, bool] = store.setting("running") or {}
        self._switches: dict[str, deque[tuple[datetime, bool]]] = defaultdict(
            lambda: deque(maxlen=3000)
        )
        self._unsaved: list[tuple[str, datetime, bool]] = []
        self._changed = False
        for pump, at, running in store.switches(now - step - SWITCHES_KEPT):
            if (
                at + step <= now + SWITCHES_KEPT
            ):  # else it is from a time when the clock ran far ahead
                self._switches[pump].append((min(at + step, now), running))

    def shift(self, step: timedelta) -> None:
        """After a step of the clock: each run and rest stays as long as it was."""
        for switches in self._switches.values():
            for k, (at, running) in enumerate(list(switches)):
                switches[k] = at + step, running

    def observe(self, pump: str, at: datetime, running: bool) -> None:
        was = self._running.get(pump)
        if was != running:
            self._running[pump], self._changed = running, True
            if was is not None:
                self._switches[pump].append((at, running))
                self._unsaved.append((pump, at, running))

    def save(self) -> None:
        if self._changed:
            with self._store.transaction():
                self._store.add_switches(self._unsaved)
                self._store.put_setting("running", self._running)
            self._unsaved, self._changed = [], False

    def unchanged_for_s(self, pump: str, now: datetime) -> float:
        """A pump never seen to switch counts as long settled."""
        switches = self._switches[pump]
        return max((now - switches[-1][0] if switches else SWITCHES_KEPT).total_seconds(), 0)

    def starts_today(self, pump: str, now: datetime) -> int:
        today = now.astimezone(self._zone).date()
        return sum(
            running and at.astimezone(self._zone).date() == today
            for at, running in self._switches[pump]
        )
