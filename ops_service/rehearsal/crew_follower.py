"""Lets a separate plant do what crews have told the service that they have done."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import httpx

from connectors.http_route import HttpRoute
from ops_service.rehearsal.field_servers import Field
from ops_service.store.records import CrewTask

log = logging.getLogger(__name__)
EVERY_S, TIMEOUT_S, PAGE = 2.0, 10.0, 200


class CrewFollower:
    """It only reads. Work from before it began counts too, as it does for the service."""

    def __init__(self, field: Field, api: httpx.AsyncClient) -> None:
        self._field, self._api = field, api
        self._carried_out: set[tuple[int, datetime | None]] = set()
        self._settled_below = 0
        self._shut: Sequence[str] = []

    async def catch_up(self) -> None:
        field, tasks = self._field, await self._unsettled()
        done = (task for task in tasks if task.state == "done")
        for task in sorted(done, key=lambda each: (each.closed_at or each.at, each.id)):
            is_new = (task.id, task.closed_at) not in self._carried_out
            self._carried_out.add((task.id, task.closed_at))
            if is_new and task.device and task.value is not None and self._has(task):
                field.work_by_hand(task.device, task.value)
                log.info("a crew has set %s to %g", task.device, task.value)
        newest = tasks[0].id if tasks else 0
        self._settled_below = min((t.id for t in tasks if t.state == "open"), default=newest)
        leaks, links = (await self._get("leaks"))["leaks"], field.site.network.links
        shut = [link for leak in leaks for link in leak["shut_links"] if link in links]
        if shut != self._shut:
            field.drill.shut_off(shut, field.plant.now)
            self._shut = shut

    def _has(self, task: CrewTask) -> bool:
        network = self._field.site.network
        return task.target in (network.nodes if task.kind == "hydrant" else network.links)

    async def _unsettled(self) -> list[CrewTask]:
        """Newest first, back to the oldest that was open at the last look."""
        tasks, after = list[CrewTask](), dict[str, int]()
        while True:
            page = await self._get("tasks", closed_too=True, limit=PAGE, **after)
            tasks += map(CrewTask.model_validate, page)
            if len(page) < PAGE or tasks[-1].id <= self._settled_below:
                return tasks
            after = {"before": tasks[-1].id}

    async def _get(self, path: str, **query: int) -> Any:
        return (await self._api.get(path, params=query)).raise_for_status().json()


async def follow_crews(field: Field, url: str, token: str | None) -> None:
    """It goes on trying while the service is away, and says so once."""
    route = HttpRoute(headers={"Authorization": f"Bearer {token}"} if token else {})
    async with route.client(url, TIMEOUT_S) as api:
        api.base_url = httpx.URL(url.rstrip("/").removesuffix("/api/v1") + "/api/v1/")
        follower, said = CrewFollower(field, api), None
        while True:
            try:
                await follower.catch_up()
                problem = None
            except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
                problem = _in_words(error)
            if problem and problem != said:
                log.warning("cannot follow the crews at %s: %s", url, problem)
            elif said and not problem:
                log.info("following the crews at %s", url)
            said = problem
            await asyncio.sleep(EVERY_S)


def _in_words(error: Exception) -> str:
    if isinstance(error, httpx.HTTPStatusError):
        status = error.response.status_code
        return f"it answers {status}" + "; put a viewer's token in WATEROPS_TOKEN" * (status == 401)
    return "it does not answer" if isinstance(error, httpx.HTTPError) else "it is no waterops"
