"""Deciding and acting: the site file, the planners, the service, its API and the command.

The names in `__all__` are the Python API; docs/reference/python.md describes them.
Every module is internal.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ops_service.frames.forecasts import forecast
    from ops_service.frames.plans import plan_frames
    from ops_service.frames.prices import with_prices
    from ops_service.frames.simulations import simulate_frames
    from ops_service.offline import (
        Plan,
        Site,
        load_site,
        plan,
        plan_pumps,
        simulate,
        site_from_network,
    )

__all__ = [
    "Plan", "Site", "forecast", "load_site", "plan", "plan_frames", "plan_pumps",
    "simulate", "simulate_frames", "site_from_network", "with_prices",
]  # fmt: skip
_WITH_PANDAS = {
    "forecast": "frames.forecasts",
    "plan_frames": "frames.plans",
    "simulate_frames": "frames.simulations",
    "with_prices": "frames.prices",
}


def __getattr__(name: str) -> Any:
    # On first use, so that the command starts fast and can set up NumPy's threads first.
    if name not in __all__:
        raise AttributeError(name)
    return getattr(import_module(f"ops_service.{_WITH_PANDAS.get(name, 'offline')}"), name)
