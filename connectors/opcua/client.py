"""Subscribes to an OPC UA server's nodes and writes to them.

A node the server does not know is reported and tried again; the others are not held up.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from datetime import datetime

from asyncua import Client, ua

from connectors.field import Connector, Reading, Write, WriteError, pause
from connectors.opcua.nodes import resolve, to_reading, to_variant, type_name
from connectors.opcua.requests import Requests
from connectors.opcua.session import OpcUaSettings, cut, open_session
from connectors.opcua.subscription import Subscription
from connectors.values import NUMERIC

__all__ = ["OpcUaConnector", "OpcUaSettings"]

log = logging.getLogger(__name__)

CHECK_EVERY_S = 0.25
CHECKS_PER_RETRY = 20

_MISADDRESSED = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadNotReadable", "BadUserAccessDenied")


class OpcUaConnector(Connector):
    reports_changes_only = keeps_order = True

    def __init__(
        self,
        name: str,
        settings: OpcUaSettings,
        deliver: Callable[[Reading], None],
        now: Callable[[], datetime],
    ) -> None:
        super().__init__(name, deliver, now, settings.password)
        self._settings = settings
        self._addresses = {**settings.reads, **settings.writes}
        self._client: Client | None = None
        self._targets: dict[str, tuple[ua.NodeId, str]] = {}
        self._missing: set[str] = set()
        if settings.password and settings.security is None:
            log.warning('connector %s: the password is not safe without security = "encrypt"', name)

    async def _session(self) -> None:
        self._targets.clear()
        self._missing = set(self._addresses)
        async with open_session(self._settings) as client:
            try:
                await self._follow(client)
            except TimeoutError:
                raise ConnectionError(f"{self._settings.url} does not answer") from None
            finally:
                self._client, self.connected = None, False  # closing may take a while

    async def _follow(self, client: Client) -> None:
        requests = await Requests.within_limits(client)
        subscription = Subscription(requests, self._settings.publish_ms, self._changed)
        namespaces = await requests.namespaces()
        await subscription.start()
        await self._attach(requests, subscription, namespaces)
        await subscription.first_values()  # or the last session's would pass for unchanged
        self._client = client
        self._mark_connected()
        while True:
            for _ in range(CHECKS_PER_RETRY):
                await pause(CHECK_EVERY_S)
                self._missing.update(await subscription.check())
                await client.check_connection()
            known, namespaces = namespaces, await requests.namespaces()
            if namespaces[: len(known)] != known:
                raise ConnectionError("the server renumbered its namespaces")
            await self._attach(requests, subscription, namespaces)

    async def _attach(
        self, requests: Requests, subscription: Subscription, namespaces: list[str]
    ) -> None:
        """Subscribes to the missing tags, and finds the type of those that are written."""
        reads: dict[str, ua.NodeId] = {}
        writes: dict[str, ua.NodeId] = {}
        problems = {}
        for tag in sorted(self._missing):
            try:
                side = writes if tag in self._settings.writes else reads
                side[tag] = resolve(self._addresses[tag], namespaces)
            except ValueError as error:
                problems[tag] = str(error)
        variables = await requests.variables(list(writes.values()))
        for (tag, node), variable in zip(writes.items(), variables, strict=True):
            address = self._addresses[tag]
            if variable.fault:
                problems[tag] = f"{variable.fault} for {address}"
            elif variable.kind not in NUMERIC:
                problems[tag] = f"{address} is a {variable.kind}, not a number"
            else:
                self._targets[tag] = (node, variable.kind)  # the server has the last word
                self.tag_problems.pop(tag, None)
                if not variable.writable:
                    problems[tag] = f"the server does not let this user write {address}"
        for tag, status in (await subscription.add(reads)).items():
            problems[tag] = f"{status} for {self._addresses[tag]}"
        self.tag_problems |= problems  # a read tag's old problem ends with its first value
        self._missing = set(problems)

    def _changed(self, tag: str, data: ua.DataValue) -> None:
        reading = to_reading(tag, data, self._now())
        self._deliver(reading)
        if reading.value is None:
            address, status = self._addresses[tag], data.StatusCode
            if status and status.name in _MISADDRESSED:
                self.tag_problems[tag] = f"{status.name} for {address}"
            elif not isinstance(data.Value.Value, int | float | None):
                self.tag_problems[tag] = f"{address} is a {type_name(data)}, not a number"

    async def write(self, write: Write) -> None:
        client = self._client
        if client is None or client.uaclient.protocol is None:
            raise self._down()
        if write.tag not in self._targets:
            raise WriteError(self.tag_problems.get(write.tag, f"{write.tag} is not a written tag"))
        (node, kind), transport = self._targets[write.tag], client.uaclient.protocol.transport
        try:
            # No timestamps and no status: PLCs refuse writes that carry them.
            data = ua.DataValue(to_variant(write.value, kind), None)
            await client.get_node(node).write_attribute(ua.AttributeIds.Value, data)
        except TimeoutError:
            cut(transport)  # or it could still arrive, long after it was given up
            raise WriteError("the server did not answer") from None
        except ua.UaStatusCodeError as error:
            self._missing.add(write.tag)  # its type may have changed
            raise WriteError(str(error)) from None
        except (ValueError, OSError, ua.UaError) as error:
            raise WriteError(str(error) or type(error).__name__) from None
