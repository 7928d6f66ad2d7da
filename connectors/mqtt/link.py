"""A connection to an MQTT broker that delivers messages on the event loop."""

from __future__ import annotations

import asyncio
import contextlib
import uuid
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from connectors.field import TIMEOUT_S, Connector, Reading, WriteError
from connectors.mqtt.payload import Topic

KEEPALIVE_S = 5


@dataclass(frozen=True)
class MqttSettings:
    host: str
    port: int
    reads: Mapping[str, Topic]
    writes: Mapping[str, Topic] = field(default_factory=dict)
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class MqttLink(Connector):
    """Each session has a new client, so what was unsent when a link broke is never sent."""

    def __init__(
        self,
        name: str,
        settings: MqttSettings,
        listens_to: Mapping[str, Topic],
        deliver: Callable[[Reading], None],
        now: Callable[[], datetime],
    ) -> None:
        super().__init__(name, deliver, now)
        self._settings = settings
        self._client: Client | None = None
        self._tags_on: dict[str, list[tuple[str, Topic]]] = {}
        for tag, topic in listens_to.items():
            self._tags_on.setdefault(topic.name, []).append((tag, topic))
        self._unacknowledged: dict[int, asyncio.Future[None]] = {}

    @abstractmethod
    def _receive(self, tag: str, topic: Topic, payload: bytes, retained: bool) -> None:
        """Raises ValueError for a payload that makes no sense."""

    async def _session(self) -> None:
        settings, loop = self._settings, asyncio.get_running_loop()
        events: asyncio.Queue[tuple[str, Any]] = asyncio.Queue()

        def on_loop(function: Callable[..., object], *arguments: object) -> None:
            # An exception on the library's thread would end it, with the link still "connected".
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(function, *arguments)

        client = Client(
            CallbackAPIVersion.VERSION2,
            f"waterops-{uuid.uuid4().hex[:12]}",
            reconnect_on_failure=False,
        )
        client.connect_timeout = TIMEOUT_S
        if settings.username is not None:
            client.username_pw_set(settings.username, settings.password)
        client.on_connect = lambda *a: on_loop(events.put_nowait, ("answered", a[3]))
        client.on_subscribe = lambda *a: on_loop(events.put_nowait, ("subscribed", a[3]))
        client.on_disconnect = lambda *a: on_loop(events.put_nowait, ("lost", a[3]))
        client.on_message = lambda *a: on_loop(self._route, a[2])
        client.on_publish = lambda *a: on_loop(self._acknowledge, a[2])

        async def expect(wanted: str, timeout_s: float | None) -> Any:
            kind, detail = await asyncio.wait_for(events.get(), timeout_s)
            if kind != wanted or kind == "lost":
                raise ConnectionError(f"lost the broker at {settings.host}:{settings.port}")
            return detail

        try:
            await asyncio.to_thread(client.connect, settings.host, settings.port, KEEPALIVE_S)
        except OSError as error:
            raise ConnectionError(
                f"cannot reach {settings.host}:{settings.port}: {error}"
            ) from None
        client.loop_start()
        try:
            answer = await expect("answered", TIMEOUT_S)
            if answer.is_failure:
                raise ConnectionError(f"the broker refused the connection: {answer}")
            if self._tags_on:
                client.subscribe([(name, 1) for name in self._tags_on])
                for name, code in zip(
                    self._tags_on, await expect("subscribed", TIMEOUT_S), strict=True
                ):
                    if code.is_failure:
                        refused = f"the broker refused a subscription to {name}"
                        self.tag_problems |= {tag: refused for tag, _ in self._tags_on[name]}
            self._client = client
            self._mark_connected()
            await expect("lost", None)
        finally:
            self._client = None
            client.disconnect()
            await asyncio.to_thread(client.loop_stop)

    def _route(self, message: MQTTMessage) -> None:
        for tag, topic in self._tags_on.get(message.topic, ()):
            try:
                self._receive(tag, topic, bytes(message.payload), bool(message.retain))
                self.tag_problems.pop(tag, None)
            except ValueError as error:
                self.tag_problems[tag] = f"{topic.name}: {error}"

    def _acknowledge(self, message_id: int) -> None:
        waiting = self._unacknowledged.get(message_id)
        if waiting is not None and not waiting.done():
            waiting.set_result(None)

    async def _publish(self, topic: str, payload: bytes) -> None:
        """At least once, never retained; returns when the broker has it."""
        client = self._client
        if client is None:
            raise WriteError(f"connector {self.name} is down: {self.problem}")
        message_id = client.publish(topic, payload, qos=1).mid
        self._unacknowledged[message_id] = asyncio.get_running_loop().create_future()
        try:
            await asyncio.wait_for(self._unacknowledged[message_id], TIMEOUT_S)
        except TimeoutError:
            client.disconnect()  # or it would be sent again later
            raise WriteError("the broker did not acknowledge the message") from None
        finally:
            del self._unacknowledged[message_id]
