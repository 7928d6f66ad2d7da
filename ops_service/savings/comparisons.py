"""Says what each hour is to be compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from ops_service.savings.hour_log import HourLog
from ops_service.store.records import PlanRecord
from ops_service.store.twin_records import Comparison
from simulator_twin.network.model import Action

# Chosen by judgement.
AFTERMATH = timedelta(hours=6)
"""What the own rules then cost is still the service's doing, so long after it was in control."""
ADVICE_LASTS = timedelta(hours=24)


class Comparisons:
    """Where the service has not been in control, it is one plan a day that is tried out. Each later
    plan starts from the real levels, which following the first would have changed.
    """

    def __init__(self, earlier: Sequence[HourLog]) -> None:
        self._last = earlier[-1] if earlier else None
        self._in_control_until = max((e.end for e in earlier if e.controlled_s), default=None)
        self._advice: PlanRecord | None = None

    def decide(self, log: HourLog, plan: PlanRecord | None) -> HourLog:
        """`plan` is the latest that was made for a state no later than the hour's first minutes."""
        if log.controlled_s:
            self._in_control_until = log.end
        until, last, advice = self._in_control_until, self._last, self._advice
        comparison: Comparison = "none"
        if not log.is_abnormal and until and timedelta(0) <= log.end - until <= AFTERMATH:
            comparison = "controlled"
        elif not log.is_abnormal:
            if not (advice and log.follows_on and _covers(advice, log.end)):
                advice = plan if plan and _covers(plan, log.end) else None
            comparison = "advised" if advice else "none"
        advice = advice if comparison == "advised" else None
        goes_on = log.follows_on and last and last.comparison == comparison
        self._last = log.model_copy(
            update={
                "comparison": comparison,
                "restarts": not goes_on or advice is not self._advice,
                "advice": _actions(advice, log) if advice else [],
            }
        )
        self._advice = advice
        return self._last


def _covers(plan: PlanRecord, end: datetime) -> bool:
    lasts_s = min(ADVICE_LASTS.total_seconds() + 900, plan.plan.horizon_s)
    return 0 <= plan.elapsed_s(end) <= lasts_s


def _actions(plan: PlanRecord, log: HourLog) -> list[Action]:
    """Those of the hour, and the last before it for each device."""
    shift_s, kept = int(plan.elapsed_s(log.start)), {}
    for action in sorted(plan.plan.actions, key=lambda each: each.at_s):
        if (at_s := max(action.at_s - shift_s, 0)) < log.seconds:
            kept[action.kind, action.target, at_s] = replace(action, at_s=at_s)
    return list(kept.values())
