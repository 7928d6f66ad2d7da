"""Node addresses and values, between OPC UA's forms and ours."""

from __future__ import annotations

import math
import re
from datetime import UTC, datetime

from asyncua import ua

from connectors.field import Quality, Reading

_INTEGER_BITS = {"Byte": 8, "UInt16": 16, "UInt32": 32, "UInt64": 64}
_SIGNED_BITS = {"SByte": 8, "Int16": 16, "Int32": 32, "Int64": 64}


def parse_address(address: str) -> tuple[str | None, ua.NodeId]:
    """The namespace URI, if the address names one, and the node id. Raises ValueError."""
    named = re.fullmatch(r"nsu=([^;]+);(.*)", address, re.DOTALL)
    try:
        return (
            (named[1], ua.NodeId.from_string(named[2]))
            if named
            else (None, ua.NodeId.from_string(address))
        )
    except ua.UaError:
        raise ValueError(
            f"{address!r} is not an OPC UA node id; write it as ns=2;s=Name, ns=2;i=7 "
            "or nsu=NAMESPACE_URI;s=Name"
        ) from None


def resolve(address: str, namespaces: list[str]) -> ua.NodeId:
    uri, node = parse_address(address)
    if uri is None:
        return node
    if uri not in namespaces:
        raise ValueError(f"the server has no namespace {uri}")
    return ua.NodeId(node.Identifier, ua.Int16(namespaces.index(uri)))


def to_reading(tag: str, data: ua.DataValue, arrived: datetime) -> Reading:
    at: datetime = data.SourceTimestamp or data.ServerTimestamp or arrived
    if at.year < 1971:  # some servers send the epoch for "none"
        at = arrived
    at = at if at.tzinfo else at.replace(tzinfo=UTC)
    value = data.Value.Value if data.Value else None
    status = data.StatusCode or ua.StatusCode()
    if status.is_bad() or not isinstance(value, int | float) or not math.isfinite(value):
        return Reading(tag, None, at, "bad")
    quality: Quality = "good" if status.is_good() else "uncertain"
    return Reading(tag, float(value), at, quality)


def to_variant(value: float, kind: ua.VariantType) -> ua.Variant:
    """The value in a node's own type. Raises ValueError where that would change it."""
    if kind.name in ("Float", "Double"):
        return ua.Variant(float(value), kind)
    if kind.name == "Boolean":
        if value not in (0, 1):
            raise ValueError(f"a Boolean node cannot take {value:g}")
        return ua.Variant(bool(value), kind)
    if kind.name in _INTEGER_BITS:
        least, most = 0, 2 ** _INTEGER_BITS[kind.name] - 1
    elif kind.name in _SIGNED_BITS:
        most = 2 ** (_SIGNED_BITS[kind.name] - 1) - 1
        least = -most - 1
    else:
        raise ValueError(f"a {kind.name} node cannot take a number")
    # Rounding 85.3 % is the node's resolution; rounding a speed of 0.85 is a wrong scale.
    if not least <= round(value) <= most or abs(round(value) - value) > 0.02 * abs(value) + 1e-9:
        raise ValueError(
            f"a {kind.name} node cannot take {value:g}; check the tag's unit and scale"
        )
    return ua.Variant(round(value), kind)
