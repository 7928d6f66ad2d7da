"""The one gate to the field. It decides from plain facts, and has no state of its own."""

from __future__ import annotations

from dataclasses import dataclass

from ops_service.planning.devices import Device
from ops_service.planning.pumps.problem import PumpRules
from ops_service.site.schema.service import Dispatch, Mode

SPEED_TOLERANCE = 0.02
"""As a share of full speed: a drive that reads within this of its setpoint has reached it."""


@dataclass(frozen=True)
class Request:
    device: Device
    value: float
    by: str
    why: str
    plan_id: int | None = None
    """None for what a person or an incident has ordered."""
    is_persons: bool = False
    """A person's hold may start a pump that has had its starts."""


@dataclass(frozen=True)
class Span:
    """What a device other than a pump may be set to, besides 0."""

    least: float
    most: float
    tolerance: float
    unit: str = ""
    max_change_per_minute: float | None = None


@dataclass(frozen=True)
class Facts:
    mode: Mode
    rules: PumpRules | Span
    """A pump's are with its present run or rest, and its starts today."""
    value: float = 0.0
    unwritable: str | None = None
    data_problem: str | None = None
    unavailable: str | None = None
    is_dry: bool = False
    """It moves no water, so its minimum run time protects nothing."""
    isolated: str | None = None
    """Why the valve must stay shut."""
    station_full: Refusal | None = None
    """Why its station has no room for it to start."""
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


def permitted(facts: Facts) -> Refusal | None:
    """Whether anything may be written to the device."""
    if facts.mode == "advisory":
        return Refusal("mode", "the mode is advisory, which writes nothing")
    return Refusal("allow_list", facts.unwritable) if facts.unwritable else None


def standing(request: Request, facts: Facts, limits: Dispatch) -> Refusal | None:
    """Whether the service may be in control of the device for this request."""
    if refusal := permitted(facts):
        return refusal
    if facts.data_problem:
        return Refusal("stale_data", facts.data_problem)
    if request.plan_id is None:
        return None
    if facts.plan_problem:
        return Refusal("plan", facts.plan_problem)
    if not 0 <= facts.plan_age_s <= 60 * limits.max_plan_age_minutes:
        text = f"plan {request.plan_id} is not from the last {limits.max_plan_age_minutes:g} min"
        return Refusal("plan_age", text)
    if facts.mode == "approve" and not facts.approved:
        return Refusal("approval", "no approval is in force")
    return None


def out_of_range(device: Device, value: float, rules: PumpRules | Span) -> Refusal | None:
    if isinstance(rules, Span):
        least, most, what, unit = rules.least, rules.most, "setting", f" {rules.unit}".rstrip()
    else:
        least, most, what, unit = rules.slowest, rules.fastest, "speed", ""
    if value == 0 or least <= value <= most:
        return None
    span = f"{least:.4g}" + f" to {most:.4g}" * (most > least)
    return Refusal("range", f"{device} takes a {what} of 0 or {span}{unit}, not {value:g}")


def within_range(value: float, rules: PumpRules | Span) -> float:
    if isinstance(rules, Span):
        return min(max(value, rules.least), rules.most) if value else 0.0
    return min(max(value, rules.slowest), rules.fastest) if value else 0.0


def fastest_change(rules: PumpRules | Span, limits: Dispatch) -> float | None:
    """In a minute, between two values other than 0."""
    return (
        rules.max_change_per_minute
        if isinstance(rules, Span)
        else limits.max_speed_change_per_minute
    )


def tolerance(rules: PumpRules | Span) -> float:
    return rules.tolerance if isinstance(rules, Span) else SPEED_TOLERANCE


def check(request: Request, facts: Facts, limits: Dispatch) -> Refusal | None:
    """Whether this setpoint may be written now."""
    device, rules, runs = request.device, facts.rules, request.value > 0
    if refusal := standing(request, facts, limits) or out_of_range(device, request.value, rules):
        return refusal
    if facts.isolated and runs != (device.kind == "isolation"):
        return Refusal("isolation", facts.isolated)
    if runs and facts.unavailable:
        return Refusal("unavailable", facts.unavailable)
    if isinstance(rules, PumpRules) and runs != rules.running:
        return _switch(request, rules, facts)

    # From outside its range, the nearer end of the range is always within reach.
    change, most = (
        abs(request.value - within_range(facts.value, rules)),
        fastest_change(rules, limits),
    )
    if runs and facts.value and most and change > tolerance(rules):
        text = f"{device} may change by {most:g} a minute"
        if change > most + 1e-9:
            return Refusal("rate", f"{text}, not by {change:.2f}")
        if facts.since_last_command_s < 60:
            return Refusal("rate", text, 60 - facts.since_last_command_s)
    return None


def _switch(request: Request, rules: PumpRules, facts: Facts) -> Refusal | None:
    if not rules.running and rules.starts_made >= rules.max_starts and not request.is_persons:
        return Refusal("starts", f"pump {rules.id} has had its {rules.max_starts} starts today")
    least_s, kind = (rules.min_run_s, "run") if rules.running else (rules.min_rest_s, "rest")
    if rules.unchanged_for_s < least_s and not (
        facts.unavailable or (facts.is_dry and rules.running)
    ):
        had = rules.unchanged_for_s // 60
        text = f"pump {rules.id} must {kind} {least_s // 60} min and has had {had}"
        return Refusal(f"min_{kind}", text, least_s - rules.unchanged_for_s)
    return None if rules.running else facts.station_full
