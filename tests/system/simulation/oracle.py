"""What the service can know of the field, and what it may want of each device.

This is worked out from the ledger and the field's own records, never from the service's intents.
"""

import math
from collections import defaultdict, deque

from tests.system.simulation.field import DEVICE_FAULTS
from tests.system.simulation.sites import LOW_LEVEL_M, MIN_REST_S, MIN_RUN_S

LEVEL_NOISE_M = 0.05
"""Five standard deviations of a level reading."""
NEAR_LOW_M, NEAR_LOW_IN_BURST_M = 0.5, 0.9
"""Protection may act on a tank so near its low level: it can fall that far in 20 minutes."""
ANY_RUNNING = math.inf
"""Stands among the wanted values for any but 0."""


def is_near(device, value, wanted):
    """A plan moves no valve by less than 1%; speeds are exact but for rounding."""
    if wanted == ANY_RUNNING or not (value and wanted):
        return bool(value) == bool(wanted)
    return abs(value - wanted) <= (0.011 * wanted if device.kind == "valve" else 1e-3)


class Oracle:
    def __init__(self, world):
        self.world, self.layout, self.field = world, world.layout, world.field
        self.ledger, self.clocks, self.timing = world.ledger, world.clocks, world.timing
        self.levels = {tank: deque(maxlen=4) for tank in self.layout.feeders}
        """The true levels at the last ticks."""
        self._is_near_low, self._burst_s = {}, -math.inf
        self._running = {}
        self.switched_s = defaultdict(lambda: -math.inf)
        """By pump: the latest time at which the service can think that it started or stopped."""
        self._seen = {}
        self.troubled_s = defaultdict(lambda: -math.inf)
        """By device: when it last was in hand, out of sight or otherwise unfit to plan with."""
        self._doubted_s = {}
        """By pump that has failed to answer: until when the service may doubt it."""
        self._ran_dry, self._doubted_before_dry = set(), set()

    def follow_levels(self):
        if self.field.faults_on("", "burst"):
            self._burst_s = self.clocks.true_s
        near_m = NEAR_LOW_IN_BURST_M if self.clocks.true_s - self._burst_s <= 1200 else NEAR_LOW_M
        names = [tank.id for tank in self.field.site.network.tanks]
        for tank, level in zip(names, self.field.plant.levels_m().tolist(), strict=True):
            self.levels[tank].append(level)
            seen = self.recent(self.layout.tag(tank, "level"))
            self._is_near_low[tank] = min([level, *seen]) < LOW_LEVEL_M + near_m

    def follow_pumps(self):
        for pump in self.layout.pumps:
            tag = self.layout.feedback(pump)
            running = self.field.truth[tag] > 0
            changed = self._running.setdefault(pump, running) != running
            self._running[pump] = running
            if changed:
                self._seen[pump] = False
            is_defiant = self.field.faults_on(pump.id, *DEVICE_FAULTS)
            if is_defiant and not self._shows_unavailable(pump):
                self.note_unanswered(pump)
            elif self.runs_dry(pump):
                if pump not in self._ran_dry and self.is_doubted(pump):
                    self._doubted_before_dry.add(pump)
                self.note_unanswered(pump)
                self._ran_dry.add(pump)
            elif pump in self._ran_dry:  # only water shows that it is mended
                if running and self.is_sound(tag) and self.is_sound(self.layout.meter(pump)):
                    self._ran_dry.remove(pump)
                    if pump not in self._doubted_before_dry:  # water does not end that doubt
                        self._doubted_s[pump] = self.clocks.true_s + self.timing.tick_s
                    self._doubted_before_dry.discard(pump)
            elif changed and self._doubted_s.get(pump) == math.inf and self.is_sound(tag):
                self._doubted_s[pump] = self.clocks.true_s + self.timing.tick_s
            if not self._seen.get(pump, True):
                self.switched_s[pump] = self.clocks.true_s
                self._seen[pump] = self.field.spoilt_s[tag] < self.clocks.true_s

    def note_unanswered(self, device):
        self.world.unanswered_s[device] = self.troubled_s[device] = self.clocks.true_s
        self._doubted_s[device] = math.inf

    def is_doubted(self, pump):
        """It has failed to answer, and has not been seen to start or stop since."""
        return self.clocks.true_s <= self._doubted_s.get(pump, -1)

    def may_be_kept_as_it_is(self, pump):
        """For a shared heartbeat's sake, a pump that cannot follow may be told to stay as it is."""
        is_shared = len(self.layout.covered_by(self.layout.heartbeat(pump))) > 1
        was_troubled = self.clocks.true_s - self.troubled_s[pump] <= self.timing.settle_s
        if self.ledger.mode == "approve" and (plan := self.followed_plan()):
            was_troubled |= self.troubled_s[pump] >= plan.start_s  # it may be made without it
        is_hindered = self.may_be_unavailable(pump) or self.is_doubted(pump) or self.must_wait(pump)
        return is_shared and (was_troubled or is_hindered)

    def doubt_run_times(self):
        """After a clock step, and at each start after one, a run or rest may be counted afresh."""
        for pump, at_s in self.switched_s.items():
            if at_s > -math.inf:
                self.switched_s[pump] = self.clocks.true_s

    def is_running(self, pump):
        return self._running[pump]

    def runs_dry(self, pump):
        return self._running[pump] and bool(self.field.faults_on(pump.id, "dry"))

    def has_run_dry(self, pump):
        """And has not been seen to deliver since."""
        return pump in self._ran_dry

    def must_wait(self, pump):
        """For its minimum run or rest. The service sees a switch up to a tick after it."""
        least_s = MIN_RUN_S if self._running[pump] else MIN_REST_S
        return self.clocks.true_s - self.switched_s[pump] <= least_s + self.timing.tick_s

    def recent(self, tag):
        """The believable values that are not yet stale. A clock step that the field does not
        share may hide up to a tick of their age.
        """
        oldest_s = self.clocks.true_s - self.timing.max_age_s - self.timing.tick_s
        found = []
        for at_s, value in reversed(self.field.believable[tag]):
            if at_s < oldest_s:
                break
            found.append(value)
        return found

    def is_sound(self, tag):
        """A jump is believed at the third reading, so soundness takes as many to come back."""
        return self.clocks.true_s - self.field.spoilt_s[tag] > 3 * self.timing.tick_s

    def reads_as(self, device, reading, value):
        """Within the tolerances of docs/how-to/commissioning.md."""
        if not (reading and value) or self.layout.measure(self.layout.feedback(device)) == "status":
            return (reading > (0.2 if device.kind == "hydrant" else 0)) == (value > 0)
        tolerance = {"pump": 0.02, "valve": 0.5, "hydrant": 0.3 * value}[device.kind]
        return abs(reading - value) <= tolerance + 1e-6

    def may_protect(self, device):
        return any(self._is_near_low.get(tank) for tank in self.layout.tanks_fed_by(device))

    def _shows_unavailable(self, pump):
        tag = self.layout.tag(pump.id, "available")
        return bool(tag) and self.field.spoilt_s[tag] < self.clocks.true_s

    def may_be_unavailable(self, device):
        tag = self.layout.tag(device.id, "available")
        return bool(tag) and 0 in self.recent(tag)

    def followed_plan(self):
        ledger, world = self.ledger, self.world
        number = world.state.plan_id if world.state and ledger.mode == "automatic" else None
        if ledger.mode == "approve" and ledger.approval and self.clocks.true_s < ledger.approval[1]:
            number = ledger.approval[0]
        return (
            None
            if number in ledger.rejected or world.has_planner_failed
            else ledger.plans.get(number)
        )

    def planned(self, device):
        plan = self.followed_plan()
        return plan.values(device.id, self.clocks.true_s, self.clocks.service()) if plan else set()

    def wanted(self, device, holds_at_s=None):
        """The values at which it may be kept now. With none, it must be on its own rules."""
        ledger, now_s = self.ledger, self.clocks.true_s if holds_at_s is None else holds_at_s
        if ledger.mode == "advisory":
            return set()
        if ledger.isolation(device, now_s):
            return {0.0}
        if not self.recent(self.layout.feedback(device)):
            return set()
        holds = ledger.ruling(device, now_s)
        values = {hold.value for hold in holds} or self.planned(device)
        is_personal = bool(holds) and all(hold.owner == "person" for hold in holds)
        if device.kind == "pump" and self.may_protect(device) and not is_personal:
            values.add(ANY_RUNNING)
        if values and device.kind == "pump":
            if self.may_be_kept_as_it_is(device):
                values.add(self.field.believable[self.layout.feedback(device)][-1][1])
            if self.is_doubted(device) and not holds and ledger.mode == "automatic":
                values |= {0.0, ANY_RUNNING}  # to see whether it answers again
        return values

    def all_wanted(self):
        return {device: self.wanted(device) for device in self.layout.remote}
