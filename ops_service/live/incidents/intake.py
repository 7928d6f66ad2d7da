"""Opens incidents from sensors and alarms, and takes people's word on them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from ops_service.live.incidents.closing import Closing, closing
from ops_service.live.incidents.playbook_steps import Steps
from ops_service.live.incidents.register import MAX_EVIDENCE
from ops_service.live.records.journal import SERVICE
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.live.sensing.quality_stations import Station
from ops_service.planning.incident_terms import TRIGGERS, Stage, Trigger
from ops_service.site.errors import suggest
from ops_service.store.incident_records import Alarm, Evidence, Incident

OLDEST_EVIDENCE = timedelta(hours=72)
"""Samples and complaints from longer ago are refused."""


class IncidentIntake:
    def __init__(self, steps: Steps, stations: Sequence[Station]) -> None:
        self.steps, self.register, self.responder = steps, steps.register, steps.responder
        self._site, self._clock, self._stations = steps.site, steps.clock, stations
        past = steps.store.incidents.latest(20)
        closings = (each.closed for each in past if each.trigger == "contamination" and each.closed)
        self._dealt_with = max(closings, default=datetime.fromtimestamp(0, UTC))
        """Sensor events that were raised before this belong to a closed incident."""

    def tick(self) -> None:
        self.follow_stations()
        self.responder.tick()
        self.steps.repairs.tick()
        for number in list(self.register.open):
            self.steps.advance(number)

    def shift(self, step: timedelta) -> None:
        """After a step of the clock has moved the dates in the store."""
        self._dealt_with = min(self._dealt_with, self._clock())
        self.register.reload()
        self.responder.shift(step)

    def follow_stations(self) -> None:
        for station in self._stations:
            self._follow(station)

    def hear(self, alarm: Alarm) -> None:
        """Of each alarm that is raised or clears."""
        if (trigger := TRIGGERS.get(alarm.kind)) is None:
            return
        if trigger == "burst":  # its incident is opened for the leak
            for each in self.steps.repairs.incidents_in(alarm.subject):
                if each.cleared != bool(alarm.cleared) and (alarm.cleared or self._is_live(each)):
                    self._tell(each, alarm)
        elif incident := self.register.find(trigger, alarm.subject):
            self._tell(incident, alarm)
        elif not alarm.cleared and self.register.has_playbook(trigger, alarm.subject):
            with contextlib.suppress(OrderConflict):  # too many are open; the alarm still stands
                self.register.create(trigger, alarm.subject, alarm.text, SERVICE)

    def open(
        self,
        trigger: Trigger,
        subject: str,
        title: str,
        evidence: list[Evidence],
        by: str,
        leak_id: int | None = None,
    ) -> Incident:
        repairs = self.steps.repairs
        if leak_id is not None:
            if trigger != "burst":
                raise OrderError("only an incident of the kind burst is about a leak")
            if other := repairs.incident_of(leak := repairs.leaks.get_unended(leak_id)):
                raise OrderConflict(f"incident {other.id} is open for this; add to that one")
            subject, title = f"leak {leak_id}", title or leak.text
        if trigger == "contamination":
            if not any(each.positive for each in evidence):
                raise OrderError(
                    "a contamination needs a positive sample or a complaint, with its node"
                )
            subject = subject or evidence[0].node
        elif evidence:
            raise OrderError("only a contamination takes samples and complaints")
        self._check(evidence)
        alike = (e for e in self.register.open.values() if e.subject == subject)
        incident = (
            next((e for e in alike if e.trigger == trigger and self._is_live(e)), None)
            if trigger == "burst"
            else self.register.find(trigger, subject)
        )
        if incident:
            raise OrderConflict(f"incident {incident.id} is open for this; add to that one")
        title = title or f"{trigger.replace('_', ' ').capitalize()}: {subject}".rstrip(": ")
        incident = self.register.create(trigger, subject, title, by)
        if trigger == "burst":
            repairs.link(incident, leak_id, by)
        return self.register.add_evidence(incident.id, evidence)

    def add_evidence(self, number: int, evidence: Evidence) -> Incident:
        if self.register.get_open(number).trigger != "contamination":
            raise OrderConflict("only a contamination takes samples and complaints")
        self._check([evidence])
        return self.register.add_evidence(number, [evidence])

    def move(self, number: int, stage: Stage, by: str, why: str, reopen: bool = False) -> Incident:
        """Closing ends what the incident has ordered. Its isolations go only with `reopen`."""
        incident, holds, now = (
            self.register.get_open(number),
            self.steps.orders.holds,
            self._clock(),
        )
        if stage == incident.stage:
            raise OrderConflict(f"incident {number} is {stage} already")
        text = f"Moved from {incident.stage} to {stage}: {why}".rstrip(": ")
        if stage != "closed":
            return self.register.change(number, by, text, stage=stage)
        state = self.closing(number)
        if state.isolated and not reopen:
            raise OrderConflict(
                f"valves {', '.join(state.isolated)} are still isolated; "
                "lift those holds, or close with reopen"
            )
        if (objection := state.objection(reopen)) and not why.strip():
            raise OrderConflict(f"{objection}. To close it all the same, give a reason")
        text += f". Left standing: {'; '.join(state.standing)}" * bool(state.standing)
        self.steps.repairs.before_closing(incident, reopen)
        self.steps.orders.approvals.end(number, "superseded", f"incident {number} is closed")
        for hold in [hold for hold in holds if hold.incident_id == number and not hold.leak_id]:
            holds.lift(hold, by, f"incident {number} is closed")
            self.steps.cycle.request(f"incident {number}")
        for task in list(self.steps.crews.open.values()):
            is_needed = task.work == "reopen" and task.leak_id
            if task.incident_id == number and task.source == "playbook" and not is_needed:
                self.steps.crews.close(task.id, by, f"incident {number} is closed", done=False)
        steps = [
            s.model_copy(update={"state": "skipped"}) if s.state in ("pending", "active") else s
            for s in incident.steps
        ]
        if incident.trigger == "contamination":
            self._dealt_with = now
        return self.register.change(
            number,
            by,
            text,
            stage=stage,
            closed=now,
            steps=steps,
            approved=None,
            left_standing=state.standing,
        )

    def closing(self, number: int) -> Closing:
        incident, steps = self.register.get_open(number), self.steps
        alarmed = [station.node for station in self._stations if station.event]
        tasks, leak = steps.crews.open.values(), steps.repairs.leak_of(incident)
        return closing(self._site, incident, alarmed, steps.orders.holds, tasks, leak)

    def _tell(self, incident: Incident, alarm: Alarm) -> None:
        text = "The alarm has cleared" if alarm.cleared else f"The alarm is back: {alarm.text}"
        self.register.change(incident.id, SERVICE, text, cleared=bool(alarm.cleared))

    def _is_live(self, incident: Incident) -> bool:
        leak = self.steps.repairs.leak_of(incident)
        return leak is None or not leak.ended_at

    def _check(self, evidence: list[Evidence]) -> None:
        nodes, now = self._site.network.nodes, self._clock()
        for each in evidence:
            if each.node not in nodes:
                raise OrderError(
                    f"the network has no node {each.node!r}{suggest(each.node, nodes, 200)}"
                )
            if not now - OLDEST_EVIDENCE <= each.at <= now + timedelta(minutes=5):
                raise OrderError(
                    f"evidence must be from the last {OLDEST_EVIDENCE.days} "
                    f"days, not from {each.at:%Y-%m-%d %H:%M} UTC"
                )

    def _follow(self, station: Station) -> None:
        """Keeps the incident's evidence in step with a station's events."""
        event, incident = station.event, self.register.find("contamination", "")
        evidence = incident.evidence if incident else []
        going = [
            k
            for k, e in enumerate(evidence)
            if (e.kind, e.node, e.until) == ("sensor", station.node, None)
        ]
        if incident and going and event is None and station.values:
            ended = evidence[going[0]].model_copy(
                update={"until": self._clock(), "mg_per_l": station.peak_mg_per_l}
            )
            evidence = [ended if k == going[0] else each for k, each in enumerate(evidence)]
            self.register.change(
                incident.id,
                SERVICE,
                f"The sensors at {station.node} are back to normal",
                evidence=evidence,
            )
        if (
            event is None
            or going
            or event.raised_s <= self._dealt_with.timestamp()
            or len(evidence) >= MAX_EVIDENCE
        ):
            return
        title = f"The water quality at {station.node} has changed"
        incident = incident or self.register.create("contamination", station.node, title, SERVICE)
        at = datetime.fromtimestamp(event.start_s, UTC)
        found = Evidence(
            kind="sensor",
            node=station.node,
            at=at,
            mg_per_l=station.peak_mg_per_l,
            by=SERVICE,
            text=event.text,
        )
        self.register.add_evidence(incident.id, [found])
