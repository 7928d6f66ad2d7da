"""Values that are not the planners' to choose: people's holds, incidents' and isolations."""

from __future__ import annotations

import contextlib
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from ops_service.live.orders.isolations import Isolations
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.live.safety_gate.guard import out_of_range
from ops_service.live.safety_gate.setpoint_ranges import allowed
from ops_service.live.timekeeper import Timekeeper
from ops_service.planning.devices import Device
from ops_service.site.errors import suggest
from ops_service.site.site import Site
from ops_service.store.records import Hold

MAX_HOLDS = 1000
MAX_HOLD = timedelta(days=366)
NEVER = datetime(2200, 1, 1, tzinfo=UTC)


class Holds:
    """A hold begins and ends once, in `keep_time`. In between, no date is looked at."""

    def __init__(
        self, site: Site, time: Timekeeper, journal: Journal, isolations: Isolations
    ) -> None:
        self._site, self._time, self._journal = site, time, journal
        self._ledger, self._isolations = journal.store.holds, isolations
        self._all: list[Hold] = []
        self._lapsed: list[Hold] = []
        """Ended while the service was down, unless the clock turns out to be wrong."""
        self.reload()

    def reload(self) -> None:
        self._all, self._lapsed = self._ledger.latest(2 * MAX_HOLDS)[::-1], []
        self.keep_time(self._time.now())

    def __iter__(self) -> Iterator[Hold]:
        """Weakest first: an incident's, a token's, a person's, a shutdown's; then by age."""
        return iter(sorted(self._all, key=_strength))

    def on(self, device: Device, at: datetime | None = None) -> Hold | None:
        """The strongest that is in force now, or will be at a later time."""
        own = (h for h in self._all if h.target == device.id and h.kind == device.kind)
        return max((h for h in own if _is_in_force(h, at)), key=_strength, default=None)

    def isolation(self, valve: str, at: datetime | None = None) -> Hold | None:
        latches = (hold for hold in self._all if hold.is_isolation and hold.target == valve)
        return next((hold for hold in latches if _is_in_force(hold, at)), None)

    def check(self, hold: Hold) -> None:
        """Raises if the order makes no sense, whatever the field is doing."""
        kind = "valve" if hold.kind == "isolation" else hold.kind
        known = [device.id for device in self._site.wiring.devices if device.kind == kind]
        if hold.target not in known:
            does = "scheduled" if kind == "pump" else "operated"
            hint = suggest(hold.target, known, 200)
            raise OrderError(f"no {kind} {hold.target!r} is {does}{hint}")
        if hold.kind == "isolation" and not hold.value:
            raise OrderError("to reopen an isolated valve, lift the hold that isolates it")
        now = self._time.now()
        if not hold.is_isolation and not max(hold.start, now) < hold.end <= now + MAX_HOLD:
            raise OrderError(
                f"a hold must end after its start, and within {MAX_HOLD.days} days from now"
            )
        is_tokens = not hold.by_person and hold.incident_id is None and not hold.is_isolation
        ruling = self.on(hold.device, max(hold.start, now)) if is_tokens else None
        if ruling and ruling.is_persons and ruling.value != hold.value:
            raise OrderConflict(
                f"{ruling.by} holds {hold.device} at {ruling.amount} (hold {ruling.id}); "
                "a token cannot override a person"
            )
        if len(self._all) >= MAX_HOLDS:
            raise OrderConflict(f"there are {MAX_HOLDS} holds, which is the limit; lift some")

    def check_value(self, hold: Hold) -> None:
        """Raises if the device may not take the value."""
        if refusal := out_of_range(hold.device, hold.value, allowed(self._site, hold.device)):
            raise OrderError(refusal.text)
        if (
            hold.value
            and hold.kind == "valve"
            and (latch := self.isolation(hold.target, hold.start))
        ):
            raise OrderConflict(f"valve {hold.target} is isolated; lift hold {latch.id} first")
        if hold.value and (shutdown := self.on(hold.device)) and shutdown.leak_id is not None:
            raise OrderConflict(
                f"{hold.device} is held for {shutdown.why}; "
                f"put that main back in service, or lift hold {shutdown.id} first"
            )
        if hold.value and hold.kind == "pump" and self._site.pump_keys(hold.target).out_of_service:
            raise OrderConflict(f"pump {hold.target} is out of service, by the site file")

    def check_all(self, holds: list[Hold]) -> None:
        """So that a set of orders is taken whole or not at all."""
        for hold in holds:
            self.check(hold)
            self.check_value(hold)
        if len(self._all) + len(holds) > MAX_HOLDS:
            raise OrderConflict(f"that would make more than {MAX_HOLDS} holds; lift some")

    def add(self, hold: Hold) -> Hold:
        self.check_all([hold])
        now = self._time.now()
        end = NEVER if hold.is_isolation else hold.end
        hold = hold.model_copy(update={"end": end, "begun": hold.start <= now})
        with self._journal.store.transaction():
            hold = self._ledger.add(hold, now)
            until = "until lifted" if hold.is_isolation else f"to {hold.end:%Y-%m-%d %H:%M} UTC"
            detail = f"hold {hold.id} at {hold.amount}, {hold.start:%Y-%m-%d %H:%M} {until}"
            self._journal.audit(hold.by, "hold", hold.subject, f"{detail}: {hold.why}".rstrip(": "))
        self._all.append(hold)
        if hold.is_isolation and hold.begun:
            with contextlib.suppress(sqlite3.Error):  # the hold is stored, so the next tick does it
                self._isolations.order(hold)
        return hold

    def lift(self, hold: Hold, by: str, why: str) -> None:
        """Lifting a valve's last isolation orders its release."""
        rest = [each for each in self._all if each.id != hold.id]
        others = (h for h in rest if h.is_isolation and h.begun and h.target == hold.target)
        record = self._isolations.of(hold.target) if hold.is_isolation and hold.begun else None
        assert by != SERVICE or not (hold.is_isolation and hold.begun)
        with self._journal.store.transaction():
            self._ledger.remove(hold.id)
            if record and record.is_in_force and not any(others):  # it commits the removal too
                self._isolations.advance(record, "release_ordered", by, f"hold {hold.id} is lifted")
            self._journal.audit(
                by, "hold_lifted", hold.subject, f"hold {hold.id}: {why}".rstrip(": ")
            )
        self._all = rest

    def keep_time(self, now: datetime) -> None:
        for hold in [h for h in self._all if h.end <= now and not h.is_isolation]:
            self._all.remove(hold)
            self._lapsed.append(hold)
        for hold in [h for h in self._lapsed if h.end + self._time.unseen(h.id) <= now]:
            self.lift(hold, SERVICE, "it has run its time")
            self._lapsed.remove(hold)
        for k, hold in enumerate(self._all):
            if not hold.begun and hold.start <= now:
                with self._journal.store.transaction():
                    self._ledger.update(hold := hold.model_copy(update={"begun": True}))
                self._all[k] = hold
            if hold.is_isolation and hold.begun:
                self._isolations.order(hold)


def _strength(hold: Hold) -> tuple[bool, bool, bool, int]:
    return hold.leak_id is not None, hold.incident_id is None, hold.is_persons, hold.id


def _is_in_force(hold: Hold, at: datetime | None) -> bool:
    return hold.begun if at is None else (hold.begun or hold.start <= at) and at < hold.end
