"""MQTT payloads: a bare value, or JSON with the value, time and quality at given paths."""

from __future__ import annotations

import json
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, Literal

from connectors.field import Quality, Reading, Write

MAX_PAYLOAD_BYTES = 256 * 1024
NOT_JSON = object()

_CONTAINERS = (dict, list)
_EPOCH = re.compile(r"\d{9,}(\.\d*)?")
_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


@dataclass(frozen=True)
class Topic:
    """Where one tag travels, and in what form. A path is keys and list indexes joined by dots."""

    name: str
    format: Literal["json", "plain"] = "json"
    value_path: str = "value"
    time_path: str = "time"
    quality_path: str = "quality"


def decode(tag: str, topic: Topic, payload: bytes, arrived: datetime, retained: bool) -> Reading:
    """Raises ValueError, naming the cause, for a payload that holds no reading."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"the payload has {len(payload)} bytes; the limit is {MAX_PAYLOAD_BYTES}")
    raw: Any
    stamp = flag = None
    if topic.format == "plain":
        raw = _text(payload)
    else:
        raw = document = parse_json(payload)
        if document is NOT_JSON:
            raise ValueError(f"the payload is not JSON: {_text(payload[:40])!r}")
        if isinstance(document, _CONTAINERS):
            raw = _at(document, topic.value_path, required=True)
            stamp, flag = _at(document, topic.time_path), _at(document, topic.quality_path)
    value, quality = _number(raw), _quality(flag)
    at = arrived if stamp is None else parse_time(stamp)
    if value is None:
        return Reading(tag, None, at, "bad")
    if retained and stamp is None and quality == "good":
        quality = "uncertain"  # the broker kept it for who knows how long
    return Reading(tag, value, at, quality)


@lru_cache(maxsize=1)  # tags that share a topic share the parsing
def parse_json(payload: bytes) -> Any:
    try:
        return json.loads(_text(payload))
    except (ValueError, RecursionError):
        return NOT_JSON


def encode_readings(pairs: list[tuple[Topic, Reading]]) -> bytes:
    """One payload for readings that share a topic."""
    document: dict[str, Any] = {}
    for topic, reading in pairs:
        if topic.format == "plain":
            return repr(reading.value if reading.value is not None else math.nan).encode()
        _put(document, topic.value_path, reading.value)
        _put(document, topic.time_path, reading.at.isoformat())
        _put(document, topic.quality_path, reading.quality)
    return json.dumps(document).encode()


def encode_write(topic: Topic, write: Write) -> bytes:
    if topic.format == "plain":
        return f"{write.value:.10g}".encode()
    document: dict[str, Any] = {"id": write.id, "expires": write.expires.isoformat()}
    _put(document, topic.value_path, write.value)
    return json.dumps(document).encode()


def parse_time(stamp: object) -> datetime:
    """ISO 8601, taken as UTC without an offset, or seconds to nanoseconds since 1970."""
    try:
        if isinstance(stamp, str) and not _EPOCH.fullmatch(stamp):
            moment = datetime.fromisoformat(stamp)
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        seconds = float(stamp)  # type: ignore[arg-type]
        for _ in range(3):
            seconds /= 1000 if seconds > 1e11 else 1
        return datetime.fromtimestamp(seconds, UTC)
    except (ValueError, TypeError, OverflowError, OSError):
        raise ValueError(f"{str(stamp)[:40]!r} is not a time") from None


def _text(payload: bytes) -> str:
    """Firmware in C may send its string's terminator too."""
    return payload.decode("utf-8", "replace").removeprefix("\ufeff").rstrip("\0")


def _at(document: Any, path: str, required: bool = False) -> Any:
    if not required and "." not in path and isinstance(document, dict):
        return document.get(path)
    for key in path.split("."):
        if isinstance(document, dict) and key in document:
            document = document[key]
        elif isinstance(document, list) and key.isdecimal() and int(key) < len(document):
            document = document[int(key)]
        elif required:
            raise ValueError(f"the payload has nothing at {path!r}")
        else:
            return None
    return document


def _put(document: dict[str, Any], path: str, value: object) -> None:
    *parents, last = path.split(".")
    for key in parents:
        document = document.setdefault(key, {})
    document[last] = value


def _number(raw: object) -> float | None:
    if raw is None:
        return None
    try:
        word = _WORDS.get(raw.strip().lower()) if isinstance(raw, str) else None
        value = float(raw) if word is None else word  # type: ignore[arg-type]
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"{str(raw)[:40]!r} is not a number") from None
    return value if math.isfinite(value) else None


def _quality(flag: object) -> Quality:
    """Words, a Boolean, or a classic OPC code: 192 and up is good, 64 to 127 uncertain."""
    if flag is None or isinstance(flag, bool):
        return "bad" if flag is False else "good"
    text = str(flag).strip().lower().removesuffix(".0")
    if text.isdecimal():
        code = int(text[:9])
        return "good" if 192 <= code < 256 else "uncertain" if 64 <= code < 128 else "bad"
    if text.startswith(("good", "ok")):
        return "good"
    return "uncertain" if text.startswith("unc") else "bad"
