"""Empties the outbox into InfluxDB, and keeps it while InfluxDB is away."""

from __future__ import annotations

import asyncio
import sqlite3

from connectors.influx.writer import InfluxSettings, InfluxUnavailable, InfluxWriter
from ops_service.live.records.journal import SERVICE, Journal

BATCH_LINES = 5000
IDLE_S, LONGEST_RETRY_S = 0.5, 10.0


class Exporter:
    def __init__(self, settings: InfluxSettings, journal: Journal, max_backlog: int) -> None:
        self._writer, self._journal, self._max_backlog = (
            InfluxWriter(settings),
            journal,
            max_backlog,
        )
        self.problem: str | None = None

    async def run(self) -> None:
        wait_s = IDLE_S
        try:
            while True:
                try:
                    while await self._send_batch():
                        self.problem = None
                    self.problem, wait_s = None, IDLE_S
                except (InfluxUnavailable, sqlite3.Error) as error:
                    self.problem, wait_s = str(error), min(2 * wait_s, LONGEST_RETRY_S)
                await asyncio.sleep(wait_s)
        finally:
            await self._writer.close()

    async def _send_batch(self) -> bool:
        journal, store = self._journal, self._journal.store
        if len(store.outbox) > self._max_backlog:
            with store.transaction():
                dropped = store.outbox.keep_newest(self._max_backlog * 9 // 10)
                detail = (
                    "the backlog passed influxdb.max_backlog; "
                    f"its oldest {dropped} lines were dropped"
                )
                journal.audit(SERVICE, "export_gap", "influxdb", detail)
        last_id, lines = store.outbox.oldest(BATCH_LINES)
        if not lines:
            return False
        refused = await self._writer.send(lines)
        with store.transaction():
            store.outbox.settle(last_id, refused)
        if refused:
            detail = f"{len(refused)} lines were set aside: {refused[0][1]}"
            journal.audit(SERVICE, "export_refused", "influxdb", detail)
        return True
