"""What the commands that run until they are stopped share."""

from __future__ import annotations

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Annotated

import typer

Port = Annotated[
    int | None, typer.Option(min=0, max=65_535, help="Of the page and the API; 0 picks a free one.")
]


def until_stopped(work: Coroutine[None, None, None]) -> None:
    """Ctrl-C and SIGTERM end the work in good order."""

    async def run() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C cancels by itself
                asyncio.get_running_loop().add_signal_handler(
                    number, lambda: task.cancelling() or task.cancel()
                )
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(run())
