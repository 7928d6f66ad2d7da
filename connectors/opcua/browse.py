"""Lists a server's tree of objects and variables, a level at a time."""

from __future__ import annotations

from asyncua import ua

from connectors.opcua.nodes import address_of, resolve
from connectors.opcua.requests import Requests, Variable
from connectors.opcua.session import OpcUaSettings, open_session
from connectors.survey import Found, Survey, show

_Tree = dict[ua.NodeId, list[tuple[ua.NodeId, ua.ReferenceDescription]]]


async def browse_nodes(
    settings: OpcUaSettings, under: str | None, depth: int, limit: int
) -> Survey:
    """Raises ConnectionError, or ValueError for a wrong `under`."""
    try:
        async with open_session(settings) as client:
            requests = await Requests.within_limits(client)
            namespaces = await requests.namespaces()
            root = resolve(under or f"i={ua.ObjectIds.ObjectsFolder}", namespaces)
            (name,) = await requests.read([root], ua.AttributeIds.BrowseName)
            if name.StatusCode and name.StatusCode.is_bad():
                raise ValueError(f"{name.StatusCode.name} for {under}")
            tree, notices = await _walk(requests, root, depth, limit)
            nodes = [
                node
                for children in tree.values()
                for node, reference in children
                if reference.NodeClass == ua.NodeClass.Variable
            ]
            variables = dict(zip(nodes, await requests.variables(nodes), strict=True))
    except (ua.UaError, TimeoutError) as error:
        raise ConnectionError(str(error) or f"{settings.url} does not answer") from None
    found = []
    stack = [(0, child) for child in reversed(tree[root])]
    while stack:
        level, (node, reference) = stack.pop()
        keys = {"address": address_of(node, namespaces)}
        found.append(_found(reference.BrowseName.Name or "", level, keys, variables.get(node)))
        stack += [(level + 1, child) for child in reversed(tree.get(node, ()))]
    return Survey(found, notices)


async def _walk(
    requests: Requests, root: ua.NodeId, depth: int, limit: int
) -> tuple[_Tree, list[str]]:
    """Each node appears once, though references may form loops."""
    tree: _Tree = {}
    seen = {root, ua.NodeId(ua.ObjectIds.Server)}  # its thousand diagnostics are no tags
    level, count = [root], 0
    for down in range(depth + 1):
        parents, level = level, []
        for parent, references in zip(parents, await requests.children(parents), strict=True):
            tree[parent] = []
            for reference in references:
                node = ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)
                if node in seen or getattr(reference.NodeId, "ServerIndex", None):
                    continue
                if down == depth or count == limit:
                    flag = "--depth" if down == depth else "--limit"
                    return tree, [f"there is more; raise {flag}, or start lower with --under"]
                seen.add(node)
                level.append(node)
                tree[parent].append((node, reference))
                count += 1
    return tree, []


def _found(name: str, level: int, keys: dict[str, str], variable: Variable | None) -> Found:
    if variable is None:
        return Found(name, level, keys)
    status = variable.data.StatusCode
    value = status.name if status and status.is_bad() else show(variable.data.Value.Value)
    return Found(name, level, keys, variable.kind, value, variable.writable)
