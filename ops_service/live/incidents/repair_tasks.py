"""What a crew is told at each step of a repair."""

from __future__ import annotations

from ops_service.planning.incident_terms import RepairWork
from ops_service.planning.what_ifs.shutdown import Affected, Shutdown
from ops_service.planning.wording import some
from ops_service.store.leak_records import LeakRecord


def shutdown_of(leak: LeakRecord) -> Shutdown | None:
    """That of the pipe on which a crew has found it."""
    return leak.shutdown if leak.shutdown and leak.shutdown.pipe == leak.pipe else None


def task_details(work: RepairWork, leak: LeakRecord) -> str:
    shutdown = shutdown_of(leak)
    if work == "locate" and leak.area:
        return (
            f"listen at pipe {leak.area.listen_at}, and report what you find. It is near pipe "
            f"{leak.area.pipe} with a chance of {leak.area.probability:.0%}"
        )
    if work in ("locate", "repair") or shutdown is None:
        return leak.text
    if work == "warn":
        effects = shutdown.replanned or shutdown.unanswered
        low = _affected("low pressure", effects.low_pressure) if effects else ""
        return "; ".join(filter(None, [_affected("no water", shutdown.cut_off), low]))
    valves = ", ".join(f"{v.name} (pipe {v.link}, at {v.node})" for v in shutdown.valves)
    pumps, sources = ", ".join(shutdown.pumps_to_stop), ", ".join(shutdown.sources_inside)
    parts = [valves, f"the outlets of {sources}" * bool(sources)]
    what = " and ".join(filter(None, parts)) or "what parts it from the network"
    if work == "isolate":
        return f"lock pumps {pumps} off at their panels, then " * bool(pumps) + f"shut {what}"
    return f"open {what}" + f", then put pumps {pumps} back in remote" * bool(pumps)


def nobody_is_affected(shutdown: Shutdown) -> bool:
    effects = shutdown.replanned or shutdown.unanswered
    return not (shutdown.cut_off.consumers or effects is None or effects.low_pressure.consumers)


def _affected(what: str, affected: Affected) -> str:
    text = f"{what} for about {affected.people:,} people, at {some(affected.consumers)}"
    text += f", with priority consumers {', '.join(affected.priority)}" * bool(affected.priority)
    return text * bool(affected.consumers)
