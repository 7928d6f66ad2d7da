"""The latest believable value of each tag, in our units, and how fresh it is."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from connectors.field import Connector, Reading
from ops_service.live.records.journal import Journal
from ops_service.live.sensing.link_positions import LinkPositions
from ops_service.live.sensing.outages import Outages
from ops_service.live.sensing.plausible_ranges import screen_for
from ops_service.live.sensing.pump_runs import Runs
from ops_service.live.sensing.source_clocks import SourceClocks
from ops_service.live.timekeeper import Timekeeper
from ops_service.planning.devices import Device
from ops_service.site.problems.valves import valve
from ops_service.site.schema.service import PERMISSIVES
from ops_service.site.site import Site
from ops_service.site.tags import Tag
from simulator_twin.estimation.screening import MAX_SKEW_S
from simulator_twin.estimation.sensors import POSITIONS

LEAST_FLUSH_LPS = 0.2
"""A hydrant's meter that reads less shows it shut."""
SAME_STATE_SHARE = 0.02
"""A speed or a position that differs by less is the same, but for noise."""
LATE_AFTER_GAPS, LEAST_LATE_S = 2.5, 15.0
"""A reading is overdue after so many of its tag's usual gaps, and at least this time."""
_MOVES = (*POSITIONS, "valve_position")
_STATES = (*_MOVES, "hydrant_flow", *PERMISSIVES)
"""These can change at a stroke, so the last good value says nothing once a newer one is bad."""


class TagValue(NamedTuple):
    value: float | None = None
    at: datetime | None = None
    objection: str | None = None
    """Why the newest reading was not believed."""
    received: datetime | None = None
    is_outdated: bool = False
    """The source has said otherwise since, though with a time that cannot be believed."""
    usual_gap_s: float | None = None
    """Between its readings. A long gap fades with time, and not with a batch of readings."""


def _is_skewed(held: TagValue) -> bool:
    return "skew" in (held.objection or "")


class Telemetry:
    def __init__(self, site: Site, time: Timekeeper, journal: Journal, runs: Runs) -> None:
        self._site, self._clock, self._journal, self._runs = site, time.now, journal, runs
        self.values = {
            name: TagValue()
            for name, tag in site.tags.items()
            if tag.keys.connector and not tag.is_written
        }
        self._screens = {name: screen_for(site, site.tags[name]) for name in self.values}
        sources = {name: site.tags[name].keys.connector or "" for name in self.values}
        self.source_clocks = SourceClocks(sources, time.pending_step)
        if time.step_at_start:
            self.source_clocks.shift(time.step_at_start)
        journal.expect_readings(self.values)
        self._sensors = [sensor.name for sensor in site.twin_sensors if sensor.name in self.values]
        self._watchdogs = {
            tag.keys.connector: name for name, tag in site.tags.items() if tag.measure == "watchdog"
        }
        self.connectors: Mapping[str, Connector] = {}
        self.last_arrivals: dict[str, Reading] = {}
        """As they came, believed or not."""
        self.changed: dict[str, None] = {}
        """The tags with news for the event stream, the longest waiting first."""
        self._max_ages_s = {name: site.max_age_s(name) for name in self.values}
        self._spoilt_at: dict[str, datetime] = {}
        """By tag whose newest reading is not good: the time of that."""
        self._outages = Outages()
        self._up_at: dict[str, datetime] = {}
        self._watchdog_moved: dict[str, datetime] = {}
        self.links = LinkPositions(site.network)
        saved = journal.store.setting("by_hand") or ()
        confirmed = ((Device(kind, name), value) for kind, name, value in saved)
        self.by_hand: dict[Device, float] = {
            each: value for each, value in confirmed if each in site.wiring.devices
        }
        for device, value in self.by_hand.items():
            self._follow_hand(device, value)

    def take(self, reading: Reading) -> None:
        if reading.is_historical:
            self._record_late(reading)
            return
        was_skewed = _is_skewed(self.values[reading.tag])
        if (was_skewed or self.source_clocks.corrects(reading.tag)) and self._is_repeat(reading):
            return  # one day the clock would reach its stamp, and it would pass for new
        self._take(reading)
        if was_skewed and (held := self.values[reading.tag]).objection is None:
            self._take_skewed_again(self._site.tags[reading.tag].keys.connector or "", held)

    def _sends_changes(self, name: str) -> bool:
        connector = self.connectors.get(self._site.tags[name].keys.connector or "")
        return connector is not None and connector.sends_changes(name)

    def _is_repeat(self, reading: Reading) -> bool:
        is_periodic = bool(self.connectors) and not self._sends_changes(reading.tag)
        return is_periodic and reading == self.last_arrivals.get(reading.tag)

    def _take_skewed_again(self, source: str, mended: TagValue) -> None:
        """The clocks agree again, and a source that sends only changes will not repeat itself."""
        for name, held in self.values.items():
            is_its = _is_skewed(held) and self._site.tags[name].keys.connector == source
            if is_its and mended.at and self._sends_changes(name):
                self._take(replace(self.last_arrivals[name], at=mended.at))

    def _record_late(self, reading: Reading) -> None:
        """It fills the history, and leaves the present alone."""
        name, now = reading.tag, self._clock()
        value = None if reading.value is None else self._site.tags[name].from_field(reading.value)
        at = reading.at + timedelta(seconds=self.source_clocks.behind_s.get(name, 0))
        if (at - now).total_seconds() > MAX_SKEW_S:
            self._record(name, now, value, "clock skew")
        elif value is None or reading.quality != "good":
            self._record(name, at, value, f"{reading.quality} quality")
        else:
            is_in_range = self._screens[name].is_in_range(value)
            self._record(name, at, value, "good" if is_in_range else "out of range")

    def _record(self, name: str, at: datetime, value: float | None, quality: str) -> None:
        self._journal.counts["readings", "accepted" if quality == "good" else "rejected"] += 1
        self._journal.reading(name, at, value, quality)

    def _may_be_news(self, tag: Tag, value: float, at: datetime) -> bool:
        """Of a reading with a wrong time: it may be a change that cannot wait, or that will not be
        sent again.
        """
        old = self.values[tag.name].value
        if old is None or self._sends_changes(tag.name):
            return value != old
        has_changed = not math.isclose(value, old, rel_tol=SAME_STATE_SHARE)
        return has_changed and tag.measure in _STATES and not self._outages.holds(tag.name, at)

    def _take(self, reading: Reading) -> None:
        site, now = self._site, self._clock()
        self.last_arrivals[reading.tag] = reading
        tag, screen = site.tags[reading.tag], self._screens[reading.tag]
        held, connector = self.values[tag.name], self.connectors.get(tag.keys.connector or "")
        value = None if reading.value is None else tag.from_field(reading.value)
        at, in_order = reading.at, connector is not None and connector.keeps_order
        if value is not None and reading.quality == "good":
            spoilt_at = self._spoilt_at.get(tag.name)
            at = self.source_clocks.translate(tag.name, at, now, spoilt_at or held.at, in_order)
            if spoilt_at and at < spoilt_at:  # a repeat of what it said before the fault
                self._record_late(reading)
                return
            self._spoilt_at.pop(tag.name, None)
        elif not (in_order or reading.is_inferred):
            own_at = min(at + timedelta(seconds=self.source_clocks.behind_s.get(tag.name, 0)), now)
            self._spoilt_at[tag.name] = max(
                own_at, self._spoilt_at.get(tag.name, held.at or own_at)
            )
        objection = screen.objection(value, at, reading.quality, now)
        quality, is_news = objection.split(":")[0] if objection else "good", False
        if value is not None and quality in ("out of order", "clock skew"):
            is_news = self._may_be_news(tag, value, at)
        if quality == "out of order" and not is_news:
            self._record_late(reading)
            return
        self._record(tag.name, now if quality == "clock skew" else at, value, quality)
        if objection or value is None:
            self.values[tag.name] = held._replace(
                objection=objection, is_outdated=is_news or held.is_outdated
            )
            return
        if held.at and held.received and tag.measure in _STATES:
            self._outages.note(tag.name, held.at, at, now - held.received)
        if tag.measure == "watchdog" and value != held.value:
            self._watchdog_moved[tag.name] = at
        usual_s = held.usual_gap_s
        if held.received and (gap_s := (now - held.received).total_seconds()) > 0:
            usual_s = max(gap_s, min(usual_s or 0, self._max_ages_s[tag.name]) - gap_s / 2)
        self.values[tag.name] = TagValue(value, at, None, now, False, usual_s)
        self.changed[tag.name] = None
        element = tag.keys.element
        if element and tag.measure in _MOVES and tag is self._link_feedback(element):
            if tag.measure == "valve_position":
                is_shut = value <= site.valve_keys(element).shut_below
                position = 0.0 if is_shut else valve(site, element).position(value)
            else:
                position = screen.sensor.position(value)
            self.links.see(element, position, at)
            if element in site.pump_rules or element in site.valve_rules:
                self._runs.observe(element, min(at, now), position != 0)

    def follow_stale_links(self) -> None:
        """Has the twin run a pump by its own rules while it cannot be seen, as its PLC will."""
        for pump in self._site.network.pumps:
            tag = self._link_feedback(pump.id)
            if tag and tag.name in self.values:
                self.links.set_lost(pump.id, bool(self.problem(tag.name)), self._clock())

    def set_by_hand(self, device: Device, value: float) -> None:
        """What a person has confirmed. A tag that reads the device back is believed before it."""
        self.by_hand[device] = value
        self._journal.store.put_setting("by_hand", [[*each, v] for each, v in self.by_hand.items()])
        self._follow_hand(device, value)

    def forget_by_hand(self, device: Device) -> None:
        """It has been seen to move since."""
        rest = {each: value for each, value in self.by_hand.items() if each != device}
        with self._journal.store.transaction():
            self._journal.store.put_setting("by_hand", [[*each, v] for each, v in rest.items()])
        self.by_hand = rest

    def _follow_hand(self, device: Device, value: float) -> None:
        tag = self._site.wiring.feedback(device)
        if device.kind == "valve" and not (tag and tag.measure == "valve_position"):
            self.links.see(device.id, valve(self._site, device.id).position(value), self._clock())

    def _link_feedback(self, link: str) -> Tag | None:
        wiring = self._site.wiring
        return wiring.tag_for("valve_position", link) or wiring.feedback(Device("pump", link))

    def shift(self, step: timedelta) -> None:
        """After a step of the clock: each value stays as old as it was."""
        for name, held in self.values.items():
            self.values[name] = held._replace(
                at=held.at and held.at + step, received=held.received and held.received + step
            )
            self._screens[name].shift(step)
        for times in (self._up_at, self._watchdog_moved, self._spoilt_at):
            times.update({name: at + step for name, at in times.items()})
        for part in (self.source_clocks, self.links, self._runs):
            part.shift(step)

    def known_at(self, name: str) -> datetime | None:
        """The last moment at which the tag is known to have had its value."""
        held, source = self.values[name], self._site.tags[name].keys.connector or ""
        connector, watchdog = self.connectors.get(source), self._watchdogs.get(source)
        if held.at is None or held.objection:
            return held.at
        # A gateway that has lost its PLC may go on sending the same values with new stamps.
        moved = self._watchdog_moved.get(watchdog or "")
        if watchdog and moved:
            still = (self.values[watchdog].at or moved) - moved
            if still.total_seconds() > self._max_ages_s[watchdog]:
                return min(held.at, moved)
        if name == watchdog:
            return held.at
        if connector is None or not connector.sends_changes(name) or name in connector.tag_problems:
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
        limit_s = self._max_ages_s[name]
        age_s = None if known_at is None else (self._clock() - known_at).total_seconds()
        # A single spike leaves the last value standing; a source that says it is faulty does not.
        is_voided = held.objection is not None and (
            held.is_outdated
            or held.objection.endswith("quality")
            or (self._site.tags[name].measure in _STATES and not _is_skewed(held))
        )
        if age_s is not None and age_s <= limit_s and not is_voided:
            return None
        connector = self.connectors.get(self._site.tags[name].keys.connector or "")
        cause = connector and (connector.problem or connector.tag_problems.get(name))
        if held.objection or age_s is None:
            mend = "; check the source's clock, or set time_source" * _is_skewed(held)
            return cause or f"{held.objection or 'no reading yet'}{mend}"
        if (
            not cause
            and held.at
            and held.received
            and (held.received - held.at).total_seconds() > limit_s
        ):
            cause = "it arrived that late; check the source's clock, or set time_source"
        return f"stale for {age_s:.0f} s" + (f": {cause}" if cause else "")

    def is_late(self, name: str, now: datetime) -> bool:
        """Its link is down or its next reading is overdue, though it may not be stale yet."""
        source = self._site.tags[name].keys.connector or ""
        connector = self.connectors.get(source)
        if connector and not connector.connected:
            return True
        if connector and connector.sends_changes(name):
            name = self._watchdogs.get(source, "")  # only that has a rhythm
        held = self.values.get(name)
        if held is None or held.received is None or held.usual_gap_s is None:
            return False
        patience_s = max(LATE_AFTER_GAPS * held.usual_gap_s, LEAST_LATE_S)
        return (now - held.received).total_seconds() > patience_s

    def value(self, name: str) -> float | None:
        return None if self.problem(name) else self.values[name].value

    def fresh(self) -> dict[str, tuple[datetime, float]]:
        values = ((name, self.known_at(name), self.value(name)) for name in self._sensors)
        return {name: (at, value) for name, at, value in values if at and value is not None}

    def shown(self, device: Device) -> float | None:
        """As read back; 1 for a running pump or an open valve that reports only its status."""
        tag = self._site.wiring.feedback(device)
        if tag is None or self.problem(tag.name):
            return None
        if tag.measure in POSITIONS:
            return abs(self._screens[tag.name].sensor.position(self.values[tag.name].value or 0))
        value = self.values[tag.name].value or 0.0
        is_shut = (
            value < LEAST_FLUSH_LPS if device.kind == "hydrant" else not self.links.seen[device.id]
        )
        return 0.0 if is_shut else value

    def hydrants_lps(self) -> dict[str, float]:
        hydrants = (Device("hydrant", name) for name in self._site.model.hydrants)
        flows = ((each, self.shown(each)) for each in hydrants)
        return {
            each.id: self.by_hand.get(each, 0.0) if flow is None else flow for each, flow in flows
        }
