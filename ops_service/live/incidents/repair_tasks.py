"""What a crew is told at each step of a repair."""

from __future__ import annotations

from collections.abc import Sequence

from ops_service.planning.incident_terms import RepairWork
from ops_service.planning.what_ifs.shutdown import Affected, Shutdown, ValveToShut
from ops_service.planning.wording import some
from ops_service.store.leak_records import LeakRecord


def shutdown_of(leak: LeakRecord) -> Shutdown | None:
    """That of the pipe on which a crew has found it."""
    return leak.shutdown if leak.shutdown and leak.shutdown.pipe == leak.pipe else None


def task_details(work: RepairWork, leak: LeakRecord, others: Sequence[LeakRecord]) -> str:
    """`others` are those whose mains must stay shut off."""
    shutdown = shutdown_of(leak)
    if work == "reopen":
        return _reopening(leak, shutdown if leak.shut_links else None, others)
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
    pumps = ", ".join(shutdown.pumps_to_stop)
    what = _valves(shutdown.valves, shutdown.sources_inside) or "what parts it from the network"
    return f"lock pumps {pumps} off at their panels, then " * bool(pumps) + f"shut {what}"


def _valves(valves: Sequence[ValveToShut], sources: Sequence[str]) -> str:
    named = ", ".join(f"{v.name} (pipe {v.link}, at {v.node})" for v in valves)
    outlets = f"the outlets of {', '.join(sources)}" * bool(sources)
    return " and ".join(filter(None, [named, outlets]))


def _reopening(leak: LeakRecord, shutdown: Shutdown | None, others: Sequence[LeakRecord]) -> str:
    """Valves of an order that was withdrawn may have been shut all the same."""
    needed = {name: other.id for other in others for name in _kept_shut(other)}
    valves, sources, pumps = (
        (shutdown.valves, shutdown.sources_inside, shutdown.pumps_to_stop)
        if shutdown
        else ([], [], [])
    )
    doubtful = [name for name in leak.ordered_valves if name not in [v.name for v in valves]]
    own = [*(valve.name for valve in valves), *sources, *pumps, *doubtful]
    kept = [f"{n} for leak {needed[n]}" for n in dict.fromkeys(own or needed) if n in needed]
    sources, pumps, doubtful = (
        [name for name in names if name not in needed] for names in (sources, pumps, doubtful)
    )
    what = _valves([valve for valve in valves if valve.name not in needed], sources)
    parts = [
        f"leave shut {', '.join(kept)}" * bool(kept),
        f"open {what}" if what else f"open all that was shut for leak {leak.id}" * (not own),
        f"check that nobody has left {', '.join(doubtful)} shut" * bool(doubtful),
        f"then put pumps {', '.join(pumps)} back in remote" * bool(pumps),
    ]
    return "; ".join(filter(None, parts))


def _kept_shut(leak: LeakRecord) -> list[str]:
    if (shutdown := shutdown_of(leak)) is None:
        return []
    return [*(v.name for v in shutdown.valves), *shutdown.sources_inside, *shutdown.pumps_to_stop]


def nobody_is_affected(shutdown: Shutdown) -> bool:
    effects = shutdown.replanned or shutdown.unanswered
    return not (shutdown.cut_off.consumers or effects is None or effects.low_pressure.consumers)


def _affected(what: str, affected: Affected) -> str:
    text = f"{what} for about {affected.people:,} people, at {some(affected.consumers)}"
    text += f", with priority consumers {', '.join(affected.priority)}" * bool(affected.priority)
    return text * bool(affected.consumers)
