"""Records what happens: in the store, in the outbox for InfluxDB, and on the event stream."""

from __future__ import annotations

import contextlib
import logging
import math
import sqlite3
from collections import Counter, deque
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from connectors.influx.writer import encode_point, series_key
from ops_service.live.clock import Clock
from ops_service.live.records.events import Events
from ops_service.store.readings import QUALITIES
from ops_service.store.records import AuditEntry, Command, PlanRecord, Point
from ops_service.store.store import Store

log = logging.getLogger(__name__)

SERVICE = "waterops"
"""Who did it, where no person did."""

MAX_WAITING_POINTS, MAX_WAITING_REMARKS, MOST_AT_ONCE = 1_000_000, 100_000, 8000
"""What is held in memory while the store cannot be written, and the points in one write."""
_QUALITIES = {name: code for code, name in enumerate(QUALITIES)}
_FIELDS = [f'quality="{name}"' for name in QUALITIES]


class Journal:
    def __init__(self, store: Store, clock: Clock, site_name: str, exports: bool) -> None:
        self.store, self.events, self._clock = store, Events(), clock
        self._site_name, self._exports = site_name, exports
        self.steps_back = 0
        self._points: list[Point] = []
        self._readings: list[tuple[int, int, float, int]] = []
        self._ids: dict[str, int] = {}
        self._keys: dict[int, str] = {}
        self._remarks: deque[AuditEntry] = deque(maxlen=MAX_WAITING_REMARKS)
        self.counts: Counter[tuple[str, str]] = Counter()
        """Since the service started, by what is counted and its outcome."""

    def note(self, point: Point, is_exact: bool = False) -> None:
        """Points are written together at the next `flush`.

        Unless `is_exact`, each step back of the clock dates them a millisecond earlier, so that
        they do not replace those from the first time that the clock showed this hour.
        """
        if self.steps_back and not is_exact:
            point = point._replace(at=point.at - timedelta(milliseconds=self.steps_back % 1000))
        if len(self._points) < MAX_WAITING_POINTS:
            self._points.append(point)
        else:
            self.counts["points", "dropped"] += 1

    def figures(self, values: Mapping[str, float | None]) -> None:
        now = self._clock()
        for name, value in values.items():
            if value is not None:
                self.note(Point("figure", name, now, value))

    def expect_readings(self, names: Collection[str]) -> None:
        self._ids = self.store.series_ids("reading", names)
        if self._exports:
            self._keys = {
                n: series_key("reading", {"site": self._site_name, "name": name})
                for name, n in self._ids.items()
            }

    def reading(self, name: str, at: datetime, value: float | None, quality: str) -> None:
        if len(self._readings) < MAX_WAITING_POINTS:
            row = (
                self._ids[name],
                round(at.timestamp() * 1000),
                math.nan if value is None else value,
                _QUALITIES[quality],
            )
            self._readings.append(row)
        else:
            self.counts["points", "dropped"] += 1

    def remark(self, event: str, subject: str, detail: str) -> None:
        """An audit entry of the service's own. If the store cannot take it now, it waits."""
        self._remarks.append(
            AuditEntry(at=self._clock(), by=SERVICE, event=event, subject=subject, detail=detail)
        )
        with contextlib.suppress(sqlite3.Error):
            self._save_remarks()

    def flush(self, is_last: bool = False) -> None:
        """Raises if the store cannot be written, and then keeps all that was waiting."""
        self._save_remarks()
        readings = self._readings[: None if is_last else MOST_AT_ONCE]
        with self.store.transaction():
            self.store.add_points(self._points)
            for p in self._points if self._exports else ():
                self.export(p.kind, {"name": p.name}, {"value": p.value, "spread": p.spread}, p.at)
            batch = self.store.readings.write(readings) if readings else None
            if self._exports:
                self.store.outbox.add(
                    [
                        f"{self._keys[n]} {_FIELDS[quality]},value={value!r} {ms}"
                        if math.isfinite(value)
                        else f"{self._keys[n]} {_FIELDS[quality]} {ms}"
                        for n, ms, value, quality in readings
                    ]
                )
            self.store.put_setting("alive", {"at": self._clock().isoformat(), "stopped": is_last})
        if batch:
            self.store.readings.written(batch)
        self._points = []
        del self._readings[: len(readings)]
        self.counts["readings", "stored"] += len(readings)

    @property
    def is_behind(self) -> bool:
        return len(self._readings) >= MOST_AT_ONCE // 4

    def _save_remarks(self) -> None:
        while self._remarks:
            self._enter(self._remarks[0])
            self._remarks.popleft()

    def audit(self, by: str, event: str, subject: str, detail: str) -> None:
        """Commits, together with whatever else has been changed in the store."""
        self._enter(
            AuditEntry(at=self._clock(), by=by, event=event, subject=subject, detail=detail)
        )

    def _enter(self, entry: AuditEntry) -> None:
        with self.store.transaction():
            entry = self.store.audit.add(entry, entry.at)
        log.info(
            "%s %s: %s (%s)",
            entry.event,
            entry.subject,
            " ".join(entry.detail.splitlines()),
            entry.by,
        )
        self.events.publish("audit", entry)

    def plan(self, record: PlanRecord) -> PlanRecord:
        plan = record.plan
        with self.store.transaction():
            record = self.store.plans.add(record, record.start)
            saving = plan.own_rules.saving if plan.own_rules else None
            fields: dict[str, float | str | None] = {
                "id": record.id, "reason": record.reason, "seconds": record.seconds,
                "cost": plan.cost, "energy_kwh": plan.energy_kwh, "saving": saving,
                "shortfalls": len(plan.shortfalls), "horizon_s": plan.horizon_s,
            }  # fmt: skip
            self.export("plan", {}, fields, record.start)
            # Each plan overwrites the quarter-hours that the one before had ahead of it.
            for at_s in (
                range(-int(record.start.timestamp()) % 900, plan.horizon_s, 900)
                if self._exports
                else ()
            ):
                at = record.start + timedelta(seconds=at_s)
                for name, value in plan.values_at(at_s).items():
                    self.export("planned", {"name": name}, {"value": value, "plan": record.id}, at)
            outcome = "; ".join(each.text for each in plan.shortfalls[:3]) or "within all limits"
            self.audit(
                SERVICE, "plan", str(record.id), f"{record.reason}: cost {plan.cost:.2f}, {outcome}"
            )
        self.events.publish("plan", record)
        return record

    def command(self, command: Command) -> Command:
        """Records a new command, or the outcome of a known one."""
        with self.store.transaction():
            if command.id:
                self.store.commands.update(command)
            else:
                command = self.store.commands.add(command, command.at)
            if command.outcome != "pending":
                self.counts["commands", command.outcome] += 1
                fields = command.model_dump(include={"id", "speed", "value", "why", "detail"}) | {
                    "who": command.by
                }
                self.export(
                    "command",
                    {command.kind: command.target, "outcome": command.outcome},
                    fields,
                    command.at,
                )
            event = "command_sent" if command.outcome == "pending" else f"command_{command.outcome}"
            detail = f"command {command.id}, {command.amount}, for {command.why}"
            self.audit(
                command.by, event, command.subject, f"{detail}: {command.detail}".rstrip(": ")
            )
        self.events.publish("command", command)
        return command

    def export(
        self,
        measurement: str,
        tags: dict[str, str],
        fields: Mapping[str, float | str | None],
        at: datetime,
    ) -> None:
        """To InfluxDB, within the caller's transaction."""
        if self._exports:
            self.store.outbox.add(
                [encode_point(measurement, {"site": self._site_name, **tags}, fields, at)]
            )
