"""Worker processes for the planners.

One that hangs or dies is replaced, and takes nothing with it.
"""

from __future__ import annotations

import asyncio
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from ops_service.site.live_schema import Planning

Result = TypeVar("Result")

START_TIMEOUT_S = 120


class WorkerError(RuntimeError):
    pass


def process_pool(count: int, *, fork: bool = False) -> ProcessPoolExecutor:
    """`fork` spares each worker its imports, where that is safe: on Linux, with no other thread."""
    fork = fork and sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork") if fork else multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, context, _start_worker)


def end_pool(pool: ProcessPoolExecutor) -> None:
    """Without waiting for what the workers are doing."""
    for process in _processes(pool):
        process.kill()
    pool.shutdown(cancel_futures=True)


def _processes(pool: ProcessPoolExecutor) -> list[BaseProcess]:
    # The executor has no public way to end a busy worker before Python 3.14.
    return list((pool._processes or {}).values())


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _load_planners(_: int) -> None:
    for name in (
        "ops_service.planning.combined",
        "ops_service.planning.response.planner",
        "scipy.sparse.linalg",
    ):
        importlib.import_module(name)


class Workers:
    def __init__(self, keys: Planning) -> None:
        self.count = keys.workers
        self._starting = asyncio.Lock()
        self._pool: ProcessPoolExecutor | None = None

    async def start(self) -> None:
        """Returns once the workers are ready, so that starting them uses none of a plan's time."""
        async with self._starting:
            if not all(process.is_alive() for process in self.processes()):
                self.stop()
            if self._pool is None:
                self._pool = process_pool(self.count)
                await self.map(_load_planners, range(self.count), START_TIMEOUT_S)

    async def map(
        self, function: Callable[[Any], Result], items: Sequence[object], timeout_s: float
    ) -> list[Result]:
        loop = asyncio.get_running_loop()
        try:
            jobs = [loop.run_in_executor(self._pool, function, item) for item in items]
            results = await asyncio.wait_for(
                asyncio.gather(*jobs, return_exceptions=True), timeout_s
            )
            for result in results:
                if isinstance(result, BaseException):
                    raise result
            return results  # type: ignore[return-value]
        except (BrokenProcessPool, TimeoutError) as error:
            self.stop()
            died = isinstance(error, BrokenProcessPool)
            raise WorkerError(
                "a worker process died" if died else f"no answer in {timeout_s:.0f} s"
            ) from None

    def processes(self) -> list[BaseProcess]:
        return _processes(self._pool) if self._pool else []

    def stop(self) -> None:
        if self._pool is not None:
            end_pool(self._pool)
        self._pool = None
