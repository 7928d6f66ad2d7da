"""The progress bar of a long command. It is drawn only where standard error is a terminal."""

from __future__ import annotations

import contextlib
import math
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ops_service.planning.budget import Budget


def is_watched() -> bool:
    return sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(
    title: str, share: Callable[[], float] | None = None, note: Callable[[], str] = str
) -> Iterator[None]:
    """`share` says how much is done, from 0 to 1. Without it, the bar only shows the time."""
    if not is_watched():
        yield
        return
    from rich.console import Console, RenderableType
    from rich.live import Live
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    texts = (
        TextColumn("{task.description}", markup=False),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar = Progress(texts[0], BarColumn(30), TaskProgressColumn(), TimeElapsedColumn(), texts[1])
    task = bar.add_task(title, total=1 if share else None, note="")

    def draw() -> RenderableType:
        bar.update(task, completed=min(share(), 0.99) if share else 0, note=note())
        return bar.get_renderable()

    with Live(console=console, get_renderable=draw, transient=True, redirect_stdout=False):
        yield


class SearchWatch:
    """Gathers what the searches in the worker processes report. See `parallel_search.Progress`."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._seconds = budget, max(budget.seconds_left(), 1e-3)
        self._shared = multiprocessing.get_context("spawn").RawArray("d", [0.0, math.inf])
        """Evaluations and the best cost. A lost update does no harm, so it has no lock."""

    def __call__(self, evaluations: float, best_cost: float | None) -> None:
        self._shared[0] += evaluations
        if best_cost is not None:
            self._shared[1] = min(self._shared[1], best_cost)

    def share(self) -> float:
        budget = self._budget
        by_time = 0.0 if budget.deadline is None else 1 - budget.seconds_left() / self._seconds
        return max(by_time, float(self._shared[0]) / (budget.evaluations or math.inf))

    def note(self) -> str:
        return f"best cost so far {self._shared[1]:,.2f}" * math.isfinite(self._shared[1])
