"""The leaks on record, and every change to one. Each change is stored before it counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from ops_service.live.clock import Clock
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.site.errors import suggest
from ops_service.site.site import Site
from ops_service.store.leak_records import Ending, LeakRecord, Pause
from simulator_twin.arrays import Floats
from simulator_twin.leaks.pipe_leaks import zone_of_pipe
from simulator_twin.leaks.search_area import SearchArea, search_area
from simulator_twin.network.graph.distances import PipeDistances

MOST_ENDED, MOST_SILENT = 200, 500
"""Of the leaks that have ended and are kept at hand, and of the pipes listened at for one."""
MOST_CHANCES = 500
"""So many pipes' probabilities are stored for a leak. The other pipes share the rest."""
ENDINGS: dict[Ending, str] = {
    "repaired": "it is repaired",
    "gone": "the readings show that it has stopped",
    "dismissed": "it is no leak",
    "withdrawn": "later readings do not bear it out",
}


class LeakRegister:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._store, self._ledger = journal.store, journal.store.leaks
        known = [*self._ledger.latest(MOST_ENDED), *self._ledger.where("current", True)]
        self.known = {leak.id: leak for leak in sorted(known, key=lambda leak: leak.id)}
        """All that are current, and the latest of the others."""
        self.changes = 0
        self.on_news: list[Callable[[LeakRecord, str, str], None]] = []
        """Told of each change that has words: the leak, who made it, and the words."""

    @property
    def current(self) -> list[LeakRecord]:
        return [leak for leak in self.known.values() if leak.current]

    @property
    def running_lps(self) -> float:
        return sum(leak.size_lps or 0 for leak in self.known.values() if leak.is_running)

    def get(self, number: int) -> LeakRecord:
        if leak := self.known.get(number) or self._ledger.get(number):
            return leak
        raise NotFound(f"there is no leak {number}")

    def get_unended(self, number: int) -> LeakRecord:
        if ending := (leak := self.get(number)).ending:
            raise OrderConflict(f"leak {number} has ended: {ENDINGS[ending]}")
        return leak

    def create(self, leak: LeakRecord, by: str) -> LeakRecord:
        with self._store.transaction():
            leak = self._ledger.add(leak, leak.found_at)
            self._journal.audit(by, "leak", f"leak {leak.id}", f"Found: {leak.text}")
        self.known[leak.id], self.changes = leak, self.changes + 1
        for old in [each for each in self.known.values() if not each.current][:-MOST_ENDED]:
            del self.known[old.id]
        return leak

    def change(self, number: int, by: str, text: str | None, **fields: Any) -> LeakRecord:
        """With a text, the change goes into the audit log."""
        leak = self.get(number)
        if not text and all(getattr(leak, name) == value for name, value in fields.items()):
            return leak
        leak = leak.model_copy(update={**fields, "revision": leak.revision + 1})
        leak = leak.model_copy(update={"current": bool(leak.shut_links or not leak.ended_at)})
        with self._store.transaction():
            self._ledger.update(leak)
            if text:
                self._journal.audit(by, "leak", f"leak {number}", text)
        self.known[number], self.changes = leak, self.changes + 1
        for call in self.on_news if text else ():
            call(leak, by, text or "")
        return leak

    def end(
        self, number: int, ending: Ending, by: str, why: str = "", at: datetime | None = None
    ) -> LeakRecord:
        leak, text = self.get_unended(number), f"Leak {number} has ended: {ENDINGS[ending]}. {why}"
        at = max(at or self._clock(), leak.since)
        return self.change(number, by, text.strip(" ."), ended_at=at, ending=ending, ended_by=by)

    def locate(self, number: int, probabilities: Floats, gauge_at: str | None) -> None:
        """`probabilities` is by link."""
        leak, names = self.get(number), self._site.network.link_ids
        likeliest = np.argsort(-probabilities)[:MOST_CHANCES].tolist()
        chances = {names[k]: float(probabilities[k]) for k in likeliest}
        with self._store.transaction():
            stored = {"pipes": chances, "all": float(probabilities.sum())}
            self._store.put_setting(f"leak {number} chances", stored)
        area = self._area(number, leak.silent_pipes)
        is_news = area and not leak.pipe and area.pipe != (leak.area and leak.area.pipe)
        text = _likeliest(number, area) if area and is_news else None
        zone = leak.zone or (self.zone_of(area.pipe) if area else None)
        self.change(
            number, SERVICE, text, area=area, gauge_at=gauge_at, why_no_area=None, zone=zone
        )

    def heard_nothing(self, number: int, pipe: str, by: str, why: str) -> LeakRecord:
        """It also takes back a crew's word that the leak is on that pipe."""
        leak = self._for_finding(number, pipe)
        if len(leak.silent_pipes) >= MOST_SILENT:
            raise OrderConflict(f"a leak holds at most {MOST_SILENT} pipes with nothing heard")
        silent = [*leak.silent_pipes, pipe]
        area = self._area(number, silent)
        parts = [f"Nothing was heard at pipe {pipe}", why, _likeliest(number, area) if area else ""]
        found = None if leak.pipe == pipe else leak.pipe
        text = ". ".join(filter(None, parts))
        return self.change(number, by, text, silent_pipes=silent, area=area, pipe=found)

    def pinpoint(self, number: int, pipe: str, by: str, why: str) -> LeakRecord:
        leak = self._for_finding(number, pipe)
        text = f"Leak {number} was found on pipe {pipe}. {why}".strip(" .")
        return self.change(number, by, text, pipe=pipe, zone=leak.zone or self.zone_of(pipe))

    def skip(self, step: timedelta) -> None:
        """The clock has been set ahead, and no water was lost meanwhile."""
        skipped = Pause(start=self._clock() - step, end=self._clock())
        for leak in self.current if step > timedelta(0) else ():
            self.change(leak.id, SERVICE, None, pauses=[*leak.pauses, skipped])

    def zone_of(self, pipe: str) -> str | None:
        return zone_of_pipe(self._site.model, self._distances, pipe)

    def is_pipe(self, name: str) -> bool:
        return name in self._pipes

    @cached_property
    def _pipes(self) -> dict[str, int]:
        network = self._site.network
        kinds = zip(network.link_ids, network.link_kinds, strict=True)
        return {name: k for k, (name, kind) in enumerate(kinds) if kind in ("pipe", "check_valve")}

    @cached_property
    def _distances(self) -> PipeDistances:
        return PipeDistances(self._site.network)

    def _for_finding(self, number: int, pipe: str) -> LeakRecord:
        leak = self.get_unended(number)
        if not self.is_pipe(pipe):
            raise OrderError(f"the network has no pipe {pipe!r}{suggest(pipe, self._pipes, 200)}")
        if leak.shut_links:
            raise OrderConflict(f"pipe {leak.pipe} is shut off for leak {number}; reopen it first")
        return leak

    def _area(self, number: int, silent: Iterable[str]) -> SearchArea | None:
        if (stored := self._store.setting(f"leak {number} chances")) is None:
            return None
        chances = {self._pipes[p]: each for p, each in stored["pipes"].items() if p in self._pipes}
        others = [k for k in self._pipes.values() if k not in chances]
        probabilities = np.zeros(len(self._site.network.link_ids))
        probabilities[others] = max(stored["all"] - sum(chances.values()), 0) / (len(others) or 1)
        probabilities[list(chances)] = list(chances.values())
        return (
            search_area(self._distances, probabilities, [*silent]) if probabilities.any() else None
        )


def _likeliest(number: int, area: SearchArea) -> str:
    return f"Leak {number} is likeliest near pipe {area.pipe} ({area.probability:.0%})"
