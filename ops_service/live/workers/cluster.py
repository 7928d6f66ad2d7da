"""A Dask cluster as an executor.

Each job has a connection of its own. So there is nothing to mend once a scheduler is back, and
the scheduler forgets the jobs of a service that has gone.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
import pickle
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, ParamSpec, TypeVar

log = logging.getLogger(__name__)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

ANSWER_S = 10.0
"""How long a scheduler may be silent, or have no workers."""
PREPARE_S, WATCH_S = 20.0, 1.0
INSTALL = 'install the same waterops on every worker, with `pip install ".[dask]"`'


class ClusterError(RuntimeError):
    """The cluster could not do the work."""


class ClusterSetupError(ClusterError):
    """Trying again will not help until a setting or an installation is changed."""


class Cluster(Executor):
    """No method waits for the network: Dask is imported and run on another thread."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._jobs: set[Future[Any]] = set()
        self._has_warned = False

    def prepare(self, function: Callable[[], None]) -> Future[None]:
        """Checks the cluster, and calls the function on each worker that it has now."""
        return self._begin(self._prepare(function))

    def submit(
        self,
        function: Callable[Arguments, Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Future[Result]:
        return self._begin(self._run(functools.partial(function, *args, **kwargs)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Dask cannot interrupt a job that has begun; that one runs out its budget unheard."""
        for job in self._jobs.copy():
            if cancel_futures:
                job.cancel()
            elif wait and not job.cancelled():
                job.exception()

    def _begin(self, work: Coroutine[None, None, Result]) -> Future[Result]:
        job = asyncio.run_coroutine_threadsafe(work, _loop())
        self._jobs.add(job)
        job.add_done_callback(self._jobs.discard)
        return job

    async def _prepare(self, function: Callable[[], None]) -> None:
        async with self._client() as client:
            threads = await self._workers(client)
            if max(threads.values()) > 1 and not self._has_warned:
                self._has_warned = True
                log.warning(
                    "workers of the cluster at %s have several threads, which EPANET cannot use, "
                    "so plans will be poorer; start them with --nthreads 1",
                    self._address,
                )
            calls = client.run(pickle.loads, _pack(function), on_error="return")
            try:
                answers = await asyncio.wait_for(calls, PREPARE_S)
            except TimeoutError:
                return  # one stuck worker must not keep the others from their jobs
        for worker, answer in answers.items():
            if isinstance(answer, ImportError | ClusterSetupError):
                raise ClusterSetupError(f"the cluster's worker {worker}: {answer}; {INSTALL}")

    async def _run(self, function: Callable[[], Result]) -> Result:
        async with self._client() as client:
            from distributed import KilledWorker

            job = client.submit(pickle.loads, _pack(function), pure=False)
            outcome = asyncio.ensure_future(job)
            try:
                while not (await asyncio.wait([outcome], timeout=WATCH_S))[0]:
                    await self._workers(client)
            finally:
                outcome.cancel()
            if job.cancelled():
                raise ConnectionError("the connection was lost")
            error = outcome.exception()
        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"a job ended each worker that tried it, in the cluster at {self._address}; "
                "see their logs, and their --memory-limit"
            )
        if isinstance(error, ImportError | ClusterSetupError):
            raise ClusterSetupError(f"a worker of the cluster: {error}; {INSTALL}")
        result: Result = pickle.loads(outcome.result())
        return result

    async def _workers(self, client: Any) -> dict[str, int]:
        """The threads of each. A worker that is being restarted is waited for."""
        deadline = time.monotonic() + ANSWER_S
        while not (threads := await asyncio.wait_for(client.nthreads(), ANSWER_S)):
            if time.monotonic() > deadline:
                raise ClusterError(
                    "the cluster has no workers; start some with "
                    f"`dask worker {self._address} --nthreads 1 --nworkers N`"
                )
            await asyncio.sleep(WATCH_S / 10)
        return dict(threads)

    @contextlib.asynccontextmanager
    async def _client(self) -> AsyncIterator[Any]:
        client = _new_client(self._address)
        try:
            await asyncio.wait_for(client, 2 * ANSWER_S)
            yield client
        except (OSError, EOFError) as error:
            cause = error.__cause__ or error
            raise ClusterError(
                f"no answer from the cluster's scheduler at {self._address} "
                f"({str(cause).rpartition('>: ')[2] or 'it is silent'}); check that it runs and "
                "that both ends agree on TLS, or remove planning.cluster to plan on this machine"
            ) from None
        finally:
            with contextlib.suppress(Exception):  # the connection may be gone already
                await client.close(timeout=WATCH_S)


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="cluster", daemon=True).start()
    return loop


def _new_client(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise ClusterSetupError(
            'planning.cluster needs Dask; install it with `pip install ".[dask]"`, '
            "or remove that key"
        ) from None
    dask: Any = distributed  # most of it has no annotations
    for name in ("distributed", "distributed.client"):  # their failures are raised too
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        security = dask.Security()
        context = security.get_connection_args("client")["ssl_context"]
    except (OSError, ValueError) as error:
        raise ClusterSetupError(
            f"planning.cluster: cannot use Dask's TLS settings: {error}; "
            "check the files under distributed.comm.tls"
        ) from None
    if address.startswith("tls") and context is None:
        raise ClusterSetupError(
            "planning.cluster: tls:// needs ca-file, client.cert and client.key under "
            "distributed.comm.tls in Dask's configuration"
        )
    if address.startswith("tcp") and security.require_encryption:
        raise ClusterSetupError(
            "planning.cluster: Dask's configuration requires encryption; use tls://"
        )
    return dask.Client(
        address, asynchronous=True, set_as_default=False, timeout=ANSWER_S, security=security
    )


@dataclass(frozen=True)
class _Call:
    """Unpickling it makes the call. Dask sees only bytes, so it does not search a problem for
    tasks of its own, and the scheduler needs no waterops.
    """

    release: str
    function: bytes

    def __reduce__(self) -> tuple[Callable[[str, bytes], bytes], tuple[str, bytes]]:
        return _on_worker, (self.release, self.function)


def _pack(function: Callable[[], object]) -> bytes:
    return pickle.dumps(_Call(version("waterops"), pickle.dumps(function)))


def _on_worker(release: str, function: bytes) -> bytes:
    if (own := version("waterops")) != release:
        raise ClusterSetupError(f"it has waterops {own}, not {release}")
    return pickle.dumps(pickle.loads(function)())
