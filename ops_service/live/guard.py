"""The one gate to the field. It decides from plain facts, and has no state of its own."""

from __future__ import annotations

from dataclasses import dataclass

from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.live_schema import Dispatch, Mode

SPEED_TOLERANCE = 0.02


@dataclass(frozen=True)
class Request:
    pump: str
    speed: float
    by: str
    why: str
    plan_id: int | None = None
    """None for an operator's own command."""


@dataclass(frozen=True)
class Facts:
    mode: Mode
    rules: PumpRules
    """With the pump's present run or rest, and its starts today."""
    speed: float = 0.0
    unwritable: str | None = None
    data_problem: str | None = None
    unavailable: str | None = None
    since_last_command_s: float = float("inf")
    plan_age_s: float = 0.0
    plan_problem: str | None = None
    approved: bool = False


@dataclass(frozen=True)
class Refusal:
    rule: str
    text: str
    wait_s: float | None = None
    """Until the same request would pass, where only time is lacking."""


def standing(request: Request, facts: Facts, limits: Dispatch) -> Refusal | None:
    """Whether the service may be in control of the pump at all."""
    if facts.mode == "advisory":
        return Refusal("mode", "the mode is advisory, which writes nothing")
    if facts.unwritable:
        return Refusal("allow_list", facts.unwritable)
    if facts.data_problem:
        return Refusal("stale_data", facts.data_problem)
    if request.plan_id is None:
        return None
    if facts.plan_problem:
        return Refusal("plan", facts.plan_problem)
    if not 0 <= facts.plan_age_s <= 60 * limits.max_plan_age_minutes:
        return Refusal(
            "plan_age",
            f"plan {request.plan_id} is not from the last {limits.max_plan_age_minutes:g} min",
        )
    if facts.mode == "approve" and not facts.approved:
        return Refusal("approval", "no approval is in force")
    return None


def out_of_range(speed: float, rules: PumpRules) -> Refusal | None:
    if speed == 0 or rules.slowest <= speed <= rules.fastest:
        return None
    running = f"{rules.slowest:g}" + (
        f" to {rules.fastest:g}" if rules.fastest > rules.slowest else ""
    )
    return Refusal("range", f"pump {rules.id} takes a speed of 0 or {running}, not {speed:g}")


def check(request: Request, facts: Facts, limits: Dispatch) -> Refusal | None:
    """Whether this setpoint may be written now."""
    rules, runs = facts.rules, request.speed > 0
    if refusal := standing(request, facts, limits) or out_of_range(request.speed, rules):
        return refusal
    if runs and facts.unavailable:
        return Refusal("unavailable", facts.unavailable)
    if runs != rules.running:
        least_s, kind = (rules.min_run_s, "run") if rules.running else (rules.min_rest_s, "rest")
        if rules.unchanged_for_s < least_s and not facts.unavailable:
            text = (
                f"pump {rules.id} must {kind} {least_s // 60} min and has had "
                f"{rules.unchanged_for_s // 60}"
            )
            return Refusal(f"min_{kind}", text, least_s - rules.unchanged_for_s)
        if runs and rules.starts_made >= rules.max_starts:
            return Refusal("starts", f"pump {rules.id} has had its {rules.max_starts} starts today")
    elif runs and (change := abs(request.speed - facts.speed)) > SPEED_TOLERANCE:
        most = limits.max_speed_change_per_minute
        text = f"the speed of pump {rules.id} may change by {most:g} a minute"
        if change > most + 1e-9:
            return Refusal("rate", f"{text}, not by {change:.2f}")
        if facts.since_last_command_s < 60:
            return Refusal("rate", text, 60 - facts.since_last_command_s)
    return None
