"""Watches the water quality at each node that has sensors for it."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import groupby

from ops_service.live.sensing.telemetry import Telemetry
from ops_service.site.schema.incidents import Response
from ops_service.site.schema.service import QUALITY_MEASURES
from ops_service.site.site import Site
from ops_service.site.tags import Tag
from ops_service.store.store import Store
from simulator_twin.quality.detection import Detector, Event, Signal

LEAST_INTERVAL_S, HELD_INTERVAL_S = 10, 300
"""Readings are judged no more often than the first; an unchanged value, as often as the second."""
RECALL, RECALL_STEP_S = timedelta(hours=26), 120
"""At a start, the detectors learn again from this much stored history, in such steps."""
NOUNS = {"ph": "pH", "toc": "TOC", "trip": "the trip contact", "quality": "a signal"}


@dataclass
class Station:
    node: str
    signals: list[Signal]
    detector: Detector
    limit_mg_per_l: float
    """The least contaminant that it is taken to show."""
    event: Event | None = None
    peak_mg_per_l: float | None = None
    watching: tuple[datetime, datetime] | None = None
    """The latest unbroken time in which it would have shown an event."""
    judged_s: float = 0.0
    values: dict[str, float] = field(default_factory=dict)


class Stations:
    def __init__(self, site: Site, store: Store, telemetry: Telemetry, now: datetime) -> None:
        self._site, self._telemetry = site, telemetry
        keys = site.keys.response or Response()
        tags = [t for t in site.tags.values() if t.measure in QUALITY_MEASURES and t.keys.connector]
        self.all: list[Station] = []
        for node, group in groupby(sorted(tags, key=_node), _node):
            own = list(group)
            measures = [tag.measure for tag in own]
            signals = [_signal(tag, keys, measures.count(tag.measure) == 1) for tag in own]
            direct = [
                s.above for s in signals if s.above and site.tags[s.name].measure == "contaminant"
            ]
            limit = min(direct, default=keys.detection_limit_mg_per_l)
            self.all.append(Station(node, signals, Detector(signals, keys.sensitivity), limit))
            self._recall(self.all[-1], store, now)

    def watch(self, now: datetime) -> None:
        telemetry, now_s = self._telemetry, now.timestamp()
        for station in self.all:
            pairs = ((signal.name, telemetry.value(signal.name)) for signal in station.signals)
            values = {name: value for name, value in pairs if value is not None}
            waited_s = now_s - station.judged_s
            is_news = values != station.values and (
                waited_s >= LEAST_INTERVAL_S or _trips(station, values)
            )
            if values and (is_news or waited_s >= HELD_INTERVAL_S):
                self._judge(station, now_s, values)

    def rewind(self) -> None:
        """A detector takes no time twice, so it starts afresh. Thresholds need no learning."""
        sensitivity = (self._site.keys.response or Response()).sensitivity
        for station in self.all:
            station.detector = Detector(station.signals, sensitivity)
            station.judged_s, station.watching = 0.0, None

    def _judge(self, station: Station, at_s: float, values: dict[str, float]) -> None:
        at, before = datetime.fromtimestamp(at_s, UTC), station.event
        station.event, station.values = station.detector.update(at_s, values), values
        if station.event:
            direct = [
                v for name, v in values.items() if self._site.tags[name].measure == "contaminant"
            ]
            earlier = [station.peak_mg_per_l] if before and station.peak_mg_per_l else []
            station.peak_mg_per_l = max([*direct, *earlier], default=None)
        if station.detector.ready or any(
            not s.watched for s in station.signals if s.name in values
        ):
            unbroken = station.watching and at - station.watching[1] <= timedelta(hours=1)
            station.watching = (station.watching[0] if station.watching and unbroken else at, at)
        station.judged_s = at_s

    def _recall(self, station: Station, store: Store, now: datetime) -> None:
        """Plays the stored readings again, so that a restart leaves no station blind."""
        rows: dict[float, dict[str, float]] = {}
        for signal in station.signals:
            for point in store.points("reading", signal.name, now - RECALL, now):
                if point.quality == "good" and point.value is not None:
                    at_s = point.at.timestamp() // RECALL_STEP_S * RECALL_STEP_S
                    rows.setdefault(at_s, {})[signal.name] = point.value
        for at_s in sorted(rows):
            self._judge(station, at_s, rows[at_s])


def _node(tag: Tag) -> str:
    return tag.keys.element or ""


def _signal(tag: Tag, keys: Response, is_only_one: bool) -> Signal:
    below, above = tag.alarm_limits
    usual = {"trip": 0.5, "contaminant": keys.detection_limit_mg_per_l}.get(tag.measure)
    noun = NOUNS.get(tag.measure, tag.measure)
    return Signal(
        tag.name,
        below,
        usual if above is None and below is None else above,
        watched=usual is None,
        label=noun if is_only_one and tag.measure != "quality" else f"{noun} ({tag.name})",
        unit=tag.unit,
    )


def _trips(station: Station, values: dict[str, float]) -> bool:
    return station.event is None and any(
        (s.above is not None and values[s.name] > s.above)
        or (s.below is not None and values[s.name] < s.below)
        for s in station.signals
        if s.name in values
    )
