"""Subscribes to an OPC UA server's nodes and writes to them.

A node the server does not know is reported and tried again; the others are not held up.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from asyncua import Client, Node, ua
from asyncua.common.subscription import DataChangeNotif, Subscription

from connectors.field import TIMEOUT_S, Connector, Reading, Write, WriteError
from connectors.opcua.nodes import resolve, to_reading, to_variant

CHECK_EVERY_S = 1.0
CHECKS_PER_RETRY = 5
QUEUE_SIZE = 100


@dataclass(frozen=True)
class OpcUaSettings:
    url: str
    reads: Mapping[str, str]
    """Tag to node address."""
    writes: Mapping[str, str] = field(default_factory=dict)
    publish_ms: float = 500
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class OpcUaConnector(Connector):
    reports_changes_only = True

    def __init__(
        self,
        name: str,
        settings: OpcUaSettings,
        deliver: Callable[[Reading], None],
        now: Callable[[], datetime],
    ) -> None:
        super().__init__(name, deliver, now)
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # `problem` says it once
        self._settings = settings
        self._client: Client | None = None
        self._tags_of: dict[ua.NodeId, set[str]] = defaultdict(set)
        self._targets: dict[str, tuple[Node, ua.VariantType]] = {}
        self._ended: str | None = None

    async def _session(self) -> None:
        # The library's own reconnection can report a live link that carries no data.
        settings, client = self._settings, Client(self._settings.url, timeout=TIMEOUT_S)
        client.session_timeout = 60_000
        if settings.username is not None:
            client.set_user(settings.username)
            client.set_password(settings.password or "")
        self._tags_of.clear()
        self._targets.clear()
        self._ended = None
        try:
            try:
                await client.connect()
            except OSError as error:
                raise ConnectionError(
                    f"cannot reach {settings.url}: {error or 'no answer'}"
                ) from None
            parameters = ua.CreateSubscriptionParameters(
                RequestedPublishingInterval=settings.publish_ms,
                RequestedMaxKeepAliveCount=max(round(2000 / settings.publish_ms), 1),
                RequestedLifetimeCount=max(round(60_000 / settings.publish_ms), 10),
                PublishingEnabled=True,
            )
            subscription = await client.create_subscription(parameters, self)
            missing = await self._attach(client, subscription, {*settings.reads, *settings.writes})
            self._client = client
            self._mark_connected()
            while True:
                for _ in range(CHECKS_PER_RETRY):
                    await asyncio.sleep(CHECK_EVERY_S)
                    await client.check_connection()
                    if self._ended or subscription.is_stale(3):
                        raise ConnectionError(self._ended or "the subscription fell silent")
                if missing:
                    missing = await self._attach(client, subscription, missing)
        finally:
            self._client = None
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 1)
            client.disconnect_socket()

    async def _attach(self, client: Client, subscription: Subscription, tags: set[str]) -> set[str]:
        """Subscribes to tags, or finds the type of those written. Returns those that failed."""
        settings, namespaces = self._settings, await client.get_namespace_array()
        wanted: dict[str, Node] = {}
        for tag in sorted(tags):
            self.tag_problems.pop(tag, None)
            try:
                address = settings.reads.get(tag) or settings.writes[tag]
                node = client.get_node(resolve(address, namespaces))
                if tag in settings.writes:
                    self._targets[tag] = (node, await node.read_data_type_as_variant_type())
                else:
                    wanted[tag] = node
                    self._tags_of[node.nodeid].add(tag)
            except (ValueError, ua.UaStatusCodeError) as error:
                self.tag_problems[tag] = str(error)
        if wanted:
            results: Any = await subscription.subscribe_data_change(
                list(wanted.values()), queuesize=QUEUE_SIZE, sampling_interval=settings.publish_ms
            )
            for tag, result in zip(wanted, results, strict=True):
                if isinstance(result, ua.StatusCode):
                    self.tag_problems[tag] = f"{result.name} for {settings.reads[tag]}"
        return tags & set(self.tag_problems)

    def datachange_notification(self, node: Node, val: object, data: DataChangeNotif) -> None:
        for tag in self._tags_of.get(node.nodeid, ()):
            self._deliver(to_reading(tag, data.monitored_item.Value, self._now()))

    def status_change_notification(self, status: ua.StatusChangeNotification) -> None:
        self._ended = f"the server ended the subscription: {status.Status.name}"

    async def write(self, write: Write) -> None:
        if self._client is None:
            raise WriteError(f"connector {self.name} is down: {self.problem}")
        if write.tag not in self._targets:
            raise WriteError(self.tag_problems.get(write.tag, f"{write.tag} is not a written tag"))
        node, kind = self._targets[write.tag]
        try:
            # No timestamps and no status: PLCs refuse writes that carry them.
            data = ua.DataValue(to_variant(write.value, kind), None)
            await node.write_attribute(ua.AttributeIds.Value, data)
        except (ValueError, OSError, ua.UaError) as error:
            raise WriteError(str(error) or "the server did not answer") from None
