"""Puts readings on the service's time after its clock, or a source's, has been set.

A source that is merely late is never corrected: only a step that has been seen is.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta

from simulator_twin.estimation.screening import MAX_SKEW_S

CONFIRMATIONS, LEAST_SPAN_S, STEADY_S = 3, 10, 5
"""A source's step is believed after so many readings, over so long, that agree on it so closely."""
DISPUTE_S = 900
"""From here on, a wrong clock would put demands and prices in the wrong hour."""


class SourceClocks:
    def __init__(self, tags: Mapping[str, str], pending_step: Callable[[], timedelta]) -> None:
        """`tags` gives each tag's connector."""
        self._tags, self._pending_step = tags, pending_step
        self.behind_s: dict[str, float] = {}
        """By tag: how far its source's clock was behind the service's, at its last reading."""
        self._steps_s: dict[str, float] = {}
        """By tag whose offset is in doubt: the service's steps since its last reading, which its
        source may or may not have made too.
        """
        self._odd: dict[str, list[tuple[datetime, float]]] = {}

    def shift(self, step: timedelta) -> None:
        self._steps_s = {t: self._steps_s.get(t, 0) + step.total_seconds() for t in self._tags}

    def translate(
        self, tag: str, stamp: datetime, now: datetime, last: datetime | None, in_order: bool
    ) -> datetime:
        """`last` is the time of the tag's last good reading. With `in_order`, the protocol
        guarantees that this one is newer.
        """
        lag_s, known = (now - stamp).total_seconds(), self.behind_s.get(tag, 0.0)
        behind_s = known + self._steps_s.get(tag, 0.0)
        if behind_s or known or abs(lag_s) > MAX_SKEW_S:
            pending_s = self._pending_step().total_seconds()
            guesses = (behind_s, known, 0.0, known - pending_s, -pending_s)
            best = min(guesses, key=lambda each: abs(lag_s - each))
            if abs(lag_s - best) <= MAX_SKEW_S:
                behind_s = self._learn(tag, best)
        at = stamp + timedelta(seconds=behind_s) if behind_s else stamp
        if last is None and in_order and behind_s and behind_s - lag_s > MAX_SKEW_S:
            # A step that was found after a reboot includes the downtime, so it corrects too far.
            self._learn(tag, lag_s)
            return now
        if last is None or (last <= at and behind_s - lag_s <= MAX_SKEW_S):
            self._odd.pop(tag, None)
        elif in_order or self._is_confirmed(tag, now, lag_s):
            self._learn(tag, lag_s)
            return max(now, last)
        return at

    def corrects(self, tag: str) -> bool:
        return tag in self.behind_s or tag in self._steps_s

    def dispute(self) -> str | None:
        """Why the service's own clock is in doubt: most of the field disagrees with it."""
        far = sorted(s for s in self._measured().values() if abs(s) > DISPUTE_S)
        if 2 * len(far) <= len(self._tags):
            return None
        return f"the service's clock is {_difference(-far[len(far) // 2])} the field's"

    def problem(self) -> str | None:
        odd = {tag: s for tag, s in self._measured().items() if abs(s) > MAX_SKEW_S}
        for tag, behind_s in odd.items():
            more = f", as are {len(odd) - 1} more" * (len(odd) > 1)
            return f"tag {tag} is stamped {_difference(behind_s)} the service's clock{more}"
        return None

    def _measured(self) -> dict[str, float]:
        return {tag: s for tag, s in self.behind_s.items() if tag not in self._steps_s}

    def _learn(self, tag: str, behind_s: float) -> float:
        was_s = self.behind_s.pop(tag, 0.0)
        is_news = self._steps_s.pop(tag, None) is None and abs(was_s - behind_s) > MAX_SKEW_S
        if was_s and is_news:  # the same clock may stamp steady tags, which will not say so
            for other, other_s in self.behind_s.items():
                if self._tags[other] == self._tags[tag] and abs(other_s - was_s) <= MAX_SKEW_S:
                    self._steps_s.setdefault(other, 0.0)
        if behind_s:
            self.behind_s[tag] = behind_s
        return behind_s

    def _is_confirmed(self, tag: str, now: datetime, lag_s: float) -> bool:
        """A repeated message, or a backlog that is being replayed, does not keep its lag."""
        odd = [each for each in self._odd.get(tag, ()) if abs(each[1] - lag_s) <= STEADY_S]
        odd = self._odd[tag] = [*odd[: CONFIRMATIONS - 1], (now, lag_s)]
        return len(odd) >= CONFIRMATIONS and (now - odd[0][0]).total_seconds() >= LEAST_SPAN_S


def _difference(behind_s: float) -> str:
    return f"{abs(behind_s) / 60:,.0f} min {'behind' if behind_s > 0 else 'ahead of'}"
