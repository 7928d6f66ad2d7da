"""One connection to a broker. The event loop drives the library, so no message crosses a thread."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import ssl
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from connectors.field import TIMEOUT_S, WriteError, discard_unsent
from connectors.mqtt.inbox import FedClient, Inbox, simple_message
from connectors.mqtt.settings import MqttSettings

KEEPALIVE_S = 5
MAX_PACKET_BYTES = 4 * 2**20
MAX_UNACKNOWLEDGED = 50_000
MESSAGES_PER_TURN = 200
"""Then the loop's other work gets its turn; the rest wait in the socket."""
BLOCK_BYTES = 2**16
TOPICS_PER_REQUEST = 500

_CONNECT = 0  # no packet has this id


class Wire:
    """Used once: what was unsent when it broke is never sent."""

    def __init__(self, settings: MqttSettings, hear: Callable[[str, bytes, bool], None]) -> None:
        self._settings, self._hear = settings, hear
        self._where = f"{settings.host}:{settings.port}"
        self._loop = asyncio.get_running_loop()
        self._socket: Any = None
        self._descriptor = -1
        self._inbox = Inbox()
        self._again: asyncio.Handle | None = None
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self.ended: str | None = None
        """Why it is of no more use."""
        self._client = client = FedClient(
            CallbackAPIVersion.VERSION2,
            settings.client_id or f"waterops{uuid.uuid4().hex[:14]}",  # as every broker allows
            protocol=MQTTv5 if settings.version == "5" else MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = TIMEOUT_S
        client.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        if settings.username is not None:
            client.username_pw_set(settings.username, settings.password)
        client.on_message = self._on_message
        client.on_connect = lambda *a: self._answer(_CONNECT, a[3])
        client.on_subscribe = client.on_publish = lambda *a: self._answer(a[2], a[3])
        client.on_disconnect = self._on_disconnect
        client.on_socket_register_write = lambda *_: None  # `_flush` writes, once a turn

    async def open(self, will: tuple[str, bytes] | None) -> None:
        """The will is retained. Raises ConnectionError, or FileError for the TLS files."""
        if will is not None:
            self._client.will_set(*will, qos=1, retain=True)
        await asyncio.to_thread(self._dial)
        self._socket = self._client.socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = self._socket.fileno()
        self._client.on_socket_close = lambda *_: self._release()
        self._loop.add_reader(self._descriptor, self._read)
        self._flush()
        try:
            answer = await self._answer_to(_CONNECT)
        except ConnectionError:
            wants = "a client certificate" if self._settings.tls else "TLS (mqtts://)"
            raise ConnectionError(
                f"{self._where} did not answer as an MQTT {self._settings.version} broker; "
                f"does it want {wants}, or another mqtt_version?"
            ) from None
        if answer.is_failure:
            mend = "; check the username and password" if answer.value in (0x86, 0x87) else ""
            raise ConnectionError(f"the broker refused the connection: {answer}{mend}")

    async def subscribe(self, topics: Sequence[str]) -> list[str]:
        """Returns those that the broker refused."""
        refused, qos = [], self._settings.subscription_qos
        for first in range(0, len(topics), TOPICS_PER_REQUEST):
            some = topics[first : first + TOPICS_PER_REQUEST]
            _, packet_id = self._client.subscribe([(topic, qos) for topic in some])
            self._flush()
            codes = await self._answer_to(packet_id or _CONNECT)
            refused += [topic for topic, code in zip(some, codes, strict=True) if code.is_failure]
        return refused

    def send(
        self, topic: str, payload: bytes, qos: int, retain: bool = False, life_s: int | None = None
    ) -> int:
        """Returns the packet's id, without waiting for the broker. Raises WriteError."""
        properties = None
        if life_s is not None and self._settings.version == "5":
            properties = _properties(PacketTypes.PUBLISH, MessageExpiryInterval=life_s)
        if self._descriptor >= 0:
            sent = self._client.publish(topic, payload, qos, retain, properties)
            self._flush()
            if self.ended is None and sent.rc == MQTTErrorCode.MQTT_ERR_SUCCESS:
                return sent.mid
        raise WriteError(self.ended or "the broker is not taking messages")

    async def confirm(self, packet_id: int) -> None:
        """Returns when the broker has a message of QoS 1. Raises WriteError."""
        try:
            answer = await self._answer_to(packet_id)
        except ConnectionError as error:
            raise WriteError(f"the message was not acknowledged: {error}") from None
        if answer.is_failure:
            raise WriteError(f"the broker refused the message: {answer}")

    def check(self) -> None:
        """Keeps the link alive, if called a few times a second. Raises ConnectionError."""
        if self.ended is None:
            self._client.loop_misc()
            self._flush()
        if self.ended is not None:
            raise ConnectionError(self.ended)

    def close(self) -> None:
        """Takes leave, so that the broker drops the will."""
        if self.ended is None and self._descriptor >= 0:
            self.ended = "the connection was closed"
            self._client.disconnect()
            self._client.loop_write()
        self.abort("the connection was closed")

    def abort(self, why: str) -> None:
        self.ended = self.ended or why
        if self._descriptor >= 0:
            discard_unsent(self._socket)
            self._release()
            self._socket.close()
        for waiting in self._answers.values():
            if not waiting.done():
                waiting.set_exception(ConnectionError(self.ended))

    def _dial(self) -> None:
        settings, properties = self._settings, None
        if settings.tls is not None:
            self._client.tls_set_context(settings.tls.context())
        if settings.version == "5":
            properties = _properties(
                PacketTypes.CONNECT, ReceiveMaximum=65_535, MaximumPacketSize=MAX_PACKET_BYTES
            )
        try:
            self._client.connect(settings.host, settings.port, KEEPALIVE_S, properties=properties)
        except ssl.SSLCertVerificationError as error:
            raise ConnectionError(
                f"the certificate of {self._where} is not trusted: {error.verify_message}; "
                "ca_file must hold its authority, and the url a name that it was issued for"
            ) from None
        except OSError as error:
            how = " with TLS" if settings.tls else ""
            raise ConnectionError(f"cannot reach {self._where}{how}: {error}") from None

    def _read(self) -> None:
        if self.ended is not None:
            return
        try:
            packets = self._inbox.take(MESSAGES_PER_TURN) or self._receive()
            has_properties = self._settings.version == "5"
            for k, (packet, body) in enumerate(packets):
                if self.ended is not None:
                    return
                # The library gets the first of each turn, and so knows that the link is alive.
                if k and (message := simple_message(packet, body, has_properties)):
                    with contextlib.suppress(UnicodeDecodeError):
                        self._hear(message[0].decode(), message[1], message[2])
                else:
                    self._client.feed(packet)
            self._flush()
        except Exception as error:
            self.abort(f"cannot follow what {self._where} sent: {error!r}")
            return
        # What is in the inbox, or decrypted already, does not wake the loop.
        if (
            self.ended is None
            and self._again is None
            and (len(packets) == MESSAGES_PER_TURN or self._has_decrypted())
        ):
            self._again = self._loop.call_soon(self._read_again)

    def _has_decrypted(self) -> bool:
        return bool(self._settings.tls and self._socket.pending())

    def _read_again(self) -> None:
        self._again = None
        self._read()

    def _receive(self) -> list[tuple[bytes, int]]:
        try:
            block = self._socket.recv(BLOCK_BYTES)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return []
        except OSError:
            block = b""
        if not block:
            self.abort(f"lost the broker at {self._where}")
        self._inbox.add(block)
        return self._inbox.take(MESSAGES_PER_TURN)

    def _flush(self) -> None:
        if self.ended is None and self._client.want_write():
            self._client.loop_write()
            if self.ended is None and self._client.want_write():
                self._loop.add_writer(self._descriptor, self._flush_rest)

    def _flush_rest(self) -> None:
        self._loop.remove_writer(self._descriptor)
        self._flush()

    def _release(self) -> None:
        """Before the socket closes, and its descriptor goes to another."""
        if self._descriptor >= 0:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = -1
            if self.ended is None:
                discard_unsent(self._socket)

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        with contextlib.suppress(UnicodeDecodeError):
            self._hear(message.topic, bytes(message.payload), bool(message.retain))

    def _on_disconnect(self, _client: Client, _data: object, flags: Any, *reason: Any) -> None:
        why = f": {reason[0]}" if flags.is_disconnect_packet_from_server else ""
        if self.ended is None:
            self.abort(f"lost the broker at {self._where}{why}")

    def _answer(self, packet_id: int, answer: object) -> None:
        waiting = self._answers.get(packet_id)
        if waiting is not None and not waiting.done():
            waiting.set_result(answer)

    async def _answer_to(self, packet_id: int) -> Any:
        if self.ended is not None:
            raise ConnectionError(self.ended)
        self._answers[packet_id] = self._loop.create_future()
        try:
            async with asyncio.timeout(TIMEOUT_S):
                return await self._answers[packet_id]
        except TimeoutError:
            self.abort(f"the broker at {self._where} does not answer")
            raise ConnectionError(self.ended) from None
        finally:
            del self._answers[packet_id]


def _properties(packet: int, **values: int) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
