"""Requests about many nodes at once, in batches that the server accepts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from connectors.opcua.nodes import type_name

BATCH = 500

_T = TypeVar("_T")
_LIMITS = ("MaxNodesPerRead", "MaxNodesPerBrowse", "MaxMonitoredItemsPerCall")
_WRITE_BIT = 2


@dataclass(frozen=True)
class Variable:
    kind: str
    """The built-in type that a write must have."""
    writable: bool
    """By this session's user."""
    data: ua.DataValue
    fault: str | None
    """The status, if it is no variable at all."""


class Requests:
    def __init__(self, client: Client) -> None:
        self.client, self._batch = client, BATCH
        self._built_in: dict[ua.NodeId, str] = {}

    @classmethod
    async def within_limits(cls, client: Client) -> Self:
        requests = cls(client)
        for limit in _LIMITS:
            number = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{limit}")
            (data,) = await requests.read([ua.NodeId(number)])
            if isinstance(most := data.Value.Value, int) and most > 0:
                requests._batch = min(requests._batch, most)
        return requests

    def batches(self, items: Sequence[_T]) -> Iterator[Sequence[_T]]:
        return (items[k : k + self._batch] for k in range(0, len(items), self._batch))

    async def namespaces(self) -> list[str]:
        return [uri or "" for uri in await self.client.get_namespace_array()]

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: int = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        """With status and times, which the library's shortcuts drop."""
        results = []
        for some in self.batches(nodes):
            parameters = ua.ReadParameters(
                TimestampsToReturn=ua.TimestampsToReturn.Both,
                NodesToRead=[ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in some],
            )
            results += await self.client.uaclient.read(parameters)
        return results

    async def variables(self, nodes: Sequence[ua.NodeId]) -> list[Variable]:
        found = []
        for declared, access, data in zip(
            await self.read(nodes, ua.AttributeIds.DataType),
            await self.read(nodes, ua.AttributeIds.UserAccessLevel),
            await self.read(nodes),
            strict=True,
        ):
            if not isinstance(declared.Value.Value, ua.NodeId):
                found.append(Variable("", False, data, declared.StatusCode.name))
                continue
            kind = await self._type_of(declared.Value.Value)
            if kind == "Variant" or isinstance(data.Value.Value, list):
                kind = type_name(data)  # declared only as a Number, say; or an array
            level = access.Value.Value
            writable = not isinstance(level, int) or bool(level & _WRITE_BIT)
            found.append(Variable(kind, writable, data, None))
        return found

    async def children(self, nodes: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
        """The objects and variables below each node."""
        found = []
        for some in self.batches(nodes):
            for node, result in zip(some, await self._browse(some), strict=True):
                if result.StatusCode.name == "BadNoContinuationPoints":  # the others are freed now
                    (result,) = await self._browse([node])
                found.append(result.References or [])
        return found

    async def _browse(self, nodes: Sequence[ua.NodeId]) -> list[ua.BrowseResult]:
        descriptions = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
                IncludeSubtypes=True,
                NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
                ResultMask=ua.BrowseResultMask.All,
            )
            for node in nodes
        ]
        parameters = ua.BrowseParameters(
            RequestedMaxReferencesPerNode=BATCH, NodesToBrowse=descriptions
        )
        parameters.View.Timestamp = ua.get_win_epoch()  # none; the default asks for a past view
        results: list[ua.BrowseResult] = await self.client.uaclient.browse(parameters)
        for result in results:
            while result.ContinuationPoint:
                rest = ua.BrowseNextParameters(False, [result.ContinuationPoint])
                (more,) = await self.client.uaclient.browse_next(rest)
                result.References = [*(result.References or ()), *(more.References or ())]
                result.ContinuationPoint = more.ContinuationPoint
        return results

    async def _type_of(self, declared: ua.NodeId) -> str:
        """PLCs declare their own subtypes, such as WORD for UInt16."""
        if declared not in self._built_in:
            try:
                kind = await data_type_to_variant_type(self.client.get_node(declared))
                self._built_in[declared] = kind.name
            except (ua.UaError, ValueError):
                self._built_in[declared] = "Variant"
        return self._built_in[declared]
