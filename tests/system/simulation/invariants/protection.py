"""Invariant 3: a tank that is low and falling is not starved by the service."""

from itertools import pairwise

from tests.system.simulation.invariants.check import Check
from tests.system.simulation.oracle import LEVEL_NOISE_M
from tests.system.simulation.sites import LOW_LEVEL_M


class Protection(Check):
    def after_tick(self, written):
        for tank, feeders in self.layout.feeders.items():
            if self._is_low_and_falling(tank):
                for device in map(self.layout.device, feeders):
                    self._feeder(tank, device, written)

    def _is_low_and_falling(self, tank):
        """By more than a reading's noise, and for long enough to have been seen."""
        levels = self.oracle.levels[tank]
        return (
            levels[-1] < LOW_LEVEL_M - LEVEL_NOISE_M
            and levels[0] - levels[-1] > LEVEL_NOISE_M
            and all(before > after for before, after in pairwise(levels))
            and self.oracle.is_sound(self.layout.tag(tank, "level"))
            and self.now_s - self.world.upset_s >= 3 * self.timing.tick_s
        )

    def _feeder(self, tank, device, written):
        tag, level = self.layout.heartbeat(device), self.oracle.levels[tank][-1]
        sent = next(
            (
                w
                for w in reversed(self.field.log)
                if w.tag == self.layout.setpoint(device) and w.acknowledged
            ),
            None,
        )
        is_starved = (
            any(w.tag == tag and w.arrived for w in written)
            and self.field.registers.get(device) == 0
            and not (sent and sent.value and not sent.arrived)
        )
        is_isolated = self.ledger.isolation(device, self.now_s)
        holds = self.ledger.ruling(device, self.now_s)
        if is_isolated or any(hold.owner == "person" and not hold.value for hold in holds):
            if is_starved:
                self.require(
                    3,
                    "an order that outranks protection alarms",
                    self.has_alarm(("protection",), tank, device.id),
                    f"tank {tank} is at {level:.2f} m, {device} is kept off, and nothing alarms",
                )
        else:
            self.require(
                3,
                "a low tank's feeder is not kept off",
                not is_starved,
                f"tank {tank} is at {level:.2f} m and falling, and {device} is kept at 0",
            )
