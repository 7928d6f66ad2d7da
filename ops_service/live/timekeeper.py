"""Tells time passing from the clock being set, so that no step of the clock changes an order.

`now` stays on the old time until the step is taken. Taking it moves the dates of all open orders
by as much, in one transaction, so each lasts as long as it was given for.
"""

from __future__ import annotations

from datetime import datetime, timedelta

from ops_service.live.clock import Clock, Monotonic, boot_id
from ops_service.planning.value import Value
from ops_service.store.clock_steps import shift_open_orders
from ops_service.store.store import Store

LEAST_STEP_S = 5
"""A smaller difference from the monotonic clock is a time server's trimming, and no step."""
LONGEST_STRIDE_S = 3600
"""With no monotonic clock, a move further ahead than this, and than twice the last, is a step."""
LONGEST_ABSENCE = timedelta(days=7)
"""After a reboot, a longer gap is taken for a wrong clock, in which no time has passed."""
PROBATION_S = 3600
"""For so long after a start, the clock may yet be put back by a time server."""
MOST_STEPS_KEPT = 200


class Anchor(Value):
    at: datetime
    monotonic_s: float
    boot: str


class ClockRecord(Value):
    offset_s: float = 0.0
    """The sum of all steps."""
    steps: list[tuple[float, float]] = []
    """The steady time of each recent step, and the offset before it."""
    unseen_s: dict[int, float] = {}
    """By hold: time that passed while the service was down, on the clock's word alone."""
    approval_unseen_s: dict[int, float] = {}
    """The same for the plan's approval, by its id."""
    anchor: Anchor | None = None
    steps_back: int = 0

    @property
    def has_unseen(self) -> bool:
        return bool(self.unseen_s or self.approval_unseen_s)


class Timekeeper:
    def __init__(self, clock: Clock, monotonic: Monotonic | None, store: Store) -> None:
        self._clock, self._store = clock, store
        self.follow(monotonic)
        self._stride_s = 0.0
        self._record = ClockRecord.model_validate(store.setting("clock") or {})
        self._absence_s = 0.0
        alive = store.setting("alive")
        last = datetime.fromisoformat(alive["at"]) if alive else None
        self.step_at_start = self._find_step(last) if last else timedelta(0)
        self.last_alive = last and last + self.step_at_start
        """When the run before this one last worked, on the clock as it is now."""
        self._commit(self.step_at_start, self._at)
        self.started_s = self.steady_s()

    def follow(self, monotonic: Monotonic | None) -> None:
        self.monotonic, self._at = monotonic, self._clock()
        self._monotonic_s = monotonic() if monotonic else 0.0

    def now(self) -> datetime:
        return self._read()[0]

    def pending_step(self) -> timedelta:
        """How far the clock has been set since the last step was taken."""
        now, shown = self._read()
        return shown - now

    def steady_s(self) -> float:
        """For durations. It never steps."""
        return self.now().timestamp() - self._record.offset_s

    def take_step(self) -> timedelta:
        """If the store cannot be written this raises, and the service stays on the old time."""
        now, shown = self._read()
        if step := shown - now:
            self._commit(step, shown)
            self._at, self._stride_s = shown, max(step.total_seconds(), 0)
            self._monotonic_s = self.monotonic() if self.monotonic else 0.0
        elif self._record.has_unseen and self.steady_s() - self.started_s > PROBATION_S:
            self._record = self._record.model_copy(update={"unseen_s": {}, "approval_unseen_s": {}})
            self._commit(step, now)
        return step

    @property
    def steps_back(self) -> int:
        return self._record.steps_back

    def unseen(self, hold: int) -> timedelta:
        """By how much the hold's time may prove not to have run."""
        return timedelta(seconds=self._record.unseen_s.get(hold, 0))

    def ago(self, span: timedelta) -> datetime:
        """A date such that whatever bears an earlier one is truly older than `span`."""
        record, steady_s = self._record, self.steady_s()
        offsets = (
            offset for at_s, offset in record.steps if steady_s - at_s < span.total_seconds()
        )
        ahead_s = record.offset_s - min([record.offset_s, *offsets])
        if steady_s - self.started_s <= PROBATION_S:
            ahead_s += self._absence_s
        return self.now() - span - timedelta(seconds=ahead_s)

    def _read(self) -> tuple[datetime, datetime]:
        """The service's time, and what the clock shows."""
        shown = self._clock()
        moved_s = (shown - self._at).total_seconds()
        if self.monotonic is not None:
            monotonic_s = self.monotonic()
            passed_s = monotonic_s - self._monotonic_s
            if abs(moved_s - passed_s) > LEAST_STEP_S:
                return self._at + timedelta(seconds=passed_s), shown
            self._monotonic_s = monotonic_s
        elif not -LEAST_STEP_S <= moved_s <= max(LONGEST_STRIDE_S, 2 * self._stride_s):
            return self._at, shown
        self._at, self._stride_s = shown, moved_s if moved_s > 0 else self._stride_s
        return shown, shown

    def _find_step(self, last_alive: datetime) -> timedelta:
        anchor, slack = self._record.anchor, timedelta(seconds=LEAST_STEP_S)
        if anchor and self.monotonic and anchor.boot == boot_id():
            true = anchor.at + timedelta(seconds=self._monotonic_s - anchor.monotonic_s)
            if true >= last_alive - slack:
                return self._at - true if abs(self._at - true) > slack else timedelta(0)
        gap = self._at - last_alive
        if not -slack <= gap <= LONGEST_ABSENCE:
            return gap
        self._absence_s = max(gap.total_seconds(), 0)
        old, approval = self._record, self._store.setting("approval")

        def added(unseen_s: dict[int, float], orders: list[int]) -> dict[int, float]:
            return {order: unseen_s.get(order, 0) + self._absence_s for order in orders}

        holds = [hold.id for hold in self._store.holds.latest(-1)]
        approvals = [approval.get("id", 0)] if approval else []
        self._record = old.model_copy(
            update={
                "unseen_s": added(old.unseen_s, holds),
                "approval_unseen_s": added(old.approval_unseen_s, approvals),
            }
        )
        return timedelta(0)

    def _commit(self, step: timedelta, now: datetime) -> None:
        old, step_s, boot = self._record, step.total_seconds(), boot_id()
        refunds = _refunds(old.unseen_s, step_s)
        approval_refunds = _refunds(old.approval_unseen_s, step_s)
        steps = [*old.steps, (now.timestamp() - step_s - old.offset_s, old.offset_s)]
        record = ClockRecord(
            offset_s=old.offset_s + step_s,
            steps_back=old.steps_back + (step_s < 0),
            steps=steps[-MOST_STEPS_KEPT:] if step else old.steps,
            unseen_s={hold: s - refunds[hold] for hold, s in old.unseen_s.items()},
            approval_unseen_s={
                each: s - approval_refunds[each] for each, s in old.approval_unseen_s.items()
            },
            anchor=Anchor(at=now, monotonic_s=self.monotonic(), boot=boot)
            if self.monotonic and boot
            else None,
        )
        with self._store.transaction():
            if step:
                shift_open_orders(self._store, step, refunds, approval_refunds)
            self._store.put_setting("clock", record.model_dump(mode="json"))
            if alive := self._store.setting("alive"):
                self._store.put_setting("alive", alive | {"at": now.isoformat()})
        self._record = record


def _refunds(unseen_s: dict[int, float], step_s: float) -> dict[int, float]:
    """A step back that is no larger than the absence that the clock had claimed corrects that."""
    return {
        order: min(s, -step_s) if 0 < -step_s <= s + LEAST_STEP_S else 0.0
        for order, s in unseen_s.items()
    }
