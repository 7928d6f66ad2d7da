"""The breaks that a history has shown, and how often each rule was really put to the test."""

from collections import Counter
from dataclasses import dataclass


@dataclass(frozen=True)
class Break:
    invariant: int
    rule: str
    minute: float
    detail: str

    def __str__(self):
        return f"invariant {self.invariant} ({self.rule}) at minute {self.minute:g}: {self.detail}"


class Verdicts:
    def __init__(self, clocks, ignore=()):
        self._clocks, self._ignore = clocks, ignore
        self.breaks = []
        self.premises = Counter()
        self._since = {}

    def require(self, invariant, rule, holds, detail):
        """Call it only where the rule's premise is met. `detail` may be a function, for speed."""
        self.premises[invariant, rule] += 1
        if not holds and rule not in self._ignore:
            text = detail() if callable(detail) else detail
            self.breaks.append(Break(invariant, rule, self._clocks.true_s / 60, text))

    def lasted_s(self, key, is_so):
        """For how long something has been so at every look; -1 if it is not so now."""
        if not is_so:
            self._since.pop(key, None)
            return -1
        return self._clocks.true_s - self._since.setdefault(key, self._clocks.true_s)

    def restart_timers(self):
        """A service that was stopped or stalled gets its delays anew."""
        self._since.clear()
