"""Spoils a simulated plant's readings, the way real instruments and links do."""

from __future__ import annotations

import random
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from connectors.field import Reading

DRIFT_PER_HOUR = 0.03


@dataclass
class Faults:
    """For `Field.tamper`. From `since`, one tag sticks at its value, one reads ever higher
    and one reports itself faulty.
    """

    since: datetime
    frozen: str | None = None
    drifting: str | None = None
    failed: str | None = None
    lost_share: float = 0.0
    _stuck: float | None = None
    _chance: random.Random = field(default_factory=lambda: random.Random(0))

    def __call__(self, reading: Reading) -> Reading | None:
        hours = (reading.at - self.since) / timedelta(hours=1)
        if hours < 0 or reading.value is None:
            return reading
        if self._chance.random() < self.lost_share:
            return None
        if reading.tag == self.failed:
            return replace(reading, quality="bad")
        if reading.tag == self.frozen:
            self._stuck = reading.value if self._stuck is None else self._stuck
            return replace(reading, value=self._stuck)
        if reading.tag == self.drifting:
            return replace(reading, value=reading.value * (1 + DRIFT_PER_HOUR * hours))
        return reading
