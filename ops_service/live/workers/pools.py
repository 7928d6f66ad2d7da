"""Workers for the planners: processes on this machine, or those of a cluster.

A process that hangs or dies is replaced, and takes nothing with it.
"""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from ops_service.live.workers.cluster import Cluster, ClusterError
from ops_service.planning.parallel_search import Progress, Watcher
from ops_service.site.schema.service import Planning

Result = TypeVar("Result")

START_TIMEOUT_S, STOP_WAIT_S = 120, 0.05
NICENESS = 5
"""The control loop and the API go before the planners."""
STOPPED = "the workers were stopped"
PLANNERS = (
    "ops_service.planning.combined",
    "ops_service.planning.response.planner",
    "scipy.sparse.linalg",
    __name__,
)


class WorkerError(RuntimeError):
    pass


def process_pool(
    count: int, *, fork: bool = False, watcher: Watcher | None = None
) -> ProcessPoolExecutor:
    """`fork` spares each worker its imports, where that is safe: on Linux, with no other thread."""
    fork = fork and sys.platform == "linux" and threading.active_count() == 1
    method = "fork" if fork else "forkserver" if sys.platform == "linux" else "spawn"
    if method == "forkserver":  # imported once, so that a new worker is ready at once
        multiprocessing.set_forkserver_preload(list(PLANNERS))
    return ProcessPoolExecutor(
        count,
        multiprocessing.get_context(method),
        _start_worker,
        (0 if fork else NICENESS, watcher),
    )


def end_pool(pool: ProcessPoolExecutor) -> None:
    """Without waiting for what the workers are doing."""
    for process in _processes(pool):
        process.kill()
    pool.shutdown(cancel_futures=True)


def _processes(pool: ProcessPoolExecutor) -> list[BaseProcess]:
    # The executor has no public way to end a busy worker before Python 3.14.
    return list((pool._processes or {}).values())


def _start_worker(niceness: int, watcher: Watcher | None) -> None:
    Progress.watcher = watcher
    if hasattr(os, "nice"):
        with contextlib.suppress(OSError):
            os.nice(niceness)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _load_planners(_: int = 0) -> None:
    for name in PLANNERS:
        importlib.import_module(name)


def open_cluster(address: str) -> Cluster:
    """Waits until its workers are ready. Raises ClusterError."""
    cluster = Cluster(address)
    cluster.prepare(_load_planners).result()
    return cluster


class Workers:
    def __init__(self, keys: Planning) -> None:
        self.count = keys.workers
        self._starting = asyncio.Lock()
        self._cluster = None if keys.cluster is None else Cluster(keys.cluster)
        self._pool: ProcessPoolExecutor | None = None

    async def start(self) -> None:
        """Returns once the workers are ready, so that starting them uses none of a plan's time."""
        async with self._starting:
            if self._cluster is not None:
                with self._explaining(START_TIMEOUT_S):
                    await asyncio.wrap_future(self._cluster.prepare(_load_planners))
                return
            if not all(process.is_alive() for process in self.processes()):
                self.stop()
            if self._pool is None:
                self._pool = process_pool(self.count)
                with self._explaining(START_TIMEOUT_S):  # the first waits for the imports
                    await asyncio.to_thread(self._pool.submit, _load_planners)
                await self.map(_load_planners, range(self.count), START_TIMEOUT_S)

    async def map(
        self, function: Callable[[Any], Result], items: Sequence[object], timeout_s: float
    ) -> list[Result]:
        loop, executor = asyncio.get_running_loop(), self._cluster or self._pool
        if executor is None:
            raise WorkerError(STOPPED)
        with self._explaining(timeout_s):
            jobs = [loop.run_in_executor(executor, function, item) for item in items]
            async with asyncio.timeout(timeout_s):
                results = await asyncio.gather(*jobs, return_exceptions=True)
            for result in results:
                if isinstance(result, asyncio.CancelledError):
                    raise WorkerError(STOPPED)
                if isinstance(result, BaseException):
                    raise result
        return results  # type: ignore[return-value]

    def processes(self) -> list[BaseProcess]:
        """Those on this machine."""
        return _processes(self._pool) if self._pool else []

    def stop(self) -> None:
        if self._cluster is not None:
            self._cluster.shutdown(wait=False, cancel_futures=True)
        if self._pool is not None:
            # A killed process can be slow to go, as when it is swapped out.
            ending = threading.Thread(target=end_pool, args=[self._pool])
            ending.start()
            ending.join(STOP_WAIT_S)
        self._pool = None

    @contextlib.contextmanager
    def _explaining(self, timeout_s: float) -> Iterator[None]:
        try:
            yield
        except ClusterError as error:
            raise WorkerError(str(error)) from None
        except (BrokenProcessPool, TimeoutError) as error:
            self.stop()
            died = isinstance(error, BrokenProcessPool)
            raise WorkerError(
                "a worker process died" if died else f"no answer in {timeout_s:.0f} s"
            ) from None
