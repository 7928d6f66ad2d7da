"""Invariants 5 and 7: an accepted order stands for its true time, and is acted on or visibly not."""

import re
from datetime import timedelta

from tests.system.simulation.invariants.check import Check

PROBATION_S = 3600


class Orders(Check):
    def __init__(self, world):
        super().__init__(world)
        self._estimates = None

    def adopt(self):
        """Enters what incidents have ordered, and how the service has counted its downtime."""
        ledger, state = self.ledger, self.world.state
        listed = {hold.id: hold for hold in state.holds}
        if ledger.uncounted_s:
            ledger.postpone(self._uncounted_s(listed))
            ledger.uncounted_s = ()
        self._take_refunds(listed)
        for hold in state.holds:
            if hold.incident_id and hold.id not in ledger.orders:
                ledger.enter(hold, "incident", self._true_s(hold.start), self._true_s(hold.end))
        for order in list(ledger.orders.values()):
            may_be_replaced = order.owner == "incident" and not (
                order.is_isolation and order.start_s <= self.now_s
            )
            if order.id not in listed and (may_be_replaced or order.end_s <= self.now_s):
                del ledger.orders[order.id]
                if order.unseen_s:
                    ledger.lapsed[order.id] = order

    def _take_refunds(self, listed):
        """A clock that is put back soon after a reboot, by no more than the downtime that it
        claimed, may have been ahead. The service cannot tell, and may give that time back.
        """
        ledger, tick_s = self.ledger, self.timing.tick_s
        back_s, ledger.set_back_s = ledger.set_back_s, 0
        for order in [o for o in ledger.timed() if self._may_get_back(o, back_s)]:
            hold = listed.get(order.id)
            refund_s = self._true_s(hold.end) - order.end_s if hold else back_s
            if abs(refund_s - back_s) <= tick_s and (hold or order.id in ledger.lapsed):
                order.end_s += refund_s
                order.unseen_s -= refund_s
                if hold:
                    order.start_s = order.start_s if hold.begun else order.start_s + refund_s
                    ledger.orders[order.id] = ledger.lapsed.pop(order.id, order)
        shown = self.world.state.approval
        if ledger.approval and shown and 0 < back_s <= ledger.approval_unseen_s + tick_s:
            plan, end_s = ledger.approval
            if abs((refund_s := self._true_s(shown.expires) - end_s) - back_s) <= tick_s:
                ledger.approval = plan, end_s + refund_s
                ledger.approval_unseen_s -= refund_s
        if self.now_s - ledger.started_s > PROBATION_S:
            ledger.approval_unseen_s = 0
            for order in ledger.timed():
                order.unseen_s = 0
            ledger.lapsed.clear()

    def _may_get_back(self, order, back_s):
        return order.unseen_s > 0 and 0 < back_s <= order.unseen_s + self.timing.tick_s

    def after_tick(self, written):
        ledger, state = self.ledger, self.world.state
        listed = {h.id: h for h in state.holds if h.kind != "isolation" or h.value}
        self.require(
            7,
            "the mode is the one last chosen",
            state.mode == ledger.mode,
            lambda: f"it is {state.mode}, not {ledger.mode}",
        )
        for number in listed.keys() - ledger.orders.keys():
            self.require(7, "no order is revived", False, f"{listed[number]!r} is listed")
        for order in ledger.orders.values():
            hold = listed.get(order.id)
            holds = hold is not None and (
                order.is_isolation
                or (abs(self._true_s(hold.end) - order.end_s) <= 1 and self.now_s <= order.end_s)
            )
            is_stepped = self.world.clock_stepped_s >= order.start_s
            self.require(
                7,
                "an order outlives a clock step" if is_stepped else "an order lasts its true time",
                holds,
                lambda o=order, h=hold: f"{o} is listed as {h!r} at {state.at}",
            )
        self._approval(state.approval)

    async def at_rest(self):
        self._crews_are_sent()
        self._no_task_of_a_rejected_plan()
        for key, at_s in list(self.ledger.proposals.items()):
            # The dispatch step may wait for a slow proposal, which takes a tick.
            if self.lasted_s(("approved", key, at_s), True) >= 2 * self.timing.tick_s:
                del self.ledger.proposals[key]
                await self._proposal_went_out(*key)
        if (
            self._estimates is None
            and self.world.state.tanks[0].level_m is not None
            and self.now_s >= 2 * self.timing.tick_s
        ):
            at = self.world.state.at
            self._estimates = at, await self._estimates_until(at)

    async def at_end(self):
        if self.world.clock_stepped_s < 0:
            return
        kept = {plan["id"] for plan in await self.world.room.get("/plans", limit=200)}
        lost = [n for n in sorted(self.ledger.plans)[-150:] if n not in kept]
        self.require(7, "a clock step deletes no plan", not lost, f"plans {lost} are gone")
        if self._estimates:
            at, before = self._estimates
            after = await self._estimates_until(at)
            self.require(
                7,
                "a clock step deletes no estimate",
                before <= after,
                f"those of {sorted(before - after)} are gone",
            )

    async def _estimates_until(self, at):
        name = f"tank/{next(iter(self.layout.feeders))}/level_m"
        span = {"start": (at - timedelta(hours=1)).isoformat(), "end": at.isoformat()}
        found = await self.world.room.get("/history", kind="estimate", name=name, **span)
        return {point["at"] for point in found["points"]} if found else set()

    def _true_s(self, moment):
        return self.now_s + (moment - self.world.state.at).total_seconds()

    def _uncounted_s(self, listed):
        """A killed service knows when it was last alive only to within a tick."""
        choices = self.ledger.uncounted_s
        timed = [
            o for o in self.ledger.timed() if not self._may_get_back(o, self.ledger.set_back_s)
        ]
        ends = [(listed[o.id].end, o.end_s) for o in timed if o.id in listed]
        if self.ledger.approval and self.world.state.approval:
            ends.append((self.world.state.approval.expires, self.ledger.approval[1]))
        for end, end_s in ends[:1]:
            shift_s = self._true_s(end) - end_s
            if any(abs(shift_s - choice) <= self.timing.tick_s for choice in choices):
                return shift_s
        return min(choices)

    def _approval(self, shown):
        given = self.ledger.approval
        if given and self.now_s < given[1]:
            # A plan whose age the clock has put in doubt may lose its approval, visibly.
            if shown is None and self.world.clock_stepped_s >= self.now_s - self.timing.tick_s:
                self.ledger.proposals["plan", given[0]] = self.now_s
                self.ledger.approval = None
                return
            holds = (
                shown and shown.plan_id == given[0] and self._true_s(shown.expires) <= given[1] + 1
            )
            self.require(
                7, "an approval lasts its true time", holds, f"{given} is shown as {shown!r}"
            )
        elif shown:
            self.require(
                7, "no order is revived", given and self.now_s == given[1], f"{shown!r} is in force"
            )

    async def _proposal_went_out(self, incident, number):
        room = self.world.room
        key = (
            {"plan_id": number}
            if incident == "plan"
            else {"incident_id": incident, "proposal": number}
        )
        stages = [
            a["stage"] for a in await room.get("/approvals") or () if key.items() <= a.items()
        ]
        done = incident != "plan" and (await room.get(f"/incidents/{incident}"))["carried_out"]
        self.require(
            5,
            "an approval is carried out, or visibly ends",
            (done and done["number"] >= number)
            or {"superseded", "expired", "failed"} & set(stages)
            or (incident == "plan" and stages),
            f"the approval of {key} is at {stages}, and nothing went out",
        )

    def _crews_are_sent(self):
        """For a hold on a valve or hydrant that the service cannot write."""
        for device in self.layout.values:
            if device.kind == "pump" or (
                self.layout.setpoint(device) and self.ledger.mode != "advisory"
            ):
                continue
            holds = self.ledger.ruling(device, self.now_s)
            if len(holds) != 1 or self.ledger.isolation(device, self.now_s):
                continue
            # A crew is sent ahead of time, so what comes within its notice may take the task.
            hold, soon_s = holds[0], self.now_s + 1800
            if (
                self.ledger.ruling(device, soon_s) != holds
                or self.ledger.task_closed_s.get(device, -1e9) >= hold.start_s - 1800
            ):
                continue
            tag = self.layout.feedback(device)
            is_visible = bool(self.tasks_for(device)) or self.has_alarm(
                ("order", "device"), device.id
            )
            if tag and not self.oracle.is_sound(tag):
                continue
            seen = self.oracle.recent(tag) if tag else [self.field.value(device)]
            if all(bool(value) != bool(hold.value) for value in seen):
                self.require(
                    5,
                    "a hold that cannot be written has a crew task",
                    is_visible,
                    f"{hold} has none",
                )

    def _no_task_of_a_rejected_plan(self):
        if self.ledger.rejected:
            for task in self.world.state.tasks:
                if task.device and (named := re.search(r"\bplan (\d+)", task.text)):
                    # A later plan that wants the same may keep the task.
                    is_void = int(named[1]) in self.ledger.rejected and not self.oracle.planned(
                        task.device
                    )
                    self.require(5, "a rejected plan has no crew task", not is_void, task.text)
