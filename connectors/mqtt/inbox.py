"""Cuts what a broker sends into packets.

The library makes three system calls and several objects for each packet, which would be half the
cost of a reading. So the socket is read in blocks, and a message that needs no answer skips it.
"""

from __future__ import annotations

from paho.mqtt.client import Client

_PUBLISH_AT_QOS_0, _RETAIN = 0x30, 0x01


class FedClient(Client):
    """Reads the packets that it is given, and never its socket."""

    _unread = b""

    def feed(self, packet: bytes) -> None:
        self._unread = packet
        self.loop_read()

    def _sock_recv(self, bufsize: int) -> bytes:
        part, self._unread = self._unread[:bufsize], self._unread[bufsize:]
        if not part:
            raise BlockingIOError
        return part


class Inbox:
    def __init__(self) -> None:
        self._bytes = bytearray()

    def add(self, block: bytes) -> None:
        self._bytes += block

    def take(self, most: int) -> list[tuple[bytes, int]]:
        """Whole packets, each with the place where its fixed header ends. Raises ValueError."""
        data, start = self._bytes, 0
        found: list[tuple[bytes, int]] = []
        while len(found) < most:
            size, body = 0, start + 1
            while body < len(data):
                size |= (data[body] & 0x7F) << 7 * (body - start - 1)
                body += 1
                if data[body - 1] < 0x80:
                    break
                if body - start > 4:
                    raise ValueError("a packet's length has over four bytes")
            else:
                break
            if body + size > len(data):
                break
            found.append((bytes(data[start : body + size]), body - start))
            start = body + size
        del data[:start]
        return found


def simple_message(
    packet: bytes, body: int, has_properties: bool
) -> tuple[bytes, bytes, bool] | None:
    """The topic, payload and retain flag of a message of QoS 0 that carries no property."""
    if packet[0] & ~_RETAIN != _PUBLISH_AT_QOS_0:
        return None
    end = body + 2 + int.from_bytes(packet[body : body + 2])
    if end + has_properties > len(packet) or (has_properties and packet[end]):
        return None
    return packet[body + 2 : end], packet[end + has_properties :], bool(packet[0] & _RETAIN)
