"""The state machine of one isolation: a pure function.

docs/explanation/control-core.md has the diagram.
"""

from __future__ import annotations

from dataclasses import dataclass

from ops_service.store.order_records import Isolation, IsolationStage

CREW_AFTER_S = 120
"""A crew is called out after this long without a read-back, even if the valve is a slow one."""


@dataclass(frozen=True)
class ValveSeen:
    is_shut: bool | None
    """By a believable read-back from after the order; None without one."""
    unwritable: str | None
    """Why the latch cannot be written now."""
    is_write_due: bool
    """No write is under way, and the last one may have been lost."""
    waited_s: float
    """Since the order, the release, or the loss of the read-back."""
    confirm_s: float
    has_feedback: bool = True
    stays_shut: bool = False
    """Something other than the isolation may keep the valve shut."""
    needs_reopening: bool = False
    """A crew has shut it by hand."""
    is_after_crew: bool = False
    """The read-back is from well after any crew's word, so that it can deny that."""


@dataclass(frozen=True)
class Step:
    stage: IsolationStage
    detail: str = ""
    write: float | None = None
    """To the latch. The stage is stored first, so a release is never written twice."""
    crew: str | None = None
    """Why a crew must go out."""


def step(record: Isolation, seen: ValveSeen) -> Step:
    return _isolate(record, seen) if record.is_in_force else _release(record, seen)


def _isolate(record: Isolation, seen: ValveSeen) -> Step:
    write = 1.0 if seen.is_write_due and not seen.unwritable else None
    if record.shut_by_crew and not (seen.is_shut is False and seen.is_after_crew):
        return Step("shut", "a crew has shut it", write)
    if seen.is_shut:
        # Without its latch, the PLC reopens the valve as soon as the heartbeat stops.
        is_unsure = seen.unwritable or seen.waited_s >= min(seen.confirm_s, CREW_AFTER_S)
        crew = seen.unwritable or "its latch has not been written"
        return Step(
            "shut", "read back", write, crew if is_unsure and not record.latch_delivered else None
        )
    if seen.is_shut is None and record.stage == "shut" and record.latch_delivered:
        return Step("shut", write=write)  # a latch holds unseen

    why = "it reads as open" if seen.is_shut is False else "it cannot be read back"
    is_out = record.latch_delivered or write is not None or record.stage == "sent"
    is_late = seen.waited_s >= min(seen.confirm_s, CREW_AFTER_S) or record.stage == "shut"
    crew_why = seen.unwritable or (why if is_late else None)
    detail = why if record.stage == "shut" else "the latch is written"
    return Step("sent" if is_out else "ordered", detail, write, crew_why)


def _release(record: Isolation, seen: ValveSeen) -> Step:
    last = next(e.stage for e in reversed(record.steps) if not e.stage.startswith("release"))
    # Only a valve that its latch was seen to shut shows, by opening, that the latch is clear.
    was_latched_shut = last == "shut" and record.latch_delivered and not record.shut_by_crew
    if seen.is_shut is False and (was_latched_shut or not record.latched):
        return Step("released", "read back as open")
    crew = "a crew has shut it by hand" if seen.needs_reopening else None
    if record.stage == "release_ordered" and record.latched:
        if seen.unwritable or not seen.is_write_due:
            return Step("release_ordered", crew=seen.unwritable or crew)
        return Step("release_sent", "the latch is cleared", 0.0, crew)
    is_late = seen.waited_s > seen.confirm_s
    if not (record.latched or crew):
        # Only a prompt reading shows that the outstation was there to hear the release.
        is_heard = record.stage == "release_ordered" or (seen.is_shut is not None and not is_late)
        if seen.stays_shut and (is_heard or not seen.has_feedback):
            return Step("released", "no latch is set; the valve has other reasons to be shut")
        if record.stage == "release_ordered" and not seen.has_feedback:
            return Step("released", "nothing had been done to the valve")
    return Step(
        record.stage, crew=crew or ("it has not been read back as open" if is_late else None)
    )
