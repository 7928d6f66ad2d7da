"""Commands on water quality."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
