"""Writes a plan's actions on links as timers, in place of those links' own controls."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ops_service.planning.hourly_simulation import bounded_run
from ops_service.reports.inp_edits.rules import take_off_rules
from ops_service.reports.inp_edits.site_model import FileValues, clock_text
from simulator_twin.hydraulics.action_timetable import Timetable
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.elements import FULLY_OPEN, HOUR_S, Network
from simulator_twin.network.inp_text import InpText, keyword_place, row_text
from simulator_twin.network.model import LEAST_SETTING, Action, Model

Orders = dict[str, dict[int, float]]
"""By link and then by rising time: each position that it is moved to."""

FOOT_M = 0.3048


def link_orders(model: Model, actions: Sequence[Action], horizon_s: int) -> Orders:
    timetable = Timetable(model, [action for action in actions if action.at_s <= horizon_s])
    # An order to a pump is kept even if it is the same as the last: it restarts one that stalled.
    to_pumps = {(a.at_s, a.target) for a in actions if a.kind == "pump_speed"}
    orders: Orders = {}
    for at_s, settings in zip(timetable.times_s, timetable.settings, strict=True):
        positions = dict(settings.positions)
        for pump, pipe in model.bypasses.items():
            if pump in positions:
                positions[pipe] = 0.0 if positions[pump] else FULLY_OPEN
        for link, position in positions.items():
            moves = orders.setdefault(link, {})
            if (at_s, link) in to_pumps or _is_new(moves, position):
                moves[max(at_s, 0)] = position
    return orders | _led_in(model, actions, orders)


def _is_new(moves: dict[int, float], position: float) -> bool:
    return position != next(reversed(moves.values()), None)


def _led_in(model: Model, actions: Sequence[Action], orders: Orders) -> Orders:
    """A link is on its own rules until its first action. What they do till then becomes orders."""
    network = model.network
    ruled = {network.link_ids[link] for link in network.controlled_links}
    late = {link: min(moves) for link, moves in orders.items() if link in ruled and min(moves)}
    if not late:
        return {}
    trace = bounded_run(Engine(model), actions, max(late.values()), "positions")
    positions = trace.positions(np.array([network.links[link] for link in late]))
    led_in: Orders = {}
    for (link, first_s), own in zip(late.items(), positions.T.tolist(), strict=True):
        moves = led_in[link] = {}
        for at_s, position in zip(trace.recorded_s, own, strict=True):
            if at_s < first_s and _is_new(moves, position):
                moves[at_s] = position
        moves.update(orders[link])
    return led_in


def write_controls(inp: InpText, network: Network, orders: Orders, values: FileValues) -> None:
    _take_over(inp, orders)
    timers: list[tuple[int, str, str | float]] = []
    for link, moves in orders.items():
        kind = network.link_kinds[network.links[link]]
        if kind in ("pipe", "check_valve") and max(moves.values()) > LEAST_SETTING:
            valve = _add_throttle(inp, network, link)
            timers += [(at_s, valve, loss if loss > 0 else "OPEN") for at_s, loss in moves.items()]
        if kind != "check_valve":  # EPANET lets nothing open or shut one
            timers += [(t, link, _told(kind, each, network, values)) for t, each in moves.items()]
    # EPANET cuts a time down to a whole second, so each is written a tenth of one late.
    rows = [
        f" {row_text('LINK', link, told)} AT TIME {(at_s + 0.1) / HOUR_S:.6f} ;{clock_text(at_s)}"
        for at_s, link, told in sorted(timers, key=lambda timer: timer[0])
    ]
    inp.add("CONTROLS", [";The plan", *rows] if rows else [])


def _told(kind: str, position: float, network: Network, values: FileValues) -> str | float:
    if not position:
        return "CLOSED"
    if kind == "pump":
        return abs(position)
    if position < 0 or kind in ("pipe", "gpv"):
        return "OPEN"
    if kind == "fcv":
        return position / network.file_flow_lps
    return position * values.per_metre if kind in ("prv", "psv", "pbv") else position


def _take_over(inp: InpText, links: Collection[str]) -> None:
    for row in inp.rows("PUMPS"):
        if row.words[0] in links and (place := keyword_place(row, "PATTERN")):
            row.put(place, count=2)
    for row in inp.rows("CONTROLS"):
        if row.word(1) in links:
            row.comment_out()
    take_off_rules(inp, links)


def _add_throttle(inp: InpText, network: Network, pipe: str) -> str:
    """No control can change a pipe's loss, so a throttle valve is put at its end."""
    row = inp.by_id("PIPES")[pipe][0]
    end, node, valve = row.words[2], inp.new_id(f"before-{pipe}"), inp.new_id(f"throttle-{pipe}")
    elevation = network.elevations_m[network.nodes[end]] / (FOOT_M if network.file_in_feet else 1)
    row.put(2, node)
    inp.add("JUNCTIONS", [f" {row_text(node, elevation, 0)}"])
    inp.add("VALVES", [f" {row_text(valve, node, end, row.words[4], 'TCV', 0, 0)}"])
    place = network.coordinates[network.nodes[end]]
    if np.isfinite(place).all():
        inp.add("COORDINATES", [f" {row_text(node, *place)}"])
    return valve
