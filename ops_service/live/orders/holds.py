"""Values that are not the planners' to choose: people's holds, incidents' and isolations."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from ops_service.live.clock import Clock
from ops_service.live.control.guard import out_of_range
from ops_service.live.control.setpoint_ranges import allowed
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.planning.devices import Device
from ops_service.site.errors import suggest
from ops_service.site.site import Site
from ops_service.store.records import Hold

MAX_HOLDS = 1000
MAX_HOLD = timedelta(days=366)
NEVER = datetime(2200, 1, 1, tzinfo=UTC)
RELEASE_TIME = timedelta(days=2)
"""For how long the reopening of a lifted isolation is asked for."""


class Holds:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._ledger = journal.store.holds
        self._all = self._ledger.latest(2 * MAX_HOLDS)[::-1]

    def __iter__(self) -> Iterator[Hold]:
        """The weakest first: an incident's before a person's, and the older before the newer."""
        return iter(sorted(self._all, key=lambda hold: hold.incident_id is None))

    def on(self, device: Device, at: datetime) -> Hold | None:
        if device.kind == "isolation" and (latch := self.isolation(device.id, at)):
            return latch
        own = (h for h in self._all if h.target == device.id and h.kind == device.kind)
        return max(
            (hold for hold in own if hold.start <= at < hold.end),
            key=lambda hold: (hold.incident_id is None, hold.id),
            default=None,
        )

    def isolation(self, valve: str, at: datetime) -> Hold | None:
        """One that has begun stays in force even if the clock is put back."""
        latches = (hold for hold in self._all if hold.is_isolation and hold.target == valve)
        return next((hold for hold in latches if hold.start <= at or hold.begun), None)

    def check(self, hold: Hold) -> None:
        kind = "valve" if hold.kind == "isolation" else hold.kind
        known = [device.id for device in self._site.wiring.devices if device.kind == kind]
        if hold.target not in known:
            does = "scheduled" if kind == "pump" else "operated"
            raise OrderError(f"no {kind} {hold.target!r} is {does}{suggest(hold.target, known)}")
        now = self._clock()
        if not hold.is_isolation and not max(hold.start, now) < hold.end <= now + MAX_HOLD:
            raise OrderError(
                f"a hold must end after its start, and within {MAX_HOLD.days} days from now"
            )
        if len(self._all) >= MAX_HOLDS:
            raise OrderConflict(f"there are {MAX_HOLDS} holds, which is the limit; lift some")

    def add(self, hold: Hold) -> Hold:
        self.check(hold)
        if refusal := out_of_range(hold.device, hold.value, allowed(self._site, hold.device)):
            raise OrderError(refusal.text)
        if hold.kind == "isolation" and not hold.value:
            raise OrderError("to reopen an isolated valve, lift the hold that isolates it")
        if (
            hold.kind == "valve"
            and hold.value
            and (latch := self.isolation(hold.target, hold.start))
        ):
            raise OrderConflict(f"valve {hold.target} is isolated; lift hold {latch.id} first")
        if hold.is_isolation:
            hold = hold.model_copy(update={"end": NEVER, "begun": hold.start <= self._clock()})
        with self._journal.store.transaction():
            hold = self._ledger.add(hold, self._clock())
            until = "until lifted" if hold.is_isolation else f"to {hold.end:%Y-%m-%d %H:%M} UTC"
            detail = f"hold {hold.id} at {hold.amount}, {hold.start:%Y-%m-%d %H:%M} {until}"
            self._journal.audit(hold.by, "hold", hold.subject, f"{detail}: {hold.why}".rstrip(": "))
        self._all.append(hold)
        return hold

    def lift(self, hold: Hold, by: str, why: str) -> None:
        """Lifting an isolation asks for the valve to be reopened."""
        now, releases = self._clock(), []
        assert by != SERVICE or not (hold.is_isolation and hold.begun)
        with self._journal.store.transaction():
            self._ledger.remove(hold.id)
            if hold.is_isolation and (hold.begun or hold.start <= now):
                release = Hold(
                    kind="isolation", target=hold.target, value=0, start=now,
                    end=now + RELEASE_TIME, by=by, why=f"hold {hold.id} was lifted",
                )  # fmt: skip
                releases.append(self._ledger.add(release, now))
            self._journal.audit(
                by, "hold_lifted", hold.subject, f"hold {hold.id}: {why}".rstrip(": ")
            )
        self._all = [*(each for each in self._all if each.id != hold.id), *releases]

    def keep_time(self, now: datetime) -> None:
        for k, hold in enumerate(self._all):
            if hold.is_isolation and not hold.begun and hold.start <= now:
                with self._journal.store.transaction():
                    self._ledger.update(begun := hold.model_copy(update={"begun": True}))
                self._all[k] = begun
        for hold in [hold for hold in self._all if hold.end <= now and not hold.is_isolation]:
            self.lift(hold, SERVICE, "it has run its time")
