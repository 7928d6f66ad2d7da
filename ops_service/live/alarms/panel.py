"""The life of each alarm: raised after its delay, acknowledged, shelved, cleared."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, get_args

from ops_service.live.alarms.kinds import kinds_of
from ops_service.live.alarms.places import Place, place_of
from ops_service.live.clock import Clock
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.records.webhook_notices import Notices
from ops_service.live.refusals import NotFound, OrderConflict, OrderError
from ops_service.planning.incident_terms import AlarmKind, Priority
from ops_service.site.site import Site
from ops_service.store.incident_records import Alarm

PRIORITIES: tuple[Priority, ...] = get_args(Priority)
SETTLE = timedelta(seconds=60)
"""After a start, nothing clears for this long: the readings may not be in yet."""
Key = tuple[AlarmKind, str]


@dataclass(frozen=True)
class Condition:
    kind: AlarmKind
    subject: str
    text: str
    beyond: float = 1.0
    """Above 0 it raises the alarm; down to minus the deadband it keeps it."""
    size_lps: float | None = None
    predicted_at: datetime | None = None
    place: Place | None = None
    """If its subject does not tell."""
    advice: str | None = None
    """In place of its kind's, unless the site file has its own."""


class Panel:
    def __init__(self, site: Site, clock: Clock, journal: Journal, notices: Notices) -> None:
        self._site, self._clock, self._journal, self._notices = site, clock, journal, notices
        self._ledger, self.kinds, self._started = journal.store.alarms, kinds_of(site), clock()
        self._current: dict[Key, Alarm] = {
            (a.kind, a.subject): a for a in self._ledger.where("current", True)
        }
        self._pending: dict[Key, datetime] = {}
        self.on_change: list[Callable[[Alarm], None]] = []
        """Told of each alarm that is raised or clears."""

    def shift(self, step: timedelta) -> None:
        """After a step of the clock: delays and shelves last as long as they would have."""
        self._started += step
        self._pending = {key: since + step for key, since in self._pending.items()}
        for key, alarm in self._current.items():
            if until := alarm.shelved_until:
                self._current[key] = alarm.model_copy(update={"shelved_until": until + step})

    @property
    def current(self) -> list[Alarm]:
        """The most pressing first."""
        return sorted(
            self._current.values(),
            key=lambda a: (
                bool(a.shelved_until),
                bool(a.cleared),
                PRIORITIES.index(a.priority),
                -a.id,
            ),
        )

    def update(self, conditions: Iterable[Condition]) -> None:
        now, present, pending = self._clock(), set(), {}
        for condition in conditions:
            key, kind = (condition.kind, condition.subject), self.kinds[condition.kind]
            alarm = self._current.get(key)
            if not kind.enabled:
                continue
            if alarm and not alarm.cleared:
                if condition.beyond > -kind.deadband:
                    present.add(key)
                    self._current[key] = alarm.model_copy(update=self._details(condition))
            elif condition.beyond > 0:
                pending[key] = min(self._pending.get(key, now), now)
                if now - pending[key] >= timedelta(seconds=kind.delay_seconds):
                    self._raise(condition, alarm, pending.pop(key))
                    present.add(key)
        self._pending = pending
        for key, alarm in list(self._current.items()):
            if alarm.shelved_until and alarm.shelved_until <= now:
                alarm = self._change(
                    alarm, SERVICE, "unshelved", "its time is up", shelved_until=None
                )
                if not alarm.cleared:
                    self._notify(alarm)
            if (
                key not in present
                and not alarm.cleared
                and not self._started <= now < self._started + SETTLE
            ):
                self._announce(self._change(alarm, SERVICE, "cleared", "", cleared=now))

    def link(self, incident_of: Callable[[Alarm], int | None]) -> None:
        """An alarm keeps its incident once that is closed."""
        for key, alarm in self._current.items():
            number = None if alarm.cleared else incident_of(alarm)
            if number not in (None, alarm.incident_id):
                with self._journal.store.transaction():
                    self._ledger.update(alarm := alarm.model_copy(update={"incident_id": number}))
                self._current[key] = alarm

    def acknowledge(self, number: int, by: str, why: str) -> Alarm:
        if (alarm := self._get(number)).acknowledged:
            raise OrderConflict(f"{alarm.acknowledged_by} has acknowledged alarm {number} already")
        return self._change(
            alarm, by, "acknowledged", why, acknowledged=self._clock(), acknowledged_by=by
        )

    def shelve(
        self, number: int, minutes: float, by: str, why: str, by_person: bool = True
    ) -> Alarm:
        """For 0 minutes, it comes off the shelf. The incidents that it opens are not affected."""
        alarm = self._get(number)
        if not minutes:
            return self._change(alarm, by, "unshelved", why, shelved_until=None)
        if alarm.priority == "urgent" and by_person and not why.strip():
            raise OrderError(f"alarm {number} is urgent; to shelve it, give a reason")
        until = self._clock() + timedelta(minutes=minutes)
        detail = f"until {until:%Y-%m-%d %H:%M} UTC: {why}".rstrip(": ")
        return self._change(
            alarm, by, "shelved", detail, shelved_until=until, shelved_by=by, shelved_why=why
        )

    def _get(self, number: int) -> Alarm:
        if alarm := next((each for each in self._current.values() if each.id == number), None):
            return alarm
        if self._ledger.get(number):
            raise OrderConflict(f"alarm {number} is over")
        raise NotFound(f"there is no alarm {number}")

    def _raise(self, condition: Condition, old: Alarm | None, since: datetime) -> None:
        """One that returns before it has left the list is the same alarm, to acknowledge anew."""
        kind = self.kinds[condition.kind]
        if old is None:
            alarm = Alarm(
                kind=condition.kind,
                subject=condition.subject,
                priority=kind.priority,
                since=since,
                **self._details(condition),
            )
            with self._journal.store.transaction():
                alarm = self._ledger.add(alarm, since)
                self._journal.audit(SERVICE, f"{alarm.kind}_alarm", alarm.subject, alarm.text)
            self._current[alarm.kind, alarm.subject] = alarm
            self._journal.events.publish("alarm", alarm)
            self._notify(alarm)
        else:
            fields = {
                "cleared": None,
                "acknowledged": None,
                "acknowledged_by": None,
                **self._details(condition),
            }
            alarm = self._change(old, SERVICE, "alarm", condition.text, **fields)
        self._announce(alarm)

    def _change(self, alarm: Alarm, by: str, event: str, detail: str, **fields: Any) -> Alarm:
        alarm = alarm.model_copy(update=fields)
        if alarm.cleared and alarm.acknowledged and not alarm.shelved_until:
            alarm = alarm.model_copy(update={"current": False})
        with self._journal.store.transaction():
            self._ledger.update(alarm)
            self._journal.audit(by, f"{alarm.kind}_{event}", alarm.subject, detail)
        self._current[alarm.kind, alarm.subject] = alarm
        if not alarm.current:
            del self._current[alarm.kind, alarm.subject]
        self._journal.events.publish("alarm", alarm)
        return alarm

    def _announce(self, alarm: Alarm) -> None:
        for call in self.on_change:
            call(alarm)

    def _notify(self, alarm: Alarm) -> None:
        wanting = (
            name
            for name, hook in self._site.keys.webhooks.items()
            if hook.alarms_from
            and PRIORITIES.index(alarm.priority) <= PRIORITIES.index(hook.alarms_from)
        )
        text = f"{alarm.priority.capitalize()}: {alarm.text}. {alarm.advice}"
        self._notices.send(
            wanting, text, {"event": "alarm", "alarm": alarm.model_dump(mode="json")}
        )

    def _details(self, condition: Condition) -> dict[str, Any]:
        kind, keys = condition.kind, self._site.keys.alarms.get(condition.kind)
        place = condition.place or place_of(self._site, kind, condition.subject)
        return {
            "text": condition.text,
            "advice": (keys and keys.advice) or condition.advice or self.kinds[kind].advice,
            "size_lps": condition.size_lps,
            "predicted_at": condition.predicted_at,
            **place._asdict(),
        }
