"""The record of each isolation, from its order to its verified release."""

from __future__ import annotations

from typing import Any

from ops_service.live.clock import Clock
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.store.order_records import Isolation, IsolationStage, IsolationStep
from ops_service.store.records import Hold

MOST_STEPS = 200


class Isolations:
    """Each change is stored before it counts. `control/isolation_states.py` decides on them."""

    def __init__(self, clock: Clock, journal: Journal) -> None:
        self._clock, self._journal, self._ledger = clock, journal, journal.store.isolations
        self.current = {each.valve: each for each in self._ledger.where("current", True)}
        if journal.store.setting("isolations_adopted") is None:
            self._adopt_format_2()

    def of(self, valve: str) -> Isolation | None:
        return self.current.get(valve)

    def order(self, hold: Hold, **fields: Any) -> Isolation:
        """Does nothing if the valve has one in force."""
        old, now = self.of(hold.target), self._clock()
        if old and old.is_in_force:
            return old
        record = Isolation(
            valve=hold.target,
            hold_id=hold.id,
            incident_id=hold.incident_id,
            steps=[IsolationStep(at=now, stage="ordered", by=hold.by, detail=hold.reason)],
            **{"latched": bool(old and old.latched), **fields},
        )
        with self._journal.store.transaction():
            if old:  # its release is called off
                self._ledger.update(old.model_copy(update={"current": False}))
            record = self._ledger.add(record, now)
            self._journal.audit(hold.by, "isolation_ordered", f"valve {hold.target}", hold.reason)
        self.current[hold.target] = record
        return record

    def advance(
        self, record: Isolation, stage: IsolationStage, by: str, detail: str, **fields: Any
    ) -> Isolation:
        is_news = stage != record.stage
        if is_news:
            step = IsolationStep(at=self._clock(), stage=stage, by=by, detail=detail)
            fields["steps"] = [record.steps[0], *record.steps[1:][-MOST_STEPS:], step]
        record = record.model_copy(
            update={**fields, "stage": stage, "current": stage != "released"}
        )
        with self._journal.store.transaction():
            self._ledger.update(record)
            if is_news:
                self._journal.audit(by, f"isolation_{stage}", f"valve {record.valve}", detail)
        self.current[record.valve] = record
        if not record.current:
            del self.current[record.valve]
        return record

    def _adopt_format_2(self) -> None:
        """There, an isolation was only a hold, and its release a hold of 0 that lasted two days."""
        store = self._journal.store
        holds = store.holds.where("kind", "isolation")
        commands = store.commands.where("kind", "isolation") if holds else []
        last = {each.target: each for each in commands if each.outcome != "rejected"}

        def latch(valve: str) -> dict[str, bool]:
            command = last.get(valve)
            is_out = command is not None and command.outcome in ("confirmed", "timed_out")
            is_set = command is not None and bool(command.value or not is_out)
            return {"latched": is_set, "latch_delivered": is_set and is_out}

        for hold in holds:
            if hold.is_isolation and hold.begun:
                self.order(hold, **latch(hold.target))
        for hold in (each for each in reversed(holds) if not each.value):
            if not self.of(hold.target) and latch(hold.target)["latched"]:
                record = self.order(hold, latched=True)
                self.advance(record, "release_ordered", hold.by, hold.why)
            with store.transaction():
                store.holds.remove(hold.id)
        with store.transaction():
            store.put_setting("isolations_adopted", True)
            if holds:
                self._journal.audit(SERVICE, "upgraded", "store", "isolations now have records")
