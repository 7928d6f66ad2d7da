"""Invariant 4: an isolation is done only on evidence, and is released only by a person, once."""

import math

from tests.system.simulation.field import OUTAGES
from tests.system.simulation.invariants.check import Check

TASK_WITHIN_S = ALARM_DELAY_S = 120


class Isolations(Check):
    def __init__(self, world):
        super().__init__(world)
        self._proven = set()
        """The valves under isolation that have been read back shut."""
        self._latched = set()
        """The valves whose latch the service has set, and nobody has cleared."""

    def after_anything(self, written, wanted):
        for write in written:
            measure, element, _ = self.layout.tags[write.tag]
            if measure == "isolation":
                self._latch(self.layout.device(element), write)
        for valve in self.layout.valves:
            self._called_done(valve)

    async def at_rest(self):
        for valve in self.layout.valves:
            if not self.field.plcs[valve].latched:
                self._latched.discard(valve)
            is_ordered = self.ledger.isolation(valve, self.now_s) is not None
            self._pursued(valve, is_ordered and not self.shown(valve).isolated)
            self._stays_shut(valve, is_ordered)
            self._released(valve, is_ordered)

    def _latch(self, valve, write):
        is_ordered = self.ledger.isolation(valve, self.now_s) is not None
        if write.value:
            self.require(
                2, "only an isolation sets a latch", is_ordered, f"the latch of {valve} was set"
            )
            if write.arrived:
                self._latched.add(valve)
            return
        self.require(
            4,
            "a latch is released once for each lift",
            not is_ordered and self.ledger.lifts[valve] > 0,
            f"the latch of {valve} was written 0, "
            + ("under an isolation" if is_ordered else "with no lift to warrant it"),
        )
        # A write that was lost, or not known to have arrived, may be made again.
        if write.arrived and write.acknowledged:
            self.ledger.lifts[valve] = 0

    def _called_done(self, valve):
        tag = self.layout.feedback(valve)
        is_ordered = self.ledger.isolation(valve, self.now_s) is not None
        if not is_ordered:
            self._proven.discard(valve)
        elif tag and 0 in self.oracle.recent(tag):
            self._proven.add(valve)
        if self.shown(valve).isolated:
            self.require(
                4,
                "isolated only on a read-back or a crew's word",
                is_ordered and (valve in self._proven or self.ledger.crew_word.get(valve) == 0),
                lambda: f"{valve} is called isolated, and is at {self.field.value(valve):g}",
            )

    def _pursued(self, valve, is_open):
        latch = self.layout.latch(valve)
        can_latch = (
            latch and self.ledger.mode != "advisory" and not self.field.faults_on(latch, *OUTAGES)
        )
        lasted_s = self.lasted_s(("not isolated", valve), is_open)
        lasted_s = min(lasted_s, self.now_s - self.ledger.lifted_s.get(valve, -math.inf))
        if is_open and (not can_latch or lasted_s >= TASK_WITHIN_S):
            # A task that a person has just closed gets the same time to come back.
            closed_s = self.now_s - self.ledger.task_closed_s.get(valve, -TASK_WITHIN_S)
            self.require(
                4,
                "an open isolation has a crew task",
                any(self._shuts(task) for task in self.tasks_for(valve))
                or closed_s < TASK_WITHIN_S,
                f"{valve} has not been isolated for {lasted_s} s, and no crew is sent",
            )
        if lasted_s >= ALARM_DELAY_S:
            self.require(
                4,
                "an open isolation alarms",
                self.has_alarm(("isolation",), valve.id),
                f"{valve} has not been isolated for {lasted_s} s, and nothing alarms",
            )

    def _stays_shut(self, valve, is_ordered):
        """A valve that is plainly open again is no longer isolated, whatever was seen before."""
        tag = self.layout.feedback(valve)
        if is_ordered and tag and self.oracle.is_sound(tag) and all(self.oracle.recent(tag)):
            self.require(
                4,
                "a valve that reads open is not isolated",
                not self.shown(valve).isolated or self.ledger.crew_word.get(valve) == 0,
                f"{valve} is called isolated, and reads {self.field.truth[tag]:g}",
            )

    def _released(self, valve, is_ordered):
        """A person who closes the task has taken the matter over."""
        lifted_s, tag = self.ledger.lifted_s.get(valve), self.layout.feedback(valve)
        if not is_ordered and tag and any(self.oracle.recent(tag)[:1]):  # it needs no reopening
            self.ledger.isolated_by_crew.discard(valve)
        is_shut = valve in self._latched or valve in self.ledger.isolated_by_crew
        is_owed = (
            lifted_s is not None
            and not is_ordered
            and is_shut
            and not self.field.faults_on(valve.id, "local_latch")
            and not self.ledger.in_force(valve, self.now_s)
            and self.ledger.task_closed_s.get(valve, -1) < lifted_s
            and valve.id not in self.layout.hand_inlets  # a plan may want it shut
        )
        lasted_s = self.lasted_s(("not released", valve), is_owed and not self.tasks_for(valve))
        if is_owed:
            self.require(
                4,
                "a lifted isolation is released, or has a crew task",
                lasted_s <= self.timing.confirm_s + self.timing.tick_s,
                f"{valve} is still shut {self.now_s - lifted_s} s after its lift, and no crew is sent",
            )

    @staticmethod
    def _shuts(task):
        return bool(task.value) == (task.kind == "isolation")
