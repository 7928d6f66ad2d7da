"""A site's isolation valves: from a list in CSV, a workbook or GeoJSON, or else from the model."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from connectors.files.cells import Row
from connectors.files.numbers import parse_number, settle_decimal
from connectors.files.records import column_key, find_records
from connectors.files.table import Spelling
from connectors.files.text import Content, FileError, in_file, read_content
from ops_service.site.errors import suggest
from ops_service.site.site import Site, beside
from simulator_twin.network.elements import Network
from simulator_twin.network.isolation.segments import (
    IsolationValve,
    valves_at_every_end,
    valves_of_model,
)
from simulator_twin.network.isolation.snapping import LinkFinder

MOST_VALVES = 100_000
MODELLED_SHARE = 0.03
"""A model is taken to hold the isolation valves if it has so many valves for each link. Chosen by
judgement.
"""
ASSUMED = (
    "no isolation valves are known, so one is assumed at each end of every pipe; a real shutdown "
    "is larger. List the valves in shutdown.valves_file"
)
_TITLES = {
    "name": ("name", "valve", "valve_id", "valve_name", "valve_number", "id", ""),
    "link": ("link", "pipe", "link_id", "pipe_id", "link_name", "pipe_name"),
    "node": ("node", "junction", "node_id", "junction_id", "node_name"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
}


@dataclass(frozen=True)
class ValveList:
    valves: tuple[IsolationValve, ...]
    notice: str | None = None


@dataclass(frozen=True)
class _Entry:
    where: str
    name: str
    link: str
    node: str
    point: tuple[float, float] | None


def site_valves(site: Site, path: Path | None = None) -> ValveList:
    """`path` takes the place of the site's own list. Raises FileError."""
    keys, network = site.keys.shutdown, site.network
    if path or keys.valves_file:
        path = path or beside(site.path, keys.valves_file or "")
        spelling = Spelling(sheet=keys.valves_sheet, sheet_option="shutdown.valves_sheet")
        return ValveList(read_valve_list(path, network, spelling))
    modelled = valves_of_model(network, site.keys.operated_valves)
    if network.link_kinds.count("tcv") >= MODELLED_SHARE * len(network.link_ids):
        return ValveList(tuple(modelled))
    return ValveList(tuple(valves_at_every_end(network)), ASSUMED)


def read_valve_list(path: Path, network: Network, spelling: Spelling) -> tuple[IsolationValve, ...]:
    content = read_content(path, spelling.encoding)
    with in_file(path):
        is_json = isinstance(content, str) and content.lstrip().startswith("{")
        entries = list(_features(str(content)) if is_json else _rows(content, spelling))
        if not 0 < len(entries) <= MOST_VALVES:
            raise FileError(f"it lists {len(entries)} valves; give from 1 to {MOST_VALVES}")
        finder = cache(lambda: LinkFinder(network))
        valves: dict[str, IsolationValve] = {}
        for entry in entries:
            link, node = entry.link, entry.node
            if link and link not in network.links:
                hint = suggest(link, network.links, 200)
                raise FileError(f"{entry.where}: the network has no link {link!r}{hint}")
            if not (link and node):
                link, node = _snapped(entry, network, finder())
            ends = [network.node_ids[k] for k in network.link_ends[network.links[link]]]
            if node not in ends:
                raise FileError(
                    f"{entry.where}: {link} runs from {ends[0]} to {ends[1]}, "
                    f"so it has no valve at {node!r}"
                )
            valve = IsolationValve(entry.name or f"{link}@{node}", link, node)
            if valves.setdefault(valve.name, valve) != valve:
                raise FileError(f"{entry.where}: another valve is named {valve.name!r} too")
    return tuple(valves.values())


def _snapped(entry: _Entry, network: Network, finder: LinkFinder) -> tuple[str, str]:
    if entry.point is None:
        raise FileError(f"{entry.where}: give the valve's link and node, or its coordinates")
    found = finder.nearest(*entry.point, network.links.get(entry.link))
    if found is None or found[2] > finder.usual_length / 2:
        raise FileError(
            f"{entry.where}: no pipe passes near ({entry.point[0]:g}, {entry.point[1]:g}); "
            "use the coordinates of the network file, or give the valve's link and node"
        )
    return network.link_ids[found[0]], network.node_ids[found[1]]


def _columns(titles: Row) -> dict[str, int]:
    """A column with no title, as of pandas' index, names the valves only if it comes first."""
    keys = [column_key(title) for title in titles]
    places = {
        field: next(
            (keys.index(name) for name in names if name in (keys if name else keys[:1])), -1
        )
        for field, names in _TITLES.items()
    }
    return {field: place for field, place in places.items() if place >= 0}


def _rows(content: Content, spelling: Spelling) -> Iterator[_Entry]:
    def is_heading(row: Row) -> bool:
        return {"link", "node"} <= (found := _columns(row)).keys() or {"x", "y"} <= found.keys()

    if (records := find_records(content, spelling, is_heading)) is None:
        raise FileError("no row is a heading with the columns link and node, or x and y")
    columns = _columns(records.heading)
    axes = [columns[axis] for axis in "xy"] if {"x", "y"} <= columns.keys() else []
    cells = ((line, row[k]) for line, row in records.rows for k in axes)
    decimal = settle_decimal(cells, records.delimiter, "a point for decimals")
    for line, row in records.rows:
        name, link, node = (
            row[columns[f]] if f in columns else "" for f in ("name", "link", "node")
        )
        point = [parse_number(row[k], decimal) for k in axes]
        if link or node or any(row[k] for k in axes) or len(list(filter(None, row))) > 1:
            yield _Entry(f"line {line}", name, link, node, _point(point))


def _features(text: str) -> Iterator[_Entry]:
    try:
        features = json.loads(text)["features"]
        for number, feature in enumerate(features, 1):
            given = feature.get("properties") or {}
            columns, values = _columns(list(given)), list(given.values())
            name, link, node = (
                _text(values[columns[field]]) if field in columns else ""
                for field in ("name", "link", "node")
            )
            geometry = feature.get("geometry") or {}
            point = geometry["coordinates"][:2] if geometry.get("type") == "Point" else []
            name = name or _text(feature.get("id"))
            yield _Entry(f"feature {number}", name, link, node, _point(point))
    except json.JSONDecodeError as error:
        raise FileError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise FileError("this is not a GeoJSON FeatureCollection of points") from None


def _text(value: Any) -> str:
    """A GIS may write the id 12 as 12.0."""
    is_whole = isinstance(value, float) and value.is_integer()
    return "" if value is None else str(int(value) if is_whole else value).strip()


def _point(values: list[Any]) -> tuple[float, float] | None:
    numbers = [float(v) for v in values if isinstance(v, int | float) and math.isfinite(v)]
    return (numbers[0], numbers[1]) if len(numbers) == 2 else None
