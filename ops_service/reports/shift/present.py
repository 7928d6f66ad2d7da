"""What stands at the end of a shift, and what the next has to expect."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

from ops_service.live.interface.state import DeviceState, PumpState, State, TimetablesState
from ops_service.planning.ranks import affects_service
from ops_service.store.records import Hold, PlanRecord
from ops_service.store.shift_records import SummaryLine as Line

AHEAD = timedelta(hours=12)
TROUBLES = {"in_hand": "is in hand or has tripped", "not_answering": "is not answering"}


@dataclass(frozen=True)
class Present:
    state: State
    plan: PlanRecord | None
    """The one in force."""
    timetables: TimetablesState | None
    zone: tzinfo

    def local(self, at: datetime) -> str:
        return f"{at.astimezone(self.zone):%Y-%m-%d %H:%M}"

    def standing(self) -> Iterator[Line]:
        state = self.state
        yield Line(at=None, text=f"The mode is {state.mode}")
        if approval := state.approval:
            text = f"Plan {approval.plan_id} is approved until {self.local(approval.expires)}"
            yield Line(at=None, text=text, by=approval.by)
        if state.availability and state.availability.is_short:
            yield Line(at=None, text="Water is short")
        if doubted := state.tags_with_problems + state.tags_late:
            yield Line(at=None, text=f"{doubted} of {state.tag_count} tags are not live and good")
        yield from (Line(at=None, text=text) for text in state.problems)
        for each in state.incidents:
            noun = "Drill" if each.drill else "Incident"
            yield Line(at=each.opened, text=f"{noun} {each.id} is {each.stage}: {each.title}")

    def alarms(self) -> Iterator[Line]:
        for each in self.state.alarms:
            if not each.shelved_until:
                says = [each.priority, *["cleared"] * bool(each.cleared)]
                says += ["not acknowledged"] * (not each.acknowledged)
                text = f"{', '.join(says)}: {each.text}"
                yield Line(at=each.since, text=text, by=each.acknowledged_by or "")

    def shelved(self) -> Iterator[Line]:
        for each in self.state.alarms:
            if each.shelved_until:
                text = f"{each.priority}, until {self.local(each.shelved_until)}: {each.text}"
                yield Line(
                    at=each.since, text=text, by=each.shelved_by or "", note=each.shelved_why
                )

    def held(self) -> Iterator[Line]:
        for each in self.state.holds:
            until = "a person lifts it" if each.is_isolation else self.local(each.end)
            text = f"{self._setting(each)}, until {until}"
            yield Line(at=each.start, text=text, by=each.by, note=each.why)

    def in_hand(self) -> Iterator[Line]:
        devices: list[tuple[str, PumpState | DeviceState]] = [
            *((f"pump {each.id}", each) for each in self.state.pumps),
            *((f"{each.kind} {each.id}", each) for each in self.state.devices),
        ]
        for name, each in devices:
            if trouble := TROUBLES.get(each.control):
                yield Line(at=None, text=f"{name} {trouble}")
            elif each.owner == "safety":
                yield Line(at=None, text=f"{name} is overridden for safety: {each.why_override}")

    def waiting(self) -> Iterator[Line]:
        state = self.state
        settled = state.rejected_plan_id, state.approval and state.approval.plan_id, None
        if state.mode == "approve" and state.plan_id not in settled:
            yield Line(at=None, text=f"Plan {state.plan_id} awaits approval")
        for each in state.incidents:
            if each.awaits_approval:
                yield Line(at=None, text=f"Incident {each.id} awaits approval")
        if self.timetables and (draft := self.timetables.draft) and draft.daily:
            yield Line(at=None, text=f"Timetable {draft.number} is not published")
        for task in state.tasks:
            due = ""
            if task.due:
                due = (
                    f", {'overdue since' if task.due < state.at else 'due'} {self.local(task.due)}"
                )
            yield Line(at=task.at, text=f"Task {task.id}{due}: {task.text}")

    def coming(self) -> Iterator[Line]:
        now = self.state.at
        events = sorted(each for each in self._events() if now < each[0] <= now + AHEAD)
        return (Line(at=at, text=text) for at, text in events)

    def _events(self) -> Iterator[tuple[datetime, str]]:
        state = self.state
        for hold in state.holds:
            yield hold.start, f"Hold {hold.id} begins: {self._setting(hold)}"
            if not hold.is_isolation:
                yield hold.end, f"Hold {hold.id} ends: {self._setting(hold)}"
        for alarm in state.alarms:
            if alarm.shelved_until:
                yield alarm.shelved_until, f"Off the shelf: {alarm.text}"
        if state.approval:
            yield state.approval.expires, "The approval ends, and local rules take over"
        if self.plan and self.plan.id != state.rejected_plan_id:
            yield from self._planned(self.plan)

    def _planned(self, record: PlanRecord) -> Iterator[tuple[datetime, str]]:
        """One line for all that is switched at a time."""
        verbs = {
            "pump_speed": ("stop pump", "start pump"),
            "supply": ("cut off zone", "supply zone"),
        }
        was: dict[tuple[str, str], bool] = {}
        by_time: dict[int, list[str]] = {}
        for action in record.plan.actions:
            key, is_on = (action.kind, action.target), action.value > 0
            at = record.start + timedelta(seconds=action.at_s)
            is_held = any(
                h.pump == action.target and h.start <= at < h.end for h in self.state.holds
            )
            if action.kind in verbs and was.get(key, is_on) != is_on and not is_held:
                by_time.setdefault(action.at_s, []).append(f"{verbs[action.kind][is_on]} {key[1]}")
            was[key] = is_on
        for at_s, switches in by_time.items():
            at = record.start + timedelta(seconds=at_s)
            yield at, f"{self._plan_name(record, at)}: {', '.join(switches)}"
        for each in filter(affects_service, record.plan.shortfalls):
            text = each.text.rpartition(" at +")[0].removesuffix(", first") or each.text
            at = record.start + timedelta(seconds=each.at_s)
            yield at, f"{self._plan_name(record, at)} breaks a limit: {text}"

    def _plan_name(self, record: PlanRecord, at: datetime) -> str:
        mode, approval = self.state.mode, self.state.approval
        goes_out = mode == "automatic" or (approval and at < approval.expires)
        proviso = "" if goes_out else " (advice)" if mode == "advisory" else " (if approved)"
        return f"Plan {record.id}{proviso}"

    def _setting(self, hold: Hold) -> str:
        if hold.kind == "isolation":
            return f"valve {hold.target} {'isolated' if hold.value else 'released'}"
        if hold.kind == "pump":
            return f"pump {hold.target} " + (f"at {hold.value:.0%}" if hold.value else "stopped")
        setting = f"at value {hold.value:g}" if hold.value else "shut"
        return self.with_unit(hold.subject, f"{hold.subject} {setting}")

    def with_unit(self, subject: str, text: str) -> str:
        """Gives the bare "value 25" of a valve or a hydrant its unit."""
        units = (d.unit for d in self.state.devices if f"{d.kind} {d.id}" == subject)
        if (unit := next(units, None)) is None:
            return text
        unit = unit if unit.startswith("%") else f" {unit}"
        return re.sub(r"\bvalue ([\d.e+-]*\d)", lambda found: found[1] + unit, text, count=1)
