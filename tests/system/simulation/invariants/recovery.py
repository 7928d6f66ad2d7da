"""Invariant 8: a fault hands back only what depends on it, and afterwards control comes back."""

import math
from collections import defaultdict

from tests.system.simulation.field import DEVICE_FAULTS, WRITE_FAULTS
from tests.system.simulation.invariants.check import Check
from tests.system.simulation.sites import MAX_STARTS, NEARLY_FULL_M, RETRY_S

LONGEST_BACK_OFF_S = HOUR_S = 3600
PLANS_FOR_EACH_CHANGE = 3


class Recovery(Check):
    def __init__(self, world):
        super().__init__(world)
        self._excused_s = defaultdict(lambda: -math.inf)
        """By device: when it last had a reason to be on its own rules."""
        self._was_local = {}

    async def at_rest(self):
        layout, now_s = self.layout, self.now_s
        for device in layout.remote:
            if self._is_excused(device):
                for mate in layout.covered_by(layout.heartbeat(device)):
                    self._excused_s[mate] = now_s
        for pump in layout.pumps:  # its standbys wait for the next plan
            is_local = not self.is_beating(pump)
            if is_local != self._was_local.get(pump) and self._excused_s[pump] == now_s:
                for tank in layout.tanks_fed_by(pump):
                    for other in map(layout.device, layout.feeders[tank]):
                        self._excused_s[other] = now_s
            self._was_local[pump] = is_local
        for device in layout.remote:
            if now_s - max(self._excused_s[device], self.world.upset_s) > self.timing.settle_s:
                rule = "control is kept, and comes back"
                if self.field.faults:
                    rule = "a fault elsewhere leaves a device in control"
                self.require(
                    8,
                    rule,
                    self.is_beating(device),
                    lambda d=device: f"{d} is on its own rules: {self.shown(d).why_local}",
                )

    async def at_end(self):
        """Plans for drift or a low tank have their own pause, and a failing planner is rightly
        tried again. Only the hourly limit counts those.
        """
        reasons = [plan["reason"] for plan in await self.world.room.get("/plans", limit=200)]
        made = [r for r in reasons if not r.startswith(("drift", "retry", "a shortfall", "tank "))]
        world = self.world
        changes = len(world.history.events) + world.faults_ended + world.give_ups + 1
        most = math.ceil(world.history.minutes / 60) + PLANS_FOR_EACH_CHANGE * changes
        self.require(
            8, "no storm of plans", len(made) <= most, f"{len(made)} plans, for {sorted(set(made))}"
        )
        cycles = world.workers.cycles
        most_in_hour = max((sum(at <= t < at + HOUR_S for t in cycles) for at in cycles), default=0)
        most = HOUR_S // RETRY_S + 8 + PLANS_FOR_EACH_CHANGE * len(world.history.events)
        self.require(
            8, "no storm of plans", most_in_hour <= most, f"{most_in_hour} cycles in one hour"
        )

    def _is_excused(self, device):
        ledger, oracle, now_s = self.ledger, self.oracle, self.now_s
        if self._is_troubled(device):
            for mate in self.layout.covered_by(self.layout.heartbeat(device)):
                oracle.troubled_s[mate] = now_s
            return True
        if ledger.mode == "advisory" or self.world.has_planner_failed:
            return True
        if "own rules keep the limits better" in (self.shown(device).why_local or ""):
            return self.world.history.planner == "real"  # no other admits a shortfall
        if not ledger.ruling(device, now_s) and not self._is_for_the_plan(device):
            return True
        return oracle.may_protect(device) or self._cannot_switch(device)

    def _is_troubled(self, device):
        """Something that it depends on is lost."""
        layout, oracle, field = self.layout, self.oracle, self.field
        levels = {tank: layout.tag(tank, "level") for tank in layout.feeders}
        read = [layout.feedback(device), layout.tag(device.id, "available")]
        read += [levels[tank] for tank in layout.tanks_fed_by(device)]
        written, plc = (layout.setpoint(device), layout.heartbeat(device)), field.plcs[device]
        return bool(
            not all(oracle.is_sound(tag) for tag in read if tag)
            or not any(map(oracle.is_sound, levels.values()))
            or field.faults_on(device.id, *DEVICE_FAULTS)
            or plc.latched
            or plc.by_hand == 0
            or self.ledger.isolation(device, self.now_s)
            or any(field.faults_on(tag, *WRITE_FAULTS) for tag in written)
            or self._is_backing_off(device)
            or self._is_level_doubted(device)
        )

    def _is_backing_off(self, device):
        """A pump is tried again only in automatic mode, and not against a full tank."""
        since_s = self.now_s - self.world.unanswered_s.get(device, -math.inf)
        if since_s <= LONGEST_BACK_OFF_S:
            return True
        tanks = self.layout.tanks_fed_by(device)
        is_full = any(max(self.oracle.levels[tank]) > NEARLY_FULL_M for tank in tanks)
        cannot_try = is_full or self.ledger.mode != "automatic" or self._cannot_switch(device, True)
        return device.kind == "pump" and self.oracle.is_doubted(device) and cannot_try

    def _is_for_the_plan(self, device):
        """A plan made while a valve was held leaves it out, and may stand until the next hour."""
        plan = self.oracle.followed_plan()
        if self.oracle.planned(device):
            # An approved plan that was made without a device stands until another is approved.
            return self.ledger.mode != "approve" or self.oracle.troubled_s[device] < plan.start_s
        return device.kind == "pump" and self.ledger.mode == "automatic" and plan is not None

    def _is_level_doubted(self, device):
        """The twin may doubt a sound level that a burst, or a device it cannot see, has moved."""
        if self.now_s - self.world.misled_s > HOUR_S:
            return False
        doubted = {tank.id for tank in self.world.state.tanks if not tank.measured}
        return bool(doubted & set(self.layout.tanks_fed_by(device))) or len(doubted) == len(
            self.layout.feeders
        )

    def _cannot_switch(self, device, is_trial=False):
        if device.kind != "pump":
            return False
        running = self.oracle.is_running(device)
        if not is_trial and all(bool(value) == running for value in self.oracle.wanted(device)):
            return False
        return self.oracle.must_wait(device) or (
            not running and self.shown(device).starts_today >= MAX_STARTS
        )
