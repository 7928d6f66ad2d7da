"""Reads tags from MQTT topics and publishes setpoints.

A payload that cannot be read is reported against its tag, and the last reading ages.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from datetime import datetime

from connectors.field import Reading, Write, WriteError
from connectors.mqtt.link import MqttLink
from connectors.mqtt.payload import Topic, decode, encode_write
from connectors.mqtt.settings import MqttSettings
from connectors.mqtt.wire import Wire


class TopicLink(MqttLink):
    """Listens to one exact topic for each tag."""

    def __init__(
        self,
        name: str,
        settings: MqttSettings,
        listens_to: Mapping[str, Topic],
        deliver: Callable[[Reading], None],
        now: Callable[[], datetime],
    ) -> None:
        super().__init__(name, settings, deliver, now)
        self._tags_on: dict[str, list[tuple[str, Topic]]] = {}
        for tag, topic in listens_to.items():
            self._tags_on.setdefault(topic.name, []).append((tag, topic))

    @abstractmethod
    def _receive(self, tag: str, topic: Topic, payload: bytes, retained: bool) -> None:
        """Raises ValueError for a payload that makes no sense."""

    async def _begin(self, wire: Wire) -> None:
        self.tag_problems.clear()
        for name in await wire.subscribe(list(self._tags_on)):
            for tag, _ in self._tags_on[name]:
                self.tag_problems[tag] = f"the broker refused a subscription to {name}"

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        for tag, form in self._tags_on.get(topic, ()):
            try:
                self._receive(tag, form, payload, retained)
            except (ValueError, RecursionError) as error:
                self.tag_problems[tag] = f"{topic}: {error}"


class MqttConnector(TopicLink):
    def __init__(
        self,
        name: str,
        settings: MqttSettings,
        deliver: Callable[[Reading], None],
        now: Callable[[], datetime],
    ) -> None:
        super().__init__(name, settings, settings.reads, deliver, now)

    def _receive(self, tag: str, topic: Topic, payload: bytes, retained: bool) -> None:
        self._deliver(decode(tag, topic, payload, self._now(), retained))

    async def write(self, write: Write) -> None:
        """At least once, never retained; returns when the broker has it."""
        wire, topic = self._open_wire(), self._settings.writes.get(write.tag)
        if topic is None:
            raise WriteError(f"{write.tag} is not a written tag")
        if not math.isfinite(write.value):
            raise WriteError(f"{write.value} is not a number that can be written")
        life_s = max(math.ceil((write.expires - self._now()).total_seconds()), 1)
        await wire.confirm(wire.send(topic.name, encode_write(topic, write), 1, life_s=life_s))
