"""Deciding and acting: the site file, the planners, the service, its API and the command.

The names in `__all__` are the Python API; docs/reference/python.md describes them.
Every module is internal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ops_service.offline import (
        Plan,
        Site,
        load_site,
        plan,
        plan_pumps,
        simulate,
        site_from_network,
    )

__all__ = ["Plan", "Site", "load_site", "plan", "plan_pumps", "simulate", "site_from_network"]


def __getattr__(name: str) -> Any:
    # On first use, so that the command starts fast and can set up NumPy's threads first.
    if name not in __all__:
        raise AttributeError(name)
    from ops_service import offline

    return getattr(offline, name)
