"""The incidents on record, and every change to one. Each change is stored before it counts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ops_service.live.clock import Clock
from ops_service.live.records.journal import Journal
from ops_service.live.refusals import NotFound, OrderConflict
from ops_service.planning.incident_terms import Trigger
from ops_service.site.playbooks import playbooks
from ops_service.site.site import Site
from ops_service.store.incident_records import Entry, Evidence, Incident, Step

MAX_OPEN, MAX_ENTRIES, MAX_EVIDENCE = 100, 2000, 200


class Register:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._ledger, self._playbooks = journal.store.incidents, playbooks(site)
        self.reload()
        self.is_drill = False

    def reload(self) -> None:
        self.open = {incident.id: incident for incident in self._ledger.where("closed", None)}

    def get(self, number: int) -> Incident:
        if incident := self.open.get(number) or self._ledger.get(number):
            return incident
        raise NotFound(f"there is no incident {number}")

    def get_open(self, number: int) -> Incident:
        if (incident := self.get(number)).closed:
            raise OrderConflict(f"incident {number} is closed; open a new one")
        return incident

    def find(self, trigger: Trigger, subject: str) -> Incident | None:
        """There is one contamination at a time, wherever it shows."""
        same = (each for each in self.open.values() if each.trigger == trigger)
        return next(
            (each for each in same if trigger == "contamination" or each.subject == subject), None
        )

    def has_playbook(self, trigger: Trigger, subject: str) -> bool:
        return self._playbook(trigger, subject) is not None

    def create(self, trigger: Trigger, subject: str, title: str, by: str) -> Incident:
        if len(self.open) >= MAX_OPEN and trigger != "contamination":
            raise OrderConflict(f"{MAX_OPEN} incidents are open, which is the limit; close some")
        name, now = self._playbook(trigger, subject), self._clock()
        steps = [
            Step(
                **step.model_dump(exclude={"text"}),
                text=step.text.replace("{subject}", subject).replace("{title}", title),
            )
            for step in (self._playbooks[name].steps if name else ())
        ]
        incident = Incident(
            trigger=trigger,
            subject=subject,
            title=title,
            playbook=name,
            opened=now,
            steps=steps,
            drill=self.is_drill,
            timeline=[Entry(at=now, by=by, text=f"Opened: {title}")],
        )
        with self._journal.store.transaction():
            incident = self._ledger.add(incident, now)
            self._journal.audit(by, "incident", f"incident {incident.id}", f"Opened: {title}")
        self.open[incident.id] = incident
        return incident

    def change(self, number: int, by: str, text: str | None, **fields: Any) -> Incident:
        """With a text, the change goes into the timeline and the audit log."""
        incident = self.open[number]
        if text:
            fields["timeline"] = self._with_entry(number, by, text)
        incident = incident.model_copy(update={**fields, "revision": incident.revision + 1})
        with self._journal.store.transaction():
            self._ledger.update(incident)
            if text:
                self._journal.audit(by, "incident", f"incident {number}", text)
        self.open[number] = incident
        if incident.closed:
            del self.open[number]
        return incident

    def note(self, number: int, by: str, text: str) -> None:
        """Of what is in the audit log already."""
        self.change(number, by, None, timeline=self._with_entry(number, by, text))

    def change_step(
        self, number: int, place: int, by: str, text: str | None, fields: dict[str, Any]
    ) -> Step:
        steps = list(self.open[number].steps)
        steps[place] = steps[place].model_copy(update=fields)
        return self.change(number, by, text, steps=steps).steps[place]

    def add_evidence(self, number: int, found: Iterable[Evidence]) -> Incident:
        incident = self.get_open(number)
        for each in found:
            if len(incident.evidence) >= MAX_EVIDENCE:
                raise OrderConflict(f"an incident holds at most {MAX_EVIDENCE} pieces of evidence")
            amount = "" if each.mg_per_l is None else f", {each.mg_per_l:.3g} mg/L"
            result = "positive" if each.positive else "clean"
            text = f"{each.kind.capitalize()} at {each.node}: {result}{amount}. {each.text}".strip()
            incident = self.change(number, each.by, text, evidence=[*incident.evidence, each])
        return incident

    def _with_entry(self, number: int, by: str, text: str) -> list[Entry]:
        entries = [*self.open[number].timeline, Entry(at=self._clock(), by=by, text=text)]
        return entries[:1] + entries[1:][-MAX_ENTRIES:]

    def _playbook(self, trigger: Trigger, subject: str) -> str | None:
        fitting = (
            name
            for name, playbook in self._playbooks.items()
            if trigger in playbook.triggers
            and (not playbook.subjects or subject in playbook.subjects)
        )
        return next(fitting, None)
