"""What the store keeps for those who come later: the logbook, and the reasons of plans."""

from __future__ import annotations

from datetime import datetime
from typing import Literal

from ops_service.planning.value import Value
from ops_service.planning.what_ifs.reasons import Reason
from ops_service.store.records import Numbered


class SummaryLine(Value):
    at: datetime | None
    text: str
    """The service's own words, in metric units."""
    by: str = ""
    note: str = ""
    """A person's words."""


class SummarySection(Value):
    title: str
    lines: list[SummaryLine]
    left_out: int = 0
    """Lines past the limit."""


class ShiftSummary(Value):
    since: datetime
    until: datetime
    sections: list[SummarySection]
    typed: list[str] = []
    """People's words that the lines' texts may quote. Their units are not to be converted."""


class LogbookEntry(Numbered):
    at: datetime
    by: str
    kind: Literal["note", "handover"] = "note"
    text: str
    to: str | None = None
    """Who takes over."""
    summary: ShiftSummary | None = None
    """Of a handover, as it stood then. Lists of entries leave it out."""


class ReasonRecord(Reason, Numbered):
    plan_id: int
