"""Writes the site file for a rehearsal: what `init` proposes, with some keys set otherwise."""

from __future__ import annotations

import csv
import shutil
import socket
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from ops_service.rehearsal.demo_networks import DemoNetwork
from ops_service.site.load import read_network
from ops_service.site.proposal.site_file import Choices, propose_site
from simulator_twin.network.elements import Network
from simulator_twin.network.isolation.segments import valves_at_every_end


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def write_site(network: DemoNetwork, folder: Path, *keys: Mapping[str, Any]) -> Path:
    """Copies the network into the folder, beside a site file whose servers are on free ports.

    Each of `keys` is laid over those before it, section by section. None removes a key.
    """
    folder.mkdir(parents=True, exist_ok=True)
    file, choices = network.network, Choices(network.tags, network.zones)
    shutil.copyfile(file, folder / file.name)
    document = tomlkit.parse(propose_site(model := read_network(file), file.name, choices))
    if network.burst:
        _write_valves(model, folder / "valves.csv")
        _lay_over(document, {"shutdown": {"valves_file": "valves.csv"}})
    connectors = {
        "plc": {"url": f"opc.tcp://127.0.0.1:{free_port()}"},
        "outstations": {"url": f"mqtt://127.0.0.1:{free_port()}"},
    }
    for each in ({"connectors": connectors}, network.keys, *keys):
        _lay_over(document, each)
    (folder / "site.toml").write_text(document.as_string(), encoding="utf-8")
    return folder / "site.toml"


def write_rehearsal_site(
    network: Path | DemoNetwork, folder: Path, seed: int, step_s: int, *keys: Mapping[str, Any]
) -> Path:
    """A site in automatic mode, with its timings fitted to a clock that moves in steps."""
    patience_s = max(4 * step_s, 60)
    stepped = {
        "dispatch": {
            "mode": "automatic",
            "max_data_age_seconds": patience_s,
            "confirm_seconds": patience_s,
        },
        "connectors": {"plc": {"publish_ms": 5}},
        "store": {"folder": "."},
        "twin": {"every_seconds": max(step_s, 60)},
        "plant": {"seed": seed, "fallback_seconds": max(2 * step_s, 60)},
    }
    network = network if isinstance(network, DemoNetwork) else DemoNetwork(network)
    return write_site(network, folder, stepped, *keys)


def _write_valves(network: Network, path: Path) -> None:
    """Made up: three in four of the pipes' ends have a valve, and all that meet a source."""
    rows = [
        (valve.link, valve.node)
        for k, valve in enumerate(valves_at_every_end(network))
        if k % 4 or network.node_kinds[network.nodes[valve.node]] != "junction"
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        named = ((f"V{k}", *row) for k, row in enumerate(rows, 1))
        csv.writer(file).writerows([("name", "link", "node"), *named])


def _lay_over(table: MutableMapping[str, Any], keys: Mapping[str, Any]) -> None:
    for name, value in keys.items():
        if isinstance(value, Mapping) and isinstance(table.get(name), MutableMapping):
            _lay_over(table[name], value)
        elif value is None:
            table.pop(name, None)
        else:
            table[name] = value
            if isinstance(item := table[name], tomlkit.items.Item):
                item.trivia.comment = item.trivia.comment_ws = ""  # it spoke of the old value
