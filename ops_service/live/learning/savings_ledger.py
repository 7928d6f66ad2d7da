"""Keeps the ledger of savings: enters each hour as it ends, and restates the last two days whenever
the twin has a better model.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Sequence
from datetime import datetime, timedelta

from pydantic import ValidationError

from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.orders.orders import Orders
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.live_state import LiveState
from ops_service.planning.costs.tariff import Prices
from ops_service.planning.value import Value
from ops_service.savings.comparisons import Comparisons
from ops_service.savings.hour_log import Circumstances, HourLog, HourRecorder
from ops_service.savings.paired_runs import Carried
from ops_service.savings.replicas import Replicas
from ops_service.savings.totals import total, water_worths
from ops_service.site.site import Site
from ops_service.store.records import Point
from ops_service.store.twin_records import SavingHour
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.tracker import Switch
from simulator_twin.learning.packing import fingerprint

log = logging.getLogger(__name__)

PROVISIONAL_HOURS = 48
"""So many of the latest rows are restated by a new model. Chosen by judgement."""
PLAN_DELAY = timedelta(minutes=10)
"""A plan for a state this long after an hour's start still counts as that hour's."""
OPEN_HOURS = "savings open hours"


class _Entry(Value):
    log: HourLog
    row: SavingHour | None = None
    left: list[Carried] = []


class _Books(Value):
    model: str = ""
    """The fingerprint of the site's model."""
    carried: list[Carried] = []
    """What the last settled hour left."""
    entries: list[_Entry] = []


class SavingsLedger:
    def __init__(
        self,
        site: Site,
        journal: Journal,
        live_state: LiveState,
        orders: Orders,
        dispatcher: Dispatcher,
    ) -> None:
        self._site, self._journal, self._live_state = site, journal, live_state
        self._orders, self._dispatcher = orders, dispatcher
        self._recorder = HourRecorder(site, site.twin_sensors, self.prices)
        try:
            books = _Books.model_validate(journal.store.setting(OPEN_HOURS) or {})
        except ValidationError:  # its rows stay as they are
            books = _Books()
        self._model = fingerprint(live_state.learner.parameters)
        if books.model != self._model:  # what was entered cannot be run again on another network
            books = self._settled(books)
        self._carried, self._entries = books.carried, books.entries
        self._comparisons = Comparisons([each.log for each in self._entries])
        self._replicas: tuple[int | None, Replicas] | None = None
        self._is_due = any(each.row is None for each in self._entries)
        self._version: int | None = None
        self.task: asyncio.Task[None] | None = None
        self._has_failed = False
        live_state.on_readings.append(self._note)

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def prices(self, start: datetime, seconds: int) -> Prices:
        return self._orders.prices.tariff.prices(self._site.network, start, seconds)

    def tick(self) -> None:
        version = self._live_state.model_version
        if not self.is_running and self._entries and (self._is_due or version != self._version):
            self._is_due, self._version = False, version
            self.task = asyncio.create_task(self._account(version))

    def break_off(self) -> None:
        """At a step of the clock, or a stop. The hour so far is entered by itself."""
        self._add(self._recorder.close())

    def save(self) -> None:
        books = _Books(model=self._model, carried=self._carried, entries=self._entries)
        with self._journal.store.transaction():
            self._journal.store.put_setting(OPEN_HOURS, books.model_dump(mode="json"))

    def _settled(self, books: _Books) -> _Books:
        store = self._journal.store
        with store.transaction():
            for row in filter(None, (each.row for each in books.entries)):
                store.savings.update(row.model_copy(update={"is_settled": True}))
        return _Books(
            carried=next((e.left for e in reversed(books.entries) if e.row), books.carried),
            entries=[each for each in books.entries if each.row is None],
        )

    def _note(self, estimate: Estimate, readings: Readings, switches: Sequence[Switch]) -> None:
        site, live_state, holds = self._site, self._live_state, self._orders.holds
        forced = {
            pump.id: 0.0 for pump in site.network.pumps if site.pump_keys(pump.id).out_of_service
        }
        forced |= {hold.pump: hold.value for hold in holds if hold.pump and hold.begun}
        forced |= {
            device.id: lost.value
            for device, lost in live_state.left_out.items()
            if device.kind == "pump" and lost.value is not None
        }
        is_abnormal = bool(
            estimate.hydrants_lps
            or estimate.mains.shut
            or not estimate.supplied.all()
            or self._orders.isolations.current
            or (site.keys.rotation and live_state.supply.availability.is_short)
            or live_state.data_problem()
        )
        circumstances = Circumstances(self._dispatcher.is_in_control, is_abnormal, forced)
        self._add(self._recorder.note(estimate, readings, switches, circumstances))

    def _add(self, hour: HourLog | None) -> None:
        if hour is not None:
            plan = (
                None if hour.controlled_s else self._journal.store.plans.at(hour.start + PLAN_DELAY)
            )
            self._entries.append(_Entry(log=self._comparisons.decide(hour, plan)))
            self._is_due = True

    async def _account(self, version: int | None) -> None:
        learner = self._live_state.learner
        try:
            if not learner.known.hours_seen and any(
                each.row and each.row.model_version != version for each in self._entries
            ):  # after a reset, the model is no better than the one that they were entered on
                books = self._settled(_Books(carried=self._carried, entries=self._entries))
                self._carried, self._entries = books.carried, books.entries
                self.save()
            entries = list(self._entries)
            if self._replicas is None or self._replicas[0] != version:
                self._replicas = (
                    version,
                    await asyncio.to_thread(
                        Replicas, self._site, learner.parameters, learner.known, version
                    ),
                )
                first = 0
            else:
                first = next((k for k, e in enumerate(entries) if e.row is None), len(entries))
            carried = entries[first - 1].left if first else self._carried
            logs = [each.log for each in entries[first:]]
            self._enter(first, await asyncio.to_thread(self._replicas[1].account, logs, carried))
            self._has_failed = False
        except Exception as error:  # the hours wait, and are tried again with the next
            log.debug("the ledger failed", exc_info=True)
            if not self._has_failed:
                self._journal.remark("ledger_failed", "savings", str(error) or type(error).__name__)
            self._replicas, self._has_failed = None, True

    def _enter(self, first: int, found: Sequence[tuple[SavingHour, list[Carried]]]) -> None:
        """All in one transaction, so that no hour is ever entered twice."""
        store, entries, carried = self._journal.store, list(self._entries), self._carried
        with store.transaction():
            for k, (row, left) in enumerate(found, first):
                old = entries[k].row
                if old and old.comparison != "none" == row.comparison:  # the new model failed
                    row = old
                elif old:
                    store.savings.update(row := row.model_copy(update={"id": old.id}))
                else:
                    row = store.savings.add(row, row.start)
                entries[k] = _Entry(log=entries[k].log, row=row, left=left)
            rows = [each.row for each in entries if each.row]
            self._export(rows[first:], water_worths(self._site.network, rows))
            while len(entries) > PROVISIONAL_HOURS and (oldest := entries[0].row):
                store.savings.update(oldest.model_copy(update={"is_settled": True}))
                carried = entries.pop(0).left
            books = _Books(model=self._model, carried=carried, entries=entries)
            store.put_setting(OPEN_HOURS, books.model_dump(mode="json"))
        self._entries, self._carried = entries, carried

    def _export(self, rows: Sequence[SavingHour], worths: tuple[float, float]) -> None:
        for row in rows:
            found = total([row], worths)
            fields: dict[str, float | str | None] = {
                **found.model_dump(include={"cost", "baseline_cost", "saving", "metered_share"}),
                **found.parts.model_dump(),
                "advised_saving": found.advice.saving if found.advice else 0.0,
                "comparison": row.comparison,
            }
            self._journal.export("savings", {}, fields, row.start)
            per_hour = found.saving / ((row.end - row.start) / timedelta(hours=1))
            self._journal.note(
                Point("figure", "saving_per_hour", row.start, per_hour), is_exact=True
            )
