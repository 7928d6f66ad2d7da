"""What happened in the time of a plan, and the reasons that are on record for it."""

from __future__ import annotations

from datetime import datetime, timedelta

from pydantic_core import to_json

from ops_service.api.views.plans import found_plan
from ops_service.planning.value import Value
from ops_service.planning.what_ifs.reasons import Reason
from ops_service.store.records import Command
from ops_service.store.store import Store

LEVEL_STEP_S, MOST_COMMANDS = 900, 1000


class SeenSwitch(Value):
    pump: str
    at: datetime
    running: bool


class PlanOutcome(Value):
    until: datetime
    """The end of the plan, or the present."""
    replaced_at: datetime | None
    """When the next plan began."""
    commands: list[Command]
    """Those that it gave."""
    levels_m: dict[str, list[tuple[datetime, float]]]
    """The twin's estimates, as means of 15 minutes."""
    running_at_start: dict[str, bool]
    """Of the scheduled pumps that have been seen."""
    switches: list[SeenSwitch]
    """Whoever caused them."""


class Reasons(Value):
    reasons: list[Reason]
    is_working: bool
    """More are being worked out; ask again shortly."""


def outcome_json(store: Store, plan_id: int, now: datetime) -> bytes:
    record, following = (
        found_plan(store.plans.get(plan_id), plan_id),
        store.plans.first_after(plan_id),
    )
    start = record.start
    until = max(min(start + timedelta(seconds=record.plan.horizon_s), now), start)

    def levels(tank: str) -> list[tuple[datetime, float]]:
        points = store.points("estimate", f"tank/{tank}/level_m", start, until, None, LEVEL_STEP_S)
        return [(p.at, round(p.value, 3)) for p in points if p.value is not None]

    # A pump did the opposite of its next switch or, if it has had none, what it does now.
    since, running = store.switches(start), store.setting("running") or {}
    running |= {pump: not is_on for pump, _, is_on in reversed(since)}
    outcome = PlanOutcome(
        until=until,
        replaced_at=following.start if following else None,
        commands=store.commands.like(start, until, "plan_id", [str(plan_id)], MOST_COMMANDS),
        levels_m={tank: levels(tank) for tank in record.plan.levels_m},
        running_at_start=running,
        switches=[
            SeenSwitch(pump=pump, at=at, running=on) for pump, at, on in since if at <= until
        ],
    )
    return to_json(outcome)


def reasons_json(store: Store, plan_id: int, is_working: bool) -> bytes:
    start = found_plan(store.plans.get(plan_id), plan_id).start
    own = (each for each in store.plan_reasons.between(start, start) if each.plan_id == plan_id)
    reasons = sorted(own, key=lambda each: each.at_s)
    return to_json(Reasons(reasons=list(reasons), is_working=is_working))
