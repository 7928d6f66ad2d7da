"""Takes an operator's hold or command whole, or else refuses it with no effect."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ops_service.live.clock import Clock
from ops_service.live.control.dispatch import Dispatcher
from ops_service.live.cycle.cycle import Cycle
from ops_service.live.orders.holds import Holds
from ops_service.live.records.journal import SERVICE, Journal
from ops_service.live.refusals import OrderConflict
from ops_service.live.sensing.live_state import LiveState
from ops_service.store.records import Command, Hold


@dataclass(frozen=True)
class ManualOrders:
    clock: Clock
    journal: Journal
    live_state: LiveState
    holds: Holds
    cycle: Cycle
    dispatcher: Dispatcher
    settle: Callable[[], Awaitable[None]]
    """Waits briefly for a command's write and its read-back."""

    def hold(self, hold: Hold) -> Hold:
        """Refuses one that the guard is known to refuse for good."""
        now = self.clock()
        self.holds.check_all([hold])
        if hold.kind == "pump" and hold.value and hold.start <= now and not hold.is_persons:
            rules = self.live_state.pump_rules(hold.target, now)
            if not rules.running and rules.starts_made >= rules.max_starts:
                raise OrderConflict(
                    f"{hold.device} has had its {rules.max_starts} starts today; "
                    "only a person's hold may start it again"
                )
        hold = self.holds.add(hold)
        self.cycle.request("a hold")
        return hold

    async def command(self, hold: Hold) -> tuple[Command, bool]:
        """Sends the setpoint now. Also returns whether the device is held there."""
        self.journal.flush()
        command, held = self.dispatcher.command(hold)
        if held is None:
            return command, False
        self.cycle.request("a hold")
        await self.settle()
        command = self.journal.store.commands.get(command.id) or command
        is_unwritten = self.dispatcher.writes.unwritten.get(command.device) == command.id
        if is_unwritten and not held.is_isolation:
            if any(each.id == held.id for each in self.holds):
                self.holds.lift(held, SERVICE, f"command {command.id} failed")
            return command, False
        return command, True
