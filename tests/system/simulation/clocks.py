"""True time, the clocks that may be wrong about it, and an event loop that never waits."""

import asyncio
import selectors
from datetime import UTC, datetime, timedelta

MONDAY = datetime(2026, 3, 2, tzinfo=UTC)


class Clocks:
    def __init__(self, start_hour):
        self.start = MONDAY + timedelta(hours=start_hour)
        self.true_s = 0
        self.service_error_s = self.field_error_s = 0
        self._booted_s = -1_000_000

    def true(self):
        return self.start + timedelta(seconds=self.true_s)

    def service(self):
        return self.start + timedelta(seconds=self.true_s + self.service_error_s)

    def monotonic(self):
        return float(self.true_s - self._booted_s)

    def reboot(self):
        self._booted_s = self.true_s - 20


class _Selector(selectors.SelectSelector):
    time_s = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("deadlock: every task waits, and no timer is set")
        self.time_s += timeout
        return []


class SimulatedLoop(asyncio.SelectorEventLoop):
    """Sleeps take no time and threads' work is done in place, so that a run repeats exactly."""

    def __init__(self):
        self._timer = _Selector()
        super().__init__(self._timer)

    def time(self):
        return self._timer.time_s

    async def let_pass(self, seconds):
        """At one leap, so that a short timer fires once and not many times."""
        self._timer.time_s += seconds
        for _ in range(2):
            await asyncio.sleep(0)

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future
