"""Invariant 5: where the field does not do what has been ordered, the control room is told."""

from tests.system.simulation.invariants.check import Check
from tests.system.simulation.sites import NEARLY_FULL_M

NO_FLOW_S, PUMP_ALARM_DELAY_S = 120, 60


class Effects(Check):
    async def at_rest(self):
        for device in self.layout.remote:
            self._hold(device)
            if self.layout.meter(device):
                self._delivery(device)

    def _hold(self, device):
        """A setpoint that is on its way, or was lost, is left to the check on its read-back."""
        holds, tag = self.ledger.ruling(device, self.now_s), self.layout.feedback(device)
        is_unmet = (
            len(holds) == 1
            and not self.ledger.isolation(device, self.now_s)
            and self.oracle.is_sound(tag)
            and not self.oracle.reads_as(device, self.field.truth[tag], holds[0].value)
            and bool(self.field.truth[tag]) != bool(holds[0].value)
            and not (self.is_beating(device) and self._is_sent(device, holds[0].value))
        )
        if self.lasted_s(("unmet", device), is_unmet) >= self.timing.tick_s:
            self.require(
                5,
                "a hold that is not in effect is shown as a problem",
                any(f"{device} does not follow" in text for text in self.world.state.problems),
                lambda: f"{holds[0]} is not followed; the problems: {self.world.state.problems}",
            )

    def _is_sent(self, device, value):
        tag = self.layout.setpoint(device)
        last = next((w for w in reversed(self.field.log) if w.tag == tag), None)
        return last is not None and bool(last.value) == bool(value)

    def _delivery(self, pump):
        """Against a full tank, a sound pump moves no water either."""
        layout, oracle, timing = self.layout, self.oracle, self.timing
        tanks = layout.tanks_fed_by(pump)
        tags = [layout.feedback(pump), layout.meter(pump), *(layout.tag(t, "level") for t in tanks)]
        is_plain = (
            oracle.runs_dry(pump)
            and all(map(oracle.is_sound, tags))
            and all(max(oracle.levels[tank]) < NEARLY_FULL_M for tank in tanks)
        )
        # The twin must first say what flow to expect; each of the two delays ends at a tick.
        limit_s = timing.twin_s + sum(
            max(s, timing.tick_s) for s in (NO_FLOW_S, PUMP_ALARM_DELAY_S)
        )
        # While it alarms for another fault, its flow need not be watched.
        is_unnoticed = is_plain and not self.has_alarm(("pump",), pump.id)
        lasted_s = self.lasted_s(("dry", pump), is_unnoticed)
        if is_plain:
            self.require(
                5,
                "a pump that moves no water alarms",
                lasted_s <= limit_s,
                f"{pump} has run dry for {lasted_s} s, and nothing alarms",
            )
