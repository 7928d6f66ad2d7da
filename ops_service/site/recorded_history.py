"""Matches the columns of history files to a site's tags."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from connectors.files.history import read_history
from connectors.files.table import Spelling
from connectors.files.text import FileError
from ops_service.site import units
from ops_service.site.schema.service import TagKeys, TagMeasure
from ops_service.site.site import Site
from ops_service.site.tags import Tag
from simulator_twin.demand.forecasting import Series
from simulator_twin.estimation.playback import MAX_STEPS, Playback
from simulator_twin.estimation.sensors import STOPPED_SPEED
from simulator_twin.network.elements import Network

_WORDS: dict[str, TagMeasure] = {
    "l": "level", "level": "level", "p": "pressure", "pressure": "pressure",
    "f": "flow", "q": "flow", "flow": "flow", "s": "status", "status": "status", "speed": "speed",
}  # fmt: skip


def read_playback(
    site: Site, paths: Sequence[Path], spelling: Spelling, step_s: int | None = None
) -> tuple[Playback, list[str]]:
    """With notices about columns that were guessed at or left out."""
    by_name = {
        (tag.keys.address or "").casefold(): tag for tag in site.tags.values() if tag.keys.address
    }
    by_name |= {name.casefold(): tag for name, tag in site.tags.items()}
    tags: dict[str, Tag] = {}
    parts: dict[str, list[Series]] = {}
    notices, guessed, unused = [], [], []
    for path in paths:
        history = read_history(path, spelling)
        notices += [f"{path}: {notice}" for notice in history.notices]
        for column, series in history.series.items():
            tag = site.tags.get(column) or by_name.get(column.casefold())
            if tag is None and (tag := _guess(column, site.network)):
                guessed.append(f"{column} ({tag.measure} of {tag.keys.element})")
            if tag is None or tag.sensor() is None:
                unused.append(column)
            elif len(series.values):
                tags[tag.name] = tag
                values = np.array([tag.from_field(value) for value in series.values.tolist()])
                parts.setdefault(tag.name, []).append((series.times_s, values))
    if not tags:
        raise FileError(
            f"{paths[0]}: no column ({_some(unused)}) is a tag of {site.path}; "
            "add each under [tags], by the column's name, with its measure, element and unit"
        )
    if guessed:
        notices.append(
            "matched by name alone, in the network file's units unless named: "
            f"{_some(guessed)}; [tags] can say otherwise"
        )
    if unused:
        notices.append(f"not used, since they match no sensor: {_some(unused)}")
    sensors = [sensor for tag in tags.values() if (sensor := tag.sensor())]
    playback = Playback(
        site.network, sensors, {name: _joined(each) for name, each in parts.items()}, step_s
    )
    if len(playback.times_s) > MAX_STEPS:
        raise FileError(
            f"{paths[0]}: that is {len(playback.times_s)} steps; the limit is {MAX_STEPS}, "
            "so raise --step-minutes"
        )
    for name, own in parts.items():
        if tags[name].measure == "speed" and 0 < max(v.max() for _, v in own) <= STOPPED_SPEED:
            raise FileError(
                f"{paths[0]}: {name} would show a pump that never runs; if it is 0 or 1, give its "
                "tag the measure status, or take the unit % off it"
            )
    notices += [
        f"most readings of {name} are rejected ({why}); check its unit and its element"
        for name, why in playback.mostly_rejected().items()
    ]
    return playback, notices


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _joined(parts: Sequence[Series]) -> Series:
    times, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    times, first = np.unique(times, return_index=True)
    return times, values[first]


def _guess(column: str, network: Network) -> Tag | None:
    """Understands T1, L_T1, T1_level and `p227 (m3/h)`."""
    named = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", column)
    name, unit = (named[1], named[2]) if named else (column, None)
    tanks = {tank.id for tank in network.tanks}
    options: list[tuple[TagMeasure | None, str]] = []
    if name in tanks or (name in network.links) != (name in network.nodes):
        options += [("level", name), ("flow", name), ("pressure", name)]
    if found := re.fullmatch(r"([A-Za-z]+)[_ .:](.+)", name):
        options.append((_WORDS.get(found[1].lower()), found[2]))
    if found := re.fullmatch(r"(.+)[_ .:]([A-Za-z]+)", name):
        options.append((_WORDS.get(found[2].lower()), found[1]))
    for measure, element in options:
        known = {
            "level": tanks,
            "pressure": network.nodes,
            "speed": {p.id for p in network.pumps},
        }.get(measure or "", network.links)
        if measure is not None and element in known:
            keys = TagKeys(measure=measure, element=element, unit=unit)
            if unit is not None:
                try:
                    return Tag.of(column, keys, network)
                except ValueError:
                    return None
            in_feet = (
                {"level": "ft", "pressure": "psi"}.get(measure) if network.file_in_feet else None
            )
            return Tag(
                column,
                keys,
                network.file_flow_lps if measure == "flow" else units.factor(measure, in_feet),
                next(iter(units.UNITS.get(measure, [""]))),
            )
    return None
