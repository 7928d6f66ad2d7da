"""The simulated plant's side of MQTT: an outstation, and a broker where there is none."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from typing import Any

from connectors.field import TIMEOUT_S, Reading, Write, WriteError
from connectors.mqtt.client import TopicLink
from connectors.mqtt.link import MqttSettings
from connectors.mqtt.payload import Topic, decode, encode_readings

log = logging.getLogger(__name__)


class MqttPlc(TopicLink):
    def __init__(
        self,
        settings: MqttSettings,
        receive: Callable[[str, float], object],
        now: Callable[[], datetime],
    ) -> None:
        settings = replace(settings, client_id=None)  # the broker would drop the service's link
        super().__init__("simulated outstation", settings, settings.writes, lambda _: None, now)
        self._on_write = receive
        self._broker: Any = None
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Starts a broker of its own unless one is listening already. Raises OSError."""
        settings = self._settings
        if settings.sparkplug:
            raise OSError(
                "the simulated plant does not speak Sparkplug; "
                'rehearse on a copy with format = "json"'
            )
        try:
            (await asyncio.open_connection(settings.host, settings.port))[1].close()
        except OSError:
            self._broker = await _start_broker(settings)
        self._task = asyncio.create_task(self.run())
        for _ in range(round(100 * TIMEOUT_S)):
            if self.connected:
                return
            await asyncio.sleep(0.01)
        await self.stop()
        raise ConnectionError(self.problem)

    async def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])
        if self._broker is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._broker.shutdown(), TIMEOUT_S)

    async def publish(self, readings: Iterable[Reading]) -> None:
        by_topic: dict[str, list[tuple[Topic, Reading]]] = {}
        for reading in readings:
            topic = self._settings.reads[reading.tag]
            by_topic.setdefault(topic.name, []).append((topic, reading))
        with contextlib.suppress(WriteError):  # an outstation that is cut off drops its samples
            for name, pairs in by_topic.items():
                self._open_wire().send(name, encode_readings(pairs), qos=1)

    def _receive(self, tag: str, topic: Topic, payload: bytes, retained: bool) -> None:
        now = self._now()
        command = decode(tag, replace(topic, time_path="expires"), payload, now, retained)
        if command.value is not None and command.at >= now and not retained:
            self._on_write(tag, command.value)

    async def write(self, write: Write) -> None:
        raise WriteError("an outstation sends no commands")


async def _start_broker(settings: MqttSettings) -> Any:
    from amqtt.broker import Broker

    host, port = settings.host, settings.port
    if settings.tls or settings.version == "5":
        raise OSError(
            f"the simulated plant's own broker has no {'TLS' if settings.tls else 'MQTT 5'}; "
            "start a broker such as Mosquitto there first"
        )
    if settings.username is not None:
        log.warning("the simulated plant's broker on port %d does not check logins", port)
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{host}:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    return broker
