"""Messages for webhooks. Each waits in the store until it is delivered or given up."""

from __future__ import annotations

import asyncio
import contextlib
import sqlite3
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import timedelta

from connectors.webhook.mail import MailSettings, send_mail
from connectors.webhook.sender import NotDelivered, post
from ops_service.live.clock import Clock
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.site.connections import webhook_settings
from ops_service.site.site import Site
from ops_service.store.incident_records import Notice

MAX_ATTEMPTS, FIRST_RETRY_S, LONGEST_RETRY_S = 30, 0.5, 300.0
MAX_WAITING = 1000
"""For one webhook."""
NOTICE_PATIENCE = timedelta(minutes=10)
"""For a notice to be delivered, and then for a person to pass it on. Chosen by judgement."""


class Notices:
    def __init__(self, site: Site, clock: Clock, journal: Journal) -> None:
        self._site, self._clock, self._journal = site, clock, journal
        self._ledger = journal.store.notices
        self._settings = {name: webhook_settings(site, name) for name in site.keys.webhooks}
        waiting = self._ledger.where("state", "waiting")
        self._queues = {
            name: deque(n for n in waiting if n.webhook == name) for name in self._settings
        }
        self._arrived = {name: asyncio.Event() for name in self._settings}

    def send(self, webhooks: Iterable[str], text: str, more: Mapping[str, object]) -> list[int]:
        """Returns the notices' ids. `text` is where chat services look for it."""
        now, ids = self._clock(), []
        body = {"text": text, "site": self._site.name, "at": now.isoformat(), **more}
        for name in self._settings.keys() & set(webhooks):
            notice = Notice(webhook=name, body=body)
            if len(self._queues[name]) >= MAX_WAITING:
                notice = notice.model_copy(
                    update={"state": "failed", "problem": "its queue is full"}
                )
            with self._journal.store.transaction():
                notice = self._ledger.add(notice, now)
            if notice.state == "waiting":
                self._queues[name].append(notice)
                self._arrived[name].set()
            ids.append(notice.id)
        return ids

    def problems(self) -> dict[str, str]:
        return {
            name: queue[0].problem
            for name, queue in self._queues.items()
            if queue and queue[0].problem
        }

    async def run(self) -> None:
        await asyncio.gather(*map(self._serve, self._settings))

    async def _serve(self, name: str) -> None:
        """In order, and apart from the other webhooks."""
        queue = self._queues[name]
        while True:
            self._arrived[name].clear()
            if not queue:
                await self._arrived[name].wait()
                continue
            notice = queue[0] = await self._attempt(queue[0])
            with contextlib.suppress(sqlite3.Error), self._journal.store.transaction():
                self._ledger.update(notice)  # at worst, it is sent again after a restart
                if notice.state == "failed":
                    self._journal.audit(
                        SERVICE, "notice_failed", name, f"{notice.problem}: {notice.body['text']}"
                    )
            if notice.state == "waiting":
                await asyncio.sleep(
                    min(FIRST_RETRY_S * 2 ** (notice.attempts - 1), LONGEST_RETRY_S)
                )
            else:
                queue.popleft()

    async def _attempt(self, notice: Notice) -> Notice:
        state, problem, attempts = "sent", None, notice.attempts + 1
        try:
            key = f"notice-{notice.id}-{notice.body['at']}"
            if isinstance(settings := self._settings[notice.webhook], MailSettings):
                await send_mail(settings, key, notice.body)
            else:
                await post(settings, key, notice.body)
        except NotDelivered as error:
            state = "failed" if error.for_good or attempts >= MAX_ATTEMPTS else "waiting"
            problem = str(error)
        return notice.model_copy(update={"state": state, "problem": problem, "attempts": attempts})


def why_unsent(notices: list[Notice], waited: timedelta) -> str | None:
    """Why a person should pass a message on. None if it has been sent, or may yet be soon."""
    if not notices:
        return "the site has no webhook"
    unsent = [each for each in notices if each.state != "sent"]
    if waited < NOTICE_PATIENCE and not any(each.state == "failed" for each in unsent):
        return None
    return (
        "; ".join(f"{each.webhook}: {each.problem or 'no answer yet'}" for each in unsent) or None
    )
