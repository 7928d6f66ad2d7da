"""Reads tags from MQTT topics and publishes setpoints.

A payload that cannot be read is reported against its tag, and the last reading ages.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime

from connectors.field import Reading, Write
from connectors.mqtt.link import MqttLink, MqttSettings
from connectors.mqtt.payload import Topic, decode, encode_write


class MqttConnector(MqttLink):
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
        topic = self._settings.writes[write.tag]
        await self._publish(topic.name, encode_write(topic, write))
