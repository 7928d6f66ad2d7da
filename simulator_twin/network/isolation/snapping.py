"""Finds the link that passes nearest to a point on the network's map."""

from __future__ import annotations

import numpy as np

from simulator_twin.network.elements import Network
from simulator_twin.network.toolkit import Project


class LinkFinder:
    """It follows the file's vertices. Links with an end that has no coordinates are passed over."""

    def __init__(self, network: Network) -> None:
        project, pieces = Project(network.text), []
        self._network = network
        for link, (start, end) in enumerate(network.coordinates[network.link_ends]):
            count = project.getvertexcount(link + 1)
            way = np.array(
                [start, *(project.getvertex(link + 1, k + 1) for k in range(count)), end]
            )
            lengths = np.linalg.norm(np.diff(way, axis=0), axis=1)
            if np.isfinite(lengths).all():
                before, whole = np.cumsum(lengths) - lengths, np.full(count + 1, lengths.sum())
                pieces.append(np.column_stack([way[:-1], way[1:], before, whole, 0 * whole + link]))
        self._pieces = np.vstack([np.zeros((0, 7)), *pieces])
        self.usual_length = float(np.median(self._pieces[:, 5])) if pieces else 0.0
        """Of a link, in the map's units."""

    def nearest(self, x: float, y: float, link: int | None = None) -> tuple[int, int, float] | None:
        """The link, the node at its nearer end, and how far the point is from the link."""
        pieces = self._pieces if link is None else self._pieces[self._pieces[:, 6] == link]
        if not len(pieces):
            return None
        along, offsets = pieces[:, 2:4] - pieces[:, :2], (x, y) - pieces[:, :2]
        lengths = np.linalg.norm(along, axis=1)
        shares = ((offsets * along).sum(axis=1) / np.maximum(lengths**2, 1e-30)).clip(0, 1)
        distances = np.linalg.norm(offsets - shares[:, None] * along, axis=1)
        k = int(distances.argmin())
        before, whole, found = pieces[k, 4:]
        end = int(before + shares[k] * lengths[k] > whole / 2)
        return int(found), int(self._network.link_ends[int(found), end]), float(distances[k])
