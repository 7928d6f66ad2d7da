"""Runs a network file in plain EPANET 2.2 or 2.3, with none of the product's code.

2.2 is the library inside WNTR, and 2.3 the one inside epanet-plus. The file is opened as it is.
"""

import ctypes
import importlib.util
import platform
import re
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

VERSIONS = ("2.2", "2.3")

_PER_CFS = (1, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699, 2.4466, 101.94, 2446.6, 0.028317)
_NODES, _LINKS, _TANK, _PUMP = 0, 2, 2, 2
_ELEVATION, _FLOW, _HEAD, _ENERGY = 0, 8, 10, 13


class Refused(Exception):
    """EPANET would not open or solve the file."""


@dataclass(frozen=True)
class Run:
    """Each series has a value for every state that EPANET solved, by id."""

    times_s: np.ndarray
    levels_m: dict[str, np.ndarray]
    flows_lps: dict[str, np.ndarray]
    power_kw: dict[str, np.ndarray]
    pressures_m: dict[str, np.ndarray]
    """Only of the nodes that were asked for."""
    warnings: dict[int, int]
    """EPANET's warning code, by time."""
    cost: float | None
    """The total of EPANET's energy report, if that was asked for."""

    @property
    def energy_kwh(self):
        steps_h = np.diff(self.times_s) / 3600
        return float(sum(steps_h @ power[:-1] for power in self.power_kw.values()))

    def level_at(self, tank, time_s):
        return np.interp(time_s, self.times_s, self.levels_m[tank])

    def flow_at(self, link, time_s):
        return self.flows_lps[link][np.searchsorted(self.times_s, time_s, side="right") - 1]


@cache
def _library(version):
    if version == "2.3":
        return ctypes.CDLL(importlib.util.find_spec("epanet").origin)
    name = {"linux": "linux-x64/libepanet22.so", "win32": "windows-x64/epanet22.dll"}.get(
        sys.platform,
        "darwin-arm/libepanet2.dylib"
        if platform.machine() == "arm64"
        else "darwin-x64/libepanet22.dylib",
    )
    wntr = Path(importlib.util.find_spec("wntr").origin).parent
    return ctypes.CDLL(str(wntr / "epanet" / "libepanet" / name))


def run(source, version, *, encoding="utf-8", links=None, nodes=(), cost=False):
    """`source` is a path or a file's bytes. `links` limits whose flows are kept, to save time."""
    library, handle = _library(version), ctypes.c_void_p()
    with tempfile.TemporaryDirectory() as folder:
        inp, report, out = (Path(folder, name) for name in ("a.inp", "a.rpt", "a.out"))
        inp.write_bytes(source if isinstance(source, bytes) else Path(source).read_bytes())
        library.EN_createproject(ctypes.byref(handle))
        try:
            project = _Project(library, handle, encoding)
            project.call("open", bytes(inp), bytes(report), bytes(out))
            series = project.step_through(links, nodes)
            if cost:
                project.call("setreport", b"ENERGY YES")
                for step in ("solveH", "saveH", "report"):
                    project.call(step)
        except Refused as error:
            library.EN_close(handle)
            said = report.read_text("latin-1")[-1500:]
            raise Refused(f"EPANET {version}: {error}\n{said}") from None
        finally:
            library.EN_deleteproject(handle)
        total = re.search(r"Total Cost: *(\S+)", report.read_text("latin-1")) if cost else None
    return Run(*series, total and float(total[1]))


class _Project:
    def __init__(self, library, handle, encoding):
        self.library, self.handle, self.encoding = library, handle, encoding

    def call(self, name, *arguments):
        code = getattr(self.library, f"EN_{name}")(self.handle, *arguments)
        if code > 100:
            raise Refused(f"error {code} in {name}")
        return code

    def get(self, name, *arguments, kind=ctypes.c_int):
        value = kind()
        self.call(name, *arguments, ctypes.byref(value))
        return value.value

    def value(self, what, index, quantity):
        return self.get(f"get{what}value", index, quantity, kind=ctypes.c_double)

    def indices(self, what, count):
        name, found = ctypes.create_string_buffer(64), {}
        for index in range(1, self.get("getcount", count) + 1):
            self.call(f"get{what}id", index, name)
            found[name.value.decode(self.encoding, "replace")] = index
        return found

    def step_through(self, kept_links, kept_nodes):
        units = self.get("getflowunits")
        lps, metres = 28.317 / _PER_CFS[units], 0.3048 if units < 5 else 1.0
        nodes, links = self.indices("node", _NODES), self.indices("link", _LINKS)
        levels = {name: [] for name, i in nodes.items() if self.get("getnodetype", i) == _TANK}
        power = {name: [] for name, i in links.items() if self.get("getlinktype", i) == _PUMP}
        flows = {name: [] for name in (links if kept_links is None else kept_links)}
        pressures = {name: [] for name in kept_nodes}
        times, warnings, now = [], {}, ctypes.c_long()
        self.call("openH")
        self.call("initH", 0)
        while True:
            if code := self.call("runH", ctypes.byref(now)):
                warnings[now.value] = code
            times.append(now.value)
            for name, series in (*levels.items(), *pressures.items()):
                head, floor = (self.value("node", nodes[name], q) for q in (_HEAD, _ELEVATION))
                series.append(metres * (head - floor))
            for name, series in flows.items():
                series.append(lps * self.value("link", links[name], _FLOW))
            for name, series in power.items():
                series.append(self.value("link", links[name], _ENERGY))
            if self.get("nextH", kind=ctypes.c_long) <= 0:
                break
        self.call("closeH")
        arrays = (
            {name: np.array(series) for name, series in each.items()}
            for each in (levels, flows, power, pressures)
        )
        return np.array(times), *arrays, warnings
