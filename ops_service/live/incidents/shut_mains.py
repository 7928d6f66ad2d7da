"""Takes a crew's word that a main is shut off, or open again."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

from ops_service.live.clock import Clock
from ops_service.live.incidents.repair_tasks import shutdown_of
from ops_service.live.leaks.register import LeakRegister
from ops_service.live.orders.holds import MAX_HOLD, Holds
from ops_service.live.refusals import OrderConflict, OrderError
from ops_service.planning.devices import Device
from ops_service.site.site import Site
from ops_service.store.leak_records import LeakRecord, Pause
from ops_service.store.records import Hold


@dataclass(frozen=True)
class ShutMains:
    site: Site
    clock: Clock
    leaks: LeakRegister
    holds: Holds

    def shut_off(self, leak: LeakRecord, by: str) -> None:
        """Holds keep the service from working a pump or a valve that the crew has shut."""
        if leak.shut_links or (shutdown := shutdown_of(leak)) is None:
            return
        now, shut = self.clock(), list(dict.fromkeys([*shutdown.closed, *shutdown.pumps_to_stop]))
        text, pauses = f"Pipe {leak.pipe} is shut off", [*leak.pauses, Pause(start=now)]
        self.leaks.change(leak.id, by, text, shut_links=shut, pauses=pauses)
        for device in (Device(kind, name) for name in shut for kind in ("pump", "valve")):
            if device in self.site.wiring.remote:
                hold = Hold(
                    kind=device.kind, target=device.id, value=0, start=now, end=now + MAX_HOLD,
                    by=by, why=f"the shutdown for leak {leak.id}", incident_id=leak.incident_id,
                    leak_id=leak.id,
                )  # fmt: skip
                with contextlib.suppress(OrderError, OrderConflict):  # the twin knows all the same
                    self.holds.add(hold)

    def reopen(self, leak: LeakRecord, by: str) -> None:
        for hold in [each for each in self.holds if each.leak_id == leak.id]:
            self.holds.lift(hold, by, "the main is open again")
        pauses = [Pause(start=each.start, end=each.end or self.clock()) for each in leak.pauses]
        text = f"Pipe {leak.pipe} is open again" + ", and still leaks" * (not leak.ended_at)
        self.leaks.change(
            leak.id, by, text * bool(leak.shut_links), shut_links=[], ordered_valves=[],
            pauses=pauses,
        )  # fmt: skip
