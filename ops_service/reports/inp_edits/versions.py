"""Makes a network file mean the same to EPANET 2.2 and 2.3."""

from __future__ import annotations

import codecs
from collections.abc import Sequence

import numpy as np

from ops_service.planning.hourly_simulation import bounded_run
from ops_service.planning.wording import some
from ops_service.reports.inp_edits.rules import drop_rule, rules_of
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.hydraulics.trace import NO_FLOW_LPS
from simulator_twin.network.elements import Network
from simulator_twin.network.inp_forms import cut_long_comments, fits, mend_quotes, rename
from simulator_twin.network.inp_text import ID_SECTIONS, InpText, curve_rows, keyword_place
from simulator_twin.network.model import Action, Model
from simulator_twin.network.toolkit import EN, Project

LPS_M_PER_KW = 8.814 / 0.7457 * 28.317 * 0.3048
"""Flow times head for a kilowatt, by EPANET's own constants."""
CURVE_HEADS_M = np.geomspace(1000, 1, 140)
"""Straight lines between these are within 0.07% of a constant power."""


def for_both_versions(inp: InpText, network: Network) -> list[str]:
    """Returns a note for each thing in the file that only 2.3 can run."""
    _drop_idle_additions(inp)
    _mend_constant_powers(inp, network)
    pressures = ("PSI",) if network.file_in_feet else ("METER", "KPA")
    needs = {
        "[LEAKAGE]": inp.rows("LEAKAGE"),
        "a PCV": [row for row in inp.rows("VALVES") if row.says("PCV", at=4)],
        "flows in CMS": [row for row in inp.rows("OPTIONS") if row.says("UNIT", "CMS")],
        # 2.2 takes an emitter's coefficient to be for a kilopascal there, and 2.3 for a metre.
        "emitters or leakage, and pressures in kPa": [
            row for row in inp.rows("OPTIONS") if row.says("PRES", "KPA") and inp.rows("EMITTERS")
        ],
        "that unit of pressure": [
            row
            for row in inp.rows("OPTIONS")
            if row.says("PRES") and not row.word(1).upper().startswith(("EXP", *pressures))
        ],
    }
    return [
        f"it needs EPANET 2.3, as the model has {what} (line {rows[0].number} of the network file)"
        for what, rows in needs.items()
        if rows
    ]


def stall_notes(model: Model, actions: Sequence[Action], horizon_s: int) -> list[str]:
    """A constant power has no head at no flow, and each version finds its own way out of that."""
    pumps = [pump for pump in model.network.pumps if not pump.build[0]]
    if not pumps:
        return []
    trace = bounded_run(Engine(model), actions, horizon_s, "positions")
    links = np.array([pump.link for pump in pumps])
    stalls = (trace.positions(links) > 0) & (trace.field("flows")[:, links] < NO_FLOW_LPS)
    if not (names := [pumps[k].id for k in np.flatnonzero(stalls[:-1].any(axis=0))]):
        return []
    return [
        f"EPANET may not replay the plan, as constant-power pump {some(names)} runs without flow "
        "at times; give it a head curve"
    ]


def fill_short_rows(inp: InpText, network: Network, p: Project) -> None:
    """2.3 has defaults for numbers that 2.2 must be given. `p` is in the file's units."""
    for row in inp.rows("JUNCTIONS"):
        if len(row.words) < 2:
            row.put(1, 0)
    columns = {
        "PIPES": {3: EN.LENGTH, 4: EN.DIAMETER, 5: EN.ROUGHNESS},
        "VALVES": {5: EN.INITSETTING},
    }
    for row in inp.rows(*columns):
        for place, quantity in columns[row.section].items():
            if len(row.words) == place and row.words[0] in network.links:
                row.put(place, p.getlinkvalue(network.links[row.words[0]] + 1, quantity))


def _drop_idle_additions(inp: InpText) -> None:
    """2.3 saves these or passes over them, and 2.2 refuses them."""
    for row in inp.rows(""):
        row.comment_out()
    if all(row.numbers(1) and not any(row.numbers(1)) for row in inp.rows("LEAKAGE")):
        for line in inp.lines:
            if line.section == "LEAKAGE" and line.words:
                line.comment_out()
    for row in inp.rows("OPTIONS"):
        if row.says("BACK"):
            row.comment_out()
    for row in inp.rows("CONTROLS"):
        if row.words[-1].upper() == "DISABLED":
            row.comment_out()
    for rule in rules_of(inp):
        if rule["DISABLED"]:
            drop_rule(rule)


def _mend_constant_powers(inp: InpText, network: Network) -> None:
    """Given both a power and a head curve, 2.2 follows the power and 2.3 the curve.

    That is of use in metric units, as 2.3 reads a power in kilowatts a third too high.
    """
    for row in inp.rows("PUMPS"):
        if not (place := keyword_place(row, "POWER")):
            continue
        if keyword_place(row, "HEAD"):  # the plan followed the curve
            row.put(place, count=2)
        elif not network.file_in_feet:
            power = row.words[place + 1]
            flows = LPS_M_PER_KW * float(power) / CURVE_HEADS_M / network.file_flow_lps
            name = inp.new_id(f"power-{row.words[0]}")
            points = zip(flows, CURVE_HEADS_M, strict=True)
            inp.add("CURVES", [f";PUMP: a constant {power} kW", *curve_rows(name, points)])
            row.put(len(row.words), "HEAD", name)


def encoded(inp: InpText, encoding: str) -> tuple[bytes, str, dict[str, str]]:
    """The file's bytes, their encoding, and the ids that had to change.

    EPANET reads no UTF-16, no byte order mark and no line that ends in a carriage return alone.
    """
    if codecs.lookup(encoding).name.startswith(("utf-8", "utf-16", "utf-32")):
        encoding = "utf-8"
    names = inp.by_id(*ID_SECTIONS)
    if not all(fits(name, encoding) for name in names) and _is_western(str(inp)):
        encoding = "cp1252"
    unread = [name for name in names if not fits(name, encoding)]
    unread += [name for name in inp.by_id("CURVES", "PATTERNS") if " " in name]
    renamed = rename(inp, unread, encoding)
    mend_quotes(inp)
    cut_long_comments(inp, encoding)
    for line in inp.lines:
        line.end = "\n" if line.end == "\r" else line.end
    return str(inp).encode(encoding), encoding, renamed


def _is_western(text: str) -> bool:
    return text.encode("cp1252", "replace").decode("cp1252") == text
