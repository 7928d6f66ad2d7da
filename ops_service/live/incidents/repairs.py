"""Ties each burst incident to its leak, and follows the crews' work on it through to reopening."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import get_args

from ops_service.live.clock import Clock
from ops_service.live.control.crews import Crews
from ops_service.live.incidents.register import Register
from ops_service.live.incidents.repair_tasks import nobody_is_affected, shutdown_of, task_details
from ops_service.live.incidents.shut_mains import ShutMains
from ops_service.live.incidents.shutdown_studies import ShutdownStudies
from ops_service.live.leaks.register import ENDINGS, LeakRegister
from ops_service.live.records.journal import SERVICE
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.planning.incident_terms import RepairWork, Stage
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident, Step
from ops_service.store.leak_records import LeakRecord
from ops_service.store.records import CrewTask
from ops_service.store.store import Store
from simulator_twin.demand.bursts import Burst

WORKS: tuple[RepairWork, ...] = get_args(RepairWork)
STAGES: tuple[Stage, ...] = get_args(Stage)
MOST_STUCK = 100
Ending = tuple[str, str, str]
"""A step's last state, who ended it, and how."""


@dataclass(frozen=True)
class Repairs:
    site: Site
    clock: Clock
    store: Store
    incidents: Register
    leaks: LeakRegister
    studies: ShutdownStudies
    crews: Crews
    mains: ShutMains

    def __post_init__(self) -> None:
        self.leaks.on_news.append(self._tell_incident)
        self.studies.on_new_valves = self._rewind

    def tick(self) -> None:
        for incident in list(self.incidents.open.values()):
            if incident.trigger == "burst" and incident.leak_id is None:
                self._link_alarms_leak(incident)
        for leak in [each for each in self.leaks.current if each.needs_incident]:
            self._take_up(leak)
        for leak in [each for each in self.leaks.known.values() if each.awaited_tasks]:
            leak = self._take_work(leak)
            for task in self._tasks(leak, "reopen"):  # other shutdowns come and go
                heading = task.text.rpartition(": ")[0]
                self.crews.reword(task, f"{heading}: {self._details('reopen', leak)}")
        self.studies.tick([leak for leak in self.leaks.current if self.incident_of(leak)])

    def incident_of(self, leak: LeakRecord) -> Incident | None:
        """The one that is open."""
        return self.incidents.open.get(leak.incident_id or 0)

    def incidents_in(self, zone: str) -> list[Incident]:
        """The open ones that the zone's burst alarm may be about."""
        leaks = (leak for leak in self.leaks.known.values() if leak.zone == zone)
        own = {leak.incident_id for leak in leaks if leak.burst_since or leak.pauses}
        bursts = (each for each in self.incidents.open.values() if each.trigger == "burst")
        return [each for each in bursts if each.subject == zone or each.id in own]

    def leak_of(self, incident: Incident) -> LeakRecord | None:
        return None if incident.leak_id is None else self.leaks.get(incident.leak_id)

    def link(self, incident: Incident, number: int | None, by: str) -> None:
        """Of an incident that a person has opened. Its subject may be a zone, or the burst pipe."""
        subject, now = incident.subject, self.clock()
        is_zone = subject in self.site.model.zones
        pipe = subject if number is None and not is_zone and self.leaks.is_pipe(subject) else None
        zone = self.leaks.zone_of(pipe) if pipe else subject if is_zone else None
        leak = self._unattended(zone) if number is None else self.leaks.get(number)
        if leak is None:
            why = "the readings show no burst there"
            found = LeakRecord(
                found_by="person", found_at=now, since=now, zone=zone, why_no_area=why
            )
            leak = self.leaks.create(found, by)
        self._link(incident, leak)
        if pipe:
            self.report(leak.id, pipe, True, by, "")

    def report(self, number: int, pipe: str, is_found: bool, by: str, why: str) -> LeakRecord:
        """A crew has listened at a pipe."""
        before = self.leaks.get(number)
        take = self.leaks.pinpoint if is_found else self.leaks.heard_nothing
        leak = take(number, pipe, by, why)
        for task in self._tasks(leak, "locate"):
            self.crews.close(
                task.id, by, f"{'found on' if is_found else 'nothing at'} {pipe}", done=True
            )
        if leak.pipe != before.pipe:
            self._rewind(leak)
        if (incident := self.incident_of(leak)) is None:
            return leak
        if leak.pipe:
            self._move_on(incident, "confirmed", by, "a crew has found it")
        for place, step in enumerate(incident.steps):
            if (step.do, step.state) == ("locate", "active") and not leak.pipe:
                self.incidents.change_step(incident.id, place, by, None, {"state": "pending"})
        return self.leaks.get(number)

    def will_not_shut(self, number: int, valve: str, by: str, why: str) -> LeakRecord:
        leak = self.leaks.get_unended(number)
        if leak.shut_links:
            raise OrderConflict(f"pipe {leak.pipe} is shut off already")
        if valve in leak.stuck_valves:
            raise OrderConflict(f"it is known that valve {valve} will not shut")
        names = [each.name for each in leak.shutdown.valves] if leak.shutdown else []
        if valve not in names or len(leak.stuck_valves) >= MOST_STUCK:
            raise OrderError(
                f"the shutdown needs no valve {valve!r}; it has {', '.join(names) or 'none'}"
            )
        text = f"Valve {valve} will not shut. {why}".strip(" .")
        leak = self.leaks.change(
            number, by, text, stuck_valves=[*leak.stuck_valves, valve], shutdown=None
        )
        self._rewind(leak)
        return leak

    def holds_up(self, incident: Incident, step: Step) -> bool:
        """The step must wait to start, until the search area or the shutdown is known."""
        if (leak := self.leak_of(incident)) is None:
            return step.do in WORKS and incident.trigger == "burst" and not incident.cleared
        if step.do == "locate":
            return leak.is_running and not (leak.pipe or leak.area or leak.why_no_area)
        return step.do in ("approve", "warn", "isolate") and self.studies.is_awaited(leak)

    def needless(self, incident: Incident, step: Step) -> Ending | None:
        """How a step ends, if the state of the leak leaves nothing for it to do."""
        if (leak := self.leak_of(incident)) is None or step.do not in (*WORKS, "approve"):
            return None
        shutdown = shutdown_of(leak)
        if step.do == "reopen":
            is_shut = leak.shut_links or leak.ordered_valves or _is_isolated(incident)
            is_open = step.state == "pending" and not is_shut
            return ("skipped", SERVICE, "nothing is shut") if is_open else None
        if step.do == "locate" and leak.pipe:
            return "done", SERVICE, f"it is on pipe {leak.pipe}"
        if leak.ending:
            is_done = (step.do, leak.ending) == ("repair", "repaired")
            return "done" if is_done else "skipped", leak.ended_by or SERVICE, ENDINGS[leak.ending]
        if step.do == "warn" and shutdown and nobody_is_affected(shutdown):
            return "skipped", SERVICE, "nobody is cut off or put under their pressure"
        return None

    def ask(self, incident: Incident, work: RepairWork, text: str) -> CrewTask:
        task = CrewTask(at=self.clock(), text=text, source="playbook", incident_id=incident.id)
        if (leak := self.leak_of(incident)) is None:
            return self.crews.add(task)
        pipe = leak.area.listen_at if work == "locate" and leak.area else leak.pipe
        text = f"{text}: {self._details(work, leak)}"
        if work == "repair" and not (leak.shut_links or _is_isolated(incident)):
            text += ". The main is NOT isolated, and is under pressure"
        fields = {"text": text, "work": work, "pipe": pipe}
        task = self.crews.add(task.model_copy(update={**fields, "leak_id": leak.id}))
        shutdown = shutdown_of(leak) if work == "isolate" else None
        named = [valve.name for valve in shutdown.valves] if shutdown else []
        self.leaks.change(
            leak.id,
            SERVICE,
            None,
            awaited_tasks=[*leak.awaited_tasks, task.id],
            ordered_valves=[*dict.fromkeys([*leak.ordered_valves, *named])],
        )
        return task

    def before_closing(self, incident: Incident, reopen: bool) -> None:
        """Raises if a main is still shut off. With `reopen`, a crew is left the task to open it."""
        if leak := self.leak_of(incident):
            leak = self._take_work(leak)
        if leak is None:
            return
        states = {step.do: step.state for step in incident.steps}
        is_shut = _is_isolated(incident) and states.get("reopen") in ("pending", "active")
        if (leak.shut_links or is_shut) and not reopen:
            raise OrderConflict(
                f"pipe {leak.pipe} is still shut off; finish its reopening, or close with reopen"
            )
        if (leak.shut_links or is_shut or leak.ordered_valves) and not self._tasks(leak, "reopen"):
            self.ask(incident, "reopen", "Open the valves again")

    def _details(self, work: RepairWork, leak: LeakRecord) -> str:
        others = (each for each in self.leaks.known.values() if each.id != leak.id)
        shut = (each for each in others if each.shut_links or self._tasks(each, "isolate"))
        return task_details(work, leak, [e for e in shut if not self._tasks(e, "reopen")])

    def _take_up(self, leak: LeakRecord) -> None:
        """Opens an incident for a burst, or takes up again the one that had given it up."""
        zone, incident = leak.zone or "", self.incident_of(leak)
        if incident and incident.cleared:
            self.incidents.change(incident.id, SERVICE, None, cleared=False)
        if incident and any((s.do, s.state) == ("repair", "skipped") for s in incident.steps):
            self._rewind(leak)
        elif not (incident or leak.ended_at) and self.incidents.has_playbook("burst", zone):
            title = Burst(zone, leak.since, leak.size_lps or 0, leak.district).text
            with contextlib.suppress(OrderConflict):  # too many are open; the alarm still stands
                self._link(self.incidents.create("burst", zone, title, SERVICE), leak)
        self.leaks.change(leak.id, SERVICE, None, needs_incident=False)

    def _unattended(self, zone: str | None) -> LeakRecord | None:
        """A burst in the zone that has no open incident."""
        bursts = (leak for leak in self.leaks.current if leak.burst_since and leak.zone == zone)
        return next((e for e in bursts if not e.ended_at and not self.incident_of(e)), None)

    def _link_alarms_leak(self, incident: Incident) -> None:
        if leak := self._unattended(incident.subject):
            self._link(incident, leak)

    def _link(self, incident: Incident, leak: LeakRecord) -> None:
        self.leaks.change(leak.id, SERVICE, None, incident_id=incident.id)
        self.incidents.change(incident.id, SERVICE, f"It is {leak.text}", leak_id=leak.id)

    def _tell_incident(self, leak: LeakRecord, by: str, text: str) -> None:
        if incident := self.incident_of(leak):
            self.incidents.note(incident.id, by, text)

    def _tasks(self, leak: LeakRecord, *works: RepairWork) -> list[CrewTask]:
        return [t for t in self.crews.open.values() if t.leak_id == leak.id and t.work in works]

    def _move_on(self, incident: Incident, stage: Stage, by: str, why: str) -> None:
        """Only a playbook with a repair's steps lets the crews' work move its stage."""
        is_repair = any(step.do in WORKS for step in incident.steps)
        if is_repair and STAGES.index(incident.stage) < STAGES.index(stage):
            text = f"Moved from {incident.stage} to {stage}: {why}"
            self.incidents.change(incident.id, by, text, stage=stage)

    def _rewind(self, leak: LeakRecord) -> None:
        """What was approved, announced or ordered was for another shutdown, so it is asked again.
        The crews may have made the repair with no shutdown known, and then nothing is.
        """
        if (incident := self.incident_of(leak)) is None:
            return
        steps = list(incident.steps)
        states = {step.do: step.state for step in steps}
        if states.get("isolate") == "done" and states.get("reopen") in ("pending", "active"):
            return
        again = ("approve", "warn", "isolate", *["locate"] * (leak.pipe is None))
        first = next((k for k, step in enumerate(steps) if step.do in again), len(steps))
        if all(step.state == "pending" for step in steps[first:]):
            return
        for k, step in enumerate(steps[first:], first):
            for task in step.waits_for if step.do in ("task", *WORKS) else ():
                if task in self.crews.open:
                    self.crews.close(task, SERVICE, "the shutdown has changed", done=False)
            fresh = {"state": "pending", "started": None, "ended": None, "by": None, "detail": ""}
            fresh["task_id"] = None
            steps[k] = step.model_copy(update=fresh)
        text = f"The shutdown has changed, so the steps from {first + 1} on begin again"
        self.incidents.change(incident.id, SERVICE, text, steps=steps)

    def _take_work(self, leak: LeakRecord) -> LeakRecord:
        """Doing it twice, as after a failure of the store, changes nothing."""
        for number in [each for each in leak.awaited_tasks if each not in self.crews.open]:
            task, leak = self.store.tasks.get(number), self.leaks.get(leak.id)
            by = (task and task.closed_by) or SERVICE
            work = task.work if task and task.state == "done" else None
            if work == "isolate":
                self.mains.shut_off(leak, by)
            elif work == "repair" and not leak.ended_at:
                self.leaks.end(leak.id, "repaired", by)
            elif work == "reopen":
                self.mains.reopen(leak, by)
                if leak.ended_at and (incident := self.incident_of(leak)):
                    self._move_on(incident, "recovering", by, "the main is open again")
            rest = [each for each in leak.awaited_tasks if each != number]
            leak = self.leaks.change(leak.id, SERVICE, None, awaited_tasks=rest)
        return leak


def _is_isolated(incident: Incident) -> bool:
    return any((step.do, step.state) == ("isolate", "done") for step in incident.steps)
