"""An OPC UA server that shows a simulated plant's tags and takes its setpoints."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
from collections.abc import Callable, Iterable
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from connectors.field import TIMEOUT_S, Reading
from connectors.opcua.nodes import parse_address, resolve
from connectors.opcua.session import OpcUaSettings

log = logging.getLogger(__name__)

FOLDER_SIZE = 200
"""The library searches a folder for each node that it adds to it."""

_STATUS = {
    "good": ua.StatusCodes.Good,
    "uncertain": ua.StatusCodes.Uncertain,
    "bad": ua.StatusCodes.BadSensorFailure,
}


class OpcUaPlc:
    """All nodes are 32-bit floats, as a PLC's are, so a client must write that very type."""

    def __init__(self, settings: OpcUaSettings, receive: Callable[[str, float], object]) -> None:
        self._settings, self._receive = settings, receive
        self._nodes: dict[str, ua.NodeId] = {}
        self._written_tags: dict[ua.NodeId, str] = {}
        self._server = Server()

    async def start(self) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        server, settings = self._server, self._settings
        if settings.security is not None:
            raise OSError(
                "the simulated plant neither signs nor encrypts; "
                'rehearse on a copy with security = "none"'
            )
        if settings.username is not None:
            log.warning("the simulated plant at %s does not check logins", settings.url)
        gc.disable()  # the standard address space is many objects, and none is garbage
        try:
            await server.init()
        finally:
            gc.enable()
        server.set_endpoint(settings.url)
        server.set_server_name("waterops simulated plant")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        addresses = {**settings.reads, **settings.writes}
        for uri, node in map(parse_address, addresses.values()):
            if uri is not None:
                await server.register_namespace(uri)
            while len(await server.get_namespace_array()) <= node.NamespaceIndex:
                await server.register_namespace(
                    f"urn:waterops:{len(await server.get_namespace_array())}"
                )
        namespaces = await server.get_namespace_array()
        self._nodes = {tag: resolve(address, namespaces) for tag, address in addresses.items()}
        self._written_tags = {self._nodes[tag]: tag for tag in settings.writes}
        folder = server.nodes.objects
        for count, (node, tag) in enumerate({n: t for t, n in self._nodes.items()}.items()):
            if count and count % FOLDER_SIZE == 0:
                folder = await server.nodes.objects.add_folder(
                    ua.NodeId(f"waterops tags from {count}", 1), f"1:Tags from {count}"
                )
            name = ua.QualifiedName(tag, node.NamespaceIndex)
            variable = await folder.add_variable(node, name, 0.0, ua.VariantType.Float)
            if node in self._written_tags:
                await variable.set_writable()
            else:
                waiting = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData))
                await server.write_attribute_value(node, ua.DataValue(ua.Variant(), waiting))
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        await server.start()

    async def stop(self) -> None:
        with contextlib.suppress(TimeoutError):  # asyncua waits without limit for its sessions
            await asyncio.wait_for(self._server.stop(), TIMEOUT_S)

    async def publish(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            at: Any = reading.at
            data = ua.DataValue(
                ua.Variant(reading.value or 0.0, ua.VariantType.Float),
                ua.StatusCode(ua.UInt32(_STATUS[reading.quality])),
                SourceTimestamp=at,
                ServerTimestamp=at,
            )
            await self._server.write_attribute_value(self._nodes[reading.tag], data)

    def _written(self, event: Any, _: object) -> None:
        for item, status in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            if item.NodeId in self._written_tags and status.is_good():
                self._receive(self._written_tags[item.NodeId], float(item.Value.Value.Value))
