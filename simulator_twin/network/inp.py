"""Reads the text of an EPANET input file into a Network."""

from __future__ import annotations

import contextlib
import math
import re
from typing import get_args

import numpy as np

from simulator_twin.network.data_faults import data_faults
from simulator_twin.network.elements import (
    DAY_S,
    FULLY_OPEN,
    Control,
    LinkKind,
    Network,
    NodeKind,
    Pump,
    Tank,
    Times,
)
from simulator_twin.network.inp_forms import for_the_toolkit, with_plain_spaces
from simulator_twin.network.inp_text import InpText
from simulator_twin.network.toolkit import (
    EN,
    NetworkError,
    Project,
    SolverError,
    explain_refusal,
    first_few,
    raw,
)

FLOW_UNITS_LPS = (
    28.31685,
    0.0630902,
    43.81264,
    52.61678,
    14.27641,
    1,
    1 / 60,
    11.57407,
    1 / 3.6,
    1 / 86.4,
    1000,
)
"""CFS, GPM, MGD, IMGD, AFD, LPS, LPM, MLD, CMH, CMD and CMS."""


def parse_network(file_text: str, encoding: str = "utf-8") -> Network:
    """Raises NetworkError, with the line and the cause, for a file EPANET cannot run."""
    if "[" not in file_text:
        raise NetworkError("not an EPANET input file: it has no section such as [JUNCTIONS]")
    if (spaced := with_plain_spaces(file_text)) == file_text:
        return _parse(file_text, encoding)
    try:
        return _parse(spaced, encoding)
    except NetworkError:
        with contextlib.suppress(NetworkError):  # the no-break spaces may be part of its ids
            return _parse(file_text, encoding)
        raise


def _parse(file_text: str, encoding: str) -> Network:
    text, own_ids = for_the_toolkit(file_text)
    try:
        p = Project(text)
        p.openH()
    except (NetworkError, SolverError):
        raise NetworkError(_why_refused(file_text, text, own_ids)) from None
    p.closeH()
    nodes = range(1, p.getcount(EN.NODECOUNT) + 1)
    links = range(1, p.getcount(EN.LINKCOUNT) + 1)
    node_kinds = tuple(get_args(NodeKind)[p.getnodetype(i)] for i in nodes)
    link_kinds = tuple(get_args(LinkKind)[p.getlinktype(i)] for i in links)
    node_ids = tuple(own_ids.get(name, name) for name in map(p.getnodeid, nodes))
    link_ids = tuple(own_ids.get(name, name) for name in map(p.getlinkid, links))
    return Network(
        text=text,
        file_text=file_text,
        file_encoding=encoding,
        node_ids=node_ids,
        node_kinds=node_kinds,
        elevations_m=np.array([p.getnodevalue(i, EN.ELEVATION) for i in nodes]),
        base_demands_lps=np.array([sum(base_demands(p, i)) for i in nodes], dtype=float),
        coordinates=np.array([_coordinates(p, i) for i in nodes]),
        link_ids=link_ids,
        link_kinds=link_kinds,
        link_ends=np.array([p.getlinknodes(i) for i in links], dtype=np.int64) - 1,
        lengths_m=np.array([p.getlinkvalue(i, EN.LENGTH) for i in links]),
        diameters_mm=np.array([p.getlinkvalue(i, EN.DIAMETER) for i in links]),
        initial_positions=np.array([_position(p, i, link_kinds[i - 1]) for i in links]),
        tanks=tuple(_tank(p, i, node_ids[i - 1]) for i in nodes if node_kinds[i - 1] == "tank"),
        pumps=tuple(_pump(p, i, link_ids[i - 1]) for i in links if link_kinds[i - 1] == "pump"),
        controls=_controls(p),
        times=_times(p),
        peak_charge_per_kw=p.getoption(EN.DEMANDCHARGE),
        file_flow_lps=FLOW_UNITS_LPS[p.file_units],
        file_in_feet=p.file_units < EN.LPS,
    )


def _why_refused(file_text: str, text: str, own_ids: dict[str, str]) -> str:
    if faults := [str(each) for each in data_faults(InpText(file_text)) if each.is_fatal]:
        return first_few(faults)
    return re.sub(r"[^\s:;]+", lambda word: own_ids.get(word[0], word[0]), explain_refusal(text))


def base_demands(p: Project, node: int) -> list[float]:
    return [p.getbasedemand(node, k + 1) for k in range(p.getnumdemands(node))]


def pattern_values(p: Project, pattern: int) -> list[float]:
    if not pattern:
        return [1.0]
    return [p.getpatternvalue(pattern, k + 1) for k in range(p.getpatternlen(pattern))]


def curve_points(p: Project, curve: int) -> tuple[tuple[float, float], ...]:
    if not curve:
        return ()
    return tuple(tuple(p.getcurvevalue(curve, k + 1)) for k in range(p.getcurvelen(curve)))


def _coordinates(p: Project, node: int) -> tuple[float, float]:
    code, x, y = raw.EN_getcoord(p.handle, node)
    return (math.nan, math.nan) if code else (x, y)


def _position(p: Project, link: int, kind: LinkKind) -> float:
    status = p.getlinkvalue(link, EN.INITSTATUS)  # 0 shut, 1 open, 2 regulating
    if not status:
        return 0.0
    is_set = kind == "pump" or (status == 2 and kind != "gpv")
    return (p.getlinkvalue(link, EN.INITSETTING) if is_set else 0.0) or FULLY_OPEN


def _tank(p: Project, node: int, name: str) -> Tank:
    low, high, level, diameter, curve = (
        p.getnodevalue(node, q)
        for q in (EN.MINLEVEL, EN.MAXLEVEL, EN.TANKLEVEL, EN.TANKDIAM, EN.VOLCURVE)
    )
    top = max(high, 1e-3)
    points = curve_points(p, int(curve)) or ((0.0, 0.0), (top, top * math.pi * diameter**2 / 4))
    levels, volumes = zip(*points, strict=True)
    return Tank(name, node - 1, low, high, level, levels, volumes)


def _pump(p: Project, link: int, name: str) -> Pump:
    head = curve_points(p, int(p.getlinkvalue(link, EN.PUMP_HCURVE)))
    efficiency = curve_points(p, int(p.getlinkvalue(link, EN.PUMP_ECURVE)))
    best = max((y for _, y in efficiency), default=p.getoption(EN.GLOBALEFFIC)) / 100
    price = p.getlinkvalue(link, EN.PUMP_ECOST) or p.getoption(EN.GLOBALPRICE)
    pattern = int(p.getlinkvalue(link, EN.PUMP_EPAT) or p.getoption(EN.GLOBALPATTERN))
    build = (head, efficiency, p.getlinkvalue(link, EN.PUMP_POWER))
    prices = tuple(price * factor for factor in pattern_values(p, pattern))
    return Pump(name, link - 1, build, best, prices)


def _controls(p: Project) -> tuple[Control, ...]:
    found = []
    for k in range(1, p.getcount(EN.CONTROLCOUNT) + 1):
        kind, link, setting, node, level = p.getcontrol(k)
        found.append(Control(link - 1, (kind, node, round(level, 6)), setting > 0))
    for rule in range(1, p.getcount(EN.RULECOUNT) + 1):
        _, thens, elses, _ = p.getrule(rule)
        for branch, count, get in (
            ("then", thens, p.getthenaction),
            ("else", elses, p.getelseaction),
        ):
            for k in range(1, count + 1):
                link, status, setting = get(rule, k)
                found.append(
                    Control(link - 1, (rule, branch), status == EN.R_IS_OPEN or setting > 0)
                )
    return tuple(found)


def _times(p: Project) -> Times:
    duration, step, pattern_step, pattern_start, report_step, clock = (
        p.gettimeparam(q)
        for q in (
            EN.DURATION,
            EN.HYDSTEP,
            EN.PATTERNSTEP,
            EN.PATTERNSTART,
            EN.REPORTSTEP,
            EN.STARTTIME,
        )
    )
    spans = [p.getpatternlen(k + 1) * pattern_step for k in range(p.getcount(EN.PATCOUNT))]
    controls = (p.getcontrol(k + 1) for k in range(p.getcount(EN.CONTROLCOUNT)))
    spans += [int(at) for kind, *_, at in controls if kind == EN.TIMER]
    # A cycle that ends with the file's timers keeps them firing for ever; a day's timers
    # in a week's cycle would leave six days without.
    cycle = max(math.ceil(max(spans, default=DAY_S) / DAY_S), 1) * DAY_S
    return Times(duration, step, pattern_step, pattern_start, report_step, clock, cycle)
