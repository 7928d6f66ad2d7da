"""How much a search may spend."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from ops_service.planning.default_budgets import COMMAND_S


@dataclass(frozen=True)
class Budget:
    """A search stops at whichever runs out first. With evaluations alone it repeats exactly."""

    deadline: float | None = None
    """In seconds since the epoch, so that it means the same in every process."""
    evaluations: int | None = None
    """In simulations of the whole horizon, or as much work in shorter ones."""
    patience: int | None = None
    """Also stop, once within the limits, after this many rounds that gain nothing."""

    def __post_init__(self) -> None:
        if self.deadline is None and self.evaluations is None:
            raise ValueError("a budget needs a deadline or a number of evaluations")

    @classmethod
    def of(
        cls,
        seconds: float | None = None,
        evaluations: int | None = None,
        patience: int | None = None,
    ) -> Budget:
        return cls(None if seconds is None else time.time() + seconds, evaluations, patience)

    @classmethod
    def or_default(cls, seconds: float | None, evaluations: int | None) -> Budget:
        return cls.of(
            COMMAND_S if seconds is None and evaluations is None else seconds, evaluations
        )

    def sooner_by(self, seconds: float) -> Budget:
        return self if self.deadline is None else replace(self, deadline=self.deadline - seconds)

    def seconds_left(self) -> float:
        return math.inf if self.deadline is None else self.deadline - time.time()

    def part(self, share: float) -> Budget:
        """A share of the evaluations, and of the time that is left."""
        seconds = None if self.deadline is None else share * self.seconds_left()
        return Budget.of(
            seconds, self.evaluations and math.ceil(share * self.evaluations), self.patience
        )


class Spent(Exception):
    """Unwinds a search whose budget is gone."""
