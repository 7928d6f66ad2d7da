"""A process for requests that would hold up the control loop. A thread would hold the GIL."""

from __future__ import annotations

import asyncio
import contextlib
import operator
from collections.abc import Callable
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from ops_service.live.refusals import Busy
from ops_service.live.workers.pools import STOPPED, WorkerError, Workers
from ops_service.site.schema.service import Planning
from ops_service.store.store import Store

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MOST_WAITING = 64
"""With the one under way. A browser asks for six things at a time."""
TIME_LIMIT_S = 60.0


class RequestWorker:
    """It starts at the first request, takes one at a time, and ends when the store closes.

    One that dies or passes the time limit fails that request with a WorkerError, and is replaced.
    Arguments and results are copied on the loop's process, so they should be bytes or arrays
    where they are large.
    """

    def __init__(self, store: Store, most_waiting: int = MOST_WAITING) -> None:
        self._folder, self._most_waiting = store.folder, most_waiting
        self._workers = Workers(Planning(workers=1))
        self._turn, self._waiting, self._is_closed = asyncio.Lock(), 0, False
        store.before_closing(self._close)

    async def run(
        self,
        function: Callable[Arguments, Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        if self._waiting >= self._most_waiting:
            raise Busy(
                f"{self._most_waiting} such requests are waiting, which is the limit; "
                "try again shortly"
            )
        self._waiting += 1
        try:
            async with self._turn:
                if self._is_closed:
                    raise WorkerError(STOPPED)
                try:
                    await self._workers.start()
                except OSError as error:  # as when memory or file handles have run out
                    self._workers.stop()
                    raise WorkerError(f"no worker process can be started: {error}") from None
                job = partial(function, *args, **kwargs)
                results: list[Result] = await self._workers.map(operator.call, [job], TIME_LIMIT_S)
                return results[0]
        finally:
            self._waiting -= 1

    async def read(
        self,
        function: Callable[Concatenate[Store, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """The function is first given the store, read-only, as it is when its turn comes."""
        return await self.run(partial(_with_store, self._folder, function, *args, **kwargs))

    def processes(self) -> list[BaseProcess]:
        return self._workers.processes()

    def _close(self) -> None:
        self._is_closed = True
        self._workers.stop()


def _with_store(
    folder: Path, function: Callable[..., Result], /, *args: object, **kwargs: object
) -> Result:
    # Opened each time: a reader that stayed would keep the write-ahead log from being reused.
    with contextlib.closing(Store(folder, read_only=True)) as store:
        return function(store, *args, **kwargs)
