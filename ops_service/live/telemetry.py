"""The latest believable value of each tag, in our units, and how fresh it is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from connectors.field import Connector, Reading
from ops_service.live.clock import Clock
from ops_service.live.journal import Journal
from ops_service.live.runs import Runs
from ops_service.site.site import Site
from ops_service.store.records import Point
from simulator_twin.screening import Screen
from simulator_twin.sensors import POSITIONS, Sensor
from simulator_twin.tracker import Switch


@dataclass(frozen=True)
class TagValue:
    value: float | None = None
    at: datetime | None = None
    objection: str | None = None
    """Why the newest reading was not believed."""
    received: datetime | None = None


class Telemetry:
    def __init__(self, site: Site, clock: Clock, journal: Journal, runs: Runs) -> None:
        self._site, self._clock, self._journal, self._runs = site, clock, journal, runs
        self.values = {
            name: TagValue()
            for name, tag in site.tags.items()
            if tag.keys.connector and not tag.is_written
        }
        self._screens = {
            name: Screen(site.tags[name].sensor() or Sensor(name, "flow", ""), site.network)
            for name in self.values
        }
        self._watchdogs = {
            tag.keys.connector: name for name, tag in site.tags.items() if tag.measure == "watchdog"
        }
        self.connectors: Mapping[str, Connector] = {}
        self.last_arrivals: dict[str, Reading] = {}
        """As they came, believed or not."""
        self._up_at: dict[str, datetime] = {}
        self._positions: dict[str, float] = {}
        self._switches: list[Switch] = []

    def take(self, reading: Reading) -> None:
        site, now = self._site, self._clock()
        self.last_arrivals[reading.tag] = reading
        tag, screen = site.tags[reading.tag], self._screens[reading.tag]
        value = None if reading.value is None else tag.from_field(reading.value)
        objection = screen.objection(value, reading.at, reading.quality, now)
        self._journal.counts["readings", "rejected" if objection else "accepted"] += 1
        quality = objection.split(":")[0] if objection else "good"
        self._journal.note(
            Point(
                "reading",
                tag.name,
                now if quality == "clock skew" else reading.at,
                value,
                None,
                quality,
            )
        )
        if objection or value is None:
            if objection != "out of order":  # the newer reading still stands
                self.values[tag.name] = replace(self.values[tag.name], objection=objection)
            return
        self.values[tag.name] = TagValue(value, reading.at, None, now)
        element, sensor = tag.keys.element or "", screen.sensor
        if tag.measure in POSITIONS and tag is site.feedback_tag(element):
            position = sensor.position(value)
            if abs(position - self._positions.get(element, 9)) > 0.002:
                self._positions[element] = position
                self._switches.append(Switch(reading.at, site.network.links[element], position))
            if element in site.pump_rules:
                self._runs.observe(element, min(reading.at, now), position != 0)

    def drain_switches(self) -> list[Switch]:
        switches, self._switches = self._switches, []
        return switches

    def known_at(self, name: str) -> datetime | None:
        """The last moment at which the tag is known to have had its value."""
        held, source = self.values[name], self._site.tags[name].keys.connector or ""
        connector, watchdog = self.connectors.get(source), self._watchdogs.get(source)
        if held.at is None or held.objection or name == watchdog:
            return held.at
        if (
            connector is None
            or not connector.reports_changes_only
            or name in connector.tag_problems
        ):
            return held.at
        # No news is then good news, for as long as the PLC, or else the link, is seen to live.
        if connector.connected:
            self._up_at[source] = self._clock()
        alive = self.values[watchdog].at if watchdog else self._up_at.get(source)
        return max(held.at, alive or held.at)

    def problem(self, name: str) -> str | None:
        """Why the tag's value cannot be relied on now."""
        if name not in self.values:
            return "it has no connector"
        held, known_at = self.values[name], self.known_at(name)
        limit_s = self._site.keys.dispatch.max_data_age_seconds
        age_s = None if known_at is None else (self._clock() - known_at).total_seconds()
        # A single spike leaves the last value standing; a source that says it is faulty does not.
        if (
            age_s is not None
            and age_s <= limit_s
            and not (held.objection or "").endswith("quality")
        ):
            return None
        connector = self.connectors.get(self._site.tags[name].keys.connector or "")
        cause = connector and (connector.problem or connector.tag_problems.get(name))
        if held.objection or age_s is None:
            return cause or held.objection or "no reading yet"
        if (
            not cause
            and held.at
            and held.received
            and (held.received - held.at).total_seconds() > limit_s
        ):
            cause = "it arrived that late; check the source's clock"
        return f"stale for {age_s:.0f} s" + (f": {cause}" if cause else "")

    def value(self, name: str) -> float | None:
        return None if self.problem(name) else self.values[name].value

    def fresh(self) -> dict[str, tuple[datetime, float]]:
        values = ((name, self.known_at(name), self.value(name)) for name in self.values)
        return {name: (at, value) for name, at, value in values if at and value is not None}

    def speed(self, pump: str) -> float | None:
        """As read back; 1 for a running pump that reports only its status."""
        tag = self._site.feedback_tag(pump)
        return None if tag is None or self.problem(tag.name) else abs(self._positions[pump])
