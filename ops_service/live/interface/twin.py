"""What the twin has learned, and the orders that govern its learning."""

from __future__ import annotations

from typing import Literal

from ops_service.live.service import Service
from ops_service.planning.value import Value
from ops_service.store.twin_records import LearnedValue, ModelVersion, TwinFinding
from simulator_twin.network.model import Model


class Learning(Value):
    state: Literal["learning", "paused", "frozen", "off"]
    detail: str | None
    """Why it is not learning, or why the last fit failed."""
    version: int | None
    """Of the model that plans are made on. None before the first; a reset is a version too."""
    hours_learned: int
    findings: list[TwinFinding]
    values: list[LearnedValue]
    """By the latest fit. The model in use follows once they differ enough from it."""
    doubted: dict[str, str]
    """By tag that is left out until it is known whether it or the model is wrong: why."""


class Twin:
    def __init__(self, service: Service) -> None:
        self._service = service

    def learning(self) -> Learning:
        learning, live_state = self._service.learning, self._service.live_state
        learner, estimate = live_state.learner, live_state.estimate
        pause = learning.pause or learner.own_pause
        if not pause and learner.known.unusual_since_s is not None:
            pause = "an unusual draw of water is under way"
        state: Literal["learning", "paused", "frozen", "off"] = "paused" if pause else "learning"
        if learning.frozen_by:
            state = "frozen"
        return Learning(
            state=state if self._service.site.keys.twin.learn else "off",
            detail=pause or learning.problem,
            version=live_state.model_version,
            hours_learned=learner.known.hours_seen,
            findings=learning.findings,
            values=learning.values,
            doubted={n: estimate.suspects[n] for n in sorted(estimate.doubted)} if estimate else {},
        )

    def model(self) -> Model:
        return self._service.live_state.site.model

    def versions(self, limit: int, before: int) -> list[ModelVersion]:
        return self._service.store.model_versions.latest(limit, before)

    def freeze(self, is_frozen: bool, by: str, why: str) -> None:
        self._service.learning.freeze(is_frozen, by, why)

    async def reset(self, by: str, why: str) -> None:
        await self._service.learning.reset(by, why)
