"""Things that are done to a simulated plant at set times. They can be played again on another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from ops_service.site.schema.incidents import Incident
from simulator_twin.hydraulics.trace import Trace
from simulator_twin.plant.simulated_plant import SimulatedPlant


class Drill:
    def __init__(self) -> None:
        self._events: list[tuple[datetime, Callable[[SimulatedPlant], None]]] = []

    def contaminate(self, incident: Incident, start: datetime, at_once: bool = False) -> None:
        """The incident's minutes count from `start`; with `at_once`, it begins then."""
        start -= timedelta(minutes=incident.start_minute * at_once)
        source, rate = incident.source, incident.rate_g_per_s
        begin, end = (
            start + timedelta(minutes=m) for m in (incident.start_minute, incident.end_minute)
        )
        self._events.append((begin, lambda plant: plant.contaminate(source, rate)))
        self._events.append((end, lambda plant: plant.contaminate(source, 0)))

    def burst(self, pipe: str, flow_lps: float, at: datetime) -> None:
        """A flow of 0 mends it."""
        self._events.append((at, lambda plant: plant.burst(pipe, flow_lps)))

    def shut_off(self, links: Sequence[str], at: datetime) -> None:
        """Any others that were shut off are opened again."""
        self._events.append((at, lambda plant: plant.shut_off(links)))

    def advance(self, plant: SimulatedPlant, until: datetime) -> list[tuple[datetime, Trace]]:
        stretches, begin = [], plant.now
        for at, happen in sorted(self._events, key=lambda event: event[0]):
            if begin <= at < until:
                stretches += plant.advance(at)
                happen(plant)
        return stretches + plant.advance(until)
