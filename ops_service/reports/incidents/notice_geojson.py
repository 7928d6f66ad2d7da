"""The do-not-drink area as GeoJSON: its outline, and a point for each consumer."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from ops_service.planning.response.notice_area import NoticeArea
from ops_service.site.checks.coordinates import to_longitude_latitude
from ops_service.site.site import Site
from ops_service.store.incident_records import Incident
from simulator_twin.arrays import Flags
from simulator_twin.network.graph.layout import layout

SERVED_WITHIN = 1.0
"""The land beside a pipe that counts as served, as a multiple of the median drawn length."""


def notice_geojson(incident: Incident, notice: NoticeArea, site: Site) -> dict[str, Any]:
    """In longitude and latitude if the site has a coordinate system, or else in the file's."""
    assert incident.assessment is not None
    network, system = site.network, site.keys.coordinate_system
    names = [name for name in notice.consumers if name in network.nodes]
    whole = {
        "kind": "area",
        "incident": incident.id,
        "drill": incident.drill,
        "as_of": incident.assessment.at.isoformat(),
        "people": notice.people,
        "priority_consumers": notice.priority,
        "coordinates": "WGS 84" if system else "as in the network file",
    }
    is_in = np.isin(network.consumers, [network.nodes[name] for name in names])
    shapes = [(outline(site, is_in), whole)] if names else []
    for name in names:
        own = {"kind": "consumer", "node": name, "chance": notice.consumers[name]}
        point = shapely.Point(layout(network)[network.nodes[name]])
        shapes.append((point, {**own, "priority": name in notice.priority}))
    features = []
    for shape, properties in shapes:
        if system:
            shape = shapely.transform(shape, lambda xy: to_longitude_latitude(system, xy))
        geometry = shapely.geometry.mapping(shapely.orient_polygons(shape))
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return {"type": "FeatureCollection", "features": features}


def outline(site: Site, is_in: Flags) -> Any:
    """The land near the pipes whose nearest consumer is in the area. `is_in` is by consumer."""
    network, places = site.network, layout(site.network)
    lines = shapely.linestrings(places[network.link_ends])
    lengths = shapely.length(lines)
    width = SERVED_WITHIN * float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
    served = shapely.union_all(shapely.buffer(lines, width, quad_segs=3))
    points, point_of = np.unique(places[network.consumers], axis=0, return_inverse=True)
    if len(points) == 1:
        return served
    cells = shapely.voronoi_polygons(shapely.multipoints(points), extend_to=served, ordered=True)
    own = shapely.get_parts(cells)[np.unique(point_of[is_in])]
    return shapely.intersection(shapely.union_all(own), served)
