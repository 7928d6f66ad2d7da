"""Who may give which order. Every route that changes anything is checked against this table."""

from __future__ import annotations

from dataclasses import dataclass

from ops_service.store.accounts import Role


@dataclass(frozen=True)
class Authority:
    role: Role
    """The least."""
    person_only: bool = False
    """A program's token may not, whatever its role."""


OPERATOR, PERSON = Authority("operator"), Authority("operator", person_only=True)
ADMINISTRATOR = Authority("administrator")

ORDERS: dict[str, Authority] = {
    # By the name of the route. One that is not here is refused to everybody.
    "set_mode": OPERATOR,
    "send_command": OPERATOR,
    "add_hold": OPERATOR,
    "lift_hold": OPERATOR,
    "request_plan": OPERATOR,
    "approve_plan": OPERATOR,
    "reject_plan": OPERATOR,
    "add_prices": OPERATOR,
    "add_price_file": OPERATOR,
    "set_supply": OPERATOR,
    "publish_timetable": OPERATOR,
    "confirm_task": OPERATOR,
    "cancel_task": OPERATOR,
    "open_incident": OPERATOR,
    "add_evidence": OPERATOR,
    "add_note": OPERATOR,
    "request_proposal": OPERATOR,
    "settle_step": OPERATOR,
    "move_incident": PERSON,
    "approve_proposal": PERSON,
    "add_listening": OPERATOR,
    "add_stuck_valve": OPERATOR,
    "end_leak": OPERATOR,
    "acknowledge_alarm": OPERATOR,
    "shelve_alarm": OPERATOR,
    "write_in_logbook": OPERATOR,
    "hand_over": OPERATOR,
    "run_what_if": OPERATOR,
    "study_shutdown": OPERATOR,
    "trace_front": OPERATOR,
    "cause_event": OPERATOR,
    "set_learning": OPERATOR,
    "reset_learning": PERSON,
    "revoke_access": ADMINISTRATOR,
    # What some of those routes may turn out to be asking.
    "lift_isolation": PERSON,
    "approve_step": PERSON,
}
