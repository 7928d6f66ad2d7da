"""An OPC UA server that shows a simulated plant's tags and takes its setpoints."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from connectors.field import Reading
from connectors.opcua.client import OpcUaSettings
from connectors.opcua.nodes import parse_address, resolve

_STATUS = {
    "good": ua.StatusCodes.Good,
    "uncertain": ua.StatusCodes.Uncertain,
    "bad": ua.StatusCodes.BadSensorFailure,
}


class OpcUaPlc:
    """All nodes are 32-bit floats, as a PLC's are, so a client must write that very type."""

    def __init__(self, settings: OpcUaSettings, receive: Callable[[str, float], None]) -> None:
        self._settings, self._receive = settings, receive
        self._nodes: dict[str, ua.NodeId] = {}
        self._server = Server()

    async def start(self) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        server, settings = self._server, self._settings
        await server.init()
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
        for tag, address in addresses.items():
            node = resolve(address, namespaces)
            if node not in self._nodes.values():
                name = ua.QualifiedName(tag, node.NamespaceIndex)
                variable = await server.nodes.objects.add_variable(
                    node, name, 0.0, ua.VariantType.Float
                )
                if tag in settings.writes:
                    await variable.set_writable()
                else:
                    waiting = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData))
                    await server.write_attribute_value(node, ua.DataValue(ua.Variant(), waiting))
            self._nodes[tag] = node
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        await server.start()

    async def stop(self) -> None:
        await self._server.stop()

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
            for tag in self._settings.writes:
                if item.NodeId == self._nodes[tag] and status.is_good():
                    self._receive(tag, float(item.Value.Value.Value))
