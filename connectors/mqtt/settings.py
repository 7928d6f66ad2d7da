"""How to reach an MQTT broker, and which tags travel there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from connectors.credentials import Tls
from connectors.mqtt.payload import Topic


@dataclass(frozen=True)
class MqttSettings:
    host: str
    port: int
    reads: Mapping[str, Topic]
    writes: Mapping[str, Topic] = field(default_factory=dict)
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: Tls | None = None
    version: Literal["3.1.1", "5"] = "3.1.1"
    qos: Literal[0, 1] | None = None
    client_id: str | None = None
    sparkplug: bool = False
    """Each topic's name is then the address of a metric."""
    host_id: str | None = None
    """The Sparkplug host application to announce."""

    @property
    def subscription_qos(self) -> int:
        """Brokers keep few QoS 1 messages in flight, and drop a burst that overflows their queue.

        Only MQTT 5 lets a client widen that window. In a clean session QoS 1 is never sent again,
        so under 3.1.1 it would add that loss and no safety.
        """
        return int(self.version == "5") if self.qos is None else self.qos
