"""Commands for setting up connections."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
