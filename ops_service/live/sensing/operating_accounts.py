"""What each source has given, each tank has turned over and each pump has run.

The accounts outlive a restart. Time that the service did not see counts at a limit's even rate.
"""

from __future__ import annotations

from dataclasses import replace
from datetime import date, datetime, time, timedelta

import numpy as np

from ops_service.live.records.journal import Journal
from ops_service.live.sensing.telemetry import Telemetry
from ops_service.planning.limits import MIN_PUMP_FLOW_LPS
from ops_service.planning.operating.limits import OperatingLimits
from ops_service.planning.operating.sources import Source, SourcePast
from ops_service.planning.value import Value
from ops_service.site.problems.operating import even_day_m3, operating_limits, year_past
from ops_service.site.site import Site
from ops_service.store.records import Point
from simulator_twin.arrays import Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.network.elements import DAY_S, HOUR_S

# These were chosen by judgement.
LONGEST_GAP_S = HOUR_S
"""A longer time between two estimates counts as unseen."""
NOISE_LPS = 2.0
DAYS_KEPT = 400


class Tally(Value):
    """Of one source or tank, on one day."""

    m3: float = 0.0
    seen_s: float = 0.0
    changes: int = 0


class Day(Value):
    sources: dict[str, Tally] = {}
    tanks: dict[str, Tally] = {}


class Current(Value):
    """The part that changes with each estimate."""

    at: datetime | None = None
    day: date | None = None
    today: Day = Day()
    last_hour: dict[str, list[tuple[datetime, float]]] = {}
    """By source: its flow at each estimate."""
    hours: dict[str, tuple[float, float]] = {}
    """By pump: the site file's `hours_run`, and the hours since it said so."""


class OperatingAccounts:
    def __init__(
        self, site: Site, journal: Journal, telemetry: Telemetry, now: datetime, step: timedelta
    ) -> None:
        """`step` is how far the clock has been set since the service last ran."""
        self._site, self._journal, self._telemetry = site, journal, telemetry
        self._limits = operating_limits(site, now, 0)
        self._now = Current.model_validate(journal.store.setting("operating_account") or {})
        saved = journal.store.setting("operating_days") or {}
        self._days = {date.fromisoformat(day): Day.model_validate(saved[day]) for day in saved}
        self._worn = {
            p for keys in site.keys.stations.values() if keys.even_wear for p in keys.pumps
        }
        self.shift(step)

    def shift(self, step: timedelta) -> None:
        """After a step of the clock, which is no time in which water flowed."""
        now = self._now
        recent = {
            name: [(at + step, lps) for at, lps in own] for name, own in now.last_hour.items()
        }
        self._now = now.model_copy(update={"at": now.at and now.at + step, "last_hour": recent})

    def note(self, estimate: Estimate) -> None:
        """Adds the time since the last estimate, at this estimate's flows."""
        if not self._limits:
            return
        site, at = self._site, estimate.at
        seconds = (at - self._now.at).total_seconds() if self._now.at else 0.0
        seconds = seconds if 0 < seconds <= LONGEST_GAP_S else 0.0
        metered_lps = self._limits.flows_lps(site.network, self._metered_lps(estimate)[None])[0]
        today_s = min(seconds, self._gone_s(at))
        with self._journal.store.transaction():
            if seconds > today_s:
                self._add(at - timedelta(seconds=seconds), seconds - today_s, metered_lps)
            self._add(at, today_s, metered_lps)
            self._follow_flows(estimate)
            hours = {
                pump: self._hours_after(pump, estimate, seconds) for pump in sorted(self._worn)
            }
            self._now = self._now.model_copy(update={"at": at, "hours": hours})
            self._journal.store.put_setting("operating_account", self._now.model_dump(mode="json"))
        for source in self._limits.sources:
            today_m3 = self.drawn_today_m3(source.id, at)
            self._journal.note(Point("estimate", f"source/{source.id}/today_m3", at, today_m3))

    def limits(self, start: datetime, horizon_s: int) -> OperatingLimits:
        """The site's, for a plan that begins now."""
        tanks, today = self._site.network.tanks, self._day(self._date(start))
        turned_over_m3 = {
            tanks[each.tank].id: _whole_m3(
                today.tanks.get(tanks[each.tank].id), self._gone_s(start), each.least_m3
            )
            for each in self._limits.turnovers
        }
        pasts = {source.id: self._past(source, start) for source in self._limits.sources}
        return operating_limits(self._site, start, horizon_s, pasts, turned_over_m3)

    def drawn_today_m3(self, source: str, at: datetime) -> float:
        today = self._date(at)
        even_m3 = even_day_m3(self._site.keys.sources[source], today)
        return _whole_m3(self._day(today).sources.get(source), self._gone_s(at), even_m3)

    def hours_run(self, pump: str) -> float:
        """A new figure in the site file is a new reading of the pump's hour meter."""
        stated = self._site.pump_keys(pump).hours_run
        then, since = self._now.hours.get(pump, (stated, 0.0))
        return stated + since * (then == stated)

    def _past(self, source: Source, start: datetime) -> SourcePast:
        keys, today = self._site.keys.sources[source.id], self._date(start)
        even_m3, days_m3 = even_day_m3(keys, today), {}
        for day in {*self._days, self._now.day or today}:
            if tally := self._day(day).sources.get(source.id):
                length_s = self._midnight_s(day + timedelta(days=1)) - self._midnight_s(day)
                days_m3[day] = _whole_m3(tally, length_s, even_m3)
        recent = [
            (int((at - start).total_seconds()), lps)
            for at, lps in self._now.last_hour.get(source.id, ())
        ]
        recent = [(min(at_s, 0), lps) for at_s, lps in recent if at_s > -HOUR_S]
        # A change that was too large already is not undone by another.
        reach_lps = source.max_change_lps_per_hour * np.array([-1, 1]) + (recent or [(0, 0)])[-1][1]
        return replace(
            year_past(keys, today, days_m3),
            today_m3=self.drawn_today_m3(source.id, start),
            changes_today=self._day(today).sources.get(source.id, Tally()).changes,
            last_hour=tuple((at_s, float(np.clip(lps, *reach_lps))) for at_s, lps in recent),
        )

    def _metered_lps(self, estimate: Estimate) -> Floats:
        """By link: a believed meter's reading, or else the twin's flow."""
        site, flows_lps = self._site, estimate.flows_lps.copy()
        for sensor in site.sensors:
            if sensor.measure == "flow" and sensor.name not in estimate.suspects:
                link, value = site.network.links[sensor.element], self._telemetry.value(sensor.name)
                # The noise of a meter on a shut link must not add up.
                if value is not None and max(abs(flows_lps[link]), abs(value) - NOISE_LPS) > 0:
                    flows_lps[link] = value
        return flows_lps

    def _add(self, at: datetime, seconds: float, flows_lps: Floats) -> None:
        self._turn_to(self._date(at))
        tanks, today = self._site.network.tanks, self._now.today
        books = {"sources": dict(today.sources), "tanks": dict(today.tanks)}
        entries = [("sources", source.id) for source in self._limits.sources]
        entries += [("tanks", tanks[each.tank].id) for each in self._limits.turnovers]
        for (book, name), lps in zip(entries, flows_lps.tolist(), strict=True):
            old = books[book].get(name, Tally())
            sums = {"m3": old.m3 + lps * seconds / 1000, "seen_s": old.seen_s + seconds}
            books[book][name] = old.model_copy(update=sums)
        self._now = self._now.model_copy(update={"today": Day(**books)})

    def _turn_to(self, day: date) -> None:
        now = self._now
        if now.day != day:
            self._days |= {now.day: now.today} if now.day else {}
            self._days = {
                d: each for d, each in self._days.items() if abs((day - d).days) < DAYS_KEPT
            }
            self._now = now.model_copy(update={"day": day, "today": self._days.pop(day, Day())})
            saved = {d.isoformat(): each.model_dump(mode="json") for d, each in self._days.items()}
            self._journal.store.put_setting("operating_days", saved)

    def _follow_flows(self, estimate: Estimate) -> None:
        """By the twin's flows, which have no noise and are those that a plan starts from."""
        now, last_hour = self._now, {}
        tallies = dict(now.today.sources)
        for source in self._limits.sources:
            flow_lps = source.flows_lps(estimate.flows_lps[None])
            before = now.last_hour.get(source.id, [])
            if before and source.is_change(np.array(before[-1][1]), flow_lps)[0]:
                old = tallies[source.id]
                tallies[source.id] = old.model_copy(update={"changes": old.changes + 1})
            kept = [each for each in before if 0 < (estimate.at - each[0]).total_seconds() < HOUR_S]
            last_hour[source.id] = [*kept, (estimate.at, round(float(flow_lps[0]), 2))]
        today = now.today.model_copy(update={"sources": tallies})
        self._now = now.model_copy(update={"today": today, "last_hour": last_hour})

    def _hours_after(self, pump: str, estimate: Estimate, seconds: float) -> tuple[float, float]:
        stated = self._site.pump_keys(pump).hours_run
        runs = estimate.flows_lps[self._site.network.links[pump]] > MIN_PUMP_FLOW_LPS
        return stated, self.hours_run(pump) - stated + bool(runs) * seconds / HOUR_S

    def _day(self, day: date) -> Day:
        return self._now.today if day == self._now.day else self._days.get(day, Day())

    def _date(self, at: datetime) -> date:
        return at.astimezone(self._site.zone).date()

    def _midnight_s(self, day: date) -> float:
        return datetime.combine(day, time(), self._site.zone).timestamp()

    def _gone_s(self, at: datetime) -> float:
        return at.timestamp() - self._midnight_s(self._date(at))


def _whole_m3(tally: Tally | None, span_s: float, even_day_m3: float) -> float:
    """What was seen in so much of a day, and the even rate for the rest of it."""
    tally = tally or Tally()
    return tally.m3 + even_day_m3 * max(span_s - tally.seen_s, 0) / DAY_S
