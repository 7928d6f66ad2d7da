"""The coordinate system of a network file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ops_service.site.errors import Problem
from ops_service.site.schema.site_file import SiteKeys
from simulator_twin.arrays import Floats
from simulator_twin.network.elements import Network

KEY = ("coordinate_system",)


def to_longitude_latitude(system: str, places: Floats) -> Floats:
    """Each row is an x and a y. One that lies outside the system becomes infinite."""
    from pyproj import Transformer

    transformer = Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    return np.column_stack(transformer.transform(*places.T)).round(7)


def coordinate_problems(system: str | None, network: Network) -> Iterator[Problem]:
    if system is None:
        return
    from pyproj.exceptions import ProjError

    known = network.coordinates[np.isfinite(network.coordinates).all(axis=1)]
    try:
        if not len(known):
            yield KEY, "the network file has no [COORDINATES]"
        elif not (np.abs(to_longitude_latitude(system, known)) <= (180, 90)).all():
            yield KEY, f"the network's coordinates lie outside {system}"
    except ProjError:
        yield KEY, f"{system!r} is no coordinate system; give one such as EPSG:32633"


def background_problems(keys: SiteKeys) -> Iterator[Problem]:
    if keys.map.tiles and keys.coordinate_system is None:
        yield ("map", "tiles"), "a background needs coordinate_system, such as EPSG:32633"
